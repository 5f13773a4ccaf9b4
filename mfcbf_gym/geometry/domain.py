"""The rectangle that a swarm lives in: a torus, or a room with reflecting walls."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, clip, put

_FARTHEST = 1e10  # of the origin, in sizes: a position then still has six digits within the domain


Coordinates = TypeVar("Coordinates", float, Vector)  # of a point along one axis, or along both


class Frame(NamedTuple):
    """A domain as the kernels see it."""

    size: Vector
    periodic: bool
    center: Vector = ZERO

    @property
    def area(self) -> float:
        return self.size.x * self.size.y


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The rectangle Ω. `origin` is its lower-left corner; without one it is centred on 0.

    The default is the paper's torus, [−π, π)².
    """

    size: tuple[float, float] = (2 * math.pi, 2 * math.pi)
    boundary: Literal["periodic", "walls"] = "periodic"
    origin: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        checks.fields(self, size=checks.size)
        checks.choice("boundary", self.boundary, ("periodic", "walls"))
        if self.origin is not None:
            checks.fields(self, origin=checks.pair)
            if max(map(abs, self.origin)) > _FARTHEST * min(self.size):
                raise ValueError(
                    f"origin {self.origin} is so far from 0 that positions in a domain of size {self.size} "
                    "would lose their precision"
                )

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def area(self) -> float:
        return self.size[0] * self.size[1]

    @property
    def center(self) -> tuple[float, float]:
        if self.origin is None:
            return 0.0, 0.0
        return self.origin[0] + self.size[0] / 2, self.origin[1] + self.size[1] / 2

    @property
    def corners(self) -> Array:
        """The lower-left corner above the upper-right one."""
        return self.center + np.outer((-0.5, 0.5), self.size)

    @cached_property
    def frame(self) -> Frame:
        return Frame(Vector(*self.size), self.periodic, Vector(*self.center))

    def holds(self, points: object) -> bool:
        """Whether all (..., 2) points lie in the rectangle, give or take rounding."""
        return bool(np.all(np.abs(np.asarray(points) - self.center) <= np.multiply(self.size, 0.5 + 5e-7)))

    def describe(self) -> str:
        (left, bottom), (right, top) = self.corners
        style = f".{5 + math.ceil(math.log10(np.abs(self.corners).max() / min(self.size)))}g"
        return f"x {left:{style}} to {right:{style}}, y {bottom:{style}} to {top:{style}}"

    @property
    def tile(self) -> Frame:
        """The torus that the domain repeats on: itself, or a room with its mirror images."""
        return Frame(periods(self.frame), True, self.frame.center)

    @property
    def farthest(self) -> float:
        """The largest distance between two points."""
        return math.hypot(*self.tile.size) / 2

    def distances(self, starts: Array, ends: Array) -> Array:
        """Return the lengths of the vectors that `between` gives."""
        return np.hypot(*self.between(starts, ends))

    def offset(self, difference: Array) -> Array:
        """Return the shortest vectors equivalent to differences of positions, shaped (..., 2)."""
        if not self.periodic:
            return difference
        return difference - np.multiply(self.size, np.floor(difference / self.size + 0.5))

    def between(self, starts: Array, ends: Array) -> Array:
        """Return the shortest vectors from points to others, in the kernels' layout, (2, n)."""
        return self.offset((ends - starts).T).T

    def tree(self, points: Array) -> Any:
        """Return SciPy's k-d tree of (n, 2) points, which holds them from the lower-left corner."""
        from scipy.spatial import KDTree

        points = points - self.corners[0]
        size = self.size
        return KDTree(points % size % size, boxsize=size) if self.periodic else KDTree(points)

    def packed(self, candidates: Array, spacing: float) -> Array:
        """Return some of the (2, n) candidates: in turn, each that is so far from those taken before it."""
        tree = self.tree(candidates.T)
        free = np.ones(candidates.shape[1], bool)
        taken = []
        for k in range(free.size):
            if free[k]:
                taken.append(k)
                free[tree.query_ball_point(tree.data[k], spacing)] = False
        return candidates[:, taken]

    def to_walls(self, points: Array) -> Array:
        """Return the distances from (2, n) points to the nearer wall along each axis; infinite on a torus."""
        gaps = np.divide(self.size, 2) - np.abs(points.T - self.center)
        return gaps.T + (np.inf if self.periodic else 0)


