"""Cell-centred grids over the domain, indexed [x, y]: deposit points, smooth, sample and differentiate."""

import functools
import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.geometry.domain import Frame

Shape = tuple[int, int]
_BLOCK = 1024


def enough(amount: float) -> int:
    """Round up, but not for a rounding error: that would make a result depend on the units."""
    return math.ceil(amount * (1 - 1e-6))


def shape_for(frame: Frame, spacing: float, *, low: int = 8, high: int = 256) -> Shape:
    """Return the grid whose cells are at most `spacing` wide, with `low` to `high` cells a side."""
    columns, rows = (min(max(enough(length / spacing), low), high) for length in frame[:2])
    return columns, rows


def axis(frame: Frame, index: int, cells: int) -> Array:
    """Return the cells' centres along x, which is axis 0, or along y."""
    return ((np.arange(cells) + 0.5) / cells - 0.5) * frame[index] + frame[3 + index]


@functools.lru_cache(maxsize=8)
def centers(frame: Frame, shape: Shape) -> Array:
    """Return the cells' centres, (2, cells), in the order of a flattened grid. Callers share the array."""
    x, y = axis(frame, 0, shape[0]), axis(frame, 1, shape[1])
    return np.stack(np.meshgrid(x, y, indexing="ij")).reshape(2, -1)


@inlined
def _clamped(place: float, last: int) -> np.int32:
    """Return the index from 0 to `last` at a place. All in 32 bits, which is what vectorises."""
    return np.minimum(np.maximum(np.int32(place), np.int32(0)), np.int32(last))


@inlined
def cell_of(frame: Frame, columns: int, rows: int, x: float, y: float) -> np.uint32:
    """Return the flat index of the cell that holds a point of the domain."""
    column = _clamped(((x - frame.x) / frame.width + 0.5) * columns, columns - 1)
    row = _clamped(((y - frame.y) / frame.height + 0.5) * rows, rows - 1)
    return np.uint32(column * rows + row)


@kernel
def cells_of(frame: Frame, shape: Shape, points: Array) -> Array:
    x = points[0]
    y = points[1]
    cells = np.empty(points.shape[1], np.uint32)
    for i in range(cells.size):
        cells[i] = cell_of(frame, shape[0], shape[1], x[i], y[i])
    return cells


