"""The paper's filter: the smallest change of a swarm's velocities that keeps its barriers' conditions."""

import functools
import math

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain, transposed
from mfcbf_gym.geometry.flow_tables import FlowFunction, sampled
from mfcbf_gym.safety.barrier import Barriers, ClassK, GivenBarriers, expected_value, share_domain
from mfcbf_gym.safety.base import Filter, FilterResult
from mfcbf_gym.safety.binding import Account, table_of
from mfcbf_gym.safety.overlap import conditions, long_steps, tables
from mfcbf_gym.safety.overlap.any_barriers import AnyBarriers
from mfcbf_gym.safety.overlap.barrier import KernelOverlapBarrier, uniform_overlap
from mfcbf_gym.safety.overlap.step import OverlapFilter
from mfcbf_gym.safety.overlap.tables import Potential
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.solvers import SOLVERS
from mfcbf_gym.safety.solvers.halfspace import limits_for
from mfcbf_gym.swarm.dynamics import Density
from mfcbf_gym.swarm.dynamics.limits import within_limit
from mfcbf_gym.swarm.particles import longest, population

_USUAL_DT = 0.01  # sets the scale of a best effort when there is no box and no step


class LooseThresholdWarning(UserWarning):
    """A swarm spread evenly over hazards and free area alike would count as safe."""


