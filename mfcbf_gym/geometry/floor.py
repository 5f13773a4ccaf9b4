"""The free floor: all that agents can reach from their start without touching a hazard that stands still."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled.vectors import Vector
from mfcbf_gym.geometry import grids, obstacles, region
from mfcbf_gym.geometry.domain import Domain, Frame, folded
from mfcbf_gym.geometry.shapes import Hazard, Hazards, Layout, Mask, still

PIXELS = 2**20  # of the floor, unless a map has more
_AMONG_DISKS = 2**16  # of a layout, which each reset draws. With no other hazard it keeps its own
_POCKET = 0.05  # a part of the free area is a closed pocket if it is less than this share of the largest
_SAMPLES = 128  # a side, of a start or a goal
_STRIP = 2**18  # pixels at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Floor:
    frame: Frame
    pixels: Array  # indexed [x, y]: true on the floor
    area: float
    parts_cut_off: int  # of the free area
    area_cut_off: float
    area_to_pick: float = 0.0  # of the largest other part that a start could choose

    def holds(self, points: Array) -> Array:
        """Return whether each of the (2, n) points lies on the floor."""
        return self.pixels.ravel()[pixels_at(self.frame, self.pixels.shape, points)]

    def meets(self, shape: Hazard) -> bool:
        return bool(self.holds(points_in(shape, self.frame)).any())


def pixels_at(frame: Frame, shape: grids.Shape, points: Array) -> Array:
    return grids.cells_of(frame, shape, folded(frame, points))


def raster_shape(frame: Frame, pixels: int) -> grids.Shape:
    """Return a grid of about so many square pixels."""
    return grids.shape_for(frame, math.sqrt(frame.area / pixels), low=16, high=16_384)


def points_in(shape: Hazard, frame: Frame) -> Array:
    """Return (2, n) points spread evenly over the part of a shape that is in the domain."""
    points = grids.centers(Frame(Vector(*shape.size), False, Vector(*shape.center)), (_SAMPLES, _SAMPLES))
    within = frame.periodic | np.all(np.abs(points.T - frame.center) <= np.divide(frame.size, 2), axis=1)
    return points[:, within & region.inside(region.pack(frame, [shape]), points, 0.0)]


def connected_parts(free: Array, periodic: bool) -> Array:
    """Number the parts of a grid from 1 up. Pixels that share only a corner are not connected."""
    from scipy import ndimage, sparse

    labels, count = ndimage.label(free)
    if periodic:
        seams = np.hstack([labels[[0, -1]], labels[:, [0, -1]].T])
        seams = seams[:, seams.all(axis=0)]
        joins = sparse.coo_array((np.ones(seams.shape[1]), tuple(seams)), shape=(count + 1, count + 1))
        labels = sparse.csgraph.connected_components(joins, directed=False)[1][labels]
    return labels


def part_sizes(labels: Array) -> Array:
    """Return the number of pixels with each label, and 0 for the label 0."""
    sizes = np.zeros(labels.max() + 1, np.int64)
    flat = labels.ravel()
    for first in range(0, flat.size, 8 * _STRIP):
        sizes += np.bincount(flat[first : first + 8 * _STRIP], minlength=sizes.size)
    sizes[0] = 0
    return sizes


def _blocked(domain: Domain, hazards: Hazards) -> Array:
    """Return the pixels that hazards cover or cut through. A map keeps its own pixels, or splits them."""
    frame = domain.frame
    rest = list(hazards)
    maps = [h for h in hazards if isinstance(h, Mask) and (h.size, h.center) == (domain.size, domain.center)]
    if maps:
        rest.remove(maps[0])
        wanted = PIXELS if not isinstance(maps[0], Layout) else _AMONG_DISKS * bool(rest)
        split = max(math.isqrt(wanted // maps[0].pixels.size), 1)
        blocked = np.ascontiguousarray(maps[0].pixels[::-1].T).repeat(split, axis=0).repeat(split, axis=1)
    else:
        blocked = np.zeros(raster_shape(frame, PIXELS), bool)
    if rest:
        pixel = np.divide(domain.size, blocked.shape)
        shapes = region.pack(frame, rest)
        half = 0.5123 * float(pixel.max())  # not a round number, so that round coordinates make no ties
        boundaries = obstacles.with_images(frame, obstacles.still_obstacles(rest), half, False, True)
        columns = max(_STRIP // blocked.shape[1], 1)
        rows = blocked.shape[1]
        for first in range(0, len(blocked), columns):
            strip = blocked[first : first + columns]
            middle = domain.corners[0, 0] + (first + len(strip) / 2) * pixel[0]
            part = Frame(
                Vector(len(strip) * pixel[0], frame.size.y), frame.periodic, Vector(middle, frame.center.y)
            )
            strip |= obstacles.gaps_on_grid(part, boundaries, (len(strip), rows), half) < half
            centers = grids.centers.__wrapped__(part, strip.shape)
            strip |= region.inside(shapes, centers, 0.0).reshape(strip.shape)
    return blocked


def free_floor(domain: Domain, hazards: Hazards, start: Hazard | None, name: str) -> Floor:
    """Return the part of the free area that holds most of the start, or with no start the largest part."""
    return _free_floor(domain, still(hazards), start, name)


@functools.lru_cache(maxsize=4)
def _free_floor(domain: Domain, hazards: Hazards, start: Hazard | None, name: str) -> Floor:
    frame = domain.frame
    labels = connected_parts(~_blocked(domain, hazards), domain.periodic)
    sizes = part_sizes(labels)
    if not sizes.any():
        raise ValueError("hazards cover the whole domain, which leaves the agents no place")
    chosen = sizes.argmax()
    if start is not None:
        under = labels.ravel()[pixels_at(frame, labels.shape, points_in(start, frame))]
        if not under.any():
            raise ValueError(f"{name} lies outside the floor: hazards cover all of it")
        votes = np.bincount(under, minlength=sizes.size) * (sizes >= _POCKET * sizes.max())
        if not votes.any():
            raise ValueError(f"{name} lies outside the floor, in a closed pocket")
        chosen = votes.argmax()
    pixel = domain.area / labels.size
    others = int(np.count_nonzero(sizes)) - 1, float((sizes.sum() - sizes[chosen]) * pixel)
    rest = np.delete(sizes, chosen)
    to_pick = float(rest[rest >= _POCKET * sizes.max()].max(initial=0) * pixel)
    return Floor(frame, labels == chosen, float(sizes[chosen] * pixel), *others, to_pick)
