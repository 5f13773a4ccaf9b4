"""The navigation task."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.shapes import Hazard, moves
from mfcbf_gym.planning.distances import path_lengths
from mfcbf_gym.scenario import spacing
from mfcbf_gym.scenario.settings import AGENT_KEYS, UNSET, Scenario
from mfcbf_gym.swarm.interaction.drift import NoFollowers
from mfcbf_gym.swarm.interaction.neighbours import shortest
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks import lifelong
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, State, measure, write_own_rewards

ARRIVED = 2.0  # radii from the goal
_DELAYS = 3.0  # in the time constant of the approach, at least, so that late readings cause no overshoot
_RADII_APART = 5.0  # of evenly spread robots, by default
_THROUGHPUT = (
    Column("throughput", "goals a unit of time", 1, -3),
    Column("free_flow_ratio", "against free flow"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NavigationScenario(Scenario):
    task: ClassVar[str] = "navigation"
    paper: ClassVar[dict[str, Any]] = {}
    tables: ClassVar[dict[str, dict[str, str]]] = {"agents": AGENT_KEYS, "goal": {}}
    starts: ClassVar[tuple[str, ...]] = ("start",)
    forms: ClassVar[tuple[str, ...]] = ("agents",)
    has_goals: ClassVar[bool] = True
    spacing: ClassVar[float] = 4.0
    loose_keys: ClassVar[tuple[str, ...]] = ("lifelong",)

    n_agents: int = UNSET  # 256, or with a layout 64
    agent_radius: float = UNSET
    dynamics: Any = "double_integrator"
    start: Hazard | None = None
    goal: Hazard | None = None  # the goals are drawn in this shape; None is everywhere
    lifelong: bool = False  # whether a robot that arrives gets a new goal

    def __post_init__(self) -> None:
        if self.n_agents is UNSET:
            self.settle("n_agents", 64 if self.layout else 256)
        super().__post_init__()

    @property
    def goal_shape(self) -> Hazard | None:
        return self.goal

    def site_defaults(self, length: float, speed: float) -> Iterator[tuple[str, Any]]:
        yield "agent_radius", math.sqrt(self.floor.area / self.n_agents) / _RADII_APART

    def check(self) -> None:
        super().check()
        self.check_numbers("agent_radius", positive=True)
        self.check_place("goal")
        self.settle("lifelong", checks.switch("lifelong", self.lifelong))
        if self.lifelong and self.goal and self.agent_radius is not UNSET:
            least = 4 * lifelong.APART * ARRIVED * self.agent_radius
            if max(self.goal.size) < least:
                raise ValueError(f"lifelong needs a goal that is at least {least:g} across, for goals apart")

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
    report_curves: ClassVar[Mapping[str, tuple[str, float]]] = {
        "goal_fraction": ("robots at their goals", 1),
        "goals_reached": ("goals reached so far", 1),
    }
    _lifelong: lifelong.Lifelong | None = None

    @classmethod
    def measures_of(cls, scenario: Any) -> tuple[str, ...]:
        return cls.compiled_measures + (("goals_reached",) if scenario.lifelong else ())

    @classmethod
    def columns_of(cls, scenario: Any) -> tuple[Column, ...]:
        return _THROUGHPUT if scenario.lifelong else cls.table_columns

    def new_goals_stage(self, world: World, rng: np.random.Generator) -> Any:
        scenario = self.scenario
        size = world.goals.shape[1]
        if not scenario.lifelong:
            return super().new_goals_stage(world, rng)
        places = spacing.draw_places(
            scenario, (scenario.dt, scenario.max_speed), self.hazards, rng, lifelong.PLACES
        )
        counts = np.zeros(size, np.int64), np.zeros(size, bool)
        self._lifelong = lifelong.Lifelong(
            ARRIVED * scenario.agent_radius, places, int(rng.integers(2**63)), *counts
        )
        self._points = np.hstack([places, world.goals, world.agents.positions])
        return self._lifelong

    def free_flow(self) -> float:
        """A robot has full speed, turns at once, and ends each leg two radii from the goal."""
        assert self._lifelong is not None
        scenario = self.scenario
        way = self.scenario.max_speed * now(self._world)
        robots, *ends = lifelong.legs_within(self._lifelong, self._world.frame, self._points, way).T
        still = tuple(hazard for hazard in self.hazards if not moves(hazard))
        site = scenario.domain, scenario.floor_among(still), still, scenario.agent_radius
        legs = (path_lengths(*site, self._points, np.array(ends)) - self._lifelong.near).clip(0)
        return float(
            sum(np.sum(each.cumsum() <= way) for each in np.split(legs, np.flatnonzero(np.diff(robots)) + 1))
        )

    def episode_figures(self) -> Mapping[str, float]:
        if self._lifelong is None:
            return {}
        reached = float(self._lifelong.reached.sum())
        return {
            "throughput": reached / now(self._world),
            "free_flow_ratio": reached / max(self.free_flow(), 1.0),
        }

    def build_stages(self, world: World, form: str) -> tuple[Any, Any]:
        return NoFollowers(), self._lifelong or _Goals(
            ARRIVED * self.scenario.agent_radius, self.scenario.domain.farthest
        )

    def nominal(self, state: State) -> Array:
        """Head straight for the goals."""
        ways = self.scenario.domain.offset(state.goals - state.positions).T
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
    points = world.agents.positions
    goals = world.goals
    dx, dy = shortest(world.frame, goals[0, i] - points[0, i], goals[1, i] - points[1, i])
    return math.sqrt(dx * dx + dy * dy)


@measure.register(_Goals)
@kernel
def _measure(metric: _Goals, world: World, out: Array) -> None:
    size = world.goals.shape[1]
    arrived = 0
    reward = 0.0
    for i in range(size):
        distance = _distance(world, i)
        arrived = arrived + (distance <= metric.near)
        reward = reward + _reward(metric, distance)
    out[0], out[1] = min(reward / size, 1.0), min(arrived / size, 1.0)


@write_own_rewards.register(_Goals)
@kernel
def _of_each_alone(metric: _Goals, world: World, out: Array) -> None:
    for i in range(out.size):
        out[i] = _reward(metric, _distance(world, i))
