"""What a task says: who starts where, how followers drift, and what is measured, rewarded and shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.geometry.shapes import Hazard, Hazards
from mfcbf_gym.scenario.settings import Scenario
from mfcbf_gym.scenario.user_task import UserScenario
from mfcbf_gym.swarm.interaction.drift import Drift
from mfcbf_gym.swarm.world import World


@dataclass(frozen=True)
class State:
    """One moment of an episode. The arrays are copies, so a task may keep or change them.

    `observe` and `nominal` get the readings in place of the true positions. With imperfect sensing, they
    see nobody as lost or collided. What a task does not have is None.
    """

    time: float
    positions: Array  # (N, 2): the controlled agents
    velocities: Array  # (N, 2): theirs in the last physics step, after the filter
    lost: Array  # (N,): whether each one's path has touched a hazard
    followers: Array  # (M, 2)
    hazard_centers: Array  # (K, 2)
    headings: Array | None = None  # (N, 2): unit vectors, of unicycles
    collided: Array | None = None  # (N,): whether each body has touched another
    goals: Array | None = None  # (N, 2), where each agent has its own


class Column(NamedTuple):
    """A figure in a benchmark's table."""

    metric: str
    title: str
    scale: float = 1.0
    digits: int = 3  # after the point; or if negative, significant ones, for a figure that has a unit


class Metric(Record):
    """A task's part of the step, for the stages at the end of this file. This base takes their defaults."""


class Task:
    """Subclass this and write `reward`; the other methods are optional. Each episode gets a new instance.

    An annotated attribute with a default, such as `radius: float = 2.0`, is a parameter. It can be set
    wherever a setting can.
    """

    defaults: ClassVar[Mapping[str, Any]] = {}  # the settings to use where no scenario is given
    scenario: Any  # the settings, from `start` on
    hazards: Hazards  # this episode's, as at time 0

    def start(self, rng: Generator) -> Mapping[str, Array] | None:
        """Draw what the episode needs. Return "positions" or "followers" to place them yourself."""
        return None

    def drift(self, state: State) -> Array:
        """Return the followers' velocities, (M, 2). It is called at every physics step."""
        return np.zeros_like(state.followers)

    def measure(self, state: State) -> Mapping[str, float]:
        """Return the figures for `info`, by name."""
        return {}

    def reward(self, state: State, measures: Mapping[str, float]) -> float:
        """Return the step's reward. Danger has a `cost` of its own."""
        raise ValueError(f"{type(self).__name__}.reward is missing; every task needs one")

    def terminated(self, state: State) -> bool:
        """Return whether the episode ends here, before its horizon. It is asked after each step."""
        return False

    def own_rewards(self, state: State) -> Array | None:
        """Return each agent's part, (N,). Its reward is the mean of that and of the task's."""
        return None

    def observe(self, state: State) -> Mapping[str, Array | float]:
        """Return what else a policy sees, by name: (K, 2) points, or a number in [0, 1]."""
        return {}

    def draw(self, state: State) -> Sequence[Hazard | Array]:
        """Return shapes and (K, 2) points to draw. By default, the points that are observed."""
        return [np.asarray(each) for each in self.observe(state).values() if np.ndim(each)]

    def nominal(self, state: State) -> Array:
        """Return the velocities, (N, 2), that the agent `nominal` asks for."""
        return np.zeros_like(state.positions)

    # The rest is for the package's own tasks, in which `drift`, `measure` and `reward` run compiled.

    scenario_type: ClassVar[type[Scenario]] = UserScenario
    compiled_measures: ClassVar[tuple[str, ...]] = ()
    table_columns: ClassVar[tuple[Column, ...]] = ()  # the task's own figure first
    report_curves: ClassVar[Mapping[str, tuple[str, float]]] = {}  # an info key's axis label and scale

    def compiled_stages(self, world: World, form: str) -> tuple[Drift, Metric] | None:
        """Return the objects that the stages `drift` and `measure` take, in place of the NumPy methods."""
        return None

    def own_rewards_stage(self) -> Metric:
        """Return the object that the stage `write_own_rewards` takes, in place of the NumPy method."""
        return Metric()

    def new_goals_stage(self, world: World, rng: Generator) -> Metric:
        """Return the object that the stage `renew_goals` takes. It is asked before `compiled_stages`."""
        return Metric()

    def episode_figures(self) -> Mapping[str, float]:
        """Return a benchmark's figures of the whole episode."""
        return {}

    @classmethod
    def measures_of(cls, scenario: Any) -> tuple[str, ...]:
        return cls.compiled_measures

    @classmethod
    def columns_of(cls, scenario: Any) -> tuple[Column, ...]:
        return cls.table_columns

    @classmethod
    def fixed_channels(cls, scenario: Any, cells: int) -> Mapping[str, Array]:
        """Return the grids that a field's observation has after the hazards'."""
        return {}


@stage
def measure(metric: Metric, world: World, out: Array) -> None:
    """Write the reward, and after it the task's measures."""


@stage
@kernel
def has_terminated(metric: Metric, world: World) -> bool:
    return False


@stage
@kernel
def write_own_rewards(metric: Metric, world: World, out: Array) -> None:
    """Write each agent's own part of the reward, or NaN if the task gives none."""
    for i in range(out.size):
        out[i] = np.nan


@stage
@kernel
def renew_goals(metric: Metric, world: World) -> None:
    """Give the agents that have arrived their next goals."""
