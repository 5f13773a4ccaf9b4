"""Evaluate C(x) = ∫ exp(−|x − y|²/2σ²) ρ_O(y) dy and its derivatives, from the tables.

The kernel is summed over periodic images, and between walls over mirror images too. C is then even
about each wall, so ∂C/∂n = 0 there: the wall term of the integration by parts is exactly zero, and C
at a point beyond a wall is C at its reflection.
"""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.safety.disk_lookup import add_disks
from mfcbf_gym.safety.spline_lookup import add_layer
from mfcbf_gym.safety.tables import ROWS, VALUE

_BLOCK = 1024  # points at a time, so that a large swarm works in the cache


class Potential(NamedTuple):
    frame: Frame
    bandwidth: float
    reach: float  # disks further than this many bandwidths from a point are skipped
    scale: float  # C over the tables' G: one over the hazards' area, unless C is blurred
    disks: Array  # a row a disk: x, y, vx, vy, radius, the index of its table
    disk_tables: Array
    layers: Array  # a row a spline: x, y, vx, vy, whether it is mirrored already, its first node's offset
    splines: Array


@kernel
def evaluate(potential: Potential, x: Array, y: Array, t: float, order: int, out: Array) -> None:
    """Write C at the points into out[0], and as many derivatives as `order` asks for below it."""
    frame, bandwidth, reach, scale, disks, disk_tables, layers, splines = potential
    for start in range(0, x.size, _BLOCK):
        some_x, some_y = x[start : start + _BLOCK], y[start : start + _BLOCK]
        for row in range(ROWS[order]):
            for i in range(some_x.size):
                out[row, np.uint64(start + i)] = 0.0
        if len(disks):
            add_disks(
                frame, disks, disk_tables, bandwidth, reach, scale, some_x, some_y, t, order, out, start
            )
        for k in range(len(layers)):
            add_layer(frame, layers[k], splines[k], scale, some_x, some_y, t, order, out, start)


def values(potential: Potential, points: Array, t: float, order: int = VALUE) -> Array:
    """Return the rows that `evaluate` fills, for (2, n) points."""
    out = np.empty((ROWS[order], points.shape[1]))
    evaluate(potential, points[0], points[1], float(t), order, out)
    return out
