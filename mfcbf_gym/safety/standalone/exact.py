"""Track robots in a user's loop whose readings are their true state, as an env with perfect sensing does.

Each call tests that the steered points moved at the velocities of the last, and marks who has touched what.
If they did not, the readings are not exact after all, and `estimated.py` takes over.
A simulator of points may leave them beyond the domain. They are then wrapped round the torus, or folded back
at the walls with their velocities mirrored.
"""

import math
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, pipeline
from mfcbf_gym.compiled.vectors import Vector, at, in_row, put, put_in_row
from mfcbf_gym.geometry.domain import (
    into_domain,
    is_in_domain,
    mirroring,
    shortest,
    stopped_at_walls,
    transposed,
)
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.safety.binding import write_account
from mfcbf_gym.safety.protection import Protection, protect
from mfcbf_gym.safety.risk import model_check, tuning
from mfcbf_gym.safety.risk.bound import add_starts
from mfcbf_gym.safety.risk.model_check import ModelCheck, Motion
from mfcbf_gym.safety.standalone.arguments import Call, Clock, Status
from mfcbf_gym.swarm.dynamics import Motors, command, commands_of, track
from mfcbf_gym.swarm.dynamics.limits import Limits, limited
from mfcbf_gym.swarm.dynamics.robots import points_to_steer
from mfcbf_gym.swarm.interaction import contacts
from mfcbf_gym.swarm.particles import Population, feel_flow, flow_at, paths_of

_LONGEST_PATH = 100  # steps; after a longer pause all agents start afresh


class _Tracks(Record):
    """Where the agents were at the last call, and what they have touched."""

    swarm: Population
    contacts: contacts.Individuals
    check: ModelCheck
    flow: Flow
    limits: Limits
    largest: float  # of any number in a call
    has_state: bool  # if so, a body does not move at its steered point's velocity
    fresh: Array  # (N,): the agents that start afresh, since they are new or the loop has paused
    flips: Array  # (2, N): −1 where a point is beyond a wall, in the room's mirror image
    touches: Array  # (1,): the agents that were seen to be lost, and those seen to collide


class _Step(Record):
    tracks: _Tracks
    motors: Motors
    protection: Protection


class ExactTracker:
    """`shield` is a `RiskFilter` that has started, and `motion` what its user has declared."""

    def __init__(self, shield: Any, motion: Motion) -> None:
        world = shield.world
        frame = world.domain.frame
        rounding = max(world.kinematics.rounding, tuning.rounding_in(world.domain, np.float64))
        self.shield = shield
        self.swarm: Population = shield.plant.swarm  # the state that is filtered
        self._motion = motion
        self._has_inertia = world.kinematics.lag > 0
        self.rejected = checks.read_only(np.zeros(world.size, bool))
        self._tracks = _Tracks(
            swarm=shield.plant.swarm,
            contacts=contacts.individuals(frame, world.hazards, motion.max_dt, world.kinematics.radius),
            check=model_check.new_model_check(frame, motion, rounding, world.size),
            flow=world.flow,
            limits=world.limits,
            largest=checks.LARGEST,
            has_state=world.model is not None,
            fresh=np.ones(world.size, bool),
            flips=np.ones((2, world.size)),
            touches=np.zeros(1),
        )
        self._step = _Step(self._tracks, shield.plant.motors, shield.protection())

    @property
    def bound(self) -> float:
        return float(max(self.shield.compiled.budget.bound[0], self._tracks.touches[0]))

    def per_agent(self) -> list[Array]:
        """Return the arrays that a robot takes along when others join or leave."""
        swarm = self._tracks.swarm
        check = self._tracks.check
        of_the_check = check.positions, check.velocities, check.averages
        return [
            swarm.positions,
            swarm.state,
            commands_of(self._step.motors, swarm),
            swarm.lost,
            swarm.collided,
            swarm.touching,
            self._tracks.flips,
            *of_the_check,
        ]

    def of_the_fleet(self) -> list[Array]:
        """Return the arrays that stay whoever joins or leaves."""
        return [self.shield.compiled.budget.bound, self._tracks.touches, self._tracks.check.cumulative]

    def step(self, call: Call, clock: Clock, account: Array) -> tuple[Array, Status] | None:
        """Return the (N, 2) velocities to hold and the status, or None if the readings cannot be exact.

        It also writes the table of the step's `account`.
        """
        readings, nominal, has_commands, _ = call
        tracks = self._tracks
        points = readings
        if tracks.has_state:
            world = self.shield.world
            positions, state = transposed(readings[:, :2]), transposed(readings[:, 2:])
            points = transposed(points_to_steer(world.model, world.kinematics, positions, state))
        safe = np.empty(nominal.shape)
        status = _follow_and_filter(
            self._step, readings, points, nominal, has_commands, *clock, safe, account
        )
        if not status[3]:
            return None
        if not len(safe):
            status = math.inf, True, self.bound, True
        elif math.isnan(status[0]):
            feel_flow(tracks.flow, tracks.swarm, clock.now, self._motion.max_dt)
            add_starts(self.shield.compiled, tracks.swarm, tracks.fresh, clock.now)
            status = _filter(self._step, nominal, has_commands, clock.now, safe, account)
        return readings[:, 2:].copy() if self._has_inertia else safe, status

    @property
    def check(self) -> ModelCheck:
        return self._tracks.check


