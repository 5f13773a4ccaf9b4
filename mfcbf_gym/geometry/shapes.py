"""The shapes of hazards. Each may move at a constant velocity, wrapping round or bouncing off walls.

Every shape has a `center`, the `size` of its bounding box and the `radius` of a circle that holds it.
"""

import itertools
import math
import reprlib
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain

Point = tuple[float, float]
MOST_HAZARDS = 1000
MOST_VERTICES = 1000
MOST_MASK_SIDE = 12_000


@dataclass(frozen=True)
class Disk:
    center: Point
    radius: float
    _: KW_ONLY
    velocity: Point = (0.0, 0.0)

    def __post_init__(self) -> None:
        checks.fields(self, center=checks.pair, radius=checks.positive, velocity=checks.pair)

    @property
    def size(self) -> Point:
        return 2 * self.radius, 2 * self.radius


@dataclass(frozen=True)
class Polygon:
    """A polygon, convex or not, with its vertices in either order. Inside is by the even-odd rule."""

    vertices: tuple[Point, ...]
    _: KW_ONLY
    velocity: Point = (0.0, 0.0)

    def __post_init__(self) -> None:
        corners = checks.points("vertices", self.vertices).T
        checks.count("the number of vertices", len(corners), low=3, high=MOST_VERTICES)
        if np.linalg.matrix_rank(corners - corners[0]) < 2:
            raise ValueError("vertices must not lie on one line")
        vars(self).update(vertices=tuple(map(tuple, corners.tolist())))
        checks.fields(self, velocity=checks.pair)

    @cached_property
    def center(self) -> Point:
        return tuple(((np.min(self.vertices, axis=0) + np.max(self.vertices, axis=0)) / 2).tolist())

    @cached_property
    def size(self) -> Point:
        return tuple(np.ptp(self.vertices, axis=0).tolist())

    @cached_property
    def radius(self) -> float:
        return max(math.dist(vertex, self.center) for vertex in self.vertices)


@dataclass(frozen=True)
class Mask:
    """A raster, true where there is danger, stretched over a rectangle. Row 0 is the top, as in an image."""

    pixels: Array = field(compare=False, repr=False)
    _: KW_ONLY
    center: Point = (0.0, 0.0)
    size: Point = (2 * math.pi, 2 * math.pi)
    velocity: Point = (0.0, 0.0)
    _content: tuple[tuple[int, ...], bytes] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        given = np.asarray(self.pixels)
        if given.ndim != 2 or max(given.shape) > MOST_MASK_SIDE:
            raise ValueError(f"a mask must be 2-D and at most {MOST_MASK_SIDE} a side, got {given.shape}")
        pixels = np.array(given if given.dtype == bool else checks.real_array("mask", given), bool, order="C")
        if not pixels.any():
            raise ValueError("the mask marks no pixel as a hazard")
        vars(self).update(
            pixels=checks.read_only(pixels), _content=(pixels.shape, np.packbits(pixels).tobytes())
        )
        checks.fields(self, center=checks.pair, size=checks.size, velocity=checks.pair)

    def __deepcopy__(self, memo: object) -> "Mask":
        return self  # it cannot change, and Gymnasium copies an env's keywords for each wrapper

    @property
    def radius(self) -> float:
        return math.hypot(*self.size) / 2


class Layout(Mask):
    """A drawn floor plan. Its free pixels are connected by passages that are wide enough for the agents."""


Hazard = Disk | Polygon | Mask
Hazards = tuple[Hazard, ...]


def as_hazards(given: Any, domain: Domain) -> Hazards:
    """Return shapes that fit the domain, from shapes or from rows (x, y, radius)."""
    if isinstance(given, (str, dict)) or not isinstance(given, Iterable):
        raise ValueError(f"hazards must be a list of shapes or of rows (x, y, radius), got {given!r:.40}")
    items = list(given)
    checks.count("the number of hazards", len(items), low=0, high=MOST_HAZARDS)
    return tuple(as_shape(f"hazards[{index}]", item, domain) for index, item in enumerate(items))


def as_shape(name: str, item: Any, domain: Domain) -> Hazard:
    if not isinstance(item, Hazard):
        row = checks.real_array(name, item)
        if row.shape != (3,):
            raise ValueError(f"{name} must be a shape or a row (x, y, radius), got {reprlib.repr(item)}")
        item = Disk((row[0], row[1]), checks.positive(f"the radius of {name}", row[2]))
    too_wide = not isinstance(item, Disk) and np.any(item.size > np.multiply(domain.size, 1 + 1e-6))
    if domain.periodic and too_wide:
        raise ValueError(f"{name} spans {item.size}, more than the periodic domain's size {domain.size}")
    if item.radius > 10 * max(domain.size):
        raise ValueError(f"{name} has radius {item.radius:g}, far beyond the domain's size {domain.size}")
    if not domain.periodic and not domain.holds(item.center):
        raise ValueError(f"{name} has its centre {item.center} beyond the walls, {domain.describe()}")
    return item


def likely_mistake(name: str, shape: Hazard, domain: Domain) -> str | None:
    """Say what is wrong with a shape that has a meaning, but hardly the one that its author had in mind."""
    if not domain.holds(shape.center):
        return f"{name} has its centre {shape.center} outside the domain, {domain.describe()}"
    if isinstance(shape, Polygon):
        import shapely

        if "Self-intersection" in shapely.is_valid_reason(shapely.Polygon(shape.vertices)):
            return f"{name} is a polygon that crosses itself; list its vertices in order round its edge"
    return None


def placed(shape: Hazard, center: Point) -> Hazard:
    """Return the shape at rest, with its centre at a point."""
    if isinstance(shape, Polygon):
        return Polygon(tuple(np.subtract(shape.vertices, shape.center) + center))
    there = shape.center == center and not moves(shape)
    return shape if there else replace(shape, center=center, velocity=(0, 0))


def moves(hazard: Hazard) -> bool:
    return hazard.velocity != (0.0, 0.0)


def still(hazards: Iterable[Hazard]) -> Hazards:
    return tuple(itertools.filterfalse(moves, hazards))


def moving(hazards: Iterable[Hazard]) -> Hazards:
    return tuple(filter(moves, hazards))


def top_speed(hazards: Iterable[Hazard]) -> float:
    return max((math.hypot(*hazard.velocity) for hazard in hazards), default=0.0)
