"""Cell-centred grids over the domain, indexed [x, y]: deposit points, smooth, sample and differentiate."""

import functools
import math

import numpy as np

from mfcbf_gym.swarm.checks import Array
from mfcbf_gym.swarm.compiled import inlined, kernel
from mfcbf_gym.swarm.domain import Frame

Shape = tuple[int, int]
_BLOCK = 512


def shape_for(frame: Frame, spacing: float, *, low: int = 8, high: int = 256) -> Shape:
    """Return the grid whose cells are at most `spacing` wide, with `low` to `high` cells a side."""
    columns, rows = (min(max(math.ceil(length / spacing), low), high) for length in frame[:2])
    return columns, rows


def centers(frame: Frame, shape: Shape) -> Array:
    """Return the cells' centres, (2, cells), in the order of a flattened grid."""
    axes = [
        ((np.arange(cells) + 0.5) / cells - 0.5) * length for cells, length in zip(shape, frame, strict=False)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij")).reshape(2, -1)


@kernel
def _bracket(
    coordinates: Array, length: float, cells: int, periodic: bool, nodes: Array, shares: Array
) -> None:
    """Find the cell centres on either side of each coordinate, and the upper one's share."""
    first, last = (cells - 1, 0) if periodic else (0, cells - 1)
    for i in range(coordinates.size):
        place = (coordinates[i] / length + 0.5) * cells - 0.5
        below = min(max(np.floor(place), -1.0), cells - 1.0)
        shares[i] = place - below
        nodes[0, i] = first if below < 0 else np.int32(below)
        nodes[1, i] = last if below >= cells - 1 else np.int32(below) + 1


@kernel
def deposit(frame: Frame, points: Array, weights: Array, shape: Shape) -> Array:
    """Return each cell's mass, with every point shared between its four nearest cells."""
    mass = np.zeros(shape)
    columns, rows = np.empty((2, _BLOCK), np.uint32), np.empty((2, _BLOCK), np.uint32)
    right, up = np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, weights.size, _BLOCK):
        block = weights[start : start + _BLOCK]
        _bracket(points[0][start : start + _BLOCK], frame.width, shape[0], frame.periodic, columns, right)
        _bracket(points[1][start : start + _BLOCK], frame.height, shape[1], frame.periodic, rows, up)
        for i in range(block.size):
            east, west, north = block[i] * right[i], block[i] * (1 - right[i]), up[i]
            left, beyond, low, high = columns[0, i], columns[1, i], rows[0, i], rows[1, i]
            mass[left, low] += west * (1 - north)
            mass[left, high] += west * north
            mass[beyond, low] += east * (1 - north)
            mass[beyond, high] += east * north
    return mass


@inlined
def _blend(low: float, high: float, share: float) -> float:
    return low + share * (high - low)


@kernel
def sample(frame: Frame, field: Array, points: Array, out: Array) -> None:
    """Interpolate a (2, columns, rows) vector field bilinearly at the points."""
    columns, rows = np.empty((2, _BLOCK), np.uint32), np.empty((2, _BLOCK), np.uint32)
    right, up = np.empty(_BLOCK), np.empty(_BLOCK)
    along, across = field[0], field[1]
    for start in range(0, points.shape[1], _BLOCK):
        out_x, out_y = out[0][start : start + _BLOCK], out[1][start : start + _BLOCK]
        _bracket(
            points[0][start : start + _BLOCK], frame.width, field.shape[1], frame.periodic, columns, right
        )
        _bracket(points[1][start : start + _BLOCK], frame.height, field.shape[2], frame.periodic, rows, up)
        for i in range(out_x.size):
            a, b, c, d, east, north = columns[0, i], columns[1, i], rows[0, i], rows[1, i], right[i], up[i]
            x = _blend(_blend(along[a, c], along[b, c], east), _blend(along[a, d], along[b, d], east), north)
            y = _blend(
                _blend(across[a, c], across[b, c], east), _blend(across[a, d], across[b, d], east), north
            )
            out_x[i], out_y[i] = x, y


@functools.lru_cache(maxsize=32)
def smoothers(frame: Frame, shape: Shape, bandwidth: float) -> tuple[Array, Array]:
    """Return A and B such that A @ deposit(...) @ B is the Gaussian density estimate's mass in each cell.

    The kernel is narrowed by the variance that `deposit` has added already, a sixth of a cell squared.
    """
    matrices = []
    for cells, length in zip(shape, frame, strict=False):
        variance = max((bandwidth * cells / length) ** 2 - 1 / 6, 1e-3)
        index = np.arange(cells)
        repeat = cells if frame.periodic else 2 * cells
        images = min(math.ceil(8 * math.sqrt(variance) / repeat) + 1, 100)
        offsets = np.arange(repeat) + repeat * np.arange(-images, images + 1)[:, None]
        profile = np.exp(-np.minimum(offsets**2 / (2 * variance), 200)).sum(axis=0)
        matrix = profile[(index[:, None] - index) % repeat]
        if not frame.periodic:
            matrix += profile[(index[:, None] + index + 1) % repeat]
        matrices.append(matrix / profile.sum())
    return matrices[0], matrices[1]


@kernel
def gradient(frame: Frame, grid: Array) -> Array:
    """Return the (2, columns, rows) central differences of a grid that is mirrored at walls."""
    columns, rows = grid.shape
    out = np.empty((2, columns, rows))
    for i in range(columns):
        left, right = neighbour(i - 1, columns, frame.periodic), neighbour(i + 1, columns, frame.periodic)
        for j in range(rows):
            low, high = neighbour(j - 1, rows, frame.periodic), neighbour(j + 1, rows, frame.periodic)
            out[0, i, j] = (grid[right, j] - grid[left, j]) * columns / (2 * frame.width)
            out[1, i, j] = (grid[i, high] - grid[i, low]) * rows / (2 * frame.height)
    return out


@inlined
def neighbour(index: int, cells: int, periodic: bool) -> int:
    """Bring a cell's index into the grid, by wrapping or by reflection."""
    if 0 <= index < cells:
        return index
    if periodic:
        return index % cells
    index %= 2 * cells
    return index if index < cells else 2 * cells - 1 - index
