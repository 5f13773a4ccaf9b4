"""Cell-centred grids over the domain, indexed [x, y]: deposit points, smooth, sample and differentiate."""

import functools
import math
from typing import TypeVar

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, put
from mfcbf_gym.geometry.domain import Frame, wrapped_copy

Shape = tuple[int, int]
Value = TypeVar("Value", float, Vector)
BLOCK = 1024  # points at a time, so that a large swarm works in the cache
_ONE = np.uint32(1)  # an unsigned index needs no test for being negative


def enough(amount: float) -> int:
    """Round up, but not for a rounding error: that would make a result depend on the units."""
    return math.ceil(amount * (1 - 1e-6))


def shape_for(frame: Frame, spacing: float, *, low: int = 8, high: int = 256) -> Shape:
    """Return the grid whose cells are at most `spacing` wide, with `low` to `high` cells a side."""
    columns, rows = (min(max(enough(length / spacing), low), high) for length in frame.size)
    return columns, rows


def axis(frame: Frame, index: int, cells: int) -> Array:
    """Return the cells' centres along x, which is axis 0, or along y."""
    return ((np.arange(cells) + 0.5) / cells - 0.5) * frame.size[index] + frame.center[index]


@functools.lru_cache(maxsize=8)
def centers(frame: Frame, shape: Shape) -> Array:
    """Return the cells' centres, (2, cells), in the order of a flattened grid. Callers share the array."""
    x = axis(frame, 0, shape[0])
    y = axis(frame, 1, shape[1])
    return np.stack(np.meshgrid(x, y, indexing="ij")).reshape(2, -1)


@inlined
def _clamped(place: float, last: int) -> np.int32:
    """Return the index from 0 to `last` at a place. All in 32 bits, which is what vectorises."""
    return np.minimum(np.maximum(np.int32(place), np.int32(0)), np.int32(last))


def nearest_cells(grid: Array, shape: tuple[int, ...]) -> Array:
    """Return a grid at another resolution, in which each cell has the value under its centre."""
    indices = (
        (2 * np.arange(new) + 1) * old // (2 * new) for new, old in zip(shape, grid.shape, strict=True)
    )
    return grid[np.ix_(*indices)]


@inlined
def in_cells(frame: Frame, shape: Shape, point: Vector) -> Vector:
    """Return a point's offset from the domain's lower-left corner, in cells."""
    return ((point - frame.center) / frame.size + 0.5) * Vector(float(shape[0]), float(shape[1]))


@inlined
def cell_of(frame: Frame, shape: Shape, point: Vector) -> np.uint32:
    """Return the flat index of the cell that holds a point of the domain."""
    x, y = in_cells(frame, shape, point)
    return np.uint32(_clamped(x, shape[0] - 1) * shape[1] + _clamped(y, shape[1] - 1))


@kernel
def cells_of(frame: Frame, shape: Shape, points: Array) -> Array:
    cells = np.empty(points.shape[1], np.uint32)
    for i in range(cells.size):
        cells[i] = cell_of(frame, shape, at(points, i))
    return cells


@inlined
def place_of(frame: Frame, shape: Shape, point: Vector) -> tuple[np.uint32, Vector]:
    """Locate a point of the domain in a flat grid with a border of one cell.

    Return the index of the centre to its lower left, and its offset from there, in cells.
    """
    x, y = in_cells(frame, shape, point) + 0.5
    column = _clamped(x, shape[0])
    row = _clamped(y, shape[1])
    return np.uint32(column * (shape[1] + 2) + row), Vector(x - column, y - row)


@kernel
def locate(frame: Frame, shape: Shape, points: Array, start: int) -> tuple[Array, Array]:
    """Return `place_of` for a block of (2, n) points, from `start` on. This loop vectorises."""
    corners = np.empty(min(points.shape[1] - start, BLOCK), np.uint32)
    beyond = np.empty((2, corners.size))
    for i in range(corners.size):
        corners[i], offset = place_of(frame, shape, at(points, start + i))
        put(beyond, i, offset)
    return corners, beyond


@inlined
def bilinear(
    south_west: Value, north_west: Value, south_east: Value, north_east: Value, offset: Vector
) -> tuple[Value, Value, Value]:
    """Return the value at an offset from the south-west corner, and its changes for a cell along x and y."""
    south = south_east - south_west
    along = south + offset.y * (north_east - north_west - south)
    across = north_west - south_west + offset.x * (north_east - north_west - south)
    return south_west + offset.x * south + offset.y * across, along, across


@inlined
def bordered_grid(frame: Frame, shape: Shape) -> tuple[Frame, Shape]:
    """Return the frame and the shape of a grid with its border."""
    cell = frame.size / Vector(float(shape[0]), float(shape[1]))
    return Frame(frame.size + 2 * cell, False, frame.center), (shape[0] + 2, shape[1] + 2)


