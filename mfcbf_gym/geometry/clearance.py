"""How far each point of the floor is from a hazard, and the passages too narrow for a safety margin."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.geometry import floor as floors
from mfcbf_gym.geometry import grids, obstacles
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.floor import PIXELS, Floor
from mfcbf_gym.geometry.shapes import Hazard, Hazards

_RING = ((1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1))


class Passage(NamedTuple):
    x: float
    y: float
    width: float  # to about two pixels
    area_behind: float  # of the floor that it alone leads to; 0 if there is another way


def clearance(floor: Floor, hazards: Hazards, shape: grids.Shape, reach: float, walls: bool = False) -> Array:
    """Return the gap from each pixel's centre to the still hazards, up to `reach`. It is 0 off the floor.

    For bodies, `walls` count as hazards.
    """
    frame = floor.frame
    boundaries = obstacles.with_images(frame, obstacles.still_obstacles(hazards), reach, False, True)
    gaps = np.maximum(obstacles.gaps_on_grid(frame, boundaries, shape, reach), 0) * grids.nearest_cells(
        floor.pixels, shape
    )
    if walls and not frame.periodic:
        x, y = (
            frame.size[k] / 2 - np.abs(grids.axis(frame, k, shape[k]) - frame.center[k]) for k in range(2)
        )
        gaps = np.minimum(gaps, np.minimum.outer(x, y))
    return gaps


def working_shape(floor: Floor) -> grids.Shape:
    """Return the floor's own grid, unless that is very fine, or as coarse as a layout's."""
    columns, rows = floor.pixels.shape
    split = max(math.isqrt(PIXELS // 4 // (columns * rows)), 1)
    return (
        (split * columns, split * rows)
        if columns * rows < 2 * PIXELS
        else floors.raster_shape(floor.frame, PIXELS)
    )


@functools.lru_cache(maxsize=4)
def floor_for_bodies(floor: Floor, hazards: Hazards, margin: float, start: Hazard | None) -> Floor:
    """Return the floor a margin from hazards and walls: all that the start reaches, or the largest part."""
    frame = floor.frame
    shape = working_shape(floor)
    labels = floors.connected_parts(clearance(floor, hazards, shape, margin, True) >= margin, frame.periodic)
    under = labels.flat[floors.pixels_at(frame, shape, floors.points_in(start, frame))] if start else labels
    pixels = (labels == floors.part_sizes(under).argmax()) & (labels > 0)
    return Floor(frame, pixels, float(pixels.mean()) * frame.area, 0, 0.0)


@functools.lru_cache(maxsize=2)
def parts_for_bodies(frame: Frame, hazards: Hazards, radius: float) -> Array:
    """Number the parts of the domain that a body cannot pass between. A doubtful passage counts as open."""
    shape = floors.raster_shape(frame, PIXELS)
    everywhere = Floor(frame, np.ones((1, 1), bool), 0, 0, 0)
    margin = max(radius - pixel_size(frame, shape), 0.51 * pixel_size(frame, shape))
    roomy = clearance(everywhere, hazards, shape, margin, True) >= margin
    return floors.connected_parts(roomy, frame.periodic)


@functools.lru_cache(maxsize=4)
def has_passages_between(floor: Floor, hazards: Hazards, least: float, most: float) -> bool:
    """Whether a disk of the `least` radius can go where one of the `most` cannot, corners aside."""
    from scipy import ndimage

    frame = floor.frame
    shape = working_shape(floor)
    gaps = clearance(floor, hazards, shape, most, True)
    small = gaps >= least
    large = gaps >= most

    def parts(free: Array) -> list[int]:
        return [floors.connected_parts(each, frame.periodic).max() for each in (free, ~free)]

    if parts(small) != parts(large):
        return True
    beyond = ndimage.distance_transform_edt(~large, sampling=np.divide(frame.size, shape))
    return bool(np.any(beyond[small] > 2 * most))


def pixel_size(frame: Frame, shape: tuple[int, ...]) -> float:
    return float(max(frame.size / shape))


def narrow_passages(
    floor: Floor, hazards: Hazards, safety_margin: float, walls: bool = False
) -> list[Passage]:
    """Return the passages in which no agent can keep a safety margin, those that close off most first."""
    frame = floor.frame
    shape = floors.raster_shape(floor.frame, 4 * PIXELS)
    pixel = pixel_size(frame, shape)
    gaps = clearance(floor, hazards, shape, safety_margin, walls)
    margin = np.flatnonzero((gaps > 0.51 * pixel) & (gaps < safety_margin))  # a thin wall parts its two sides
    parts = floors.connected_parts(gaps >= safety_margin, frame.periodic)
    order = margin[np.argsort(-gaps.ravel()[margin], kind="stable")]
    passages: list[Passage] = []
    for cell, behind in _saddles(parts, floors.part_sizes(parts), order, frame.periodic):
        column, row = divmod(cell, shape[1])
        x, y = frame.center + frame.size * ((np.array([column, row]) + 0.5) / shape - 0.5)
        by_a_wall = not frame.periodic and (column in (0, shape[0] - 1) or row in (0, shape[1] - 1))
        width = (2 - by_a_wall) * gaps[column, row] + pixel / 2
        area = behind * frame.area / gaps.size
        passages.append(Passage(float(x), float(y), float(width), area))
    return sorted(passages, key=lambda passage: (-passage.area_behind, -passage.width))


@kernel
def _saddles(parts: Array, sizes: Array, order: Array, periodic: bool) -> list[tuple[int, int]]:
    """Grow the numbered parts by the pixels in order, from the clearest down.

    Return each pixel where two fronts from roomy floor meet, with the size of the smaller part, or with 0
    if they are of one part. A pixel that touches no part begins one, which is not roomy.

    Args:
        parts: (columns, rows), the label of each part of the roomy floor, which has a gap of at least the
            margin, and elsewhere 0. It is overwritten. Parts that begin here get labels from `sizes.size` up.
        sizes: the number of pixels with each label.
        order: flat indices of pixels, as the returned ones are.
    """
    columns, rows = parts.shape
    total = sizes.size + order.size
    leader = np.arange(total)
    size = np.zeros(total, np.int64)
    found = []
    for part in range(sizes.size):
        size[part] = sizes[part]
    around = np.zeros(8, np.int64)
    for index in range(order.size):
        i, j = divmod(order[index], rows)
        for k in range(8):
            a = i + _RING[k][0]
            b = j + _RING[k][1]
            exists = periodic or (0 <= a < columns and 0 <= b < rows)
            around[k] = parts[a % columns, b % rows] if exists else 0
        own = 0
        for k in range(0, 8, 2):  # the sides; the ring's odd entries are corners
            if around[k] and not (around[k - 1] and around[k - 2]):  # a front that the last side is not in
                other = around[k]
                while leader[other] != other:
                    leader[other] = leader[leader[other]]
                    other = leader[other]
                if own and own < sizes.size and other < sizes.size:
                    found.append((order[index], 0 if own == other else min(size[own], size[other])))
                if own and own != other:
                    own, other = min(own, other), max(own, other)
                    leader[other] = own
                    size[own] = size[own] + size[other]
                own = own or other
        parts[i, j] = own or around[0] or sizes.size + index
        size[parts[i, j]] += 1
    return found
