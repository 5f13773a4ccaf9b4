"""The limit on an agent's velocity: on its speed, or as in the paper's tasks on each of its components."""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, clipped, norm, put


class Limits(NamedTuple):
    speed: float  # infinite if there is no limit
    full_speed: float  # full speed: the limit, or without one the largest correction that a best effort makes
    round: bool = False  # whether the velocities within it form a disk, and not a box

    @property
    def fastest(self) -> float:
        return self.speed * (1 if self.round else math.sqrt(2))


@inlined
def limited(velocity: Vector, limits: Limits) -> Vector:
    """Return the nearest velocity within the limit. One that is within it to rounding stays as it is."""
    if limits.round:
        too_fast = velocity @ velocity > limits.speed**2 * (1 + 1e-14)
        return velocity * (limits.speed / norm(velocity) if too_fast else 1.0)
    return clipped(velocity, limits.speed)


@inlined
def most_along(vector: Vector, limits: Limits) -> float:
    """Return the largest product of a vector with a velocity within the limit, over the limit."""
    return norm(vector) if limits.round else abs(vector.x) + abs(vector.y)


@kernel
def limit_all(velocities: Array, limits: Limits, out: Array) -> Array:
    """Write the (2, N) velocities, limited, into `out`, and return it."""
    for i in range(out.shape[1]):
        put(out, i, limited(at(velocities, i), limits))
    return out


def within_limit(velocities: Array, limits: Limits) -> Array:
    """Return a limited copy of (2, N) velocities."""
    result = np.array(velocities, float, order="C")
    return limit_all(result, limits, result)
