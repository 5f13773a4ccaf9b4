"""Evaluate C(x) = ∫ exp(−|x − y|²/2σ²) ρ_O(y) dy and its derivatives, from the tables.

The kernel is summed over periodic images, and between walls over mirror images too. C is then even
about each wall, so ∂C/∂n = 0 there: the wall term of the integration by parts is exactly zero, and C
at a point beyond a wall is C at its reflection.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.safety.overlap.disk_lookup import add_disks
from mfcbf_gym.safety.overlap.spline_lookup import add_layer
from mfcbf_gym.safety.overlap.tables import SLOPE_X, SLOPE_Y, VALUE, Potential

_BLOCK = 1024  # points at a time, so that a large swarm works in the cache


@kernel
def evaluate(potential: Potential, points: Array, t: float, order: int, out: Array) -> None:
    """Write C at (2, n) points into the first row of `out`, and its derivatives below: `order` rows."""
    for start in range(0, points.shape[1], _BLOCK):
        count = min(_BLOCK, points.shape[1] - start)
        for row in range(order):
            for i in range(count):
                out[row, np.uint64(start + i)] = 0.0
        if len(potential.disks):
            add_disks(potential, points, start, count, t, order, out)
        for k in range(len(potential.layers)):
            add_layer(potential, k, points, start, count, t, order, out)


@inlined
def slopes(rows: Array) -> Array:
    """Return ∇C, (2, n), from an evaluation."""
    return rows[SLOPE_X : SLOPE_Y + 1]


def values(potential: Potential, points: Array, t: float, order: int = VALUE) -> Array:
    """Return the rows that `evaluate` fills, for (2, n) points."""
    out = np.empty((order, points.shape[1]))
    evaluate(potential, np.ascontiguousarray(points, float), float(t), order, out)
    return out
