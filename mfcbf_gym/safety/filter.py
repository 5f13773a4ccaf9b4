"""The safety filter: the smallest change of a swarm's velocities that keeps its barriers' conditions."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.safety.barrier import Barrier, share_domain
from mfcbf_gym.safety.overlap import conditions, long_steps, tables
from mfcbf_gym.safety.overlap.any_barriers import AnyBarriers, Transport
from mfcbf_gym.safety.overlap.barrier import KernelOverlapBarrier, uniform_overlap
from mfcbf_gym.safety.overlap.potential import Potential
from mfcbf_gym.safety.overlap.step import OverlapFilter
from mfcbf_gym.safety.protection import protect
from mfcbf_gym.safety.solvers import SOLVERS
from mfcbf_gym.safety.solvers.halfspace import limits_for
from mfcbf_gym.swarm.particles import population

Barriers = Barrier | Sequence[Barrier]
ClassK = Callable[[float], float]  # α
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
        barrier: Barriers,
        *,
        diffusion: float,
        rate: float = 0.1,
        alpha: ClassK | None = None,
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
        self.method = checks.choice("method", method, conditions.METHODS)
        self.dt = None if dt is None else checks.positive("dt", dt)
        self.max_speed = None if max_speed is None else checks.positive("max_speed", max_speed)
        self.solver = checks.choice("solver", solver, SOLVERS)
        self.circulation = checks.number("circulation", circulation, high=100.0)
        self._explained = False
        if not self.barriers:
            raise ValueError("barrier must hold at least one barrier")
        if method == "sampled" and dt is None:
            raise ValueError('method="sampled" needs dt, the step over which the velocities are held')
        if method == "per_agent" and self._sole_overlap is None:
            raise ValueError('method="per_agent" takes a single KernelOverlapBarrier')
        share_domain(self.barriers)
        for each in self._overlaps:
            if each.hazards:
                warn_if_loose(each.threshold, each.bandwidth, each.domain, self.class_k, self.margin)

    def apply(self, positions: Array, velocities: Array, *, t: float = 0.0) -> FilterResult:
        """Filter the (N, 2) nominal velocities of agents at (N, 2) positions, at time t."""
        swarm = population(checks.points("positions", positions), self.diffusion)
        swarm.nominal[:] = checks.points("velocities", velocities, swarm.weights.size)
        rules, t = self.as_stage(), checks.number("t", t, low=-1e15, high=1e15)
        barrier, feasible, _, _ = protect(rules, swarm, t, self.dt or _USUAL_DT)
        if not feasible and self.dt and self._overlaps and not self._explained:
            bandwidth = min(each.bandwidth for each in self._overlaps)
            fastest = rules.limits.fastest if self.max_speed else float(np.hypot(*swarm.nominal).max())
            self._explained = long_steps.warn_if_long(fastest, "max_speed", self.dt, bandwidth)
        return FilterResult(np.ascontiguousarray(swarm.velocities.T), barrier, feasible)

    def as_stage(self, *, round: bool = False, transport: Transport | None = None) -> OverlapFilter:
        """Return this filter as a step runs it. If `round`, max_speed limits the speed itself."""
        bandwidth = min(getattr(barrier, "bandwidth", 1.0) for barrier in self.barriers)
        limits = limits_for(self.max_speed, bandwidth, self.dt or _USUAL_DT)._replace(round=round)
        long_step_checks: Any = [  # with no dt there are no steps, and so no long ones
            long_steps.long_step_check(
                each.domain.frame, each.hazards, each.bandwidth if self.dt else math.inf, self.dt or 0.0
            )
            for each in self._overlaps
        ]
        sampled, sole = self.method == "sampled", self._sole_overlap
        if sole is None or self.alpha or self.solver != "exact" or (sampled and transport):
            options = self.class_k, self.margin, self.solver, transport
            condition: Any = AnyBarriers(self.method, self.barriers, *options)
        else:
            condition, long_step_checks = self._compiled(sole), long_step_checks[0]
        return OverlapFilter(condition, long_step_checks, sampled, limits, self.circulation, self.rate)

    def _compiled(self, barrier: KernelOverlapBarrier) -> conditions.OneOverlap:
        now = ahead = barrier._potential
        if self.method == "sampled" and self.dt:
            # Skip the tail where C is below about a millionth of the threshold.
            peak = 2 * math.pi * barrier.bandwidth**2 * now.scale / 10
            floor = 1e-5 * (barrier.threshold - self.margin / self.rate)
            reach = min(math.sqrt(2 * math.log(max(peak / max(floor, 1e-30), 1e6))), tables.REACH)
            now, ahead = _cut_off(now, reach), _cut_off(barrier._blurred(2 * self.diffusion * self.dt), reach)
        method = conditions.METHODS.index(self.method)
        return conditions.OneOverlap(method, now, ahead, barrier.threshold, self.rate, self.margin)

    def class_k(self, barrier: float) -> float:
        return self.rate * barrier if self.alpha is None else self.alpha(barrier)

    @property
    def _sole_overlap(self) -> KernelOverlapBarrier | None:
        first = self.barriers[0]
        return first if len(self.barriers) == 1 and type(first) is KernelOverlapBarrier else None

    @property
    def _overlaps(self) -> list[KernelOverlapBarrier]:
        return [each for each in self.barriers if isinstance(each, KernelOverlapBarrier)]


@functools.lru_cache(maxsize=4)
def _cut_off(potential: Potential, reach: float) -> Potential:
    return potential.replace(reach=reach)


def as_barriers(name: str, given: Barriers) -> tuple[Barrier, ...]:
    barriers = tuple(given) if isinstance(given, Sequence) else (given,)
    if not all(callable(getattr(each, "evaluate", None)) for each in barriers):
        raise ValueError(f"{name} must be objects with a method evaluate(positions, weights, t)")
    return barriers


def check_alpha(alpha: ClassK | None) -> ClassK | None:
    if alpha is not None:
        samples = np.array([alpha(h) for h in (-1e-3, 0.0, 1e-3, 1e-2)]) if callable(alpha) else np.ones(4)
        if samples.dtype.kind not in "fi" or samples[1] != 0 or not np.all(np.diff(samples) > 0):
            raise ValueError("alpha must be a function that increases, for negative H too, with alpha(0) = 0")
    return alpha


def warn_if_loose(threshold: float, bandwidth: float, domain: Domain, alpha: ClassK, margin: float) -> None:
    uniform = uniform_overlap(bandwidth, domain)
    if alpha(threshold - uniform) >= margin:
        checks.warn(
            f"threshold {threshold:.3g} with margin {margin:g} is so loose that a uniform swarm (overlap "
            f"{uniform:.3g}) meets it, so the filter will hardly act; lower it, or use a small max_fraction",
            LooseThresholdWarning,
        )
