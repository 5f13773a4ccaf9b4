"""The navigation task."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario.settings import AGENT_KEYS, UNSET, Scenario
from mfcbf_gym.swarm.interaction.drift import NoFollowers
from mfcbf_gym.swarm.interaction.neighbours import shortest
from mfcbf_gym.swarm.world import World
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, State, measure, write_own_rewards

ARRIVED = 2.0  # radii from the goal
_DELAYS = 3.0  # in the time constant of the approach, at least, so that late readings cause no overshoot
_RADII_APART = 5.0  # of evenly spread robots, by default


@dataclasses.dataclass(frozen=True, kw_only=True)
class NavigationScenario(Scenario):
    task: ClassVar[str] = "navigation"
    paper: ClassVar[dict[str, Any]] = {}
    tables: ClassVar[dict[str, dict[str, str]]] = {"agents": AGENT_KEYS, "goal": {}}
    starts: ClassVar[tuple[str, ...]] = ("start",)
    forms: ClassVar[tuple[str, ...]] = ("agents",)
    has_goals: ClassVar[bool] = True
    spacing: ClassVar[float] = 4.0

    n_agents: int = 256
    agent_radius: float = UNSET
    dynamics: Any = "double_integrator"
    start: Hazard | None = None
    goal: Hazard | None = None  # the goals are drawn in this shape; None is everywhere

    @property
    def goal_shape(self) -> Hazard | None:
        return self.goal

    def site_defaults(self, length: float, speed: float) -> Iterator[tuple[str, Any]]:
        yield "agent_radius", math.sqrt(self.floor.area / self.n_agents) / _RADII_APART

    def check(self) -> None:
        super().check()
        self.check_numbers("agent_radius", positive=True)
        self.check_place("goal")

    def check_reach(self) -> None:
        super().check_reach()
        if self.goal is not None and not self.floor.meets(self.goal):
            raise ValueError("the goal cannot be reached from the start: hazards cover it, or cut it off")


class Navigation(BuiltInTask):
    """Bring each robot to a goal of its own, without touching another, a wall or a hazard."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "size": (4.0, 4.0),
        "agent_radius": 0.05,
        "dynamics": "double_integrator",
        "max_speed": 0.5,
        "max_acceleration": 10.0,
        "dt": 0.03,
        "horizon": 60.0,
    }
    scenario_type = NavigationScenario
    compiled_measures = ("goal_fraction",)
    table_columns = (Column("goal_fraction_final", "arrived at the end"),)
    report_curves: ClassVar[Mapping[str, tuple[str, float]]] = {"goal_fraction": ("robots at their goals", 1)}

    def build_stages(self, world: World, form: str) -> tuple[Any, Any]:
        return NoFollowers(), _Goals(ARRIVED * self.scenario.agent_radius, self.scenario.domain.farthest)

    def nominal(self, state: State) -> Array:
        """Head straight for the goals."""
        ways = self.scenario.domain.offset(self._world.goals.T - state.positions).T
        return approach(self.scenario, ways, np.hypot(*ways)).T


def approach(scenario: Any, ways: Array, distances: Array) -> Array:
    """Return (2, N) velocities along the ways, which slow down within a radius of stopping."""
    time = max(scenario.agent_radius / scenario.max_speed, scenario.dt, _DELAYS * scenario.delay)
    return ways * np.minimum(distances / time, scenario.max_speed) / (np.hypot(*ways) + 1e-300)


class _Goals(Record):
    near: float
    farthest: float  # the largest distance in the domain


@inlined
def _reward(metric: _Goals, distance: float) -> float:
    return ((distance <= metric.near) + 1 - distance / metric.farthest) / 2


@inlined
def _distance(world: World, i: int) -> float:
    points, goals = world.agents.positions, world.goals
    dx, dy = shortest(world.frame, goals[0, i] - points[0, i], goals[1, i] - points[1, i])
    return math.sqrt(dx * dx + dy * dy)


@measure.register(_Goals)
@kernel
def _measure(metric: _Goals, world: World, out: Array) -> None:
    size, arrived, reward = world.goals.shape[1], 0, 0.0
    for i in range(size):
        distance = _distance(world, i)
        arrived, reward = arrived + (distance <= metric.near), reward + _reward(metric, distance)
    out[0], out[1] = min(reward / size, 1.0), min(arrived / size, 1.0)


@write_own_rewards.register(_Goals)
@kernel
def _of_each_alone(metric: _Goals, world: World, out: Array) -> None:
    for i in range(out.size):
        out[i] = _reward(metric, _distance(world, i))
