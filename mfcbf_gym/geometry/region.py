"""The union of some shapes, packed for the kernels: which points are inside it, and how much of each cell."""

import functools
from collections.abc import Sequence

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel, on_demand
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, fold, period, travel, wrap
from mfcbf_gym.geometry.shapes import Disk, Hazard, Mask, Polygon, moves

_DISK, _POLYGON, _MASK = range(3)
X, Y, VX, VY, HALF_WIDTH, HALF_HEIGHT = range(6)  # a box's columns
_KIND, _FIRST, _ROWS, _COLUMNS = range(4)  # a shape's: where its vertices or pixels start, and their numbers
_CELLS = 64
_BLOCK = 1024
_FEW_VERTICES = 32


class Region(Constant):
    frame: Frame
    boxes: Array  # a row a shape
    shapes: Array  # likewise
    vertices: Array  # of all polygons, about their centres
    pixels: Array  # of all masks, flat
    nearby: Array  # (_CELLS²,): false where no shape can be, so that most points are dismissed at once


@functools.lru_cache(maxsize=4)
def _joined(masks: tuple[Mask, ...]) -> Array:
    """Episodes share this array, since a map can be large."""
    return np.concatenate([mask.pixels.ravel() for mask in masks])


def pack(frame: Frame, hazards: Sequence[Hazard]) -> Region:
    return _packed(frame, tuple(hazards))


@functools.lru_cache(maxsize=8)
def _packed(frame: Frame, hazards: tuple[Hazard, ...]) -> Region:
    boxes = np.array([(*h.center, *h.velocity, h.size[0] / 2, h.size[1] / 2) for h in hazards]).reshape(-1, 6)
    masks = tuple(hazard for hazard in hazards if isinstance(hazard, Mask))
    shapes = []
    vertices = np.empty((0, 2))
    pixels = _joined(masks) if masks else np.empty(0, bool)
    used = 0
    for hazard in hazards:
        if isinstance(hazard, Disk):
            shapes.append((_DISK, 0, 0, 0))
        elif isinstance(hazard, Polygon):
            shapes.append((_POLYGON, len(vertices), len(hazard.vertices), 0))
            vertices = np.vstack([vertices, np.subtract(hazard.vertices, hazard.center)])
        else:
            shapes.append((_MASK, used, hazard.pixels.shape[0], hazard.pixels.shape[1]))
            used += hazard.pixels.size
    touched = []
    for axis, (length, middle) in enumerate(((frame.width, frame.x), (frame.height, frame.y))):
        cells = middle + ((np.arange(_CELLS) + 0.5) / _CELLS - 0.5) * length
        gap = np.abs(cells - boxes[:, X + axis, None]) % length
        reach = boxes[:, HALF_WIDTH + axis, None] + 0.51 * length / _CELLS
        touched.append(np.minimum(gap, length - gap) <= reach)
    nearby = (touched[0].T @ touched[1]) | any(map(moves, hazards))
    return Region(frame, boxes, np.array(shapes, np.int64).reshape(-1, 4), vertices, pixels, nearby.ravel())


@kernel
def centers_at(region: Region, t: float) -> Array:
    """Return the (K, 2) centres. One that was given outside the domain is brought into it."""
    frame = region.frame
    boxes = region.boxes
    centers = np.empty((len(boxes), 2))
    for axis in range(2):
        length, middle = (frame.height, frame.y) if axis else (frame.width, frame.x)
        for k in range(len(boxes)):
            place = travel(boxes[k, X + axis], boxes[k, VX + axis], t, length, frame.periodic, middle)[0]
            within = abs(place - middle) < length / 2
            centers[k, axis] = place if within else fold(place, length, frame.periodic, middle)
    return centers


