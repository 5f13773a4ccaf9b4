"""The limit on an agent's velocity: on its speed, or as in the paper's tasks on each of its components."""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel


class Limits(NamedTuple):
    speed: float  # infinite if there is no limit
    full_speed: float  # full speed: the limit, or without one the largest correction that a best effort makes
    round: bool = False  # whether the velocities within it form a disk, and not a box

    @property
    def fastest(self) -> float:
        return self.speed * (1 if self.round else math.sqrt(2))


@inlined
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inlined
def limited(x: float, y: float, limits: Limits) -> tuple[float, float]:
    """Return the nearest velocity within the limit. One that is within it to rounding stays as it is."""
    if limits.round:
        squared = x * x + y * y
        scale = limits.speed / np.sqrt(squared) if squared > limits.speed**2 * (1 + 1e-14) else 1.0
        return x * scale, y * scale
    return clip(x, limits.speed), clip(y, limits.speed)


@inlined
def most_along(x: float, y: float, limits: Limits) -> float:
    """Return the largest product of (x, y) with a velocity within the limit, over the limit."""
    return np.sqrt(x * x + y * y) if limits.round else abs(x) + abs(y)


@kernel
def limit_all(velocities: Array, limits: Limits, out: Array) -> Array:
    """Write the (2, N) velocities, limited, into `out`, and return it."""
    x = velocities[0]
    y = velocities[1]
    out_x = out[0]
    out_y = out[1]
    for i in range(x.size):
        out_x[i], out_y[i] = limited(x[i], y[i], limits)
    return out
