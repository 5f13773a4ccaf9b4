"""The safety filter: the smallest change of a swarm's velocities that keeps its barriers' conditions."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.safety import general, shield, strides, tables
from mfcbf_gym.safety.barrier import Barrier
from mfcbf_gym.safety.halfspace import limits_for
from mfcbf_gym.safety.overlap import KernelOverlapBarrier, uniform_overlap
from mfcbf_gym.safety.solvers import SOLVERS
from mfcbf_gym.swarm.limits import Limits
from mfcbf_gym.swarm.particles import Population, population

_USUAL_DT = 0.01  # sets the scale of a best effort when there is no box and no step


class LooseThresholdWarning(UserWarning):
    """A swarm spread evenly over hazards and free area alike would count as safe."""


@dataclass(frozen=True)
class FilterResult:
    velocities: Array  # (N, 2), finite and within the box
    barrier: float  # the smallest H at the given positions
    feasible: bool  # false if the velocities are only a best effort


class SafetyFilter:
    """Filter the velocities of agents that move by dx = v·dt + √(2D)·dW.

    Args:
        barrier: one `Barrier`, or several to hold at once.
        diffusion: D.
        rate: γ in the class-K function α(H) = γ·H.
        alpha: any other class-K function, increasing with α(0) = 0. It is also called with negative H.
        margin: m, taken off α(H).
        method: "sampled" holds in expectation over a step of `dt`, "continuous" is the paper's QP, and
            "per_agent" puts the condition on each agent.
        dt: the step over which the velocities are held.
        max_speed: the limit on each component of a velocity, if any.
        solver: "exact" or "cvxpy".
        circulation: the strength of a sideways term that leads agents round hazards. 1 is a good value.
    """

    def __init__(
        self,
        barrier: Barrier | Sequence[Barrier],
        *,
        diffusion: float,
        rate: float = 0.1,
        alpha: Callable[[float], float] | None = None,
        margin: float = 0.0,
        method: str = "sampled",
        dt: float | None = None,
        max_speed: float | None = None,
        solver: str = "exact",
        circulation: float = 0.0,
    ) -> None:
        self.barriers = as_barriers("barrier", barrier)
        self.diffusion = checks.number("diffusion", diffusion)
        self.rate = checks.positive("rate", rate)
        self.alpha = check_alpha(alpha)
        self.margin = checks.number("margin", margin)
        self.method = checks.choice("method", method, shield.METHODS)
        self.dt = None if dt is None else checks.positive("dt", dt)
        self.max_speed = None if max_speed is None else checks.positive("max_speed", max_speed)
        self.solver = checks.choice("solver", solver, SOLVERS)
        self.circulation = checks.number("circulation", circulation, high=100.0)
        self._round = False  # whether max_speed limits the speed itself, as an env of version 2 does
        self._explained = False
        if not self.barriers:
            raise ValueError("barrier must hold at least one barrier")
        if method == "sampled" and dt is None:
            raise ValueError('method="sampled" needs dt, the step over which the velocities are held')
        if method == "per_agent" and self._sole_overlap is None:
            raise ValueError('method="per_agent" takes a single KernelOverlapBarrier')
        for each in self.barriers:
            if isinstance(each, KernelOverlapBarrier) and each.hazards:
                warn_if_loose(each.threshold, each.bandwidth, each.domain, self._alpha, self.margin)

    def apply(self, positions: Array, velocities: Array, *, t: float = 0.0) -> FilterResult:
        """Filter the (N, 2) nominal velocities of agents at (N, 2) positions, at time t."""
        swarm = population(checks.points("positions", positions), self.diffusion)
        swarm = swarm._replace(nominal=checks.points("velocities", velocities, swarm.weights.size))
        barrier, feasible = self._protect(swarm, checks.number("t", t, low=-1e15, high=1e15))
        if not feasible and self.dt and self._lookouts and not self._explained:
            limits, bandwidth = self._limits, min(each.bandwidth for each in self._lookouts)
            fastest = limits.fastest if self.max_speed else float(np.hypot(*swarm.nominal).max())
            self._explained = strides.warn_if_long(fastest, "max_speed", self.dt, bandwidth)
        return FilterResult(np.ascontiguousarray(swarm.velocities.T), barrier, feasible)

    def _protect(
        self, swarm: Population, t: float, transport: general.Transport | None = None
    ) -> tuple[float, bool]:
        """Turn the swarm's nominal velocities into its safe ones. Return H and whether all holds."""
        dt, limits = self.dt or _USUAL_DT, self._limits
        compiled = self._compiled() if transport is None or self.method != "sampled" else None
        if compiled is not None:
            return shield.protect(compiled, swarm, t, dt)[:2]
        problem = general.Problem(
            self.barriers, self._alpha, self.margin, self.solver, limits, swarm, t, dt, transport
        )
        solve = getattr(problem, self.method)
        nominal, clear = (
            self._cut_short(swarm, swarm.nominal, t) if self.method == "sampled" else (swarm.nominal, True)
        )
        velocities, feasible = solve(nominal)
        if self.circulation and feasible:
            sideways = shield.circulate(nominal, velocities, self.circulation, self.rate * t, limits)
            turned, holds = solve(sideways)
            velocities = turned if holds else velocities
        shortened, stays_clear = self._cut_short(swarm, velocities, t)
        swarm.velocities[:] = shortened if self.method == "sampled" and not stays_clear else velocities
        return min(terms.value for terms in problem.terms), bool(feasible and clear and stays_clear)

    def _cut_short(self, swarm: Population, velocities: Array, t: float) -> tuple[Array, bool]:
        clear = True
        for lookout in self._lookouts:
            velocities, misses = strides.cut_short(
                lookout, swarm, velocities, self._limits, t, self.dt or _USUAL_DT
            )
            clear &= misses
        return velocities, clear

    @property
    def _lookouts(self) -> list[strides.Lookout]:
        """With no dt there are no steps, and so no long ones."""
        return [
            strides.lookout(
                each.domain._frame, each.hazards, each.bandwidth if self.dt else math.inf, self.dt or 0.0
            )
            for each in self.barriers
            if isinstance(each, KernelOverlapBarrier)
        ]

    def _compiled(self) -> shield.Shield | None:
        """Return this filter as the kernels run it, if they can."""
        barrier = self._sole_overlap
        if barrier is None or self.alpha is not None or self.solver != "exact":
            return None
        now = ahead = barrier._potential
        if self.method == "sampled" and self.dt:
            # Skip the tail where C is below about a millionth of the threshold.
            peak = 2 * math.pi * barrier.bandwidth**2 * now.scale / 10
            floor = 1e-5 * (barrier.threshold - self.margin / self.rate)
            reach = min(math.sqrt(2 * math.log(max(peak / max(floor, 1e-30), 1e6))), tables.REACH)
            now = now._replace(reach=reach)
            ahead = barrier._blurred(2 * self.diffusion * self.dt)._replace(reach=reach)
        method = shield.METHODS.index(self.method)
        return shield.Shield(
            method,
            now,
            ahead,
            barrier.threshold,
            self.rate,
            self.margin,
            self.circulation,
            self._limits,
            self._lookouts[0],
        )

    def _alpha(self, barrier: float) -> float:
        return self.rate * barrier if self.alpha is None else self.alpha(barrier)

    @property
    def _sole_overlap(self) -> KernelOverlapBarrier | None:
        first = self.barriers[0]
        return first if len(self.barriers) == 1 and type(first) is KernelOverlapBarrier else None

    @property
    def _limits(self) -> Limits:
        bandwidth = min(getattr(barrier, "bandwidth", 1.0) for barrier in self.barriers)
        return limits_for(self.max_speed, bandwidth, self.dt or _USUAL_DT)._replace(round=self._round)


