"""The rectangle that a swarm lives in: a torus, or a room with reflecting walls."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel

_FARTHEST = 1e10  # of the origin, in sizes: a position then still has six digits within the domain


class Frame(NamedTuple):
    """A domain as the kernels see it."""

    width: float
    height: float
    periodic: bool
    x: float = 0.0  # of the centre
    y: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The rectangle Ω. `origin` is its lower-left corner; without one it is centred on 0.

    The default is the paper's torus, [−π, π)².
    """

    size: tuple[float, float] = (2 * math.pi, 2 * math.pi)
    boundary: Literal["periodic", "walls"] = "periodic"
    origin: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.pair("size", self.size, above=0.0))
        checks.choice("boundary", self.boundary, ("periodic", "walls"))
        if self.origin is not None:
            object.__setattr__(self, "origin", checks.pair("origin", self.origin))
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

    @property
    def frame(self) -> Frame:
        return Frame(*self.size, self.periodic, *self.center)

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
        width, height = (period(side, self.periodic) for side in self.size)
        return Frame(width, height, True, *self.center)

    @property
    def farthest(self) -> float:
        """The largest distance between two points."""
        return math.hypot(*self.tile[:2]) / 2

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

    def to_walls(self, points: Array) -> Array:
        """Return the distances from (2, n) points to the nearer wall along each axis; infinite on a torus."""
        gaps = np.divide(self.size, 2) - np.abs(points.T - self.center)
        return gaps.T + (np.inf if self.periodic else 0)


@inlined
def wrap(x: float, length: float) -> float:
    """Bring x into [−length/2, length/2)."""
    return x - length * np.floor(x / length + 0.5)


@inlined
def fold(x: float, length: float, periodic: bool, middle: float) -> float:
    """Bring a coordinate into the domain, by wrapping or by reflection."""
    x -= middle
    return middle + (wrap(x, length) if periodic else abs(wrap(x + length / 2, 2 * length)) - length / 2)


@inlined
def heading(x: float, length: float, periodic: bool, middle: float) -> float:
    """Return −1 where `fold` turns a direction round, and else 1."""
    return -1.0 if not periodic and wrap(x - middle + length / 2, 2 * length) < 0 else 1.0


@inlined
def period(length: float, periodic: bool) -> float:
    """A room and its mirror image tile the line, so walls act as a torus of twice the size."""
    return length if periodic else 2 * length


@inlined
def fixed_point(x: float, length: float) -> np.int32:
    """Map a period onto the 32-bit integers, where a difference wraps round for free."""
    return np.int32(wrap(x / length, 1.0) * (2.0**32 - 2))


@inlined
def travel(
    start: float, speed: float, t: float, length: float, periodic: bool, middle: float = 0.0
) -> tuple[float, float]:
    """Return the coordinate and speed at time t of a point that wraps round or bounces off the walls."""
    if speed == 0:
        return start, speed
    free = start + speed * t
    return fold(free, length, periodic, middle), speed * heading(free, length, periodic, middle)


@inlined
def to_wall(x: float, dx: float, length: float, periodic: bool, middle: float) -> float:
    """Return the multiple of dx that leads from x to a wall, and just beyond it."""
    return math.inf if periodic or dx == 0 else (length * (0.5 + 1e-7) - (x - middle) * np.sign(dx)) / abs(dx)


@kernel
def fold_all(frame: Frame, points: Array) -> None:
    for i in range(points.shape[1]):
        points[0, i] = fold(points[0, i], frame.width, frame.periodic, frame.x)
        points[1, i] = fold(points[1, i], frame.height, frame.periodic, frame.y)


def folded(frame: Frame, points: Array) -> Array:
    """Return a copy of (2, n) points, brought into the domain."""
    result = np.array(points, float, order="C")
    fold_all(frame, result)
    return result
