"""The sampled condition: Σ w·C̃(x + v·dt) ≤ allowed, with C̃ the mean of C over the step's noise.

The search runs along v = clip(u − λ·g), with g = ∇C̃(x + u·dt), and tests each λ on the true C̃. It first
moves only the agents with a steep gradient, which are few, and turns to all of them if that fails.
"""

import math

import numpy as np

from mfcbf_gym.safety.halfspace import Limits, best_effort, clip, largest_multiplier
from mfcbf_gym.safety.potential import Potential, evaluate
from mfcbf_gym.safety.tables import GRADIENT, VALUE
from mfcbf_gym.swarm.checks import Array
from mfcbf_gym.swarm.compiled import kernel
from mfcbf_gym.swarm.particles import Population, weighted_sum

_STEEP = 0.01  # of the typical gradient among the agents that do the work
_SLACK = 0.02  # the search may remove this much more than the excess


@kernel
def _search(
    ahead: Potential, rows: Array, goal: float, excess: float, t: float, dt: float, limits: Limits
) -> bool:
    """Find the λ that brings the movers' overlap down to `goal`, and leave their velocities in rows 7 and 8.

    `rows` holds their x, u and g (two rows each) and w, and has room for v, x + v·dt and C̃.
    """
    position, nominal, gradient = rows[0:2], rows[2:4], rows[4:6]
    weights, velocity, landing = rows[6], rows[7:9], rows[9:11]
    slope = 1e-300
    for axis in range(2):
        for i in range(weights.size):
            blocked = abs(nominal[axis, i]) >= limits.speed and nominal[axis, i] * gradient[axis, i] < 0
            slope += dt * weights[i] * gradient[axis, i] ** 2 * (not blocked)
    largest, wanted = largest_multiplier(excess / dt, limits), excess * (1 + _SLACK / 2)
    low, high, best, best_drop = 0.0, math.inf, 0.0, 0.0
    last, last_ratio = 0.0, 1 / slope
    saturation = max(1 - 0.65 * wanted / (goal + excess), 0.25)  # C̃ falls off like a tail
    trial = min(wanted / slope / saturation, largest)
    for _ in range(30):
        best_effort(nominal, gradient, trial, limits, velocity)
        for axis in range(2):
            for i in range(weights.size):
                landing[axis, i] = position[axis, i] + velocity[axis, i] * dt
        evaluate(ahead, landing[0], landing[1], t + dt, VALUE, rows[11:])
        drop = goal + excess - weighted_sum(weights, rows[11])
        if excess <= drop <= excess * (1 + _SLACK):
            return True
        low, high = (low, trial) if drop > excess else (trial, high)
        best, best_drop = (trial, drop) if drop > best_drop else (best, best_drop)
        if low >= largest or low > 0.999 * high:
            break
        # The drop saturates, so λ/drop is nearly linear in λ: a secant on it converges in a step or two.
        ratio = trial / drop
        bend = (ratio - last_ratio) / (trial - last)
        last, last_ratio, trial = trial, ratio, wanted * (ratio - bend * trial) / (1 - wanted * bend)
        if not low < trial < high:
            trial = 8 * low if high == math.inf else (low + high) / 2
        trial = min(trial, largest)
    best_effort(nominal, gradient, high if high < math.inf else best, limits, velocity)
    return high < math.inf


@kernel
def enforce(
    ahead: Potential, swarm: Population, nominal: Array, allowed: float, t: float, dt: float, limits: Limits
) -> bool:
    """Write the safe velocities, or the best effort, into the swarm. Return whether the condition holds."""
    positions, weights, out, size = swarm.positions, swarm.weights, swarm.velocities, swarm.weights.size
    level, gradient, landing = swarm.scratch[0], swarm.scratch[1:3], swarm.scratch[3:5]
    for axis in range(2):
        for i in range(size):
            out[axis, i] = clip(nominal[axis, i], limits.speed)
            landing[axis, i] = positions[axis, i] + clip(nominal[axis, i], limits.speed) * dt
    evaluate(ahead, landing[0], landing[1], t + dt, GRADIENT, swarm.scratch)
    excess = weighted_sum(weights, level) - allowed
    if excess <= 0:
        return True
    steepness, squares, fourths = landing[0], 1e-300, 0.0
    for i in range(size):
        steepness[i] = gradient[0, i] ** 2 + gradient[1, i] ** 2
        squares += weights[i] * steepness[i]
        fourths += weights[i] * steepness[i] ** 2
    movers = np.empty(size + 1, np.uint32)
    for cut in (_STEEP**2 * fourths / squares, 0.0):
        found = np.uint32(0)
        for i in range(size):
            movers[found] = i
            found += np.uint32(steepness[i] > cut)
        rows, goal = swarm.scratch[4:].ravel()[: 12 * found].reshape(12, found), -excess
        for j in range(found):
            i = movers[j]
            rows[0, j], rows[1, j] = positions[0, i], positions[1, i]
            rows[2, j], rows[3, j] = nominal[0, i], nominal[1, i]
            rows[4, j], rows[5, j], rows[6, j] = gradient[0, i], gradient[1, i], weights[i]
            goal += weights[i] * level[i]
        feasible = _search(ahead, rows, goal, excess, t, dt, limits)
        if feasible or cut == 0:
            for j in range(found):
                out[0, movers[j]], out[1, movers[j]] = rows[7, j], rows[8, j]
            return feasible
    return False