@inlined
def _in_polygon(vertices: Array, x: float, y: float) -> bool:
    odd = False
    last = len(vertices) - 1
    for this in range(len(vertices)):
        ax = vertices[last, 0]
        ay = vertices[last, 1]
        bx = vertices[this, 0]
        by = vertices[this, 1]
        if (ay > y) != (by > y) and x < ax + (y - ay) / (by - ay) * (bx - ax):
            odd = not odd
        last = this
    return odd


@on_demand
def _mark_by_columns(vertices: Array, half_x: float, half_y: float, dx: Array, dy: Array, hit: Array) -> None:
    """The even-odd rule for a large polygon. Points that rise along one vertical line share its crossings."""
    flips = np.zeros(hit.size + 1, np.bool_)
    first = 0
    while first < hit.size:
        x = dx[first]
        end = first + 1
        while end < hit.size and dx[end] == x and dy[end] > dy[end - 1]:
            end += 1
        if abs(x) <= half_x and dy[first] <= half_y and dy[end - 1] >= -half_y:
            scale = (end - 1 - first) / (dy[end - 1] - dy[first]) if end > first + 1 else 0.0
            last = len(vertices) - 1
            for this in range(len(vertices)):
                ax = vertices[last, 0]
                ay = vertices[last, 1]
                bx = vertices[this, 0]
                by = vertices[this, 1]
                if (ax > x) != (bx > x):
                    y = ay + (x - ax) / (bx - ax) * (by - ay)
                    above = min(max(first + int((y - dy[first]) * scale + 1), first), end)  # a guess
                    while above > first and dy[above - 1] >= y:
                        above -= 1
                    while above < end and dy[above] < y:
                        above += 1
                    flips[above] ^= above < end
                last = this
            odd = False
            for i in range(first, end):
                odd ^= flips[i]
                hit[i] |= odd
        first = end


@on_demand
def _mark_outlined(region: Region, k: int, dx: Array, dy: Array, hit: Array) -> None:
    first = region.shapes[k, _FIRST]
    rows = region.shapes[k, _ROWS]
    columns = region.shapes[k, _COLUMNS]
    half_x, half_y = region.boxes[k, HALF_WIDTH], region.boxes[k, HALF_HEIGHT]
    if region.shapes[k, _KIND] == _POLYGON and rows > _FEW_VERTICES:
        _mark_by_columns(region.vertices[first : first + rows], half_x, half_y, dx, dy, hit)
        return
    for i in range(hit.size):
        if hit[i] or abs(dx[i]) > half_x or abs(dy[i]) > half_y:
            continue
        if region.shapes[k, _KIND] == _POLYGON:
            hit[i] = _in_polygon(region.vertices[first : first + rows], dx[i], dy[i])
        else:
            row = min(int((half_y - dy[i]) / (2 * half_y) * rows), rows - 1)
            column = min(int((half_x + dx[i]) / (2 * half_x) * columns), columns - 1)
            hit[i] = region.pixels[first + row * columns + column]


@inlined
def _mark(region: Region, k: int, dx: Array, dy: Array, hit: Array) -> None:
    """Mark the points that lie in a shape, given their offsets from its centre."""
    if region.shapes[k, _KIND] == _DISK:
        radius = region.boxes[k, HALF_WIDTH]
        for i in range(hit.size):
            hit[i] |= dx[i] * dx[i] + dy[i] * dy[i] < radius * radius
    else:
        _mark_outlined(region, k, dx, dy, hit)


