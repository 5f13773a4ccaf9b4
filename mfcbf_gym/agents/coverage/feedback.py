"""Coverage by density feedback: u = K·∇ψ/ρ with Δψ = ρ − ρ̄, so that ∂ρ/∂t = −K·(ρ − ρ̄).

ρ̄ is the target, by default uniform, on the free area. Both densities are smoothed alike. The constants are
in the units of `scales.paper_units`. A site has `on_site` instead.
"""

import numpy as np
from scipy import fft

from mfcbf_gym.agents.gridded import GridAgent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import grids

GAIN = 3.0  # K
BANDWIDTH = 0.3
_WITH_A_TARGET = 96, 0.1  # the cells a side and the bandwidth, since a target has finer detail
_THINNEST = 0.1  # the least ρ to divide by, as a share of a uniform density
_LARGEST_STEP = 1.0  # of K times the time that an action is held


class FeedbackCoverage(GridAgent):
    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        finer = env.core.setup.observations.target is not None
        cells, bandwidth = _WITH_A_TARGET if finer else (32, BANDWIDTH)
        super().__init__(env, cells)
        self._bandwidth = bandwidth * self._length
        self._weights_wanted = self._scenario.target_on(self._shape)
        self._gain = min(GAIN / self._time, _LARGEST_STEP / self._form.step_time)
        turns = [2 * fft.fftfreq(n, 1 / n) if self._domain.periodic else np.arange(n) for n in self._shape]
        waves = [np.pi * each / side for each, side in zip(turns, self._domain.size, strict=True)]
        self._eigenvalues = -(waves[0][:, None] ** 2 + waves[1] ** 2)  # of Δ
        self._eigenvalues[0, 0] = np.inf

    def _from_hazards(self, covered: Array) -> Array:
        free = 1 - covered + 1e-12
        free = free if self._weights_wanted is None else free * self._weights_wanted
        return grids.smooth(self._frame, free / free.sum(), self._bandwidth)

    def _velocities(self, seen: Parts) -> Array:
        mass = grids.smooth(self._frame, self._masses(seen, "positions"), self._bandwidth)
        forward, back = (fft.fft2, fft.ifft2) if self._domain.periodic else (fft.dctn, fft.idctn)
        potential = back(forward(mass - self._from_seen_hazards(seen)) / self._eigenvalues).real
        field = grids.gradient(self._frame, potential) / np.maximum(mass, _THINNEST / mass.size)
        return self._gain * self._sampled(field, seen)
