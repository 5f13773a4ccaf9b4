"""The stand-alone loop for true positions of agents whose command is their velocity."""

import math
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.domain import Frame, fold, heading
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.safety.base import Plant
from mfcbf_gym.safety.protection import protect
from mfcbf_gym.safety.risk import bound as risk_bound
from mfcbf_gym.safety.risk import model_check, tuning
from mfcbf_gym.safety.risk.model_check import ModelCheck
from mfcbf_gym.safety.risk.points import PointFilter
from mfcbf_gym.safety.risk.robots import RobotFilter
from mfcbf_gym.safety.standalone.setup import Clock, Setup
from mfcbf_gym.swarm.dynamics import SingleIntegrator
from mfcbf_gym.swarm.dynamics.limits import Limits, clip, limited
from mfcbf_gym.swarm.interaction import contacts
from mfcbf_gym.swarm.particles import Population, paths_of, population

_DONE, _NEWCOMERS, _UNEXPECTED, _BAD_INPUT = range(4)
_LONGEST_PATH = 100  # steps; after a longer pause all agents start afresh


class ExactLoop:
    def __init__(self, setup: Setup, hazards: tuple[Hazard, ...]) -> None:
        self._setup, self._hazards, radius = setup, hazards, setup.kinematics.radius
        self._kind = contacts.individuals(setup.domain.frame, hazards, setup.motion.max_dt, radius)
        self._loop = self._new_loop(0, tuning.rounding_in(setup.domain, np.float64))

    @property
    def safety_margin(self) -> float:
        return self._loop.protection.safety_margin

    @property
    def bound(self) -> float:
        return max(self._loop.protection.budget.bound[0], self._loop.touches[0])

    def apply(
        self, positions: Any, velocities: Any, clock: Clock, diagnose: bool
    ) -> tuple[Array, bool, float, str | None]:
        """Return the velocities, their feasibility, the bound, and if asked how the model has failed."""
        loop, outcome, motion, (now, elapsed, fitted) = self._loop, _BAD_INPUT, self._setup.motion, clock
        safe = np.empty((loop.fresh.size, 2))
        if _is_like(safe, positions) and _is_like(safe, velocities):  # the full check would take longest
            outcome, feasible, bound, holds = _apply(loop, positions, velocities, now, elapsed, fitted, safe)
        if outcome == _BAD_INPUT:
            given = checks.real_array("positions", positions)
            positions = checks.points("positions", given, least=0).T.copy()
            velocities = checks.points("velocities", velocities, len(positions), least=0).T.copy()
            loop, safe = self._loop_for(len(positions), given.dtype), np.empty_like(positions)
            outcome, feasible, bound, holds = _apply(loop, positions, velocities, now, elapsed, fitted, safe)
        problem = None
        if diagnose and (not holds or (self._loop is loop and not 0 <= elapsed <= motion.max_dt)):
            problem = model_check.diagnosis(loop.check, motion, elapsed)
        if outcome == _NEWCOMERS:
            risk_bound.add_starts(loop.protection, loop.swarm, loop.fresh, now)
        if outcome != _DONE:
            feasible, bound = _filter(loop, now, safe)
        self._loop = loop
        return safe, feasible, bound, problem

    def _loop_for(self, agents: int, precision: np.dtype[Any]) -> "_Loop":
        """Other agents, or coarser positions, start afresh on the same bound."""
        old = self._loop
        rounding = tuning.rounding_in(self._setup.domain, precision) if precision.kind == "f" else 0.0
        if agents == old.fresh.size and rounding <= old.check.rounding:
            return old
        new = self._new_loop(agents, max(rounding, old.check.rounding))
        new.protection.budget.bound[:], new.touches[:] = old.protection.budget.bound, old.touches
        return new

    def _new_loop(self, agents: int, rounding: float) -> "_Loop":
        setup = self._setup
        frame, motion = setup.domain.frame, setup.motion
        kinematics = setup.kinematics._replace(rounding=rounding)
        noise = math.sqrt(2 * motion.diffusion * motion.max_dt)
        plant = Plant(agents, motion.diffusion, kinematics, SingleIntegrator(frame, kinematics.limits))
        method = setup.method.for_episode(setup.domain, self._hazards, motion.max_dt, setup.horizon, plant)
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
