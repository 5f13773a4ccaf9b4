"""The paper's barrier: H = ε − R, where R = Σ_i w_i·C(x_i) is the swarm's overlap with the hazards."""

import math
from collections.abc import Iterable, Sequence

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import region
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, as_hazards
from mfcbf_gym.safety.barrier import BarrierOnDomain, BarrierTerms
from mfcbf_gym.safety.overlap import potential
from mfcbf_gym.safety.overlap.certificate import Certificate, certify
from mfcbf_gym.safety.overlap.tables import CHANGE, EVERYTHING, LAPLACIAN, LEVEL, Potential
from mfcbf_gym.safety.overlap.tabulation import tabulate
from mfcbf_gym.swarm.particles import weighted_sum

DEFAULT_MAX_FRACTION = 0.01


class KernelOverlapBarrier(BarrierOnDomain):
    """Keep a swarm out of hazards.

    Args:
        hazards: disks, polygons, masks or rows (x, y, radius). Overlapping ones count as their union.
        bandwidth: the Gaussian kernel's σ.
        threshold: ε, the largest overlap allowed.
        max_fraction: sets ε = B(μ) by Theorem 3 instead; 0.01 if neither is given.
        domain: by default that of the env or of the barriers that it is held with, or else the paper's torus.
    """

    hazards = checks.Fixed()
    bandwidth = checks.Fixed()

    def __init__(
        self,
        hazards: Iterable[Hazard | Sequence[float]],
        *,
        bandwidth: float,
        threshold: float | None = None,
        max_fraction: float | None = None,
        domain: Domain | None = None,
    ) -> None:
        if threshold is not None and max_fraction is not None:
            raise ValueError("give threshold or max_fraction, not both")
        self.hazards = as_hazards(hazards, domain if isinstance(domain, Domain) else Domain())
        self.bandwidth = checks.positive("bandwidth", bandwidth)
        self._max_fraction: float | None = None
        if threshold is None:
            self._max_fraction = DEFAULT_MAX_FRACTION if max_fraction is None else max_fraction
        else:
            self.threshold = checks.number("threshold", threshold)
        super().__init__(domain)

    def _build(self, domain: Domain) -> None:
        checks.number("bandwidth", self.bandwidth, low=1e-7 * min(domain.size))
        tables = tabulate(self.hazards, domain, self.bandwidth)
        if self._max_fraction is not None:
            self.threshold = certify(self.hazards, domain, self.bandwidth).threshold(self._max_fraction)
        self._potential = tables

    @property
    def certificate(self) -> Certificate:
        return certify(self.hazards, self.domain, self.bandwidth)

    def potential(self, positions: Array, t: float = 0.0) -> tuple[Array, Array, Array]:
        """Return C, ∇C and ΔC at (N, 2) positions."""
        rows = potential.values(self._potential, checks.points("positions", positions), t, EVERYTHING)
        return rows[LEVEL], potential.slopes(rows).T, rows[LAPLACIAN]

    def overlap(self, positions: Array, t: float = 0.0) -> float:
        """Return R for agents of equal weight."""
        return float(potential.values(self._potential, checks.points("positions", positions), t).mean())

    def inside(self, positions: Array, t: float = 0.0) -> Array:
        """Return whether each position lies inside a hazard."""
        shapes = region.pack(self.domain.frame, self.hazards)
        return region.inside(shapes, checks.points("positions", positions), float(t))

    def fraction_bound(self, positions: Array, t: float = 0.0) -> float:
        """Return Theorem 3's bound on the fraction of these agents that is inside."""
        return self.certificate.fraction_bound(self.overlap(positions, t))

    def evaluate(self, positions: Array, weights: Array, t: float) -> BarrierTerms:
        rows = potential.values(self._potential, positions.T, t, EVERYTHING)
        value = self.threshold - weighted_sum(weights, rows[LEVEL])
        change = -weighted_sum(weights, rows[CHANGE])
        return BarrierTerms(value, -potential.slopes(rows).T, -rows[LAPLACIAN], change)

    def expected(self, positions: Array, weights: Array, t: float, variance: float) -> float:
        level = potential.values(self._blurred(variance), positions.T, t)[LEVEL]
        return self.threshold - weighted_sum(weights, level)

    def _blurred(self, variance: float) -> Potential:
        return tabulate(self.hazards, self.domain, self.bandwidth, variance) if variance else self._potential


def uniform_overlap(bandwidth: float, domain: Domain) -> float:
    """Return R for a uniform swarm, which is the same for any hazards."""
    return 2 * math.pi * bandwidth**2 / domain.area
