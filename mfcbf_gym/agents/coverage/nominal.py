"""The paper's coverage law for any target: u = D·∇log ρ̄, under which noise alone brings the swarm to ρ̄.

For the uniform target that is u = 0.
"""

import numpy as np

from mfcbf_gym.agents.gridded import GridAgent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import grids

_CELLS = 96
_TAILS = {1.0: 1.0, 4.0: 1e-2, 16.0: 1e-4, 64.0: 1e-6}  # a bandwidth in cells, and its weight


class NominalCoverage(GridAgent):
    """Fainter and wider copies of the target are added to it, so that log ρ̄ has a slope where ρ̄ is 0."""

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env, _CELLS)
        self._field = self._field_at(0.0)

    def _field_at(self, t: float) -> Array:
        target = self._scenario.target_on((_CELLS, _CELLS), t)
        cell = max(self._domain.size) / _CELLS
        assert target is not None
        smooth = sum(
            weight * grids.smooth(self._frame, target, cells * cell) for cells, weight in _TAILS.items()
        )
        return self._scenario.diffusion * grids.gradient(self._frame, np.log(np.float64(smooth) + 1e-30))

    def _velocities(self, seen: Parts) -> Array:
        changes = self._scenario.moving_target is not None and self._scenario.diffusion
        return self._sampled(self._field_at(self._time_of(seen)) if changes else self._field, seen)
