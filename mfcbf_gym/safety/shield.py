"""The whole filter for one overlap barrier, compiled, so that an env can run it without leaving Numba.

With H = ε − R and the class-K function α(H) = γ·H, the three methods require:

    sampled      E[R after the step] ≤ R + dt·(α(H) − m)
    continuous   Σ w·(∇C·v + D·ΔC + ∂C/∂t) ≤ α(H) − m           the paper's QP
    per_agent    ∇C·v + D·ΔC + ∂C/∂t ≤ α(ε − C) − m, for each agent     its equation 4
"""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, spliced
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.safety import sampled, strides
from mfcbf_gym.safety.assembly import assemble
from mfcbf_gym.safety.halfspace import project, project_each
from mfcbf_gym.safety.potential import Potential, evaluate
from mfcbf_gym.safety.tables import EVERYTHING, VALUE
from mfcbf_gym.safety.verdict import Verdict
from mfcbf_gym.swarm.limits import Limits, clip, limited
from mfcbf_gym.swarm.particles import Population, copy_vectors, weighted_sum

METHODS = ("sampled", "continuous", "per_agent")
_OFF, _SAMPLED, _CONTINUOUS, _PER_AGENT = range(-1, 3)
_TURN = 10.0  # sideways speed for each unit of correction, at circulation 1
_SPELL = 1.5
_LEAN = 1.7  # the tangent of the angle beyond which u keeps to its own side


class Shield(NamedTuple):
    method: int  # an index into METHODS, or _OFF
    now: Potential  # C
    ahead: Potential  # C̃, its mean over one step's noise
    threshold: float
    rate: float
    margin: float
    circulation: float
    limits: Limits
    lookout: strides.Lookout


def no_shield() -> Shield:
    nothing = assemble((), Domain(), 1.0)
    return Shield(
        _OFF,
        nothing,
        nothing,
        0.0,
        0.0,
        0.0,
        0.0,
        Limits(0.0, 0.0),
        strides.lookout(nothing.frame, (), 1.0, 1.0),
    )


@inlined
def allowed_fall(barrier: float, alpha: float, margin: float, dt: float) -> float:
    """Return how far H may fall in one step. However large α·dt is, H is never asked or allowed past zero."""
    return clip(dt * alpha, abs(barrier)) - dt * margin


@spliced
def _solve(shield: Shield, swarm: Population, nominal: Array, overlap: float, t: float, dt: float) -> bool:
    barrier, rows = shield.threshold - overlap, swarm.scratch
    if shield.method == _SAMPLED:
        allowed = overlap + allowed_fall(barrier, shield.rate * barrier, shield.margin, dt)
        return sampled.enforce(shield.ahead, swarm, nominal, allowed, t, dt, shield.limits)
    bounds = rows[5]
    for i in range(bounds.size):
        bounds[i] = (
            shield.rate * (shield.threshold - rows[0, i])
            - shield.margin
            - swarm.diffusion * rows[3, i]
            - rows[4, i]
        )
    if shield.method == _PER_AGENT:
        return project_each(nominal, rows[1:3], bounds, shield.limits, swarm.velocities)
    bound = weighted_sum(swarm.weights, bounds)
    return project(nominal, rows[1:3], swarm.weights, bound, shield.limits, swarm.velocities)[1]


@kernel
def circulate(nominal: Array, safe: Array, strength: float, phase: float, limits: Limits) -> Array:
    """Return u plus a term at right angles to the correction, for the agents that head for a hazard.

    Turning whichever way u leans would drive agents into the pocket between two hazards, so the term prefers
    one side unless u leans well to the other. Some pockets open only one way, so the preferred side swaps as
    `phase`, which is γ·t, passes each multiple of `_SPELL`.
    """
    turned, side = np.empty_like(nominal), 1.0 - 2 * (np.floor(phase / _SPELL) % 2)
    for i in range(nominal.shape[1]):
        x, y = limited(nominal[0, i], nominal[1, i], limits)
        lost_x, lost_y = x - safe[0, i], y - safe[1, i]
        ahead, left = lost_x * x + lost_y * y, lost_x * y - lost_y * x
        turn = _TURN * strength * (ahead > 0) * (-side if side * left < -_LEAN * ahead else side)
        turned[0, i], turned[1, i] = x - turn * lost_y, y + turn * lost_x
    return turned


@kernel
def protect(shield: Shield, swarm: Population, t: float, dt: float) -> Verdict:
    """Turn the swarm's nominal velocities into its safe ones."""
    if shield.method == _OFF:
        copy_vectors(swarm.nominal, swarm.velocities)
        return Verdict(np.inf, True, np.inf)
    order = VALUE if shield.method == _SAMPLED else EVERYTHING
    evaluate(shield.now, swarm.positions[0], swarm.positions[1], t, order, swarm.scratch)
    overlap = weighted_sum(swarm.weights, swarm.scratch[0])
    nominal, clear = swarm.nominal, True
    if shield.method == _SAMPLED:
        nominal, clear = strides.cut_short(shield.lookout, swarm, nominal, shield.limits, t, dt)
    feasible, plain = False, swarm.velocities
    for turning in range(2 if shield.circulation > 0 else 1):  # a second time with the circulation added
        holds = _solve(shield, swarm, nominal, overlap, t, dt)
        if turning and not holds:
            copy_vectors(plain, swarm.velocities)
        if turning or not holds:
            break
        feasible = True
        if shield.circulation > 0:
            plain = swarm.velocities.copy()
            nominal = circulate(nominal, plain, shield.circulation, shield.rate * t, shield.limits)
    shortened, stays_clear = strides.cut_short(shield.lookout, swarm, swarm.velocities, shield.limits, t, dt)
    if shield.method == _SAMPLED and not stays_clear:
        copy_vectors(shortened, swarm.velocities)
    return Verdict(shield.threshold - overlap, feasible and clear and stays_clear, np.inf)
