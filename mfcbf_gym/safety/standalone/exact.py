"""Track robots in a user's loop whose readings are their true state, as an env with perfect sensing does.

Each call tests that the steered points moved at the velocities of the last, and marks who has touched what.
A simulator of points may leave them beyond the domain. They are then wrapped round the torus, or folded back
at the walls with their velocities mirrored.
"""

import math
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, pipeline
from mfcbf_gym.geometry.domain import fold, heading, wrap
from mfcbf_gym.safety.protection import protect
from mfcbf_gym.safety.risk import model_check, tuning
from mfcbf_gym.safety.risk.bound import add_starts
from mfcbf_gym.safety.risk.model_check import ModelCheck, Motion
from mfcbf_gym.safety.standalone.arguments import Call, Clock, Status
from mfcbf_gym.swarm.dynamics import command, track
from mfcbf_gym.swarm.dynamics.limits import Limits, clip, limited
from mfcbf_gym.swarm.dynamics.robots import points_to_steer
from mfcbf_gym.swarm.interaction import contacts
from mfcbf_gym.swarm.particles import Population, paths_of

_LONGEST_PATH = 100  # steps; after a longer pause all agents start afresh


class _Tracks(Record):
    """Where the agents were at the last call, and what they have touched."""

    swarm: Population
    contacts: contacts.Individuals
    check: ModelCheck
    limits: Limits
    largest: float  # of any number in a call
    has_state: bool  # if so, a body does not move at its steered point's velocity
    jump: float  # an agent that is further than this from its predicted place starts afresh
    fresh: Array  # (N,): those that have
    flips: Array  # (2, N): −1 where a point is beyond a wall, in the room's mirror image
    touches: Array  # (1,): the agents that were seen to be lost, and those seen to collide


class _Step(Record):
    tracks: _Tracks
    dynamics: object
    protection: object


class ExactTracker:
    """`shield` is a `RiskFilter` that has started, and `motion` what its user has declared."""

    def __init__(self, shield: Any, motion: Motion) -> None:
        world = shield.world
        frame = world.domain.frame
        rounding = max(world.kinematics.rounding, tuning.rounding_in(world.domain, np.float64))
        noise = math.sqrt(2 * motion.diffusion * motion.max_dt)
        self.shield = shield
        self.swarm: Population = shield.plant.swarm  # the state that is filtered
        self._motion = motion
        self._has_inertia = world.kinematics.lag > 0
        self._failure = ""  # of the first step in which the points did not move as predicted
        self._tracks = _Tracks(
            swarm=shield.plant.swarm,
            contacts=contacts.individuals(frame, world.hazards, motion.max_dt, world.kinematics.radius),
            check=model_check.new_model_check(frame, motion, rounding, world.size),
            limits=world.limits,
            largest=checks.LARGEST,
            has_state=world.model is not None,
            jump=2 * world.kinematics.fastest * motion.max_dt + 10 * noise + rounding,
            fresh=np.ones(world.size, bool),
            flips=np.ones((2, world.size)),
            touches=np.zeros(1),
        )
        self._step = _Step(self._tracks, shield.plant.dynamics, shield.protection())

    @property
    def bound(self) -> float:
        return float(max(self.shield.compiled.budget.bound[0], self._tracks.touches[0]))

    def per_agent(self) -> list[Array]:
        """Return the arrays that a robot takes along when others join or leave."""
        swarm = self._tracks.swarm
        check = self._tracks.check
        of_the_check = check.positions.T, check.velocities.T, check.averages.T
        return [
            swarm.positions,
            swarm.lost,
            swarm.collided,
            swarm.touching,
            self._tracks.flips,
            *of_the_check,
        ]

    def of_the_fleet(self) -> list[Array]:
        """Return the arrays that stay whoever joins or leaves."""
        return [self.shield.compiled.budget.bound, self._tracks.touches, self._tracks.check.cumulative]

    def step(self, call: Call, clock: Clock) -> tuple[Array, Status]:
        """Return the (N, 2) velocities to hold, and the filter's status."""
        readings, nominal, has_commands, _ = call
        tracks = self._tracks
        points = self._steered_points(readings) if tracks.has_state else readings
        safe = np.empty(nominal.shape)
        status = _follow_and_filter(self._step, readings, points, nominal, has_commands, *clock, safe)
        if math.isnan(status[0]):
            status = self._filter_after_a_surprise(call, clock, status[3], safe)
        return readings[:, 2:].copy() if self._has_inertia else safe, status

    def _steered_points(self, readings: Array) -> Array:
        """Take in the robots' state, and return their (N, 2) steered points."""
        world = self.shield.world
        state = self._tracks.swarm.state
        state[:] = readings[:, 2:].T
        return points_to_steer(world.model, world.kinematics, readings[:, :2].T.copy(), state).T.copy()

    def _filter_after_a_surprise(self, call: Call, clock: Clock, holds: bool, safe: Array) -> Status:
        """Add the agents that start afresh to the bound, note how the model has failed, and then filter."""
        tracks = self._tracks
        if not len(safe):
            return math.inf, True, self.bound, True
        if tracks.fresh.any():
            add_starts(self.shield.compiled, tracks.swarm, tracks.fresh, clock.now)
        if not (holds or self._failure):
            self._failure = model_check.diagnosis(tracks.check, self._motion, clock.elapsed)
        return _filter(self._step, call.nominal, call.has_commands, holds, clock.now, safe)

    def diagnosis(self, elapsed: float) -> str:
        """Say how the model has failed, and which setting would cover it."""
        mistimed = model_check.mistimed(self._motion, elapsed, one_length=self._tracks.has_state)
        if mistimed and (self._tracks.has_state or not self._failure):
            return mistimed
        return self._failure


