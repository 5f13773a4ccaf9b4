"""The sampled condition: Σ w·C̃(x + v·dt) ≤ allowed, with C̃ the mean of C over the step's noise.

The search runs along v = clip(u − λ·g), with g = ∇C̃(x + u·dt), first on a cheap estimate and then on the
true C̃. It moves only the agents with a steep gradient, unless only the others can close the gap.

It stops a little beyond the root, and then takes back the share of the correction that is provably spare.
That matters: a step's excess is far above its allowance dt·α(H), so even a few per cent too much at every
step would act like a much tighter threshold.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, norm, put
from mfcbf_gym.safety.overlap.potential import evaluate, slopes
from mfcbf_gym.safety.overlap.tables import GRADIENT, LEVEL, VALUE, Potential
from mfcbf_gym.safety.solvers.halfspace import corrected, largest_multiplier
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all, limited
from mfcbf_gym.swarm.particles import Population, weighted_sum, with_flow

# The movers' rows: position, u, g, w and C̃ under u; then a trial's landing or correction, and C̃ under it.
# Each vector takes two.
_POSITION, _NOMINAL, _GRADIENT, _WEIGHT, _BEFORE, _NEXT, _AFTER, _ROWS = 0, 2, 4, 6, 7, 8, 10, 11
_LANDING = GRADIENT  # in the scratch space, below C̃ and g. The movers' rows follow its first
_STEEP = 0.03  # of the typical gradient among the agents that do the work
_WINDOW = 0.08  # the search stops within this share beyond the excess
_BEND = 0.49  # a step that would lower C̃ by z·C̃ on its tangent lowers it by about z·C̃/(1 + _BEND·z)


@inlined
def _corrected(rows: Array, i: int, multiplier: float, limits: Limits) -> Vector:
    return corrected(at(rows[_NOMINAL:], i), multiplier * at(rows[_GRADIENT:], i), limits)


@inlined
def _correction(rows: Array, i: int, multiplier: float, limits: Limits) -> Vector:
    """Return how λ changes a mover's velocity."""
    return _corrected(rows, i, multiplier, limits) - limited(at(rows[_NOMINAL:], i), limits)


@kernel
def _estimated_drop(rows: Array, multiplier: float, dt: float, limits: Limits) -> float:
    """Return about how far λ lowers the movers' overlap, given that C̃ falls off like a Gaussian's tail."""
    drop = 0.0
    level = rows[_BEFORE]
    for i in range(level.size):
        linear = -dt * (at(rows[_GRADIENT:], i) @ _correction(rows, i, multiplier, limits))
        drop += rows[_WEIGHT, i] * linear * level[i] / (level[i] + _BEND * linear + 1e-300)
    return drop


@kernel
def _true_drop(
    ahead: Potential, rows: Array, multiplier: float, t: float, dt: float, limits: Limits
) -> float:
    """Return how far λ lowers the movers' overlap."""
    for i in range(rows.shape[1]):
        put(rows[_NEXT:], i, at(rows[_POSITION:], i) + dt * _corrected(rows, i, multiplier, limits))
    evaluate(ahead, rows[_NEXT:], t + dt, VALUE, rows[_AFTER:])
    return weighted_sum(rows[_WEIGHT], rows[_BEFORE]) - weighted_sum(rows[_WEIGHT], rows[_AFTER])


@kernel
def _changes_by_over(rows: Array, multiplier: float, speed: float, limits: Limits) -> bool:
    """Whether λ changes some mover's velocity by more than a speed."""
    largest = 0.0
    if 8 * limits.speed**2 > speed**2:
        for i in range(rows.shape[1]):
            largest = max(largest, norm(_correction(rows, i, multiplier, limits)))
    return largest > speed


