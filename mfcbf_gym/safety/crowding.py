"""A nonlinear barrier that caps crowding: H = cap − S/S_uniform, S = Σ_ij w_i·w_j·k(x_i, x_j).

k is the Gaussian kernel with its periodic or mirror images. In its eigenfunctions, sines and cosines,
S is a weighted sum of the swarm's squared Fourier moments, so the cost is linear in N.
"""

import math

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.safety.barrier import BarrierOnDomain, BarrierTerms
from mfcbf_gym.swarm.harmonics import harmonics

_MOST_MODES = 256
_BLOCK = 16_384


class _Axis:
    """The kernel along one axis: k(x, x') ∝ Σ_a strength_a·φ_a(x)·φ_a(x')."""

    def __init__(self, start: float, length: float, periodic: bool, bandwidth: float) -> None:
        self.start = start
        self.repeat = length if periodic else 2 * length
        self.modes = math.ceil(6 * self.repeat / (2 * math.pi * bandwidth)) + 1
        if self.modes > _MOST_MODES:
            raise ValueError(f"bandwidth {bandwidth} is too small for a domain of length {length:g}")
        self.wavenumbers = np.repeat(np.arange(self.modes), 2) * 2 * math.pi / self.repeat
        self.strength = 2 * np.exp(-((self.wavenumbers * bandwidth) ** 2) / 2)
        self.strength[:2] = 1, 0
        self.strength[1::2] *= periodic  # between walls there are only cosines

    def features(self, x: Array) -> Array:
        return harmonics(x - self.start, self.repeat, self.modes, np.float64)

    def slopes(self, features: Array) -> Array:
        partners = features.reshape(self.modes, 2, -1)[:, ::-1] * [[-1], [1]]
        return partners.reshape(features.shape) * self.wavenumbers[:, None]

    def self_overlap(self, features: Array, variance: float) -> Array:
        """Return the means of k(x + ξ, x + ξ) and of k(x + ξ, x + η), for independent noises ξ and η."""
        together = 0.5 + (features**2 - 0.5) * np.exp(-2 * variance * self.wavenumbers**2)[:, None]
        apart = features**2 * np.exp(-variance * self.wavenumbers**2)[:, None]
        return np.stack([self.strength @ together, self.strength @ apart])


class CrowdingBarrier(BarrierOnDomain):
    """Keep a swarm from bunching up.

    Args:
        max_crowding: the cap on the swarm's overlap with itself, as a multiple of a uniform density's.
            A swarm spread evenly over a quarter of the domain has about 4. Each agent overlaps with
            itself too, which adds area / (2πσ²·N).
        bandwidth: the kernel's σ, the scale on which crowding is measured.
        domain: by default that of the env or of the barriers that it is held with, or else the paper's torus.
    """

    bandwidth = checks.Fixed()

    def __init__(self, *, max_crowding: float, bandwidth: float = 0.3, domain: Domain | None = None) -> None:
        self.max_crowding = checks.number("max_crowding", max_crowding, low=1.0, strict=True)
        self.bandwidth = checks.positive("bandwidth", bandwidth)
        super().__init__(domain)

    def _build(self, domain: Domain) -> None:
        corner = domain.corners[0]
        size = domain.size
        periodic = domain.periodic
        self._x, self._y = (_Axis(corner[k], size[k], periodic, self.bandwidth) for k in range(2))
        self._strength = np.outer(self._x.strength, self._y.strength)
        self._decay = self._x.wavenumbers[:, None] ** 2 + self._y.wavenumbers**2

    def evaluate(self, positions: Array, weights: Array, t: float) -> BarrierTerms:
        moments = self._moments(positions, weights)
        variation = -2 * self._strength * moments  # δH's coefficients
        gradient = np.empty(positions.shape)
        laplacian = np.empty(len(weights))
        for block in _blocks(weights):
            x, y = self._features(positions[block])
            gradient[block, 0] = (self._x.slopes(x) * (variation @ y)).sum(axis=0)
            gradient[block, 1] = (x * (variation @ self._y.slopes(y))).sum(axis=0)
            laplacian[block] = -(x * ((variation * self._decay) @ y)).sum(axis=0)
        crowding = float((self._strength * moments**2).sum())
        return BarrierTerms(self.max_crowding - crowding, gradient, laplacian)

    def expected(self, positions: Array, weights: Array, t: float, variance: float) -> float:
        moments = self._moments(positions, weights)
        crowding = (self._strength * np.exp(-variance * self._decay) * moments**2).sum()
        for block in _blocks(weights) if variance else ():  # noise does not part an agent from itself
            x, y = self._features(positions[block])
            together, apart = self._x.self_overlap(x, variance) * self._y.self_overlap(y, variance)
            crowding += weights[block] ** 2 @ (together - apart)
        return self.max_crowding - float(crowding)

    def _features(self, positions: Array) -> tuple[Array, Array]:
        return self._x.features(positions[:, 0]), self._y.features(positions[:, 1])

    def _moments(self, positions: Array, weights: Array) -> Array:
        moments = np.zeros_like(self._strength)
        for block in _blocks(weights):
            x, y = self._features(positions[block])
            moments += (x * weights[block]) @ y.T
        return moments


def _blocks(weights: Array) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK)]