@kernel
def inside(region: Region, points: Array, t: float) -> Array:
    """Return whether each of the (2, n) points lies in the union at time t."""
    result = np.zeros(points.shape[1], np.bool_)
    frame = region.frame
    centers = centers_at(region, t)
    nearby = region.nearby
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    most = min(_BLOCK, result.size)
    cells = np.empty(most, np.uint32)
    chosen = np.empty(most, np.uint32)
    work = np.empty((4, most))
    near_x = work[0]
    near_y = work[1]
    dx = work[2]
    dy = work[3]
    for start in range(0, points.shape[1], _BLOCK):
        x = points[0][start : start + _BLOCK]
        y = points[1][start : start + _BLOCK]
        found = 0
        for i in range(x.size):
            column = np.int32(np.floor(((x[i] - frame.x) / frame.width + 0.5) * _CELLS)) & (_CELLS - 1)
            row = np.int32(np.floor(((y[i] - frame.y) / frame.height + 0.5) * _CELLS)) & (_CELLS - 1)
            cells[i] = column * _CELLS + row
        for i in range(x.size):
            chosen[np.uint64(found)] = i
            found += nearby[cells[i]]
        for j in range(found):
            near_x[j], near_y[j] = x[chosen[j]], y[chosen[j]]
        hit = np.zeros(found, np.bool_)
        for k in range(len(centers) if found else 0):
            center_x, center_y = centers[k, 0], centers[k, 1]
            for j in range(found):
                dx[j], dy[j] = wrap(near_x[j] - center_x, width), wrap(near_y[j] - center_y, height)
            _mark(region, k, dx, dy, hit)
        for j in range(found):
            result[start + chosen[j]] = hit[j]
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
    x, y = (grids.axis(frame, k, shape[k]) + frame[k] / shape[k] * shifts[k] for k in range(2))
    return Raster(region, x, y)


def fine_raster(region: Region, shape: grids.Shape, cells: int, moving: bool) -> Raster:
    """Return a raster that is twice as fine as a grid's `shape`, and as an observation's `cells` a side.

    Hazards that are `moving` are drawn again in each step, so they get fewer samples in a cell.
    """
    samples = 3 if moving else 13
    return raster(region, (2 * max(shape[0], cells), 2 * max(shape[1], cells)), samples)


@inlined
def _spanned(line: Array, center: float, half: float, length: float, offsets: Array, chosen: Array) -> int:
    """Write the coordinates' offsets from a centre, and list those within `half` of it."""
    found = 0
    for i in range(line.size):
        offsets[i] = wrap(line[i] - center, length)
    for i in range(line.size):
        chosen[np.uint64(found)] = i
        found += abs(offsets[i]) <= half
    return found


@kernel
def covered_at(grid: Raster, t: float) -> Array:
    """Return the share of each cell that the union covers at time t. Only the shapes' boxes are visited."""
    region = grid.region
    frame = grid.region.frame
    samples, columns = grid.x.shape
    rows = grid.y.shape[1]
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    centers = centers_at(region, t)
    boxes = region.boxes
    shares = np.zeros((columns, rows))
    counted = np.zeros((columns, rows))  # the last sample that did, so that overlaps count once
    along = np.empty(columns)
    across = np.empty(rows)
    dx = np.empty(rows)
    dy = np.empty(rows)
    some_columns = np.empty(columns + 1, np.uint32)
    some_rows = np.empty(rows + 1, np.uint32)
    marks = np.zeros(rows, np.bool_)
    for sample in range(samples):
        for k in range(len(centers)):
            wide = _spanned(grid.x[sample], centers[k, 0], boxes[k, HALF_WIDTH], width, along, some_columns)
            high = _spanned(grid.y[sample], centers[k, 1], boxes[k, HALF_HEIGHT], height, across, some_rows)
            hit = marks[:high]
            for a in range(wide):
                i = some_columns[a]
                for b in range(high):
                    dx[b], dy[b], hit[b] = along[i], across[some_rows[b]], False
                _mark(region, k, dx, dy, hit)
                for b in range(high):
                    if hit[b] and counted[i, some_rows[b]] <= sample:
                        counted[i, some_rows[b]] = sample + 1
                        shares[i, some_rows[b]] += 1
    for i in range(columns):
        for j in range(rows):
            shares[i, j] /= samples
    return shares


def covered(region: Region, shape: grids.Shape, t: float = 0.0, samples: int = 13) -> Array:
    return covered_at(raster(region, shape, samples), float(t))
