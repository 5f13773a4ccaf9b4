"""The rectangle that a swarm lives in: a torus, or a room with reflecting walls."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel


class Frame(NamedTuple):
    """A domain as the kernels see it."""

    width: float
    height: float
    periodic: bool


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The rectangle Ω, centred on the origin. The default is the paper's torus, [−π, π)²."""

    size: tuple[float, float] = (2 * math.pi, 2 * math.pi)
    boundary: Literal["periodic", "walls"] = "periodic"

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.pair("size", self.size, above=0.0))
        checks.choice("boundary", self.boundary, ("periodic", "walls"))

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def area(self) -> float:
        return self.size[0] * self.size[1]

    @property
    def _frame(self) -> Frame:
        return Frame(*self.size, self.periodic)

    def offset(self, difference: Array) -> Array:
        """Return the shortest vectors equivalent to differences of positions, shaped (..., 2)."""
        if not self.periodic:
            return difference
        return difference - np.multiply(self.size, np.floor(difference / self.size + 0.5))


@inlined
def wrap(x: float, length: float) -> float:
    """Bring x into [−length/2, length/2)."""
    return x - length * np.floor(x / length + 0.5)


@inlined
def fold(x: float, length: float, periodic: bool) -> float:
    """Bring a coordinate into the domain, by wrapping or by reflection."""
    return wrap(x, length) if periodic else abs(wrap(x + length / 2, 2 * length)) - length / 2


@inlined
def period(length: float, periodic: bool) -> float:
    """A room and its mirror image tile the line, so walls act as a torus of twice the size."""
    return length if periodic else 2 * length


@inlined
def fixed_point(x: float, length: float) -> np.int32:
    """Map a period onto the 32-bit integers, where a difference wraps round for free."""
    return np.int32(wrap(x / length, 1.0) * (2.0**32 - 2))


@inlined
def travel(start: float, speed: float, t: float, length: float, periodic: bool) -> tuple[float, float]:
    """Return the coordinate and speed at time t of a point that wraps round or bounces off the walls."""
    if speed == 0:
        return start, speed
    free = start + speed * t
    bounced = not periodic and wrap(free + length / 2, 2 * length) < 0
    return fold(free, length, periodic), -speed if bounced else speed


@kernel
def fold_all(frame: Frame, points: Array) -> None:
    for i in range(points.shape[1]):
        points[0, i] = fold(points[0, i], frame.width, frame.periodic)
        points[1, i] = fold(points[1, i], frame.height, frame.periodic)
