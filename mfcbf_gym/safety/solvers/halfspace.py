"""The exact QP for one constraint: minimise Σ w·|v − u|² subject to Σ w·g·v ≤ bound and a limit on v.

The solution is v = clip(u − λ·g), where λ ≥ 0 is the root of a monotone function.
If there is no root, the best effort stops at the λ that moves at full speed just those agents whose
gradient matters; all the others together could remove at most `_NEGLIGIBLE` of the excess.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, clip, cross, norm, put
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all, limited, most_along

_NEGLIGIBLE = 0.03
LARGEST_CORRECTION = 50.0  # with no box, a correction of more than this many strides counts as no solution


def limits_for(max_speed: float | None, bandwidth: float, dt: float) -> Limits:
    """With no limit, full speed is half a bandwidth a step, about as far as a gradient can be trusted."""
    return Limits(math.inf, bandwidth / (2 * dt)) if max_speed is None else Limits(max_speed, max_speed)


@inlined
def corrected(nominal: Vector, push: Vector, limits: Limits) -> Vector:
    """Return u − λg within the limit. With none, a component changes by at most full speed and itself."""
    if limits.speed == math.inf:
        most = abs(nominal) + limits.full_speed
        return nominal - Vector(clip(push.x, most.x), clip(push.y, most.y))
    return limited(nominal - push, limits)


@inlined
def largest_multiplier(excess: float, limits: Limits) -> float:
    return limits.full_speed**2 / (_NEGLIGIBLE * max(excess, 1e-150))


@kernel
def best_effort(nominal: Array, gradient: Array, multiplier: float, limits: Limits, out: Array) -> None:
    for i in range(nominal.shape[1]):
        put(out, i, corrected(at(nominal, i), multiplier * at(gradient, i), limits))


@kernel
def _flow(
    nominal: Array, gradient: Array, weights: Array, multiplier: float, limits: Limits, out: Array
) -> tuple[float, float, float]:
    """Write v(λ). Return Σ w·g·v, how fast that falls with λ, and its terms' size."""
    total = slope = size = 0.0
    for i in range(weights.size):
        g = at(gradient, i)
        free = at(nominal, i) - multiplier * g
        velocity = limited(free, limits)
        put(out, i, velocity)
        total += weights[i] * (g @ velocity)
        size += weights[i] * (abs(g) @ abs(velocity))
        if limits.round and velocity != free:  # it slides along the boundary
            slope += weights[i] * cross(g, velocity) ** 2 / (limits.speed * norm(free))
        else:
            slope += weights[i] * (g.x**2 * (velocity.x == free.x) + g.y**2 * (velocity.y == free.y))
    return total, slope, size


@kernel
def project(
    nominal: Array, gradient: Array, weights: Array, bound: float, limits: Limits, out: Array
) -> tuple[float, bool]:
    """Write the solution or the best effort into `out`, all (2, N). Return λ and whether it is a solution."""
    total, slope, size = _flow(nominal, gradient, weights, 0.0, limits, out)
    first_excess = total - bound
    if first_excess <= 0:
        return 0.0, True
    steepest = capacity = 0.0
    for i in range(weights.size):
        steepest = max(steepest, abs(gradient[0, i]), abs(gradient[1, i]))
        capacity += weights[i] * most_along(at(gradient, i), limits)
    if capacity > 1e-140 and -limits.speed * capacity <= bound:
        multiplier = 0.0
        low = 0.0
        high = math.inf
        for _ in range(200):  # Newton's method, kept within a bracket
            multiplier += (total - bound) / slope if slope > 0 else math.inf
            if not low < multiplier < high:
                wider = max(4 * low, limits.full_speed / steepest)
                multiplier = (low + high) / 2 if high < math.inf else wider
            total, slope, size = _flow(nominal, gradient, weights, multiplier, limits, out)
            if abs(total - bound) <= 1e-12 * (size + first_excess):
                if limits.speed < math.inf or multiplier * steepest <= LARGEST_CORRECTION * limits.full_speed:
                    return multiplier, True
                break
            low, high = (multiplier, high) if total > bound else (low, multiplier)
    multiplier = largest_multiplier(first_excess, limits)
    best_effort(nominal, gradient, multiplier, limits, out)
    return multiplier, False


@on_demand
def project_each(nominal: Array, gradient: Array, bounds: Array, limits: Limits, out: Array) -> bool:
    """Solve the QP for each agent on its own, with g_i·v_i ≤ bounds[i]. Return whether all had a solution."""
    wanted, slope, result = np.empty((3, 2, 1))  # of a swarm of one
    weight = np.ones(1)
    feasible = True
    limit_all(nominal, limits, out)
    for i in range(bounds.size):
        if at(gradient, i) @ at(out, i) > bounds[i]:
            put(wanted, 0, at(nominal, i))
            put(slope, 0, at(gradient, i))
            feasible &= project(wanted, slope, weight, bounds[i], limits, result)[1]
            put(out, i, at(result, 0))
    return feasible
