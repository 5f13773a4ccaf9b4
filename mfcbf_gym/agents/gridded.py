"""The base of the agents that read any form of observation as grids of masses and of danger."""

from typing import Any

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.scales import pace
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import masses
from mfcbf_gym.geometry import grids, region, shares
from mfcbf_gym.geometry.shapes import Disk, Hazard, placed


class GridAgent(Agent):
    """It works on the observation's own grid, or on one of `cells` a side if that lists positions."""

    def __init__(self, env: SwarmEnv, cells: int) -> None:
        super().__init__(env)
        self._shape = (self._form.observation_grid or cells,) * 2
        self._length, self._time = pace(self._scenario, self._form)
        self._weights = {group.name: np.full(group.size, 1 / group.size) for group in self._scenario.groups}
        self._last_survey: tuple[bytes | None, Any] = None, None

    def _masses(self, seen: dict[str, Array], name: str) -> Array:
        if self._form.observation_grid:
            return masses(seen[name])
        points = np.array(seen[name].T, np.float64, order="C")
        return grids.deposit(self._frame, points, self._weights[name], self._shape)

    def _sampled(self, field: Array, seen: dict[str, Array]) -> Array:
        """Return a (2, columns, rows) field at the points that the action moves."""
        places = self._places(seen)
        out = np.empty_like(places)
        grids.sample(self._frame, field, places, out)
        return out

    def _survey(self, covered: Array) -> Any:
        """Return whatever depends on the hazards alone, from the share of each cell that they cover."""
        raise NotImplementedError

    def _surveyed(self, seen: dict[str, Array]) -> Any:
        """Return `_survey` of the observed hazards, which runs again only when they have changed."""
        key, survey = self._last_survey
        if key != seen["hazards"].tobytes():
            survey = self._survey(self._hazard_shares(seen))
            self._last_survey = seen["hazards"].tobytes(), survey
        return survey

    def _hazard_shares(self, seen: dict[str, Array]) -> Array:
        if self._form.observation_grid:
            return seen["hazards"].astype(np.float64)
        shapes = [self._hazard(k, *row) for k, row in enumerate(seen["hazards"].tolist()) if row[2] > 0]
        covered = region.covered(region.pack(self._frame, shapes), self._shape, samples=8)
        return np.maximum(covered, shares.of_pixels(seen["map"], self._shape)) if "map" in seen else covered

    def _hazard(self, index: int, x: float, y: float, radius: float) -> Hazard:
        """A row gives only a bounding circle, so a shape that the scenario fixes is moved to its place."""
        known = (self._scenario.hazards or ())[index : index + 1]
        if not known or np.float32(known[0].radius) != np.float32(radius):
            return Disk((x, y), radius)
        return placed(known[0], (x, y))
