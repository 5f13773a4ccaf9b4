"""Draw floor plans on a grid, indexed [x, y] and true where it is blocked.

In each, whatever stands apart is at least `gap` cells apart, and so are the sides of a door. So a disk that
is narrower can go from any place where it fits to any other.
"""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.grids import Shape

_SPARE_DOORS = 0.6  # the chance of a door that no room depends on
_OPEN = 0.1  # and that a wall with a door is left out altogether


def _spans(cells: int, least: int, between: int, rng: Generator) -> list[tuple[int, int]]:
    """Cut a length into ranges of one to two times `least` on the mean, with so many cells between them."""
    most = max((cells + between) // (least + between), 1)
    count = int(rng.integers(max((most + 1) // 2, min(most, 2)), most + 1))
    spare = cells - (count - 1) * between - count * least
    ends = np.r_[0, np.sort(rng.integers(0, spare + 1, count - 1)), spare] + (least + between) * np.arange(
        count + 1
    )
    return [(start, end - between) for start, end in itertools.pairwise(ends.tolist())]


def rooms(shape: Shape, gap: int, rng: Generator) -> Array:
    """Rooms in rows and columns. The doors of a random spanning tree join them all."""
    columns, rows = (_spans(cells, min(3 * gap, (cells - 1) // 2), 1, rng) for cells in shape)
    blocked = np.ones(shape, bool)
    part = np.arange(len(columns) * len(rows)).reshape(len(columns), -1)
    for (left, right), (bottom, top) in itertools.product(columns, rows):
        blocked[left:right, bottom:top] = False
    walls = [(i, j, 0) for i, j in np.ndindex(len(columns) - 1, len(rows))]
    walls += [(i, j, 1) for i, j in np.ndindex(len(columns), len(rows) - 1)]
    for i, j, axis in rng.permutation(walls).tolist():
        here = part[i, j]
        there = part[i + 1 - axis, j + axis]
        if here != there or rng.random() < _SPARE_DOORS:
            part[part == there] = here
            (_, line), (first, last) = (columns[i], rows[j])[:: 1 - 2 * axis]
            width = (
                last - first if rng.random() < _OPEN else min(int(gap * rng.uniform(1, 1.6)), last - first)
            )
            start = rng.integers(first, last - width + 1)
            (blocked.T if axis else blocked)[line, start : start + width] = False
    return blocked


def warehouse(shape: Shape, gap: int, rng: Generator) -> Array:
    """Rows of shelves along either axis, with cross aisles and a clear border."""
    blocked = np.zeros(shape, bool)
    grid = blocked.T if rng.random() < 0.5 else blocked
    long, wide = grid.shape
    depth = int(rng.integers((gap + 1) // 2, gap + 1))
    ends, sides = (int(rng.integers(gap, min(2 * gap, (cells - gap) // 2) + 1)) for cells in grid.shape)
    aisle, cross = (int(gap * each) for each in rng.uniform(1, (1.6, 2)))
    count = (wide - 2 * sides + aisle) // (depth + aisle)
    first = (wide - count * (depth + aisle) + aisle) // 2
    for start, end in _spans(long - 2 * ends, min(3 * gap, long - 2 * ends), cross, rng):
        for bottom in range(first, first + count * (depth + aisle), depth + aisle):
            grid[ends + start : ends + end, bottom : bottom + depth] = True
    return blocked


def posts(shape: Shape, gap: int, rng: Generator) -> Array:
    """Rectangles at random, each kept if it is far enough from those before it."""
    blocked = np.zeros(shape, bool)
    tries = int(rng.uniform(0.15, 0.4) * shape[0] * shape[1] / gap**2) + 1
    sizes = np.minimum(
        rng.integers((gap + 1) // 2, 3 * gap // 2 + 1, (tries, 2)), np.subtract(shape, 2 * gap)
    )
    corners = rng.integers(gap, np.subtract(shape, gap) - sizes + 1)
    for (x, y), (right, top) in zip(corners.tolist(), (corners + sizes).tolist(), strict=True):
        if not blocked[x - gap : right + gap, y - gap : top + gap].any():
            blocked[x:right, y:top] = True
    return blocked


def door(shape: Shape, gap: int, rng: Generator) -> Array:
    """One wall across the middle third of the longer side, with one door."""
    blocked = np.zeros(shape, bool)
    grid = blocked if shape[0] >= shape[1] else blocked.T
    long, wide = grid.shape
    line = rng.integers(long // 3, long - long // 3)
    width = int(gap * rng.uniform(1.5, 2))
    start = rng.integers(wide - width + 1)
    grid[line] = True
    grid[line, start : start + width] = False
    return blocked


LAYOUTS: dict[str, Callable[[Shape, int, Generator], Array]] = {
    each.__name__: each for each in (rooms, warehouse, posts, door)
}
