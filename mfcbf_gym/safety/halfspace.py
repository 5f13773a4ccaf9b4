"""The exact QP for one constraint: minimise Σ w·|v − u|² subject to Σ w·g·v ≤ bound and a box on v.

The solution is v = clip(u − λ·g), where λ ≥ 0 is the root of a monotone, piecewise linear function.
If there is no root, the best effort stops at the λ that moves at full speed just those agents whose
gradient matters; all the others together could remove at most `_NEGLIGIBLE` of the excess.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel

_NEGLIGIBLE = 0.03
WILD = 50.0  # with no box, a correction of more than this many strides counts as no solution


class Limits(NamedTuple):
    speed: float  # the box on each component of v; infinite if there is none
    stride: float  # full speed: the box, or without one the largest correction that a best effort makes


def limits_for(max_speed: float | None, bandwidth: float, dt: float) -> Limits:
    """With no box, full speed is half a bandwidth a step, about as far as a gradient can be trusted."""
    return Limits(math.inf, bandwidth / (2 * dt)) if max_speed is None else Limits(max_speed, max_speed)


@inlined
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inlined
def restrained(nominal: float, push: float, limits: Limits) -> float:
    """Return a component of u − λg within the box, or with no box changed by at most a stride and itself."""
    change = limits.stride + abs(nominal) if limits.speed == math.inf else math.inf
    return clip(nominal - clip(push, change), limits.speed)


@inlined
def largest_multiplier(excess: float, limits: Limits) -> float:
    return limits.stride**2 / (_NEGLIGIBLE * max(excess, 1e-150))


@kernel
def best_effort(nominal: Array, gradient: Array, multiplier: float, limits: Limits, out: Array) -> None:
    for axis in range(2):
        for i in range(nominal.shape[1]):
            out[axis, i] = restrained(nominal[axis, i], multiplier * gradient[axis, i], limits)


@kernel
def _flow(
    nominal: Array, gradient: Array, weights: Array, multiplier: float, speed: float, out: Array
) -> tuple[float, float, float]:
    """Write v(λ). Return Σ w·g·v, how fast that falls with λ, and its terms' size."""
    total = slope = size = 0.0
    for axis in range(2):
        for i in range(weights.size):
            g = gradient[axis, i]
            free = nominal[axis, i] - multiplier * g
            out[axis, i] = clip(free, speed)
            total += weights[i] * g * clip(free, speed)
            size += abs(weights[i] * g * clip(free, speed))
            slope += weights[i] * g * g * (abs(free) <= speed)
    return total, slope, size


@kernel
def project(
    nominal: Array, gradient: Array, weights: Array, bound: float, limits: Limits, out: Array
) -> tuple[float, bool]:
    """Write the solution or the best effort into `out`, all (2, N). Return λ and whether it is a solution."""
    total, slope, size = _flow(nominal, gradient, weights, 0.0, limits.speed, out)
    first_excess = total - bound
    if first_excess <= 0:
        return 0.0, True
    steepest = capacity = 0.0
    for axis in range(2):
        for i in range(weights.size):
            steepest = max(steepest, abs(gradient[axis, i]))
            capacity += weights[i] * abs(gradient[axis, i])
    if capacity > 1e-140 and -limits.speed * capacity <= bound:
        multiplier, low, high = 0.0, 0.0, math.inf
        for _ in range(200):  # Newton's method, kept within a bracket
            multiplier += (total - bound) / slope if slope > 0 else math.inf
            if not low < multiplier < high:
                multiplier = (low + high) / 2 if high < math.inf else max(4 * low, limits.stride / steepest)
            total, slope, size = _flow(nominal, gradient, weights, multiplier, limits.speed, out)
            if abs(total - bound) <= 1e-12 * (size + first_excess):
                if limits.speed < math.inf or multiplier * steepest <= WILD * limits.stride:
                    return multiplier, True
                break
            low, high = (multiplier, high) if total > bound else (low, multiplier)
    multiplier = largest_multiplier(first_excess, limits)
    best_effort(nominal, gradient, multiplier, limits, out)
    return multiplier, False


@kernel
def project_each(nominal: Array, gradient: Array, bounds: Array, limits: Limits, out: Array) -> bool:
    """Solve the QP for each agent on its own, with g_i·v_i ≤ bounds[i]. Return whether all had a solution."""
    own, slope, result = np.empty((2, 1)), np.empty((2, 1)), np.empty((2, 1))
    weight, feasible = np.ones(1), True
    for i in range(bounds.size):
        x, y = clip(nominal[0, i], limits.speed), clip(nominal[1, i], limits.speed)
        if gradient[0, i] * x + gradient[1, i] * y > bounds[i]:
            own[0, 0], own[1, 0] = nominal[0, i], nominal[1, i]
            slope[0, 0], slope[1, 0] = gradient[0, i], gradient[1, i]
            feasible &= project(own, slope, weight, bounds[i], limits, result)[1]
            x, y = result[0, 0], result[1, 0]
        out[0, i], out[1, i] = x, y
    return feasible
