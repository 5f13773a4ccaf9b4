"""Cheapest paths on a grid, by fast sweeping of the eikonal equation |∇V| = slowness."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.grids import neighbour


@kernel
def cost_to_go(frame: Frame, ends: Array, slowness: Array, rounds: int) -> Array:
    """Return V(x), the least over all paths from x of ∫ slowness ds plus `ends` where the path stops.

    Each round sweeps in the four diagonal directions, and follows a path through about two more bends.
    """
    columns, rows = ends.shape
    value = ends.copy()
    cell = math.sqrt(frame.size.x / columns * frame.size.y / rows)
    for sweep in range(4 * rounds):
        for a in range(columns):
            i = columns - 1 - a if sweep & 1 else a
            left = value[neighbour(i - 1, columns, frame.periodic)]
            right = value[neighbour(i + 1, columns, frame.periodic)]
            for b in range(rows):
                j = rows - 1 - b if sweep & 2 else b
                below = neighbour(j - 1, rows, frame.periodic)
                above = neighbour(j + 1, rows, frame.periodic)
                along = min(left[j], right[j])
                across = min(value[i, below], value[i, above])
                step = slowness[i, j] * cell
                low = min(along, across)
                if low + step / 2 < value[i, j]:
                    gap = min(abs(along - across), step)
                    value[i, j] = min(value[i, j], low + (gap + np.sqrt(2 * step * step - gap * gap)) / 2)
    return value