class SafetyFilter(Filter):
    """The paper's filter, for agents that move by dx = v·dt + √(2D)·dW.

    In an env and through `from_scenario` it makes a `KernelOverlapBarrier` for the hazards, and holds any
    other barriers beside it. Given `diffusion`, it serves your own loop with only the barriers that you pass.

    Args:
        barrier: one `Barrier`, or several to hold at once.
        diffusion: D.
        dt: the step over which the velocities are held.
        max_speed: the limit on each component of a velocity, if any.
        flow: a function (x, y, t) → (u, v) of arrays: a current that carries the agents.
        alpha: a class-K function in place of γ·H, increasing with α(0) = 0. It is also called with H < 0.
        **parameters: the attributes below.

    Attributes:
        method: "sampled" holds in expectation over a step of `dt`, "continuous" is the paper's QP, and
            "per_agent" puts the condition on each agent.
        solver: "exact" or "cvxpy".
        rate: γ in the class-K function α(H) = γ·H.
        margin: m, taken off α(H).
        circulation: the strength of a sideways term that leads agents round hazards. 1 is a good value.
        max_fraction: the share of the swarm that may be inside the hazards, in the barrier that it makes.
        threshold: that barrier's ε, in place of `max_fraction`.
        bandwidth: that barrier's σ.
    """

    method: str = "sampled"
    solver: str = "exact"
    rate: float = 0.1
    margin: float = 0.0
    circulation: float = 0.0
    max_fraction: float | None = None
    threshold: float | None = None
    bandwidth: float = 0.2

    _limits_the_speed_itself = False  # and not each component
    _density: Density | None = None  # which moves the swarm, if that is a density
    _has_explained = False  # why a step was flagged

    def __init__(
        self,
        barrier: Barriers = (),
        *,
        diffusion: float | None = None,
        dt: float | None = None,
        max_speed: float | None = None,
        flow: FlowFunction | None = None,
        alpha: ClassK | None = None,
        **parameters: object,
    ) -> None:
        super().__init__(**parameters)
        self.given = GivenBarriers.checked(barrier, alpha, "barrier")
        self.barriers = self.given.barriers
        self.dt = 0.0 if dt is None else checks.positive("dt", dt)
        self.max_speed = 0.0 if max_speed is None else checks.positive("max_speed", max_speed)
        if not (flow is None or callable(flow)):
            raise ValueError("flow must be a function of x, y and t here; from_scenario takes any other")
        self.flow_function = flow
        if diffusion is None and (dt or max_speed or flow):
            raise ValueError("diffusion is required beside dt, max_speed and flow")
        if diffusion is not None:
            self.diffusion = checks.number("diffusion", diffusion)
            for name in parameters.keys() & {"max_fraction", "threshold", "bandwidth"}:
                checks.refuse_idle(name, "here, but only on a KernelOverlapBarrier")
            self._check()

    def __setattr__(self, name: str, value: object) -> None:
        builds_the_barrier = name in ("hazards", "domain", "max_fraction", "threshold", "bandwidth")
        if builds_the_barrier and hasattr(self, "diffusion"):
            raise AttributeError(f"{name} cannot be assigned; make a new SafetyFilter")
        super().__setattr__(name, value)

    def start(self) -> None:
        self._density = self.plant.motors if isinstance(self.plant.motors, Density) else None
        # It takes readings for true positions and knows no disturbance, so with either its model never holds.
        as_in_the_paper = self.plant.world.kinematics.is_ideal and not self.plant.world.sensing.imperfect
        self.reports = ("barrier",) if as_in_the_paper else ("barrier", "model_holds")
        for_hazards = KernelOverlapBarrier(
            self.hazards,
            bandwidth=self.bandwidth,
            domain=self.domain,
            threshold=self.threshold,
            max_fraction=self.max_fraction,
        )
        if self.plant.world.controlled:
            self.barriers = for_hazards, *self.given.barriers
            self._limits_the_speed_itself = self.plant.world.kinematics.limits.round
        else:
            self.barriers = (for_hazards,)
            self.max_speed = 0.0  # followers have no limit
        if not (self.hazards or self.given.barriers):
            self.margin = 0.0
        self._check()

    def _check(self) -> None:
        checks.positive("rate", self.rate)
        checks.number("margin", self.margin)
        checks.choice("method", self.method, conditions.METHODS)
        checks.choice("solver", self.solver, SOLVERS)
        checks.number("circulation", self.circulation, high=100.0)
        if not self.barriers:
            raise ValueError("barrier must hold at least one barrier")
        if self.method == "sampled" and not self.dt:
            raise ValueError('method="sampled" needs dt, the step over which the velocities are held')
        if self.method == "per_agent" and self._sole_overlap is None:
            raise ValueError('method="per_agent" takes a single KernelOverlapBarrier')
        share_domain(self.barriers)
        for each in self._overlaps:
            if each.hazards:
                warn_if_loose(each.threshold, each.bandwidth, each.domain, self.class_k, self.margin)

    def apply(self, positions: Array, velocities: Array, t: float = 0.0) -> FilterResult:
        """Filter the (N, 2) nominal velocities of agents at (N, 2) positions, at time t."""
        if not hasattr(self, "diffusion"):
            raise ValueError("apply needs a filter that was given diffusion, or made by from_scenario")
        swarm = population(checks.points("positions", positions), self.diffusion)
        swarm.nominal[:] = checks.points("velocities", velocities, swarm.weights.size)
        t = checks.number("t", t, low=-checks.LARGEST)
        if self.flow_function:
            swarm = swarm.replace(flows=sampled(self.flow_function, swarm.positions, t))
        elif getattr(self, "flow", None):
            swarm = swarm.replace(flows=self.flow.mean_over(swarm.positions, t, self.dt))
        step = self.stage(t)
        status = protect(step, swarm, t, self.dt or _USUAL_DT)
        if not status.feasible and self.dt and self._overlaps and not self._has_explained:
            bandwidth = min(each.bandwidth for each in self._overlaps)
            fastest = step.limits.fastest if self.max_speed else longest(swarm.nominal)
            self._has_explained = long_steps.warn_if_long(fastest, "max_speed", self.dt, bandwidth)
        safe = transposed(swarm.velocities)
        overlaps = self._overlaps
        account = Account(
            domain=overlaps[0].domain if overlaps else Domain(),
            hazards=tuple(hazard for each in overlaps for hazard in each.hazards),
            flow=getattr(self, "flow", None),
            radius=0.0,
            t=t,
            table=table_of(swarm.positions, within_limit(swarm.nominal, step.limits), swarm.velocities),
        )
        holds = "model_holds" not in self.reports
        return FilterResult(safe, status.barrier, status.feasible, model_holds=holds, account=account)

    def stage(self, t: float) -> OverlapFilter:
        bandwidth = min(getattr(barrier, "bandwidth", 1.0) for barrier in self.barriers)
        limits = limits_for(self.max_speed or None, bandwidth, self.dt or _USUAL_DT)
        limits = limits._replace(round=self._limits_the_speed_itself)
        overlaps = self._overlaps if self.dt else []  # with no dt there are no steps, and so no long ones
        check = long_steps.long_step_check(
            (overlaps[0].domain if overlaps else Domain()).frame,
            tuple(hazard for each in overlaps for hazard in each.hazards),
            min((each.bandwidth for each in overlaps), default=math.inf),
            self.dt,
        )
        is_sampled = self.method == "sampled"
        sole = self._sole_overlap
        condition: conditions.Conditions
        if sole is None or self.given.alpha or self.solver != "exact" or (is_sampled and self._density):
            condition = AnyBarriers(
                self.method, self.barriers, self.class_k, self.margin, self.solver, self._density
            )
        else:
            condition = self._compiled(sole)
        return OverlapFilter(condition, check, is_sampled, limits, self.circulation, self.rate)

    def status(self, t: float) -> FilterStatus:
        swarm = self.plant.swarm
        least = min(expected_value(each, swarm.positions, swarm.weights, t, 0.0) for each in self.barriers)
        return FilterStatus(least, True, math.inf, True)

    def _compiled(self, barrier: KernelOverlapBarrier) -> conditions.OneOverlap:
        now = ahead = barrier._potential
        if self.method == "sampled" and self.dt:
            # Skip the tail where C is below about a millionth of the threshold.
            peak = 2 * math.pi * barrier.bandwidth**2 * now.scale / 10
            floor = 1e-5 * (barrier.threshold - self.margin / self.rate)
            reach = min(math.sqrt(2 * math.log(max(peak / max(floor, 1e-30), 1e6))), tables.REACH)
            now = _cut_off(now, reach)
            ahead = _cut_off(barrier._blurred(2 * self.diffusion * self.dt), reach)
        method = conditions.METHODS.index(self.method)
        return conditions.OneOverlap(method, now, ahead, barrier.threshold, self.rate, self.margin)

    def class_k(self, barrier: float) -> float:
        return self.rate * barrier if self.given.alpha is None else self.given.alpha(barrier)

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


def warn_if_loose(threshold: float, bandwidth: float, domain: Domain, alpha: ClassK, margin: float) -> None:
    uniform = uniform_overlap(bandwidth, domain)
    if alpha(threshold - uniform) >= margin:
        checks.warn(
            f"threshold {threshold:.3g} with margin {margin:g} is so loose that a uniform swarm (overlap "
            f"{uniform:.3g}) meets it, so the filter will hardly act; lower it, or use a small max_fraction",
            LooseThresholdWarning,
        )