def as_barriers(name: str, given: Barrier | Sequence[Barrier]) -> tuple[Barrier, ...]:
    barriers = tuple(given) if isinstance(given, Sequence) else (given,)
    if not all(callable(getattr(each, "evaluate", None)) for each in barriers):
        raise ValueError(f"{name} must be objects with a method evaluate(positions, weights, t)")
    return barriers


def check_alpha(alpha: Callable[[float], float] | None) -> Callable[[float], float] | None:
    if alpha is not None:
        samples = np.array([alpha(h) for h in (-1e-3, 0.0, 1e-3, 1e-2)]) if callable(alpha) else np.ones(4)
        if samples.dtype.kind not in "fi" or samples[1] != 0 or not np.all(np.diff(samples) > 0):
            raise ValueError("alpha must be a function that increases, for negative H too, with alpha(0) = 0")
    return alpha


def warn_if_loose(
    threshold: float, bandwidth: float, domain: Domain, alpha: Callable[[float], float], margin: float
) -> None:
    uniform = uniform_overlap(bandwidth, domain)
    if alpha(threshold - uniform) >= margin:
        message = (
            f"threshold {threshold:.3g} with margin {margin:g} is so loose that a uniform swarm (overlap "
            f"{uniform:.3g}) meets it, so the filter will hardly act; lower it, or use a small max_fraction"
        )
        warnings.warn(message, LooseThresholdWarning, stacklevel=1)
