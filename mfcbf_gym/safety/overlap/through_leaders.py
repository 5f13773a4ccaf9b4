"""Protect followers through the leaders' motion alone, with a barrier of second order.

The followers' H depends on the leaders' positions y through its rate of change, not on their velocities:

    ψ = dH/dt + α(H) − m = α(H) − m − Σ_i w_i·(∇C·v + D·ΔC + ∂C/∂t)(x_i),     v = κ·Σ_j w_j·g(· − y_j).

The part with v is Σ_j w_j·P(y_j), where P(y) = κ·Σ_i w_i·∇C(x_i)·g(x_i − y) is the harm that a leader at y
does. So dψ/dt ≥ −k·ψ is one half-space for the leaders' velocities:

    Σ_j w_j·∇P(y_j)·u_j ≤ k·ψ + ∂ψ/∂t,

with ∂ψ/∂t the change from the followers' drift and the hazards' motion. docs/filter.md gives its limits.
"""

from dataclasses import dataclass

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.safety import solvers
from mfcbf_gym.safety.filter import SafetyFilter
from mfcbf_gym.safety.overlap import potential
from mfcbf_gym.safety.overlap.barrier import KernelOverlapBarrier
from mfcbf_gym.safety.overlap.step import OverlapFilter
from mfcbf_gym.safety.overlap.tables import CHANGE, EVERYTHING, LAPLACIAN, LEVEL
from mfcbf_gym.safety.protection import FilterStatus, Protection, protect
from mfcbf_gym.swarm.interaction import leader_repulsion
from mfcbf_gym.swarm.interaction.drift import Drift, drift
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion
from mfcbf_gym.swarm.particles import Population, with_flow

OUTER_RATE = 15.0  # k, in the paper's units, unless the step is longer than 1/k
_ROUNDS = 4


@dataclass(frozen=True)
class IndirectFilter:
    of_leaders: SafetyFilter  # the leaders', which has the last word
    of_followers: SafetyFilter  # the followers' barrier, α and margin; it never runs
    push: Drift
    law: Repulsion
    outer_rate: float = OUTER_RATE

    def half_space(self, leaders: Population, followers: Population, t: float) -> tuple[float, Array, float]:
        """Return the followers' H, ∇P at each leader, and the bound on Σ w·∇P·u."""
        dt = self.of_leaders.dt or 1 / self.outer_rate
        frame = self._barrier.domain.frame
        velocities = with_flow(followers, followers.nominal)
        barrier, slack, slopes = self._slack(followers, followers.positions, velocities, t)
        later = folded(frame, followers.positions + dt * velocities)
        later_drift = np.empty_like(followers.nominal)
        carried = leaders.replace(positions=folded(frame, with_flow(leaders, leaders.positions, dt)))
        drift(self.push, carried, later, later_drift)
        if followers.flows.size:
            later_drift += self.of_followers.flow.mean_over(later, t + dt, dt)
        change = (self._slack(followers, later, later_drift, t + dt)[1] - slack) / dt
        shape = grids.shape_for(frame, 0.8 * self._barrier.bandwidth)
        weights = followers.weights * slopes
        exposure = np.array([grids.deposit(frame, followers.positions, each, shape) for each in weights])
        strength, length, mirrored = self.law
        effect = strength * leader_repulsion.mesh_response(frame, length, exposure, mirrored)
        gradient = np.empty_like(leaders.positions)
        grids.sample(frame, grids.gradient(frame, effect), leaders.positions, gradient)
        return barrier, gradient, min(self.outer_rate, 1 / dt) * slack + change

    def _slack(
        self, followers: Population, points: Array, velocities: Array, t: float
    ) -> tuple[float, float, Array]:
        """Return H, ψ and ∇C for followers at these points."""
        rows = potential.values(self._barrier._potential, points, t, EVERYTHING)
        barrier = self._barrier.threshold - float(followers.weights @ rows[LEVEL])
        slopes = potential.slopes(rows)
        growth = (slopes * velocities).sum(axis=0) + followers.diffusion * rows[LAPLACIAN] + rows[CHANGE]
        slack = (
            self.of_followers.class_k(barrier) - self.of_followers.margin - float(followers.weights @ growth)
        )
        return barrier, slack, slopes

    @property
    def _barrier(self) -> KernelOverlapBarrier:
        (barrier,) = self.of_followers.barriers
        assert isinstance(barrier, KernelOverlapBarrier)
        return barrier


class ThroughLeaders(Protection):
    """The leaders' stage, in one episode."""

    condition: IndirectFilter
    of_leaders: OverlapFilter
    followers: Population


@protect.register
def _protect(rules: ThroughLeaders, leaders: Population, t: float, dt: float) -> FilterStatus:
    """Each round solves the followers' half-space, and lets the leaders' own filter amend the result.

    The next round tightens the half-space by what that took back.
    """
    their_barrier, gradient, bound = rules.condition.half_space(leaders, rules.followers, t)
    tightened = bound
    tolerance = 1e-9 * abs(bound)
    for _ in range(_ROUNDS):
        constraint = [gradient], leaders.weights, np.array([tightened])
        wanted, solvable = solvers.solve(
            rules.condition.of_leaders.solver, leaders.nominal, *constraint, rules.of_leaders.limits
        )
        barrier, feasible, _, _ = protect(rules.of_leaders, leaders.replace(nominal=wanted), t, dt)
        excess = float((leaders.weights * gradient * leaders.velocities).sum()) - bound
        if excess <= tolerance or not solvable or not feasible:
            break
        tightened = float((leaders.weights * gradient * wanted).sum()) - 2 * excess
    return FilterStatus(min(barrier, their_barrier), feasible and excess <= tolerance, np.inf, True)
