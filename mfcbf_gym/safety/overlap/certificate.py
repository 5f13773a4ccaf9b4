"""Theorem 3: a bound on the overlap R is a bound on the fraction of the swarm inside the hazards.

    B(μ) = μ·c_in + (1 − μ)·c_out,   c_in = inf of C inside,   c_out = inf of C outside.

The infima are found by sampling and then lowered a little, so that they err on the safe side.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.obstacles import boundary_points
from mfcbf_gym.geometry.shapes import Hazards, moves, placed
from mfcbf_gym.safety.overlap import tabulation
from mfcbf_gym.safety.overlap.potential import values
from mfcbf_gym.safety.overlap.tables import Potential

_SAFETY = 0.997  # covers the gaps between samples and the tables' error
_SEARCH_STARTS = 256  # the lowest cells, from which the least C is looked for
_NEGLIGIBLE = 1e-5  # of c_in; a smaller c_out counts as zero


@dataclass(frozen=True)
class Certificate:
    """Lower bounds on C inside the hazards (c_in) and outside them (c_out), valid at all times."""

    inside: float
    outside: float

    def threshold(self, max_fraction: float) -> float:
        """Return B(μ): an overlap below it means that less than the fraction μ is inside."""
        fraction = checks.number("max_fraction", max_fraction, high=1.0)
        if self.inside <= self.outside:
            raise ValueError("max_fraction cannot be certified: the bandwidth blurs hazards into the floor")
        return fraction * self.inside + (1 - fraction) * self.outside

    def fraction_bound(self, overlap: float) -> float:
        """Return the largest fraction that can be inside when the overlap is R. It holds on every sample."""
        if self.inside <= self.outside:
            return 1.0
        return min(max((overlap - self.outside) / (self.inside - self.outside), 0.0), 1.0)


@functools.lru_cache(maxsize=8)
def certify(hazards: Hazards, domain: Domain, bandwidth: float) -> Certificate:
    """Return lower bounds on C, the hazards' density smoothed by a Gaussian with σ = `bandwidth`.

    Each rigid group of hazards is bounded by its own share of C, since the others can only add to it. At most
    one group stands still, and only that one bounds C outside the hazards.
    """
    whole = tabulation.tabulate(hazards, domain, bandwidth)
    lowest_inside = 1.0
    lowest_outside = 0.0
    for group in tabulation.groups(hazards, domain):
        moving = moves(group[0])
        where = Domain(size=domain.tile.size, origin=domain.origin) if moving else domain
        still = tuple(placed(hazard, hazard.center) for hazard in group) if moving else group
        potential = tabulation.tabulate(still, where, bandwidth).replace(scale=whole.scale)
        shapes = region.pack(where.frame, still)
        half = np.divide(where.size, 2)
        cells = grids.shape_for(where.frame, bandwidth / 2, high=512)
        points = grids.centers(where.frame, cells)
        level = values(potential, points, 0.0)[0]
        within = region.inside(shapes, points, 0.0)
        outline = boundary_points(still, bandwidth / 8)
        outline = outline if where.periodic else np.clip(outline, *where.corners)
        edge = values(potential, outline.T, 0.0).min()
        lowest_inside = min(lowest_inside, edge, level[within].min(initial=1.0))
        if not moving and level.min() > _NEGLIGIBLE * lowest_inside:
            lowest = points[:, np.argsort(level)[:_SEARCH_STARTS]]
            lowest_outside = _descend(potential, lowest, float(max(2 * half / cells)))
    return Certificate(float(_SAFETY * lowest_inside), float(_SAFETY * lowest_outside))


def _descend(potential: Potential, points: Array, step: float) -> float:
    """Return the lowest C that a shrinking pattern search finds from each of the points."""
    pattern = np.indices((3, 3)).reshape(2, 1, 9) - 1.0
    for _ in range(8):
        step *= 0.5
        tried = points[:, :, None] + step * pattern
        level = values(potential, tried.reshape(2, -1), 0.0).reshape(-1, 9)
        points = tried[:, np.arange(len(level)), level.argmin(axis=1)]
    return float(level.min())
