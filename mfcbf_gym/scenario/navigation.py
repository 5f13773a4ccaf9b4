"""The settings of navigation."""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Settings, Switch
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.settings import Scenario

ARRIVED = 2.0  # radii from the goal
APART = 2.0  # the least from a lifelong goal to the next, in distances that count as arrived
_RADII_APART = 5.0  # of evenly spread robots, by default
_SITE = {
    "n_agents": lambda scenario: 64 if scenario.layout else 256,
    "agent_radius": lambda scenario: math.sqrt(scenario.floor.area / scenario.n_agents) / _RADII_APART,
    "dynamics": "double_integrator",
    "lifelong": False,
}
_WITH_TRIPS = {
    "n_agents": lambda scenario: len(scenario.trips),
    "agent_radius": lambda scenario: 0.35 * scenario.cell,
    "horizon": lambda scenario: defaults.time_to_cross(scenario, 15, scenario.max_speed),
}


def _trips(name: str, given: Any) -> tuple[tuple[int, ...], ...]:
    rows = checks.real_array(name, given)
    if rows.ndim != 2 or rows.shape[1] != 4 or rows.dtype.kind == "f" or not rows.size:
        raise ValueError(f"{name} must be rows of four whole numbers: the start's cell, and the goal's")
    return tuple(map(tuple, rows.tolist()))


class NavigationScenario(Scenario):
    task = "navigation"
    presets: ClassVar = {2: defaults.SITE | _SITE}
    forms = ("agents",)
    has_goals = True
    spacing = 4.0
    loose = (*Scenario.loose, "goal", "lifelong", "trips")

    goal: Hazard | None  # the goals are drawn in this shape; None is everywhere
    lifelong: Switch  # whether a robot that arrives gets a new goal
    # The column and the row, from the top, of the map's cell in which each robot starts, and of its goal's.
    trips: Annotated[tuple[tuple[int, ...], ...], _trips] | None

    @property
    def preset(self) -> Settings:
        return super().preset | (_WITH_TRIPS if "trips" in self.given else {})

    @property
    def cell(self) -> float:
        """The side of the map's."""
        return self.size[0] / self._blocked.shape[1]

    @property
    def _blocked(self) -> Array:
        if self.map is None:
            raise ValueError("trips needs a map that has a blocked cell")
        return self.map.pixels

    @property
    def fixed_ends(self) -> Array | None:
        if self.trips is None:
            return None
        ends = np.reshape(self.trips[: self.n_agents], (-1, 2, 2)) + 0.5
        (left, _), (_, top) = self.domain.corners
        return ((left, top) + self.cell * ends * (1, -1)).transpose(1, 2, 0)

    def check(self) -> None:
        least = 4 * APART * ARRIVED * checks.positive("agent_radius", self.agent_radius)
        if self.lifelong and self.goal and max(self.goal.size) < least:
            raise ValueError(f"lifelong needs a goal that is at least {least:g} across, for goals apart")
        if self.trips:
            self._check_trips(self.trips)
        super().check()

    def _check_trips(self, trips: tuple[tuple[int, ...], ...]) -> None:
        if self.start or (self.goal and not self.lifelong):
            checks.refuse_idle("start" if self.start else "goal", "beside trips")
        if self.n_agents > len(trips):
            raise ValueError(
                f"n_agents must be at most the number of trips, {len(trips):,}, got {self.n_agents:,}"
            )
        rows, columns = self._blocked.shape
        for number, trip in enumerate(trips, start=1):
            for column, row in (trip[:2], trip[2:]):
                if not (0 <= column < columns and 0 <= row < rows) or self._blocked[row, column]:
                    raise ValueError(
                        f"trip {number} names the cell ({column}, {row}), which is not on the floor"
                    )
