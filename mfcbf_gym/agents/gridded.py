"""The base of the agents that read any form of observation as grids of masses and of danger."""

from typing import Any

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.scales import paper_units
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import masses, observed_hazards
from mfcbf_gym.geometry import grids, region, shares
from mfcbf_gym.geometry.domain import transposed


class GridAgent(Agent):
    """It works on the observation's own grid, or on one of `cells` a side if that lists positions."""

    def __init__(self, env: SwarmEnv, cells: int) -> None:
        super().__init__(env)
        self._shape = (self._form.observation_grid or cells,) * 2
        self._length, self._time = paper_units(self._scenario, self._form)
        self._weights = {group.name: np.full(group.size, 1 / group.size) for group in self._scenario.groups}
        self._last_from_hazards: tuple[bytes | None, Any] = None, None

    def _masses(self, seen: Parts, name: str) -> Array:
        if self._form.observation_grid:
            return masses(seen[name])
        points = transposed(seen[name])
        return grids.deposit(self._frame, points, self._weights[name], self._shape)

    def _sampled(self, field: Array, seen: Parts) -> Array:
        """Return a (2, columns, rows) field at the points that the action moves."""
        places = self._places(seen)
        out = np.empty_like(places)
        grids.sample(self._frame, field, places, out)
        return out

    def _from_hazards(self, covered: Array) -> Any:
        """Return whatever depends on the hazards alone, from the share of each cell that they cover."""
        raise NotImplementedError

    def _from_seen_hazards(self, seen: Parts) -> Any:
        """Return `_from_hazards` of the observed hazards, which runs again only when they have changed."""
        key, derived = self._last_from_hazards
        if key != seen["hazards"].tobytes():
            derived = self._from_hazards(self._hazard_shares(seen))
            self._last_from_hazards = seen["hazards"].tobytes(), derived
        return derived

    def _hazard_shares(self, seen: Parts) -> Array:
        if self._form.observation_grid:
            return seen["hazards"].astype(np.float64)
        shapes = observed_hazards(self._scenario, seen["hazards"])
        covered = region.covered(region.pack(self._frame, shapes), self._shape, samples=8)
        return np.maximum(covered, shares.of_pixels(seen["map"], self._shape)) if "map" in seen else covered