@inlined
def _write_paths(tracks: _Tracks, readings: Array, axis: int, elapsed: float) -> None:
    """Bring one coordinate of the agents into the domain, and write their paths since the last call."""
    check = tracks.check
    frame = tracks.check.frame
    length, middle = (frame.height, frame.y) if axis else (frame.width, frame.x)
    starts, steps = paths_of(tracks.swarm)
    positions = tracks.swarm.positions
    stop_at_walls = (tracks.contacts.boundaries.body > 0 or tracks.has_state) and not frame.periodic
    for i in range(len(readings)):
        place = readings[i, axis]
        flip = 1.0
        if stop_at_walls:
            place = middle + clip(place - middle, length * (0.5 - 1e-12))
        elif not abs(place - middle) < length / 2:
            flip = heading(place, length, frame.periodic, middle)
            place = fold(place, length, frame.periodic, middle)
        if stop_at_walls:
            steps[axis, i] = place - positions[axis, i]
        elif tracks.has_state:
            steps[axis, i] = wrap(place - positions[axis, i], length)
        else:  # the step may have crossed a wall, which only its velocity shows
            steps[axis, i] = tracks.flips[axis, i] * (
                elapsed * check.velocities[i, axis] + check.residuals[i, axis]
            )
        starts[axis, i] = positions[axis, i]
        positions[axis, i] = place
        tracks.flips[axis, i] = flip


@kernel
def _follow(
    tracks: _Tracks, readings: Array, points: Array, t: float, elapsed: float, is_guess: bool
) -> tuple[bool, bool]:
    """Take in a call's readings, and their (N, 2) steered points.

    Return whether the points moved as the model says, and whether any agent starts afresh.
    """
    swarm = tracks.swarm
    check = tracks.check
    longest = _LONGEST_PATH * check.max_dt
    if is_guess:
        elapsed = min(max(model_check.fitted_step(check, points, elapsed), 0.0), check.max_dt)
    holds = model_check.passes(check, points, elapsed, is_guess)
    _write_paths(tracks, readings, 0, elapsed)
    _write_paths(tracks, readings, 1, elapsed)
    any_fresh = False
    for i in range(len(points)):
        check.positions[i, 0], check.positions[i, 1] = points[i, 0], points[i, 1]
        near = check.residuals[i, 0] ** 2 + check.residuals[i, 1] ** 2 <= tracks.jump**2
        tracks.fresh[i] = not (near and 0 <= elapsed <= longest)
        if tracks.fresh[i]:
            contacts.start_afresh(swarm, i)
            any_fresh = True
    _, lost, collided = contacts.count_touches(swarm)
    contacts.mark_contacts(tracks.contacts, swarm, t, min(max(elapsed, 0.0), longest))
    _, lost_now, collided_now = contacts.count_touches(swarm)
    tracks.touches[0] += lost_now + collided_now - lost - collided
    return holds, any_fresh


@kernel
def _check_sizes(readings: Array, nominal: Array, largest: float) -> None:
    for i in range(len(readings)):
        if not (abs(readings[i, 0]) <= largest and abs(readings[i, 1]) <= largest):
            raise ValueError("positions must be finite, unless a dropout says that readings can be missed")
        if not (abs(nominal[i, 0]) <= largest and abs(nominal[i, 1]) <= largest):
            raise ValueError("velocities must be finite, and at most 1e+15 in size")


@kernel
def _write_nominal(tracks: _Tracks, nominal: Array) -> None:
    for i in range(len(nominal)):
        x, y = tracks.flips[0, i] * nominal[i, 0], tracks.flips[1, i] * nominal[i, 1]
        tracks.swarm.nominal[0, i], tracks.swarm.nominal[1, i] = limited(x, y, tracks.limits)


@kernel
def _read_safe(tracks: _Tracks, safe: Array) -> None:
    for i in range(len(safe)):
        for axis in range(2):
            safe[i, axis] = tracks.flips[axis, i] * tracks.swarm.velocities[axis, i]
            tracks.check.velocities[i, axis] = safe[i, axis]


@pipeline
def _filter(step: _Step, nominal: Array, has_commands: bool, holds: bool, t: float, safe: Array) -> Status:
    """Filter (N, 2) nominal velocities or commands, and write the safe velocities into `safe`."""
    tracks = step.tracks
    if has_commands:
        command(step.dynamics, tracks.swarm, (nominal * tracks.flips.T).ravel())
    else:
        _write_nominal(tracks, nominal)
        if tracks.has_state:
            track(step.dynamics, tracks.swarm)
    status = protect(step.protection, tracks.swarm, t, tracks.check.max_dt)
    _read_safe(tracks, safe)
    return status.barrier, status.feasible, max(status.risk_bound, tracks.touches[0]), holds


@pipeline
def _follow_and_filter(
    step: _Step,
    readings: Array,
    points: Array,
    nominal: Array,
    has_commands: bool,
    t: float,
    elapsed: float,
    is_guess: bool,
    safe: Array,
) -> Status:
    """Do both in one call from Python. If anything is amiss it does not filter, and the barrier is NaN."""
    _check_sizes(readings, nominal, step.tracks.largest)
    holds, any_fresh = _follow(step.tracks, readings, points, t, elapsed, is_guess)
    if any_fresh or not holds or not len(safe):
        return math.nan, False, math.inf, holds
    return _filter(step, nominal, has_commands, holds, t, safe)
