"""One step of the paper's filter: solve the condition, turn aside if asked to, and check for long steps."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import on_demand, pipeline
from mfcbf_gym.compiled.vectors import at, left_of, put, seen_along
from mfcbf_gym.safety.overlap.conditions import Conditions, assess, solve
from mfcbf_gym.safety.overlap.long_steps import LongStepCheck, cut_short
from mfcbf_gym.safety.protection import FilterStatus, Protection, protect
from mfcbf_gym.swarm.dynamics.limits import Limits, limited
from mfcbf_gym.swarm.particles import Population, copy_vectors

_TURN = 10.0  # sideways speed for each unit of correction, at circulation 1
_SIDE_PERIOD = 1.5
_LEAN = 1.7  # the tangent of the angle beyond which u keeps to its own side


class OverlapFilter(Protection):
    condition: Conditions
    long_step_check: LongStepCheck
    shortens: bool  # whether it stops them at the boundary; the paper's own methods only flag them
    limits: Limits
    circulation: float
    rate: float


@on_demand
def _circulate(
    nominal: Array, safe: Array, strength: float, phase: float, limits: Limits, out: Array
) -> None:
    """Write u plus a term at right angles to the correction, for the agents that head for a hazard.

    Turning whichever way u leans would drive agents into the pocket between two hazards, so the term prefers
    one side unless u leans well to the other. Some pockets open only one way, so the preferred side swaps as
    `phase`, which is γ·t, passes each multiple of `_SIDE_PERIOD`.
    """
    side = 1.0 - 2 * (np.floor(phase / _SIDE_PERIOD) % 2)
    for i in range(nominal.shape[1]):
        wanted = limited(at(nominal, i), limits)
        removed = wanted - at(safe, i)
        ahead, left = seen_along(wanted, removed)
        turn = _TURN * strength * (ahead > 0) * (-side if side * left < -_LEAN * ahead else side)
        put(out, i, wanted + turn * left_of(removed))


@protect.register
@pipeline
def _protect(rules: OverlapFilter, swarm: Population, t: float, dt: float) -> FilterStatus:
    condition = rules.condition
    limits = rules.limits
    nominal = swarm.nominal
    barrier = assess(condition, swarm, t)
    clear = True
    if rules.shortens:
        nominal, clear = cut_short(rules.long_step_check, swarm, nominal, limits, t, dt)
    feasible = solve(condition, swarm, nominal, limits, barrier, t, dt)
    if feasible and rules.circulation > 0:
        plain = swarm.velocities.copy()
        turned = np.empty(nominal.shape)
        _circulate(nominal, plain, rules.circulation, rules.rate * t, limits, turned)
        if not solve(condition, swarm, turned, limits, barrier, t, dt):
            copy_vectors(plain, swarm.velocities)
    shortened, stays_clear = cut_short(rules.long_step_check, swarm, swarm.velocities, limits, t, dt)
    if rules.shortens and not stays_clear:
        copy_vectors(shortened, swarm.velocities)
    return FilterStatus(barrier, feasible and clear and stays_clear, math.inf, True)
