"""A shared policy that is told the way by a planner, as Follower is (Skrynnik and others, 2024).

The planner gives each agent's inputs, from the observation alone. In training it also gives the reward, which
is the progress along its way, from the true state.
"""

from typing import Any, Protocol

import numpy as np

from mfcbf_gym.agents.base import Agent, Request
from mfcbf_gym.agents.learning.dogs import DogsPlanner
from mfcbf_gym.agents.learning.robots import RobotsPlanner
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.swarm.world import World


class Planner(Protocol):
    size: int  # of an agent's inputs

    def inputs(self, seen: dict[str, Array], row: int = 0) -> Array:
        """Return a row an agent. Call it once a decision, with the env's `row` in its batch."""

    def feedback(self, seen: dict[str, Array]) -> Array:
        """Return the (N, 2) actions of `feedback`, for the observation that `inputs` had last."""

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        """Return each agent's since then: about 1 at best. `before` holds agents' and followers' positions."""


def planner_for(env: SwarmEnv) -> Planner:
    return DogsPlanner(env) if env.core.setup.scenario.flock else RobotsPlanner(env)


class PlannedAgent(Agent):
    _plans = True

    def __init__(self, env: SwarmEnv, policy: Any) -> None:
        super().__init__(env)
        self.planner, self.policy = planner_for(env), policy
        self.deterministic = True

    def _predict(self, observation: Any, request: Request) -> tuple[Array, Any]:
        self.deterministic = request.deterministic
        return super()._predict(observation, request)

    def _act(self, seen: dict[str, Array]) -> Array:
        inputs = self.planner.inputs(seen, self._row)
        return np.ravel(self.policy.predict(inputs, deterministic=self.deterministic)[0])