@kernel
def _locate(frame: Frame, shape: Shape, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return each point's lower left node in the flat, bordered grid, and its place beyond that node."""
    corners = np.empty(x.size, np.uint32)
    right = np.empty(x.size)
    up = np.empty(x.size)
    for i in range(x.size):
        along = ((x[i] - frame.x) / frame.width + 0.5) * shape[0] + 0.5
        across = ((y[i] - frame.y) / frame.height + 0.5) * shape[1] + 0.5
        column = _clamped(along, shape[0])
        row = _clamped(across, shape[1])
        corners[i] = column * (shape[1] + 2) + row
        right[i] = along - column
        up[i] = across - row
    return corners, right, up


@kernel
def deposit(frame: Frame, points: Array, weights: Array, shape: Shape) -> Array:
    """Return each cell's mass, with every point shared between its four nearest cells."""
    bordered = np.zeros((shape[0] + 2) * (shape[1] + 2))
    mass = np.zeros(shape)
    one = np.uint32(1)
    stride = np.uint32(shape[1] + 2)
    for start in range(0, weights.size, _BLOCK):
        end = start + _BLOCK
        block = weights[start:end]
        corners, right, up = _locate(frame, shape, points[0][start:end], points[1][start:end])
        for i in range(block.size):
            k = corners[i]
            east = block[i] * right[i]
            west = block[i] * (1 - right[i])
            north = up[i]
            bordered[k] += west * (1 - north)
            bordered[k + one] += west * north
            bordered[k + stride] += east * (1 - north)
            bordered[k + stride + one] += east * north
    for i in range(shape[0] + 2):
        column = mass[neighbour(i - 1, shape[0], frame.periodic)]
        line = bordered[i * stride :]
        for j in range(shape[1]):
            column[j] += line[j + 1]
        column[neighbour(-1, shape[1], frame.periodic)] += line[0]
        column[neighbour(shape[1], shape[1], frame.periodic)] += line[shape[1] + 1]
    return mass


def means(frame: Frame, points: Array, vectors: Array, weights: Array, cells: int, least: float) -> Array:
    """Return the mean of (2, n) vectors round each cell of a square grid, whose mass is at least `least`."""
    x, y, mass = (deposit(frame, points, w, (cells, cells)).ravel() for w in (*(vectors * weights), weights))
    return np.array([x, y]) / np.maximum(mass, least)


@inlined
def _bilinear(grid: Array, k: np.uint32, stride: np.uint32, east: float, north: float) -> float:
    low = grid[k] + east * (grid[k + stride] - grid[k])
    high = grid[k + np.uint32(1)] + east * (grid[k + stride + np.uint32(1)] - grid[k + np.uint32(1)])
    return low + north * (high - low)


@on_demand
def sample(frame: Frame, field: Array, points: Array, out: Array) -> None:
    """Interpolate a (2, columns, rows) vector field bilinearly at points in the domain."""
    columns = field.shape[1]
    rows = field.shape[2]
    stride = np.uint32(field.shape[2] + 2)
    along = np.empty((columns + 2) * stride)
    across = np.empty((columns + 2) * stride)
    for i in range(columns + 2):
        column = neighbour(i - 1, columns, frame.periodic)
        first = np.uint64(i * stride)
        for j in range(rows):
            k = first + np.uint64(j + 1)
            along[k], across[k] = field[0, column, j], field[1, column, j]
        for j in (-1, rows):
            row = neighbour(j, rows, frame.periodic)
            k = first + np.uint64(j + 1)
            along[k], across[k] = field[0, column, row], field[1, column, row]
    for start in range(0, points.shape[1], _BLOCK):
        x, y = points[0][start : start + _BLOCK], points[1][start : start + _BLOCK]
        out_x, out_y = out[0][start : start + _BLOCK], out[1][start : start + _BLOCK]
        corners, right, up = _locate(frame, (columns, rows), x, y)
        for i in range(x.size):
            k = corners[i]
            east = right[i]
            north = up[i]
            out_x[i] = _bilinear(along, k, stride, east, north)
            out_y[i] = _bilinear(across, k, stride, east, north)


@functools.lru_cache(maxsize=32)
def smoothers(frame: Frame, shape: Shape, bandwidth: float) -> tuple[Array, Array]:
    """Return A and B such that A @ deposit(...) @ B is the Gaussian density estimate's mass in each cell.

    The kernel is narrowed by the variance that `deposit` has added already, a sixth of a cell squared.
    The matrices are in single precision, with no tiny entries, whose subnormal products would be slow.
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
        matrices.append(np.where(matrix > 1e-12, matrix / profile.sum(), 0).astype(np.float32))
    return matrices[0], matrices[1]


@inlined
def smoothed(along: Array, grid: Array, across: Array) -> Array:
    """Apply the two `smoothers`."""
    single = np.empty(grid.shape, np.float32)
    halfway = np.empty(grid.shape, np.float32)
    for i in range(grid.shape[0]):
        for j in range(grid.shape[1]):
            single[i, j] = grid[i, j]
    return np.dot(np.dot(along, single, halfway), across, single)


def smooth(frame: Frame, grid: Array, bandwidth: float) -> Array:
    along, across = smoothers(frame, grid.shape, bandwidth)
    return along @ grid.astype(np.float32) @ across


@inlined
def around(frame: Frame, shape: Shape, x: float, y: float) -> tuple[int, int, int, int, float, float]:
    """Return the two columns and the two rows round any point, and its place between them.

    Beyond a wall lies the room's mirror image.
    """
    along = ((x - frame.x) / frame.width + 0.5) * shape[0] - 0.5
    across = ((y - frame.y) / frame.height + 0.5) * shape[1] - 0.5
    i = int(np.floor(along))
    j = int(np.floor(across))
    periodic = frame.periodic
    left = neighbour(i, shape[0], periodic)
    right = neighbour(i + 1, shape[0], periodic)
    below = neighbour(j, shape[1], periodic)
    above = neighbour(j + 1, shape[1], periodic)
    return left, right, below, above, along - i, across - j


@kernel
def read(frame: Frame, grid: Array, points: Array) -> Array:
    """Interpolate bilinearly at (2, n) points, which may lie anywhere."""
    values = np.empty(points.shape[1])
    for k in range(values.size):
        left, right, below, above, east, north = around(frame, grid.shape, points[0, k], points[1, k])
        low = grid[left, below] + east * (grid[right, below] - grid[left, below])
        high = grid[left, above] + east * (grid[right, above] - grid[left, above])
        values[k] = low + north * (high - low)
    return values


@kernel
def gradient(frame: Frame, grid: Array) -> Array:
    """Return the (2, columns, rows) central differences of a grid that is mirrored at walls."""
    columns, rows = grid.shape
    out = np.empty((2, columns, rows))
    per_x = columns / (2 * frame.width)
    per_y = rows / (2 * frame.height)
    for i in range(columns):
        left = neighbour(i - 1, columns, frame.periodic)
        right = neighbour(i + 1, columns, frame.periodic)
        for j in range(rows):
            out[0, i, j] = (grid[right, j] - grid[left, j]) * per_x
        for j in range(rows - 2):
            out[1, i, j + 1] = (grid[i, j + 2] - grid[i, j]) * per_y
        out[1, i, 0] = (grid[i, 1] - grid[i, neighbour(-1, rows, frame.periodic)]) * per_y
        out[1, i, -1] = (grid[i, neighbour(rows, rows, frame.periodic)] - grid[i, -2]) * per_y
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
