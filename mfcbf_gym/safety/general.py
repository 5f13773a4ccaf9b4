"""The filter for everything that `shield` does not compile: any barriers, any α, cvxpy, and densities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.safety import potential, solvers
from mfcbf_gym.safety.barrier import Barrier, expected_value, terms_of
from mfcbf_gym.safety.overlap import KernelOverlapBarrier
from mfcbf_gym.safety.shield import allowed_fall
from mfcbf_gym.safety.tables import EVERYTHING
from mfcbf_gym.swarm.limits import Limits, limit_all
from mfcbf_gym.swarm.particles import Population

Transport = Callable[[Array], Array]  # from a density's velocities to its cells' masses after the step
Solution = tuple[Array, bool]
_ROUNDS = 20
_SLACK = 0.004  # of the excess; more would act like a tighter threshold, as `sampled` explains


@dataclass
class Problem:
    """One physics step's constraints. Each method maps nominal velocities, (2, N), to a `Solution`."""

    barriers: Sequence[Barrier]
    alpha: Callable[[float], float]
    margin: float
    solver: str
    limits: Limits
    swarm: Population
    t: float
    dt: float
    transport: Transport | None

    def __post_init__(self) -> None:
        self.terms = [
            terms_of(barrier, self.swarm.positions, self.swarm.weights, self.t) for barrier in self.barriers
        ]
        self.alphas = np.array([self.alpha(terms.value) for terms in self.terms], float)
        if not np.isfinite(self.alphas).all():
            raise ValueError(f"alpha must return finite numbers, got {self.alphas}")

    def continuous(self, nominal: Array) -> Solution:
        weights, diffusion = self.swarm.weights, self.swarm.diffusion
        drifts = [
            diffusion * (weights * terms.laplacian).sum() + terms.time_derivative for terms in self.terms
        ]
        gradients = [-terms.gradient for terms in self.terms]
        return solvers.solve(
            self.solver, nominal, gradients, weights, self.alphas - self.margin + drifts, self.limits
        )

    def per_agent(self, nominal: Array) -> Solution:
        (barrier,) = self.barriers
        assert isinstance(barrier, KernelOverlapBarrier)
        rows = potential.values(barrier._potential, self.swarm.positions, self.t, EVERYTHING)
        alphas = np.vectorize(self.alpha, otypes=[float])(barrier.threshold - rows[0])
        bounds = alphas - self.margin - self.swarm.diffusion * rows[3] - rows[4]
        return solvers.solve_each(self.solver, nominal, rows[1:3], bounds, self.limits)

    def sampled(self, nominal: Array) -> Solution:
        """Solve the linearised QP, test the true step, and ask the next QP for what is still missing."""
        swarm, dt = self.swarm, self.dt
        start = limit_all(nominal, self.limits, np.empty_like(nominal))
        excess = self._violations(start)
        if np.all(excess <= 0):
            return start, True
        landing = swarm.positions + start * dt
        gradients = [
            -terms_of(barrier, landing, swarm.weights, self.t + dt).gradient for barrier in self.barriers
        ]
        flows = np.array([(swarm.weights * gradient * start).sum() for gradient in gradients])
        best, least, safe = start, np.inf, None
        demand, last_demand, last = excess + _SLACK / 2 * np.abs(excess), np.zeros_like(excess), excess
        size = np.abs(excess) + 1e-300
        for attempt in range(_ROUNDS):
            result, solved = solvers.solve(
                self.solver, nominal, gradients, swarm.weights, flows - demand / dt, self.limits
            )
            left = self._violations(result)
            if np.all(left <= 0):
                safe = result
                if attempt >= 5 or not solved or np.any(left >= -_SLACK * size):
                    break
            elif (left / size).max() < least:
                best, least = result, (left / size).max()
            if not solved:
                break
            gain = np.clip((last - left) / (demand - last_demand + 1e-300), 0.1, 2.0)
            last_demand, last = demand, left
            demand = demand + np.where((left > 0) | (demand > 0), left + _SLACK / 2 * size, 0.0) / gain
        return (best, False) if safe is None else (safe, True)

    def _violations(self, velocities: Array) -> Array:
        """Return by how much each barrier's expected fall exceeds what is allowed."""
        swarm, dt = self.swarm, self.dt
        if self.transport is None:
            after = swarm.positions + velocities * dt, swarm.weights, self.t + dt, 2 * swarm.diffusion * dt
        else:
            after = swarm.positions, self.transport(velocities), self.t + dt, 0.0
        return np.array(
            [
                terms.value
                - expected_value(barrier, *after)
                - allowed_fall(terms.value, alpha, self.margin, dt)
                for barrier, terms, alpha in zip(self.barriers, self.terms, self.alphas, strict=True)
            ]
        )
