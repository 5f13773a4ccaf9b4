"""The conditions that are solved in Python: any barriers, any α, cvxpy, and densities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.safety import solvers
from mfcbf_gym.safety.barrier import Barrier, BarrierTerms, expected_value, terms_of
from mfcbf_gym.safety.overlap import potential
from mfcbf_gym.safety.overlap.barrier import KernelOverlapBarrier
from mfcbf_gym.safety.overlap.conditions import Conditions, allowed_fall, allowed_flow, assess, solve
from mfcbf_gym.safety.overlap.tables import CHANGE, EVERYTHING, LAPLACIAN, LEVEL
from mfcbf_gym.swarm.dynamics import Density, masses_after
from mfcbf_gym.swarm.dynamics.limits import Limits, within_limit
from mfcbf_gym.swarm.particles import Population, with_flow

Solution = tuple[Array, bool]
_ROUNDS = 20
_SLACK = 0.004  # of the excess; more would act like a tighter threshold, as `sampled` explains


@dataclass
class AnyBarriers(Conditions):
    method: str
    barriers: Sequence[Barrier]
    alpha: Callable[[float], float]
    margin: float
    solver: str
    density: Density | None  # which moves the swarm, if that is a density
    terms: list[BarrierTerms] = field(default_factory=list)  # at the last assessment
    alphas: Array = field(default_factory=lambda: np.empty(0))


@assess.register
def _assess(condition: AnyBarriers, swarm: Population, t: float) -> float:
    condition.terms = [terms_of(barrier, swarm.positions, swarm.weights, t) for barrier in condition.barriers]
    condition.alphas = np.array([condition.alpha(terms.value) for terms in condition.terms], float)
    if not np.isfinite(condition.alphas).all():
        raise ValueError(f"alpha must return finite numbers, got {condition.alphas}")
    return min(terms.value for terms in condition.terms)


@solve.register
def _solve(
    condition: AnyBarriers,
    swarm: Population,
    nominal: Array,
    limits: Limits,
    barrier: float,
    t: float,
    dt: float,
) -> bool:
    method = {"sampled": _sampled, "continuous": _continuous, "per_agent": _per_agent}[condition.method]
    swarm.velocities[:], feasible = method(condition, swarm, nominal, limits, t, dt)
    return bool(feasible)


def _continuous(
    condition: AnyBarriers, swarm: Population, nominal: Array, limits: Limits, t: float, dt: float
) -> Solution:
    """A barrier's terms are those of H, and so the opposite of C's."""
    laplacians, changes = np.transpose(
        [(-swarm.weights @ e.laplacian, -e.time_derivative) for e in condition.terms]
    )
    bounds = allowed_flow(condition.alphas, condition.margin, swarm.diffusion, laplacians, changes)
    gradients = [-terms.gradient for terms in condition.terms]
    bounds -= [swarm.weights @ _of_the_flow(swarm, gradient) for gradient in gradients]
    return solvers.solve(condition.solver, nominal, gradients, swarm.weights, bounds, limits)


def _of_the_flow(swarm: Population, gradient: Array) -> Array:
    """Return how fast the flow alone takes each agent up a (2, N) gradient."""
    return (gradient * with_flow(swarm, np.zeros_like(gradient))).sum(axis=0)


def _per_agent(
    condition: AnyBarriers, swarm: Population, nominal: Array, limits: Limits, t: float, dt: float
) -> Solution:
    (barrier,) = condition.barriers
    assert isinstance(barrier, KernelOverlapBarrier)
    rows = potential.values(barrier._potential, swarm.positions, t, EVERYTHING)
    alphas = np.vectorize(condition.alpha, otypes=[float])(barrier.threshold - rows[LEVEL])
    bounds = allowed_flow(alphas, condition.margin, swarm.diffusion, rows[LAPLACIAN], rows[CHANGE])
    bounds -= _of_the_flow(swarm, potential.slopes(rows))
    return solvers.solve_each(condition.solver, nominal, potential.slopes(rows), bounds, limits)


def _sampled(
    condition: AnyBarriers, swarm: Population, nominal: Array, limits: Limits, t: float, dt: float
) -> Solution:
    """Solve the linearised QP, test the true step, and ask the next QP for what is still missing."""
    start = within_limit(nominal, limits)
    excess = violations(condition, swarm, start, t, dt)
    if np.all(excess <= 0):
        return start, True
    landing = swarm.positions + with_flow(swarm, start) * dt
    gradients = [-terms_of(each, landing, swarm.weights, t + dt).gradient for each in condition.barriers]
    flows = np.array([(swarm.weights * gradient * start).sum() for gradient in gradients])
    best = start
    least = np.inf
    safe = None
    demand = excess + _SLACK / 2 * np.abs(excess)
    last_demand = np.zeros_like(excess)
    last = excess
    size = np.abs(excess) + 1e-300
    for attempt in range(_ROUNDS):
        bounds = flows - demand / dt
        result, solved = solvers.solve(condition.solver, nominal, gradients, swarm.weights, bounds, limits)
        left = violations(condition, swarm, result, t, dt)
        if np.all(left <= 0):
            safe = result
            if attempt >= 5 or not solved or np.any(left >= -_SLACK * size):
                break
        elif (left / size).max() < least:
            best = result
            least = (left / size).max()
        if not solved:
            break
        gain = np.clip((last - left) / (demand - last_demand + 1e-300), 0.1, 2.0)
        last_demand = demand
        last = left
        demand = demand + np.where((left > 0) | (demand > 0), left + _SLACK / 2 * size, 0.0) / gain
    return (best, False) if safe is None else (safe, True)


def violations(condition: AnyBarriers, swarm: Population, velocities: Array, t: float, dt: float) -> Array:
    """Return by how much each barrier's expected fall exceeds what is allowed."""
    if condition.density is None:
        landing = swarm.positions + with_flow(swarm, velocities) * dt
        after = landing, swarm.weights, t + dt, 2 * swarm.diffusion * dt
    else:
        after = swarm.positions, masses_after(condition.density, swarm, dt, velocities), t + dt, 0.0
    values = [terms.value for terms in condition.terms]
    allowed = [
        allowed_fall(h, a, condition.margin, dt) for h, a in zip(values, condition.alphas, strict=True)
    ]
    return np.subtract(values, [expected_value(barrier, *after) for barrier in condition.barriers]) - allowed
