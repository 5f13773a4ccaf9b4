"""The risk filter on its own, for any simulator or robots."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.domain import Domain, Frame, fold, heading
from mfcbf_gym.geometry.shapes import Hazard, as_hazards, likely_mistake, moves
from mfcbf_gym.safety.base import Plant
from mfcbf_gym.safety.protection import protect
from mfcbf_gym.safety.risk import bound as risk_bound
from mfcbf_gym.safety.risk import model_check, tuning
from mfcbf_gym.safety.risk.method import Risk
from mfcbf_gym.safety.risk.model_check import ModelCheck, ModelWarning, Motion
from mfcbf_gym.safety.risk.points import PointFilter
from mfcbf_gym.safety.risk.robots import RobotFilter
from mfcbf_gym.swarm.dynamics import SingleIntegrator
from mfcbf_gym.swarm.dynamics.limits import Limits, clip, limited
from mfcbf_gym.swarm.dynamics.robots import direct
from mfcbf_gym.swarm.interaction import contacts
from mfcbf_gym.swarm.particles import Population, paths_of, population

_DONE, _NEWCOMERS, _UNEXPECTED, _BAD_INPUT = range(4)
_LONGEST_PATH = 100  # steps; after a longer pause all agents start afresh


@dataclass(frozen=True)
class RiskResult:
    velocities: Array  # (N, 2), finite and within the speed limit
    feasible: bool  # false if this step goes over its share of the risk
    risk_bound: float  # on the expected number of agents that have touched anything, by this step's end
    model_holds: bool = True  # false once agents have moved other than as declared, until the next reset


class RiskFilter:
    """Filter the velocities of agents that move by dx = v·dt + √(2D)·dW, so that none touches a hazard.

    With an `agent_radius`, none touches a wall or another agent either.

    Call `apply` once a step, with the same agents in the same order, and `reset` between episodes. Each call
    compares the positions with what the last one predicted, and reports the outcome as `model_holds`.

    Args:
        hazards: disks, polygons, masks or rows (x, y, radius).
        domain: the paper's torus by default.
        diffusion: D.
        dt: the step over which the velocities are held.
        max_dt: the longest that a step may take, if the loop's steps vary. Any shorter one is safe too.
        max_speed: the limit on an agent's speed.
        horizon: T, the time over which `risk` is spent.
        risk: the expected number of agents, at most, that touch a hazard within the horizon.
        rate: γ, how fast a swarm that is too close backs off; by default 20/T, or with bodies 0.9/dt.
        agent_radius: the radius of a disk round each position that holds its body.
        progress: whether to steer blocked agents round hazards and each other. If not, they get only the
            smallest correction, and may stall.
        **options: any other option of the method "risk".
    """

    def __init__(
        self,
        hazards: Iterable[Hazard | Sequence[float]],
        *,
        domain: Domain | None = None,
        diffusion: float,
        dt: float,
        max_speed: float,
        horizon: float,
        risk: float = tuning.DEFAULT_RISK,
        rate: float | None = None,
        agent_radius: float = 0.0,
        progress: bool = True,
        max_dt: float | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(domain, Domain | None):
            raise ValueError(f"domain must be a Domain, got {domain!r}")
        self._domain = domain or Domain()
        self._hazards = as_hazards(hazards, self._domain)
        for index, hazard in enumerate(self._hazards):
            if mistake := likely_mistake(f"hazards[{index}]", hazard, self._domain):
                raise ValueError(mistake)
        diffusion, dt = checks.number("diffusion", diffusion), checks.positive("dt", dt)
        speed, radius = checks.positive("max_speed", max_speed), checks.number("agent_radius", agent_radius)
        longest = dt if max_dt is None else checks.number("max_dt", max_dt, low=dt)
        self._motion = Motion(dt, longest, diffusion, speed, checks.number("horizon", horizon, low=dt) / dt)
        self._steps_vary, self._kinematics = max_dt is not None, direct(Limits(speed, speed, True), radius)
        self._horizon = horizon * (longest / dt)  # each step is made safe for `max_dt`, on the share of a dt
        risk = checks.number("risk", risk, low=tuning.LEAST_RISK)
        progress = checks.switch("progress", progress)
        self._method = Risk(risk=risk, rate=rate, progress=progress, **options)
        self._needs_time = self._steps_vary and any(map(moves, self._hazards))
        self._kind = contacts.individuals(self._domain.frame, self._hazards, longest, radius)
        self.reset()

    @property
    def berth(self) -> float:
        """The safety margin: about how far from a hazard the filter keeps agents that press on it."""
        return self._loop.protection.safety_margin

    def reset(self) -> None:
        """Begin an episode: the bound and the time start at 0."""
        self._loop, self._holds = self._new_loop(0, tuning.rounding_in(self._domain, np.float64)), True
        self._last_time: float | None = None

    def apply(self, positions: Array, velocities: Array, *, t: float | None = None) -> RiskResult:
        """Filter the (N, 2) nominal velocities of agents at (N, 2) positions.

        The time t says where moving hazards are, and how long the last step took. By default it grows by dt
        with each call. The filter allows for the rounding of positions that are not in double precision.
        """
        loop, outcome, (now, elapsed) = self._loop, _BAD_INPUT, self._clock(t)
        safe, fitted = np.empty((loop.fresh.size, 2)), t is None and self._steps_vary
        if _is_like(safe, positions) and _is_like(safe, velocities):  # the full check would take longest
            outcome, feasible, bound, holds = _apply(loop, positions, velocities, now, elapsed, fitted, safe)
        if outcome == _BAD_INPUT:
            given = checks.real_array("positions", positions)
            positions = checks.points("positions", given, least=0).T.copy()
            velocities = checks.points("velocities", velocities, len(positions), least=0).T.copy()
            loop, safe = self._loop_for(len(positions), given.dtype), np.empty_like(positions)
            outcome, feasible, bound, holds = _apply(loop, positions, velocities, now, elapsed, fitted, safe)
        problem = None
        if self._holds and (not holds or (self._loop is loop and not 0 <= elapsed <= self._motion.max_dt)):
            problem = model_check.diagnosis(loop.check, self._motion, elapsed)
        if outcome == _NEWCOMERS:
            risk_bound.add_starts(loop.protection, loop.swarm, loop.fresh, now)
        if outcome != _DONE:
            feasible, bound = _filter(loop, now, safe)
        self._loop, self._last_time, self._holds = loop, now, self._holds and not problem
        if problem:
            warnings.warn(f"risk_bound no longer holds: {problem}", ModelWarning, stacklevel=2)
        return RiskResult(safe, feasible, bound, self._holds)

    def _clock(self, t: Any) -> tuple[float, float]:
        """Return the time, and how much of it has passed since the last call."""
        motion, last = self._motion, self._last_time
        if t is None:
            if self._needs_time:
                raise ValueError("t is required with max_dt, to say where the moving hazards are")
            return (0.0 if last is None else last + motion.dt), motion.dt
        now = checks.number("t", t, low=-checks.LARGEST)
        elapsed = motion.dt if last is None else now - last
        rounding = 2 * float(np.spacing(abs(t))) if isinstance(t, np.floating) else 2 * math.ulp(now)
        for usual in (motion.dt, motion.max_dt):
            if abs(elapsed - usual) <= rounding + 1e-6 * usual:
                return now, usual
        return now, elapsed

    def _loop_for(self, agents: int, precision: np.dtype[Any]) -> "_Loop":
        """Other agents, or coarser positions, start afresh on the same bound."""
        old = self._loop
        rounding = tuning.rounding_in(self._domain, precision) if precision.kind == "f" else 0.0
        if agents == old.fresh.size and rounding <= old.check.rounding:
            return old
        new = self._new_loop(agents, max(rounding, old.check.rounding))
        new.protection.budget.bound[:], new.touches[:] = old.protection.budget.bound, old.touches
        return new

    def _new_loop(self, agents: int, rounding: float) -> "_Loop":
        frame, motion = self._domain.frame, self._motion
        kinematics = self._kinematics._replace(rounding=rounding)
        noise = math.sqrt(2 * motion.diffusion * motion.max_dt)
        plant = Plant(agents, motion.diffusion, kinematics, SingleIntegrator(frame, kinematics.limits))
        method = self._method.for_episode(self._domain, self._hazards, motion.max_dt, self._horizon, plant)
        return _Loop(
            frame=frame,
            limits=kinematics.limits,
            protection=method.compiled,
            kind=self._kind,
            check=model_check.new_model_check(frame, motion, rounding, agents),
            swarm=population(np.full((2, agents), np.inf), motion.diffusion),
            jump=2 * motion.max_speed * motion.max_dt + 10 * noise + rounding,
            fresh=np.ones(agents, bool),
            flips=np.ones((2, agents)),
            touches=np.zeros(1),
        )


class _Loop(Record):
    frame: Frame
    limits: Limits
    protection: PointFilter | RobotFilter
    kind: contacts.Individuals
    check: ModelCheck
    swarm: Population  # as at the last call
    jump: float  # an agent that is further than this from its predicted place starts afresh
    fresh: Array  # those that have
    flips: Array  # −1 where a point is beyond a wall, in the room's mirror image
    touches: Array  # (1,): the agents that were seen to be lost, and those seen to collide


def _is_like(array: Array, other: Any) -> bool:
    alike = type(other) is np.ndarray and other.shape == array.shape and other.dtype == array.dtype
    return alike and other.size > 0 and other.flags.carray


@kernel
def _filter(loop: _Loop, t: float, safe: Array) -> tuple[bool, float]:
    feasible, check, bound = True, loop.check, loop.protection.budget.bound[0]
    if len(safe):
        _, feasible, bound, _ = protect(loop.protection, loop.swarm, t, check.max_dt)
    for i in range(len(safe)):
        for axis in range(2):
            safe[i, axis] = check.velocities[i, axis] = loop.flips[axis, i] * loop.swarm.velocities[axis, i]
    return feasible, max(bound, loop.touches[0])


@inlined
def _take_over(loop: _Loop, positions: Array, axis: int, elapsed: float) -> None:
    """Bring the agents into the domain, and write their paths: the predicted ones, and the residuals."""
    frame, check, (starts, steps) = loop.frame, loop.check, paths_of(loop.swarm)
    length, middle = (frame.height, frame.y) if axis else (frame.width, frame.x)
    flips, folded = loop.flips, loop.swarm.positions
    stop_at_walls = loop.kind.boundaries.body and not frame.periodic
    last, velocities, residuals = check.positions, check.velocities, check.residuals
    for i in range(len(positions)):
        place = last[i, axis] = positions[i, axis]
        way, flip = flips[axis, i] * (elapsed * velocities[i, axis] + residuals[i, axis]), 1.0
        if stop_at_walls:
            place = middle + clip(place - middle, length * (0.5 - 1e-12))
            way = place - folded[axis, i]
        elif not abs(place - middle) < length / 2:
            flip = heading(place, length, frame.periodic, middle)
            place = fold(place, length, frame.periodic, middle)
        starts[axis, i], steps[axis, i], folded[axis, i], flips[axis, i] = folded[axis, i], way, place, flip


@kernel
def _apply(
    loop: _Loop, positions: Array, velocities: Array, t: float, elapsed: float, fitted: bool, safe: Array
) -> tuple[int, bool, float, bool]:
    """Test the model, mark who has touched what since the last call, and if all is as usual, filter."""
    swarm, check, newcomers = loop.swarm, loop.check, False
    for i in range(len(safe)):
        for axis in range(2):
            if not (abs(positions[i, axis]) <= checks.LARGEST and abs(velocities[i, axis]) <= checks.LARGEST):
                return _BAD_INPUT, False, math.inf, True
    if fitted:
        elapsed = min(max(model_check.fitted_step(check, positions, elapsed), 0.0), check.max_dt)
    holds, on_time = model_check.passes(check, positions, elapsed, fitted), 0 <= elapsed <= check.max_dt
    _take_over(loop, positions, 0, elapsed)
    _take_over(loop, positions, 1, elapsed)
    for i in range(len(safe)):
        x, y = loop.flips[0, i] * velocities[i, 0], loop.flips[1, i] * velocities[i, 1]
        swarm.nominal[0, i], swarm.nominal[1, i] = limited(x, y, loop.limits)
        near = check.residuals[i, 0] ** 2 + check.residuals[i, 1] ** 2 <= loop.jump**2
        loop.fresh[i] = not (near and 0 <= elapsed <= _LONGEST_PATH * check.max_dt)
        if loop.fresh[i]:
            contacts.start_afresh(swarm, i)
            newcomers = True
    _, lost, collided = contacts.count_touches(swarm)
    contacts.mark_contacts(loop.kind, swarm, t, min(max(elapsed, 0.0), _LONGEST_PATH * check.max_dt))
    _, lost_now, collided_now = contacts.count_touches(swarm)
    loop.touches[0] += lost_now + collided_now - lost - collided
    if newcomers or not (holds and on_time):
        return _NEWCOMERS if newcomers else _UNEXPECTED, False, math.inf, holds
    feasible, bound = _filter(loop, t, safe)
    return _DONE, feasible, bound, holds