@inlined
def wrap(x: Coordinates, period: Coordinates) -> Coordinates:
    """Bring x into [−period/2, period/2)."""
    return x - period * np.floor(x / period + 0.5)


@inlined
def periods(frame: Frame) -> Vector:
    """A room and its mirror images tile the plane, so walls act as a torus of twice the size."""
    return frame.size if frame.periodic else 2 * frame.size


@inlined
def shortest(frame: Frame, difference: Vector) -> Vector:
    """Return the shortest vector that a difference of positions stands for."""
    return wrap(difference, frame.size) if frame.periodic else difference


@inlined
def fold(x: Coordinates, size: Coordinates, periodic: bool, center: Coordinates) -> Coordinates:
    """Bring x into the domain, by wrapping or by reflection."""
    x = x - center
    return center + (wrap(x, size) if periodic else abs(wrap(x + size / 2, 2 * size)) - size / 2)


@inlined
def is_in_domain(frame: Frame, point: Vector) -> bool:
    gaps = frame.size / 2 - abs(point - frame.center)
    return gaps.x > 0 and gaps.y > 0


@inlined
def into_domain(frame: Frame, point: Vector) -> Vector:
    return fold(point, frame.size, frame.periodic, frame.center)


@inlined
def stopped_at_walls(frame: Frame, point: Vector) -> Vector:
    """Wrap a point round the torus, or stop it just short of the walls."""
    if frame.periodic:
        return into_domain(frame, point)
    offset = point - frame.center
    half = (0.5 - 1e-12) * frame.size
    return frame.center + Vector(clip(offset.x, half.x), clip(offset.y, half.y))


@inlined
def mirroring(frame: Frame, point: Vector) -> Vector:
    """Return −1 for each axis on which folding a point into the domain turns directions round, and else 1."""
    if frame.periodic:
        return Vector(1.0, 1.0)
    image = wrap(point - frame.center + frame.size / 2, 2 * frame.size)
    return Vector(-1.0 if image.x < 0 else 1.0, -1.0 if image.y < 0 else 1.0)


@inlined
def flips_of(image: int) -> Vector:
    """Return −1 for each axis on which one of a room's four images is mirrored. Image 0 is the room."""
    return Vector(-1.0 if image & 1 else 1.0, -1.0 if image & 2 else 1.0)


@inlined
def mirror_image(frame: Frame, point: Vector, image: int) -> Vector:
    """Return one of a point's four images, in the right wall and the top one."""
    corner = frame.center + frame.size / 2
    return corner + flips_of(image) * (point - corner)


@inlined
def gap_to_walls(frame: Frame, point: Vector) -> float:
    """Return the distance to the nearest wall. It is negative beyond one, and infinite on a torus."""
    gaps = frame.size / 2 - abs(point - frame.center)
    return math.inf if frame.periodic else min(gaps.x, gaps.y)


@inlined
def fixed_point(x: float, length: float) -> np.int32:
    """Map a period onto the 32-bit integers, where a difference wraps round for free."""
    return np.int32(wrap(x / length, 1.0) * (2.0**32 - 2))


@inlined
def travel(frame: Frame, start: Vector, velocity: Vector, t: float) -> tuple[Vector, Vector]:
    """Return the place and the velocity at time t of a point that wraps round or bounces off the walls."""
    if velocity == ZERO:
        return start, velocity
    free = start + velocity * t
    return into_domain(frame, free), velocity * mirroring(frame, free)


@inlined
def steps_to_walls(frame: Frame, point: Vector, step: Vector) -> Vector:
    """Return, for each axis, the multiple of a step that leads from a point to just beyond a wall."""
    if frame.periodic:
        return Vector(math.inf, math.inf)
    signs = Vector(np.sign(step.x), np.sign(step.y))
    return (frame.size * (0.5 + 1e-7) - (point - frame.center) * signs) / abs(step)


@kernel
def wrapped_copy(frame: Frame, points: Array) -> Array:
    """Return (2, n) points in the kernels' layout, brought into the domain."""
    result = np.empty(points.shape)
    for i in range(points.shape[1]):
        put(result, i, into_domain(frame, at(points, i)))
    return result


def folded(frame: Frame, points: Array) -> Array:
    """Return the same for an array of any type and order."""
    return wrapped_copy(frame, np.array(points, float, order="C"))


def transposed(vectors: Array) -> Array:
    """Return a copy of (n, 2) vectors in the kernels' layout, (2, n), or the other way round."""
    return np.array(vectors.T, float, order="C")
