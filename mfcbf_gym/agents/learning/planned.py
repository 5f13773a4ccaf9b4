"""A shared policy that is told the way by a planner, as Follower is (Skrynnik and others, 2024).

The planner gives each agent's inputs, from the observation alone. In training it also gives the reward, which
is the progress along its way, from the true state.
"""

from typing import Any, NamedTuple, Protocol

from mfcbf_gym.agents.base import Agent, Request, forget
from mfcbf_gym.agents.learning.dogs import DogsPlanner, ResidualDogs
from mfcbf_gym.agents.learning.guided import GuidedViews
from mfcbf_gym.agents.learning.local import LocalDogs, LocalResidual, LocalRobots
from mfcbf_gym.agents.learning.residual import ResidualPlanner
from mfcbf_gym.agents.learning.robots import RobotsPlanner
from mfcbf_gym.agents.learning.views import Views
from mfcbf_gym.agents.training.defaults import earns_progress, is_guided, is_residual
from mfcbf_gym.checks import Array, Parts, Settings
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.swarm.world import World


class Planner(Protocol):
    size: int  # of an agent's inputs
    hold: int  # the steps that a decision lasts
    correction_weight: float  # what the filter's correction costs, at the top speed

    def reset(self, row: int | None = None) -> None:
        """Forget an episode, as an `Agent` does."""

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        """Return a row an agent, once a decision. `row` is the env's in a batch."""

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        """Return the env's flat action in one step of a decision."""

    def feedback(self, seen: Parts) -> Array:
        """Return the (N, 2) actions of `feedback`, for the observation that `inputs` had last."""

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        """Return each agent's since then, about 1 at best. `before` has both populations' positions."""


def planner_for(env: SwarmEnv, settings: Settings, trained_on: Scenario, *, teaches: bool = False) -> Any:
    """Return a `Planner`. Only training needs one that `teaches`, with lessons and rewards."""
    if settings["local"] and teaches and earns_progress(settings, trained_on):
        return LocalRobots(env) if trained_on.has_goals else LocalDogs(env)
    if settings["local"]:
        return LocalResidual(env)
    if not settings["planner"]:
        return Views(env.core.setup, route=False)
    if trained_on.flock_model:
        return ResidualDogs(env) if settings["residual"] else DogsPlanner(env)
    if not trained_on.has_goals:
        return GuidedViews(env)
    return ResidualPlanner(env) if is_residual(trained_on) else RobotsPlanner(env)


class _Decision(NamedTuple):
    actions: Array
    steps: int  # that it has lasted


class PlannedAgent(Agent):
    """It holds each decision for as many steps as in training."""

    def __init__(self, env: SwarmEnv, settings: Settings, trained_on: Scenario, policy: Any) -> None:
        self._plans = is_guided(settings)
        super().__init__(env)
        self.planner: Planner = planner_for(env, settings, trained_on)
        self.policy = policy
        self._decisions: dict[int, _Decision] = {}
        self._deterministic = True

    def reset(self, row: int | None = None) -> None:
        forget(self._decisions, row)
        self.planner.reset(row)

    def _predict(self, observation: Any, request: Request) -> tuple[Array, Any]:
        self._deterministic = request.deterministic
        return super()._predict(observation, request)

    def _act(self, seen: Parts) -> Array:
        last = self._decisions.get(self._row)
        if last is None or last.steps == self.planner.hold:
            inputs = self.planner.inputs(seen, self._row)
            last = _Decision(self.policy.predict(inputs, deterministic=self._deterministic)[0], 0)
        self._decisions[self._row] = last._replace(steps=last.steps + 1)
        return self.planner.commands(seen, last.actions, self._row)