@inlined
def _write_path(tracks: _Tracks, i: int, reading: Vector, elapsed: float) -> None:
    """Bring an agent's reading into the domain, and write its path since the last call."""
    check = tracks.check
    frame = check.frame
    starts, steps = paths_of(tracks.swarm)
    start = at(tracks.swarm.positions, i)
    place = reading
    flips = Vector(1.0, 1.0)
    stops_at_walls = (tracks.contacts.boundaries.body > 0 or tracks.has_state) and not frame.periodic
    if stops_at_walls:
        place = stopped_at_walls(frame, reading)
    elif not is_in_domain(frame, reading):
        place = into_domain(frame, reading)
        flips = mirroring(frame, reading)
    if stops_at_walls or tracks.has_state:
        put(steps, i, shortest(frame, place - start))
    else:  # the step may have crossed a wall, which only its velocity shows
        put(steps, i, at(tracks.flips, i) * (elapsed * at(check.velocities, i) + at(check.residuals, i)))
    put(starts, i, start)
    put(tracks.swarm.positions, i, place)
    put(tracks.flips, i, flips)


@kernel
def _follow(
    tracks: _Tracks, readings: Array, points: Array, t: float, elapsed: float, is_guess: bool
) -> tuple[bool, bool]:
    """Take in a call's readings and their (N, 2) steered points, if those moved as the model says.

    Return whether they did, and whether any agent starts afresh.
    """
    swarm = tracks.swarm
    check = tracks.check
    most = _LONGEST_PATH * check.max_dt
    if is_guess:
        elapsed = min(max(model_check.fitted_step(check, points, elapsed), 0.0), check.max_dt)
    paused = not 0 <= elapsed <= most
    if not (model_check.passes(check, points, elapsed, is_guess) or paused):
        return False, False
    any_fresh = False
    for i in range(len(points)):
        tracks.fresh[i] = paused or check.positions[0, i] == math.inf
        _write_path(tracks, i, in_row(readings, i, 0), elapsed)
        put(check.positions, i, in_row(points, i, 0))
        for row in range(len(swarm.state)):
            swarm.state[row, i] = readings[i, 2 + row]
        if tracks.fresh[i]:
            contacts.start_afresh(swarm, i)
            any_fresh = True
    _, lost, collided = contacts.count_touches(swarm)
    contacts.mark_contacts(tracks.contacts, swarm, t, min(max(elapsed, 0.0), most))
    _, lost_now, collided_now = contacts.count_touches(swarm)
    tracks.touches[0] += lost_now + collided_now - lost - collided
    return True, any_fresh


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
        put(tracks.swarm.nominal, i, limited(at(tracks.flips, i) * in_row(nominal, i, 0), tracks.limits))


@kernel
def _read_safe(tracks: _Tracks, safe: Array) -> None:
    for i in range(len(safe)):
        velocity = at(tracks.swarm.velocities, i)
        put(tracks.check.velocities, i, at(tracks.flips, i) * (velocity + flow_at(tracks.swarm, i)))
        put_in_row(safe, i, 0, at(tracks.flips, i) * velocity)


@pipeline
def _filter(step: _Step, nominal: Array, has_commands: bool, t: float, safe: Array, account: Array) -> Status:
    """Filter (N, 2) nominal velocities or commands, and write the safe velocities into `safe`."""
    tracks = step.tracks
    feel_flow(tracks.flow, tracks.swarm, t, tracks.check.max_dt)
    if has_commands:
        command(step.motors, tracks.swarm, (nominal * tracks.flips.T).ravel())
    else:
        _write_nominal(tracks, nominal)
        if tracks.has_state:
            track(step.motors, tracks.swarm)
    status = protect(step.protection, tracks.swarm, t, tracks.check.max_dt)
    _read_safe(tracks, safe)
    write_account(tracks.swarm, account)
    return status.barrier, status.feasible, max(status.risk_bound, tracks.touches[0]), True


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
    account: Array,
) -> Status:
    """Do both in one call from Python. If anything is amiss it does not filter, and the barrier is NaN."""
    _check_sizes(readings, nominal, step.tracks.largest)
    holds, any_fresh = _follow(step.tracks, readings, points, t, elapsed, is_guess)
    if any_fresh or not holds or not len(safe):
        return math.nan, False, math.inf, holds
    return _filter(step, nominal, has_commands, t, safe, account)
