"""The union of some shapes, packed for the kernels: which points are inside it, and how much of each cell."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, period, travel, wrap
from mfcbf_gym.geometry.shapes import Disk, Hazard, Mask, Polygon, moves

_DISK, _POLYGON, _MASK = range(3)
_CELLS = 64
_BLOCK = 1024


class Region(NamedTuple):
    frame: Frame
    boxes: Array  # a row a shape: x, y, vx, vy, half width, half height
    shapes: Array  # a row a shape: its kind, where its data start, and their two dimensions
    vertices: Array  # of all polygons, about their centres
    pixels: Array  # of all masks, flat
    nearby: Array  # (_CELLS²,): false where no shape can be, so that most points are dismissed at once


@functools.lru_cache(maxsize=4)
def _joined(masks: tuple[Mask, ...]) -> Array:
    """Episodes share this array, since a map can be large."""
    return np.concatenate([mask.pixels.ravel() for mask in masks])


def pack(frame: Frame, hazards: Sequence[Hazard]) -> Region:
    boxes = np.array([(*h.center, *h.velocity, h.size[0] / 2, h.size[1] / 2) for h in hazards]).reshape(-1, 6)
    masks = tuple(hazard for hazard in hazards if isinstance(hazard, Mask))
    shapes, vertices, pixels, used = [], np.empty((0, 2)), _joined(masks) if masks else np.empty(0, bool), 0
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
        gap = np.abs(cells - boxes[:, axis, None]) % length
        touched.append(np.minimum(gap, length - gap) <= boxes[:, 4 + axis, None] + 0.51 * length / _CELLS)
    nearby = (touched[0].T @ touched[1]) | any(map(moves, hazards))
    return Region(frame, boxes, np.array(shapes, np.int64).reshape(-1, 4), vertices, pixels, nearby.ravel())


@kernel
def centers_at(region: Region, t: float) -> Array:
    frame, boxes = region.frame, region.boxes
    centers = np.empty((len(boxes), 2))
    for k in range(len(boxes)):
        centers[k, 0] = travel(boxes[k, 0], boxes[k, 2], t, frame.width, frame.periodic, frame.x)[0]
        centers[k, 1] = travel(boxes[k, 1], boxes[k, 3], t, frame.height, frame.periodic, frame.y)[0]
    return centers


@kernel
def _in_polygon(vertices: Array, x: float, y: float) -> bool:
    odd, last = False, len(vertices) - 1
    for this in range(len(vertices)):
        ax, ay, bx, by = vertices[last, 0], vertices[last, 1], vertices[this, 0], vertices[this, 1]
        if (ay > y) != (by > y) and x < ax + (y - ay) / (by - ay) * (bx - ax):
            odd = not odd
        last = this
    return odd


@inlined
def _mark_shape(region: Region, k: int, centers: Array, x: Array, y: Array, hit: Array) -> None:
    frame = region.frame
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    kind, first = region.shapes[k, 0], region.shapes[k, 1]
    rows, columns = region.shapes[k, 2], region.shapes[k, 3]
    center_x, center_y, half_x, half_y = centers[k, 0], centers[k, 1], region.boxes[k, 4], region.boxes[k, 5]
    if kind == _DISK:
        for i in range(x.size):
            hit[i] |= wrap(x[i] - center_x, width) ** 2 + wrap(y[i] - center_y, height) ** 2 < half_x**2
        return
    for i in range(x.size):
        dx, dy = wrap(x[i] - center_x, width), wrap(y[i] - center_y, height)
        if hit[i] or abs(dx) > half_x or abs(dy) > half_y:
            continue
        if kind == _POLYGON:
            hit[i] = _in_polygon(region.vertices[first : first + rows], dx, dy)
        else:
            row = min(int((half_y - dy) / (2 * half_y) * rows), rows - 1)
            column = min(int((half_x + dx) / (2 * half_x) * columns), columns - 1)
            hit[i] = region.pixels[first + row * columns + column]


@kernel
def inside(region: Region, points: Array, t: float) -> Array:
    """Return whether each of the (2, n) points lies in the union at time t."""
    result = np.zeros(points.shape[1], np.bool_)
    frame, centers, nearby = region.frame, centers_at(region, t), region.nearby
    most = min(_BLOCK, result.size)
    cells, chosen, near = np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty((2, most))
    for start in range(0, points.shape[1], _BLOCK):
        x, y, found = points[0][start : start + _BLOCK], points[1][start : start + _BLOCK], np.uint32(0)
        for i in range(x.size):
            column = np.int32(np.floor(((x[i] - frame.x) / frame.width + 0.5) * _CELLS)) & (_CELLS - 1)
            row = np.int32(np.floor(((y[i] - frame.y) / frame.height + 0.5) * _CELLS)) & (_CELLS - 1)
            cells[i] = column * _CELLS + row
        for i in range(x.size):
            chosen[found] = i
            found += np.uint32(nearby[cells[i]])
        for j in range(found):
            near[0, j], near[1, j] = x[chosen[j]], y[chosen[j]]
        hit, near_x, near_y = np.zeros(found, np.bool_), near[0][:found], near[1][:found]
        for k in range(len(centers) if found else 0):
            _mark_shape(region, k, centers, near_x, near_y, hit)
        for j in range(found):
            result[start + chosen[j]] = hit[j]
    return result


def covered(region: Region, shape: grids.Shape, t: float = 0.0, samples: int = 13) -> Array:
    """Return the share of each cell that the union covers, from a Fibonacci number of samples a cell.

    No two samples share an x or a y, so an edge along an axis is placed to within 1/`samples` of a cell.
    """
    frame, total = region.frame, np.zeros(shape[0] * shape[1])
    middles = grids.centers(frame, shape)
    cell = np.array([[frame.width / shape[0]], [frame.height / shape[1]]])
    stride = round(samples * 0.618034)
    for k in range(samples):
        total += inside(
            region, middles + cell * ((np.array([[k], [k * stride % samples]]) + 0.5) / samples - 0.5), t
        )
    return total.reshape(shape) / samples
