"""What a step must meet, for one overlap barrier. With H = ε − R and the class-K function α(H) = γ·H:

sampled      E[R after the step] ≤ R + dt·(α(H) − m)
continuous   Σ w·(∇C·v + D·ΔC + ∂C/∂t) ≤ α(H) − m           the paper's QP
per_agent    ∇C·v + D·ΔC + ∂C/∂t ≤ α(ε − C) − m, for each agent     its equation 4

v is the velocity over the ground, which includes any flow.
"""

from typing import Any

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, stage
from mfcbf_gym.compiled.vectors import at, clip
from mfcbf_gym.safety.overlap import sampled
from mfcbf_gym.safety.overlap.potential import evaluate, slopes
from mfcbf_gym.safety.overlap.tables import CHANGE, EVERYTHING, LAPLACIAN, LEVEL, VALUE, Potential
from mfcbf_gym.safety.solvers.halfspace import project, project_each
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.particles import Population, weighted_sum

METHODS = ("sampled", "continuous", "per_agent")
SAMPLED, CONTINUOUS, PER_AGENT = range(3)
_BOUNDS = EVERYTHING  # the scratch row below the evaluation


class Conditions:
    """Those of some barriers, under one of the methods."""


@stage
def assess(condition: Conditions, swarm: Population, t: float) -> float:
    """Evaluate the barriers where the swarm is, and return the smallest H."""
    raise NotImplementedError


@stage
def solve(
    condition: Conditions,
    swarm: Population,
    nominal: Array,
    limits: Limits,
    barrier: float,
    t: float,
    dt: float,
) -> bool:
    """Write the velocities nearest to `nominal` that meet the condition, or a best effort and False."""
    raise NotImplementedError


@inlined
def allowed_fall(barrier: float, alpha: float, margin: float, dt: float) -> float:
    """Return how far H may fall in one step. However large α·dt is, H is never asked or allowed past zero."""
    return clip(dt * alpha, abs(barrier)) - dt * margin


@inlined
def allowed_flow(alpha: Any, margin: float, diffusion: float, laplacian: Any, change: Any) -> Any:
    """Return the most that ∇C·v may be, in continuous time."""
    return alpha - margin - diffusion * laplacian - change


class OneOverlap(Conditions, Record):
    method: int
    now: Potential  # C
    ahead: Potential  # C̃, its mean over one step's noise
    threshold: float
    rate: float
    margin: float


@assess.register
@kernel
def _assess(condition: OneOverlap, swarm: Population, t: float) -> float:
    order = VALUE if condition.method == SAMPLED else EVERYTHING
    evaluate(condition.now, swarm.positions, t, order, swarm.scratch)
    return condition.threshold - weighted_sum(swarm.weights, swarm.scratch[LEVEL])


@on_demand
def _in_continuous_time(condition: OneOverlap, swarm: Population, nominal: Array, limits: Limits) -> bool:
    rows = swarm.scratch
    bounds = swarm.scratch[_BOUNDS]
    for i in range(bounds.size):
        alpha = condition.rate * (condition.threshold - rows[LEVEL, i])
        bounds[i] = allowed_flow(
            alpha, condition.margin, swarm.diffusion, rows[LAPLACIAN, i], rows[CHANGE, i]
        )
    for i in range(swarm.flows.shape[1]):
        bounds[i] -= at(slopes(rows), i) @ at(swarm.flows, i)
    if condition.method == PER_AGENT:
        return project_each(nominal, slopes(rows), bounds, limits, swarm.velocities)
    bound = weighted_sum(swarm.weights, bounds)
    return project(nominal, slopes(rows), swarm.weights, bound, limits, swarm.velocities)[1]


@solve.register
@kernel
def _solve(
    condition: OneOverlap,
    swarm: Population,
    nominal: Array,
    limits: Limits,
    barrier: float,
    t: float,
    dt: float,
) -> bool:
    if condition.method != SAMPLED:
        return _in_continuous_time(condition, swarm, nominal, limits)
    fall = allowed_fall(barrier, condition.rate * barrier, condition.margin, dt)
    return sampled.enforce(
        condition.ahead, swarm, nominal, condition.threshold - barrier + fall, t, dt, limits
    )