def with_border(frame: Frame, grid: Array) -> Array:
    """Return a grid flat, and with the border that `place_of` counts on."""
    return np.pad(grid, 1, "wrap" if frame.periodic else "edge").ravel()


@kernel
def deposit(frame: Frame, points: Array, weights: Array, shape: Shape) -> Array:
    """Return each cell's mass, with every point shared between its four nearest cells."""
    bordered = np.zeros((shape[0] + 2) * (shape[1] + 2))
    mass = np.zeros(shape)
    stride = np.uint32(shape[1] + 2)
    for start in range(0, weights.size, BLOCK):
        block = weights[start:]
        corners, beyond = locate(frame, shape, points, start)
        for i in range(corners.size):
            k = corners[i]
            right, up = at(beyond, i)
            east = block[i] * right
            west = block[i] - east
            bordered[k] += west * (1 - up)
            bordered[k + _ONE] += west * up
            bordered[k + stride] += east * (1 - up)
            bordered[k + stride + _ONE] += east * up
    for i in range(shape[0] + 2):
        column = mass[neighbour(i - 1, shape[0], frame.periodic)]
        line = bordered[i * stride :]
        for j in range(shape[1]):
            column[j] += line[j + 1]
        column[neighbour(-1, shape[1], frame.periodic)] += line[0]
        column[neighbour(shape[1], shape[1], frame.periodic)] += line[shape[1] + 1]
    return mass


@kernel
def _bordered(frame: Frame, grids: Array) -> Array:
    """Return (K, columns, rows) grids, each flat and with a border of one cell."""
    count, columns, rows = grids.shape
    out = np.empty((count, columns + 2, rows + 2))
    for k in range(count):
        for i in range(columns + 2):
            column = grids[k, neighbour(i - 1, columns, frame.periodic)]
            for j in range(rows + 2):
                out[k, i, j] = column[neighbour(j - 1, rows, frame.periodic)]
    return out.reshape(count, -1)


def means(frame: Frame, points: Array, vectors: Array, weights: Array, cells: int, least: float) -> Array:
    """Return the mean of (2, n) vectors round each cell of a square grid, whose mass is at least `least`."""
    x, y, mass = (deposit(frame, points, w, (cells, cells)).ravel() for w in (*(vectors * weights), weights))
    return np.array([x, y]) / np.maximum(mass, least)


@on_demand
def sample(frame: Frame, grids: Array, points: Array, out: Array) -> None:
    """Interpolate (K, columns, rows) grids bilinearly at (2, n) points of the domain, into (K, n) `out`."""
    bordered = _bordered(frame, grids)
    stride = np.uint32(grids.shape[2] + 2)
    for start in range(0, points.shape[1], BLOCK):
        corners, beyond = locate(frame, grids.shape[1:], points, start)
        for component in range(len(grids)):
            grid = bordered[component]
            values = out[component][start:]
            for i in range(corners.size):
                k = corners[i]
                round_it = grid[k], grid[k + _ONE], grid[k + stride], grid[k + stride + _ONE]
                values[i] = bilinear(*round_it, at(beyond, i))[0]


@functools.lru_cache(maxsize=32)
def smoothers(frame: Frame, shape: Shape, bandwidth: float) -> tuple[Array, Array]:
    """Return A and B such that A @ deposit(...) @ B is the Gaussian density estimate's mass in each cell.

    The kernel is narrowed by the variance that `deposit` has added already, a sixth of a cell squared.
    The matrices are in single precision, with no tiny entries, whose subnormal products would be slow.
    """
    matrices = []
    for cells, length in zip(shape, frame.size, strict=True):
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


def smooth(frame: Frame, grid: Array, bandwidth: float) -> Array:
    along, across = smoothers(frame, grid.shape, bandwidth)
    return along @ grid.astype(np.float32) @ across


@kernel
def read(frame: Frame, grid: Array, points: Array) -> Array:
    """Interpolate one grid at (2, n) points. Beyond a wall lies the room's mirror image."""
    values = np.empty((1, points.shape[1]))
    sample(frame, grid[None], wrapped_copy(frame, points), values)
    return values[0]


@kernel
def gradient(frame: Frame, grid: Array) -> Array:
    """Return the (2, columns, rows) central differences of a grid that is mirrored at walls."""
    columns, rows = grid.shape
    out = np.empty((2, columns, rows))
    wider = _bordered(frame, grid[None]).reshape(columns + 2, rows + 2)
    for i in range(columns):
        for j in range(rows):
            out[0, i, j] = (wider[i + 2, j + 1] - wider[i, j + 1]) * columns / (2 * frame.size.x)
            out[1, i, j] = (wider[i + 1, j + 2] - wider[i + 1, j]) * rows / (2 * frame.size.y)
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
