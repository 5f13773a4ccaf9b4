"""The union of some shapes, packed for the kernels: which points are inside it, and how much of each cell."""

import functools
from collections.abc import Sequence

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, cross, in_row, put, put_in_row
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, into_domain, is_in_domain, periods, travel, wrap
from mfcbf_gym.geometry.shapes import Hazard, Hazards, Mask, Polygon, moves

_DISK, _POLYGON, _MASK = range(3)
_CENTER, _VELOCITY, HALF_SIZE = 0, 2, 4  # a box's columns; each takes two
_KIND, _FIRST, _ROWS, _COLUMNS = range(4)  # a shape's: its first strip or pixel, and a mask's size
_CELLS = 64
_BLOCK = 1024
_STRIPS = 64  # of equal height, across a polygon. A point is tested against the edges in its own


class Region(Constant):
    frame: Frame
    boxes: Array  # a row a shape
    shapes: Array  # likewise
    edges: Array  # (n, 4): those in each strip of each polygon, about its centre
    strips: Array  # strip s has edges[strips[s] : strips[s + 1]]
    pixels: Array  # of all masks, flat
    nearby: Array  # (_CELLS²,): false where no shape can be, so that most points are dismissed at once


@functools.lru_cache(maxsize=4)
def _joined(masks: tuple[Mask, ...]) -> Array:
    """Episodes share this array, since a map can be large."""
    return np.concatenate([np.empty(0, bool), *(mask.pixels.ravel() for mask in masks)])


def _strips_of(polygon: Polygon) -> list[Array]:
    """Return the edges that reach into each strip, from the lowest up."""
    corners = np.subtract(polygon.vertices, polygon.center)
    edges = np.hstack([corners, np.roll(corners, 1, axis=0)])
    low, high = np.sort(edges[:, 1::2] / polygon.size[1] + 0.5).T * _STRIPS
    return [edges[(low <= strip + 1.01) & (high >= strip - 0.01)] for strip in range(_STRIPS)]


def pack(frame: Frame, hazards: Sequence[Hazard]) -> Region:
    return _packed(frame, tuple(hazards))


@functools.lru_cache(maxsize=8)
def _packed(frame: Frame, hazards: Hazards) -> Region:
    boxes = np.array([(*h.center, *h.velocity, h.size[0] / 2, h.size[1] / 2) for h in hazards]).reshape(-1, 6)
    shapes = np.zeros((len(hazards), 4), np.int64)
    strips = [np.empty((0, 4))]
    masks: list[Mask] = []
    for k, hazard in enumerate(hazards):
        if isinstance(hazard, Polygon):
            shapes[k] = _POLYGON, len(strips) - 1, 0, 0
            strips += _strips_of(hazard)
        elif isinstance(hazard, Mask):
            shapes[k] = _MASK, sum(mask.pixels.size for mask in masks), *hazard.pixels.shape
            masks.append(hazard)
    touched = []
    for axis, length in enumerate(frame.size):
        gaps = np.abs(grids.axis(frame, axis, _CELLS) - boxes[:, _CENTER + axis, None]) % length
        reach = boxes[:, HALF_SIZE + axis, None] + 0.51 * length / _CELLS
        touched.append(np.minimum(gaps, length - gaps) <= reach)
    nearby = (touched[0].T @ touched[1]) | any(map(moves, hazards))
    starts = np.cumsum([len(strip) for strip in strips])
    return Region(frame, boxes, shapes, np.vstack(strips), starts, _joined(tuple(masks)), nearby.ravel())


@kernel
def centers_at(region: Region, t: float) -> Array:
    """Return the (K, 2) centres. One that was given outside the domain is brought into it."""
    frame = region.frame
    centers = np.empty((len(region.boxes), 2))
    for k in range(len(centers)):
        center = travel(frame, in_row(region.boxes, k, _CENTER), in_row(region.boxes, k, _VELOCITY), t)[0]
        put_in_row(centers, k, 0, center if is_in_domain(frame, center) else into_domain(frame, center))
    return centers


@on_demand
def _mark_outlined(region: Region, k: int, offsets: Array, hit: Array) -> None:
    kind, first, rows, columns = region.shapes[k]
    half = in_row(region.boxes, k, HALF_SIZE)
    for i in range(hit.size):
        point = at(offsets, i)
        if hit[i] or abs(point.x) > half.x or abs(point.y) > half.y:
            continue
        right, up = (half + point) / (2 * half)
        if kind == _MASK:
            row = min(int((1 - up) * rows), rows - 1)
            hit[i] = region.pixels[first + row * columns + min(int(right * columns), columns - 1)]
            continue
        strip = first + min(int(up * _STRIPS), _STRIPS - 1)
        for edge in range(region.strips[strip], region.strips[strip + 1]):  # the even-odd rule
            start = in_row(region.edges, edge, 0) - point
            end = in_row(region.edges, edge, 2) - point
            hit[i] ^= (start.y > 0) != (end.y > 0) and cross(start, end) * (end.y - start.y) > 0