@kernel
def _search(
    ahead: Potential, rows: Array, excess: float, slope: float, t: float, dt: float, limits: Limits
) -> tuple[float, float]:
    """Return a λ that lowers the movers' overlap by a little over `excess`, or else the best λ, and its drop.

    The drop saturates, so λ/drop is nearly linear in λ, and a secant on it converges in a step or two.
    """
    largest = largest_multiplier(excess / dt, limits)
    wanted = excess * (1 + _WINDOW / 2)
    trial = wanted / slope
    for exact in (False, True):
        low = 0.0
        high = math.inf
        last = 0.0
        last_ratio = 1 / slope
        best = 0.0
        best_drop = 0.0
        for _ in range(30 if exact else 4):
            trial = min(trial, largest)
            if exact:
                drop = _true_drop(ahead, rows, trial, t, dt, limits)
            else:
                drop = _estimated_drop(rows, trial, dt, limits)
            overshot = high == math.inf and drop < best_drop and trial > 2 * best  # into another hazard
            if drop >= excess or best_drop < drop:
                best = trial
                best_drop = drop
            low, high = (low, trial) if drop > wanted else (trial, high)
            near = abs(drop - wanted) <= excess * _WINDOW / (2 if exact else 8)
            if near or overshot or low >= min(largest, 0.999 * high):
                break
            ratio = trial / drop
            bend = (ratio - last_ratio) / (trial - last)
            last = trial
            last_ratio = ratio
            trial = wanted * (ratio - bend * trial) / (1 - wanted * bend)
            if not low < trial < high:
                trial = 8 * low if high == math.inf else (low + high) / 2
    if best_drop >= excess and _changes_by_over(rows, best, ahead.bandwidth / dt, limits):
        low = 0.0  # a drop that has saturated lies in the window however far it throws the agents
        for _ in range(12):
            trial = (low + best) / 2
            drop = _true_drop(ahead, rows, trial, t, dt, limits)
            low, best, best_drop = (low, trial, drop) if drop >= excess else (trial, best, best_drop)
    return best, best_drop


@kernel
def _needed_share(rows: Array, excess: float, drop: float, scale: float) -> float:
    """Return a share θ of the movers' corrections, in the `_NEXT` rows, that still removes the excess.

    C̃ is a mixture of Gaussians, so log C̃ + |x|²/2σ² is convex. Along a step d, C̃ then exceeds its chord by
    a factor of at most exp(θ·(1 − θ)·q), with q = |d|²/2σ², which is `scale` times the squared correction.
    """
    bulge = 0.0
    for i in range(rows.shape[1]):
        q = scale * (at(rows[_NEXT:], i) @ at(rows[_NEXT:], i))
        bulge += rows[_WEIGHT, i] * max(rows[_BEFORE, i], rows[_AFTER, i]) * q * (1 + q)
    return 1 - min(max(drop - excess, 0.0) / (abs(drop) + bulge + 1e-300), _WINDOW)


@on_demand
def enforce(
    ahead: Potential, swarm: Population, nominal: Array, allowed: float, t: float, dt: float, limits: Limits
) -> bool:
    """Write the safe velocities, or the best effort, into the swarm. Return whether the condition holds."""
    positions = with_flow(swarm, swarm.positions, dt)
    weights = swarm.weights
    out = swarm.velocities
    size = swarm.weights.size
    level = swarm.scratch[LEVEL]
    gradient = slopes(swarm.scratch)
    landing = swarm.scratch[_LANDING:]
    limit_all(nominal, limits, out)
    for i in range(size):
        put(landing, i, at(positions, i) + dt * at(out, i))
    evaluate(ahead, landing, t + dt, GRADIENT, swarm.scratch)
    overlap = weighted_sum(weights, level)
    excess = overlap - allowed
    if excess <= 0:
        return True
    steepness = landing[0]
    squares = 1e-300
    fourths = 0.0
    for i in range(size):
        steepness[i] = at(gradient, i) @ at(gradient, i)
        squares += weights[i] * steepness[i]
        fourths += weights[i] * steepness[i] ** 2
    movers = np.empty(size + 1, np.uint32)
    for cut in (_STEEP**2 * fourths / squares, 0.0):
        found = np.uint32(0)
        for i in range(size):
            movers[found] = i
            found += np.uint32(steepness[i] > cut)
        rows = swarm.scratch[_LANDING + 1 :].ravel()[: _ROWS * found].reshape(_ROWS, found)
        for j in range(found):
            i = movers[j]
            put(rows[_POSITION:], j, at(positions, i))
            put(rows[_NOMINAL:], j, at(nominal, i))
            put(rows[_GRADIENT:], j, at(gradient, i))
            rows[_WEIGHT, j] = weights[i]
            rows[_BEFORE, j] = level[i]
        multiplier, drop = _search(ahead, rows, excess, dt * squares, t, dt, limits)
        others = overlap - weighted_sum(rows[_WEIGHT], rows[_BEFORE])  # the most that they could remove
        if drop >= excess or cut == 0 or found > 0.9 * size or drop + others < excess:
            for j in range(found):
                put(rows[_NEXT:], j, _correction(rows, j, multiplier, limits))
            share = _needed_share(rows, excess, drop, (dt / ahead.bandwidth) ** 2 / 2)
            for j in range(found):
                put(out, movers[j], limited(at(out, movers[j]) + share * at(rows[_NEXT:], j), limits))
            return drop >= excess
    return False
