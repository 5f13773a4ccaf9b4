"""The navigation task."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.geometry import shapes
from mfcbf_gym.planning.distances import path_lengths
from mfcbf_gym.scenario import spacing
from mfcbf_gym.scenario.navigation import APART, ARRIVED, NavigationScenario
from mfcbf_gym.swarm.interaction.drift import Drift
from mfcbf_gym.swarm.world import World, distance_to_goal, now
from mfcbf_gym.tasks import lifelong
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, Metric, State, measure, write_own_rewards

_DELAYS = 3.0  # in the time constant of the approach, at least, so that late readings cause no overshoot
_THROUGHPUT = (
    Column("throughput", "goals a unit of time", 1, -3),
    Column("free_flow_ratio", "against free flow"),
)


class Navigation(BuiltInTask):
    """Bring each robot to a goal of its own, without touching another, a wall or a hazard."""

    defaults: ClassVar = {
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
    report_curves: ClassVar = {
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

    def new_goals_stage(self, world: World, rng: Generator) -> Metric:
        scenario = self.scenario
        size = world.goals.shape[1]
        if not scenario.lifelong:
            return super().new_goals_stage(world, rng)
        places = spacing.draw_places(scenario, "agents", self.hazards, rng, lifelong.PLACES)
        self._lifelong = lifelong.Lifelong(
            ARRIVED * scenario.agent_radius,
            APART * ARRIVED * scenario.agent_radius,
            places,
            int(rng.integers(2**63)),
            np.zeros(size, np.int64),
            np.zeros(size, bool),
        )
        self._points = np.hstack([places, world.goals, world.agents.positions])
        return self._lifelong

    def free_flow(self) -> float:
        """A robot has full speed, turns at once, and ends each leg two radii from the goal."""
        assert self._lifelong is not None
        scenario = self.scenario
        way = self.scenario.max_speed * now(self._world)
        robots, *ends = lifelong.legs_within(self._lifelong, self._world.frame, self._points, way).T
        still = shapes.still(self.hazards)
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

    def build_stages(self, world: World, form: str) -> tuple[Drift, Metric]:
        return Drift(), self._lifelong or _Goals(
            ARRIVED * self.scenario.agent_radius, self.scenario.domain.farthest
        )

    def nominal(self, state: State) -> Array:
        """Head straight for the goals."""
        ways = self.scenario.domain.offset(state.goals - state.positions).T
        return approach(self.scenario, ways, np.hypot(*ways)).T


def approach_time(scenario: Any) -> float:
    """Return the time constant with which a robot comes to a stop."""
    time = max(scenario.agent_radius / scenario.max_speed, scenario.dt, _DELAYS * scenario.delay)
    if scenario.dynamics == "unicycle" and scenario.max_acceleration:
        return max(time, scenario.max_speed / scenario.max_acceleration)
    return time


def approach(scenario: Any, ways: Array, distances: Array) -> Array:
    """Return (2, N) velocities along the ways, which slow down within a radius of stopping."""
    return (
        ways
        * np.minimum(distances / approach_time(scenario), scenario.max_speed)
        / (np.hypot(*ways) + 1e-300)
    )


class _Goals(Metric):
    near: float
    farthest: float  # the largest distance in the domain


@inlined
def _reward(metric: _Goals, distance: float) -> float:
    return ((distance <= metric.near) + 1 - distance / metric.farthest) / 2


@measure.register
@kernel
def _measure(metric: _Goals, world: World, out: Array) -> None:
    size = world.goals.shape[1]
    arrived = 0
    reward = 0.0
    for i in range(size):
        distance = distance_to_goal(world, i)
        arrived = arrived + (distance <= metric.near)
        reward = reward + _reward(metric, distance)
    out[0] = min(reward / size, 1.0)
    out[1] = min(arrived / size, 1.0)


@write_own_rewards.register
@kernel
def _of_each_alone(metric: _Goals, world: World, out: Array) -> None:
    for i in range(out.size):
        out[i] = _reward(metric, distance_to_goal(world, i))