@inlined
def _mark(region: Region, k: int, offsets: Array, hit: Array) -> None:
    """Mark the points that lie in a shape, given their (2, n) offsets from its centre."""
    if region.shapes[k, _KIND] == _DISK:
        radius = region.boxes[k, HALF_SIZE]
        for i in range(hit.size):
            hit[i] |= at(offsets, i) @ at(offsets, i) < radius * radius
    else:
        _mark_outlined(region, k, offsets, hit)


@kernel
def inside(region: Region, points: Array, t: float) -> Array:
    """Return whether each of the (2, n) points lies in the union at time t."""
    result = np.zeros(points.shape[1], np.bool_)
    centers = centers_at(region, t)
    most = min(_BLOCK, result.size)
    cells = np.empty(most, np.uint32)
    chosen = np.empty(most, np.uint32)
    near = np.empty((2, most))
    offsets = np.empty((2, most))
    for start in range(0, result.size, _BLOCK):
        count = min(_BLOCK, result.size - start)
        found = 0
        for i in range(count):
            x, y = np.floor(grids.in_cells(region.frame, (_CELLS, _CELLS), at(points, start + i)))
            cells[i] = (np.int32(x) & (_CELLS - 1)) * _CELLS + (np.int32(y) & (_CELLS - 1))
        for i in range(count):
            chosen[np.uint64(found)] = start + i
            found += region.nearby[cells[i]]
        for j in range(found):
            put(near, j, at(points, chosen[j]))
        hit = np.zeros(found, np.bool_)
        for k in range(len(centers) if found else 0):
            center = in_row(centers, k, 0)
            for j in range(found):
                put(offsets, j, wrap(at(near, j) - center, periods(region.frame)))
            _mark(region, k, offsets, hit)
        for j in range(found):
            result[chosen[j]] = hit[j]
    return result


class Raster(Constant):
    """A grid over a region, with a Fibonacci number of samples a cell.

    No two samples share an x or a y, so an edge along an axis is placed to within 1/`samples` of a cell.
    """

    region: Region
    x: Array  # (samples, columns)
    y: Array  # (samples, rows)


def raster(region: Region, shape: grids.Shape, samples: int = 13) -> Raster:
    frame = region.frame
    order = np.arange(samples)[:, None]
    shifts = [
        (places + 0.5) / samples - 0.5 for places in (order, order * round(samples * 0.618034) % samples)
    ]
    x, y = (grids.axis(frame, k, shape[k]) + frame.size[k] / shape[k] * shifts[k] for k in range(2))
    return Raster(region, x, y)


def fine_raster(region: Region, shape: grids.Shape, cells: int, moving: bool) -> Raster:
    """Return a raster that is twice as fine as a grid's `shape`, and as an observation's `cells` a side.

    Hazards that are `moving` are drawn again in each step, so they get fewer samples in a cell.
    """
    samples = 3 if moving else 13
    return raster(region, (2 * max(shape[0], cells), 2 * max(shape[1], cells)), samples)


@kernel
def _spanned(line: Array, center: float, half: float, period: float) -> tuple[Array, Array]:
    """Return the indices of the coordinates that lie within `half` of a centre, and their offsets from it."""
    chosen = np.empty(line.size + 1, np.uint32)
    offsets = np.empty(line.size + 1)
    found = np.uint64(0)
    for i in range(line.size):
        chosen[found] = i
        offsets[found] = wrap(line[i] - center, period)
        found += np.uint64(abs(offsets[found]) <= half)
    return chosen[:found], offsets


@kernel
def covered_at(grid: Raster, t: float) -> Array:
    """Return the share of each cell that the union covers at time t. Only the shapes' boxes are visited."""
    region = grid.region
    width, height = periods(region.frame)
    centers = centers_at(region, t)
    shares = np.zeros((grid.x.shape[1], grid.y.shape[1]))
    counted = np.zeros(shares.shape)  # the last sample that did, so that overlaps count once
    offsets = np.empty((2, grid.y.shape[1]))
    for sample in range(len(grid.x)):
        for k in range(len(centers)):
            half = in_row(region.boxes, k, HALF_SIZE)
            columns, along = _spanned(grid.x[sample], centers[k, 0], half.x, width)
            rows, across = _spanned(grid.y[sample], centers[k, 1], half.y, height)
            hit = np.empty(rows.size, np.bool_)
            for a, i in enumerate(columns):
                for b in range(rows.size):
                    put(offsets, b, Vector(along[a], across[b]))
                    hit[b] = False
                _mark(region, k, offsets, hit)
                for b, j in enumerate(rows):
                    if hit[b] and counted[i, j] <= sample:
                        counted[i, j] = sample + 1
                        shares[i, j] += 1
    return shares / len(grid.x)


def covered(region: Region, shape: grids.Shape, t: float = 0.0, samples: int = 13) -> Array:
    return covered_at(raster(region, shape, samples), float(t))
