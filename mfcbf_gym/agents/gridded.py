"""The base of the agents that read any form of observation as grids of masses and of danger."""

import dataclasses
from typing import Any

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import masses
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.shapes import Disk, Hazard, Polygon


class GridAgent(Agent):
    """It works on the observation's own grid, or on one of `cells` a side if that lists positions."""

    def __init__(self, env: SwarmEnv, cells: int) -> None:
        super().__init__(env)
        self._shape = (self._form.observation_grid or cells,) * 2
        self._weights = {group.name: np.full(group.size, 1 / group.size) for group in env.scenario._groups}
        self._last_survey: tuple[bytes | None, Any] = None, None

    def _masses(self, seen: dict[str, Array], name: str) -> Array:
        if self._form.observation_grid:
            return masses(seen[name])
        points = np.array(seen[name].T, np.float64, order="C")
        return grids.deposit(self._frame, points, self._weights[name], self._shape)

    def _smooth(self, grid: Array, bandwidth: float) -> Array:
        along, across = grids.smoothers(self._frame, self._shape, bandwidth)
        return along @ grid.astype(np.float32) @ across

    def _sampled(self, field: Array, seen: dict[str, Array]) -> Array:
        """Return a (2, columns, rows) field at the points that the action moves."""
        places = self._places(seen)
        out = np.empty_like(places)
        grids.sample(self._frame, field, places, out)
        return out

    def _survey(self, shares: Array) -> Any:
        """Return whatever depends on the hazards alone, from the share of each cell that they cover."""
        raise NotImplementedError

    def _surveyed(self, seen: dict[str, Array]) -> Any:
        """Return `_survey` of the observed hazards, which runs again only when they have changed."""
        key, survey = self._last_survey
        if key != seen["hazards"].tobytes():
            survey = self._survey(self._hazard_shares(seen["hazards"]))
            self._last_survey = seen["hazards"].tobytes(), survey
        return survey

    def _hazard_shares(self, observed: Array) -> Array:
        if self._form.observation_grid:
            return observed.astype(np.float64)
        shapes = [self._hazard(k, *row) for k, row in enumerate(observed.tolist()) if row[2] > 0]
        return region.covered(region.pack(self._frame, shapes), self._shape, samples=8)

    def _hazard(self, index: int, x: float, y: float, radius: float) -> Hazard:
        """A row gives only a bounding circle, so a shape that the scenario fixes is moved to its place."""
        known = (self._scenario.hazards or ())[index : index + 1]
        if not known or np.float32(known[0].radius) != radius:
            return Disk((x, y), radius)
        if isinstance(known[0], Polygon):
            return Polygon(tuple(np.subtract(known[0].vertices, known[0].center) + np.array([x, y])))
        return dataclasses.replace(known[0], center=(x, y))
