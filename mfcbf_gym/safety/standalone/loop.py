"""One episode of a user's loop. It keeps the time and the roster, and runs the step that an env would.

The filter's arrays have a column for each robot, so it is built anew when the robots change, and what is
known of those that stay is carried over. A tracker turns each call's readings into the state that is
filtered: `exact.py` takes them as true, and `estimated.py` runs Kalman filters. If the readings disprove the
model, the filter is built anew for a wider one, which `widening.py` finds.
"""

import math
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.shapes import Hazards, moves
from mfcbf_gym.safety import binding
from mfcbf_gym.safety.base import FilterResult, Plant, WorldDescription
from mfcbf_gym.safety.binding import Account
from mfcbf_gym.safety.deadlock import memory
from mfcbf_gym.safety.risk import model_check
from mfcbf_gym.safety.risk.model_check import ModelWarning, Motion
from mfcbf_gym.safety.standalone import arguments, widening
from mfcbf_gym.safety.standalone.arguments import Call, Clock, Roster
from mfcbf_gym.safety.standalone.estimated import EstimatingTracker
from mfcbf_gym.safety.standalone.exact import ExactTracker
from mfcbf_gym.safety.standalone.hazards import ChangingHazards
from mfcbf_gym.safety.standalone.neighbours import Neighbours
from mfcbf_gym.swarm.dynamics.robots import commands_for
from mfcbf_gym.swarm.particles import in_flow, population, with_binding
from mfcbf_gym.swarm.sensing import AtRest

_LONGEST_STEP = 5  # times dt. A longer one is a pause, for which no margin is kept
_FEWEST_OTHERS = 64  # neighbours that a local filter has room for


class Loop:
    """`shield` is the user's `RiskFilter`, and `radii` holds one radius for all robots, or one each."""

    def __init__(self, shield: Any, world: WorldDescription, radii: Array, at_rest: AtRest | None) -> None:
        dt = world.dt
        speed = world.limits.speed
        max_dt = dt if shield.max_dt is None else checks.number("max_dt", shield.max_dt, low=dt)
        if shield.max_dt is not None and (world.sensing.delay or world.model):
            name = "delay" if world.sensing.delay else "dynamics"
            raise ValueError(f"max_dt does not apply with this {name}, which needs steps of one length")
        self._uncontrolled_speed = speed
        if shield.uncontrolled_speed is not None:
            self._uncontrolled_speed = checks.number("uncontrolled_speed", shield.uncontrolled_speed)
        self._shield = shield
        self._has_commands = world.model is not None
        self._radii = radii
        self._at_rest = at_rest
        self._motion = Motion(dt, max_dt, world.diffusion, speed, world.horizon / dt)
        self._hazards = ChangingHazards(world.domain, world.hazards, speed)
        self._unnamed = arguments.Unnamed()
        self._roster: Roster | None = None  # of the last call
        self._last_time: float | None = None
        self._model_holds = True
        self._timing_hint = ""
        self._neighbours = Neighbours()
        # Each step is made safe for `max_dt` on the risk of a dt, so the horizon is longer by their ratio.
        world = world._replace(
            dt=max_dt,
            horizon=world.horizon * (max_dt / dt),
            size=0,
            others=_FEWEST_OTHERS,
            history=widening.HISTORY,
        )
        if radii.ndim and np.any(radii != world.kinematics.radius):
            world = world._replace(uncontrolled_speed=self._uncontrolled_speed)
        self._tracker = self._new_tracker(world, 2, None)

    @property
    def started(self) -> Any:
        """The copy of the filter that is built for the present robots."""
        return self._tracker.shield

    def checked(
        self,
        positions: Any,
        velocities: Any,
        commands: Any,
        ids: Any,
        controlled: Any,
        agent_radius: Any,
        neighbours: Any,
        hazards: Hazards,
    ) -> Call:
        """Return the arguments of `RiskFilter.apply`, checked. It changes nothing."""
        last = self._roster
        plain = ids is None and controlled is None and agent_radius is None and neighbours is None
        as_before = plain and commands is None and hazards is self._hazards.given
        if as_before and last and last.plain and type(self._tracker) is ExactTracker:
            size = len(last.ids)
            if arguments.fits_a_kernel(positions, size) and arguments.fits_a_kernel(velocities, size):
                # The full checks would take longer than the step. The tracker checks the numbers' size.
                return Call(positions, velocities, False, last)
        world = self.started.world
        readings, rounding = arguments.readings(positions, world)
        size, columns = readings.shape
        if last and last.ids and columns != last.columns:
            raise ValueError(f"positions must keep its {last.columns} columns, got {columns}")
        names = self._unnamed.ids(size) if ids is None else arguments.ids(ids, size)
        steered = arguments.mask(controlled, size)
        if agent_radius is None:
            radii = arguments.one_each(self._radii, size, self._last_radii(names), world)
        else:
            radii = arguments.one_each(arguments.radii(agent_radius), size, None, world)
        others = arguments.neighbours(() if neighbours is None else neighbours)
        plain = plain and columns == 2
        roster = Roster(names, ids is not None, steered, radii, others, columns, rounding, plain)
        if (velocities is None) == (commands is None):
            raise ValueError("give either velocities or commands")
        if commands is not None:
            return Call(readings, checks.points("commands", commands, size, least=0).T.copy(), True, roster)
        return Call(
            readings, arguments.velocities(velocities, np.isnan(readings[:, 0]) | ~steered), False, roster
        )

    def _last_radii(self, ids: list[Hashable]) -> Array | None:
        """Return the radii of the last call, and NaN for robots that are new."""
        if self._roster is None:
            return None
        if ids == self._roster.ids:
            return self._roster.radii
        known = dict(zip(self._roster.ids, self._roster.radii.tolist(), strict=True))
        return np.array([known.get(each, np.nan) for each in ids])

    def apply(self, call: Call, hazards: Hazards, t: Any) -> FilterResult:
        clock = self._clock(t, hazards)
        if call.roster is self._roster and hazards is self._hazards.given:
            return self._step(call, clock)
        seen = ~np.isnan(call.readings[:, 0])
        if not seen.all():
            known = set(self._roster.ids if self._roster else ())
            seen |= [each in known for each in call.roster.ids]
        present = call if seen.all() else call.only(seen)
        if self._shield.decides_alone and (
            len(call.roster.others) or (self._roster and len(self._roster.others))
        ):
            others = self._neighbours.with_the_missed(
                self.started.world, self.started.compiled, call.roster.others
            )
            present = present._replace(roster=present.roster._replace(others=others))
        newcomers = self._fit(present.roster, hazards, clock)
        result = self._step(present, clock)
        if added := self.started.count_hopeless_starts(present.readings[:, :2].T, newcomers, clock.now):
            result = result._replace(risk_bound=result.risk_bound + added)
        return result if present is call else _with_the_unseen(result, seen)

    def _step(self, call: Call, clock: Clock) -> FilterResult:
        if not 0 <= clock.elapsed <= self._motion.max_dt:
            self._allow_for_long_steps(call.roster, clock.elapsed)
        tracker = self._tracker
        table = np.empty((binding.ROWS, len(call.readings)))
        outcome = tracker.step(call, clock, table) if isinstance(tracker, ExactTracker) else None
        if outcome is None:
            tracker = self._estimating_tracker(call, clock)
            outcome = tracker.filter(call, clock, table)
        self._last_time = clock.now
        velocities, (barrier, feasible, risk_bound, _) = outcome
        commands = _commands_of(tracker) if self._has_commands else None
        shield = tracker.shield
        account = Account(shield.domain, shield.hazards, shield.flow, shield.agent_radius, clock.now, table)
        return FilterResult(
            velocities, barrier, feasible, risk_bound, self._model_holds, commands, tracker.rejected, account
        )

    def _allow_for_long_steps(self, roster: Roster, elapsed: float) -> None:
        """Report a step whose length is not as declared. Where steps may vary, take it for `max_dt`."""
        world = self.started.world
        one_length = bool(world.model or world.sensing.delay)
        self._report(model_check.mistimed(self._motion, elapsed, one_length=one_length))
        if 0 < elapsed <= _LONGEST_STEP * self._motion.dt and not one_length:
            max_dt = model_check.rounded_up(elapsed)
            self._motion = self._motion._replace(max_dt=max_dt)
            self._rebuilt(world._replace(dt=max_dt, horizon=world.horizon * max_dt / world.dt), roster)

    def _estimating_tracker(self, call: Call, clock: Clock) -> EstimatingTracker:
        """Return one that has taken a call's readings in, and whose model covers the errors so far."""
        tracker: Any = self._tracker
        if isinstance(tracker, ExactTracker):
            exact = tracker
            self._timing_hint = model_check.timing_hint(exact.check, self._motion, clock.elapsed)
            world = exact.shield.world._replace(doubts_readings=True)
            tracker = self._tracker = self._new_tracker(world, call.roster.columns, None)
            tracker.take_over(exact)
        too_early_to_tell = tracker.estimator.steps[0] < tracker.estimator.late + 2  # noise from a drift
        if tracker.read(call, clock) or too_early_to_tell:
            return tracker
        finding = widening.cause_of_errors(tracker.shield.world, tracker.estimator)
        problem = widening.described(finding, tracker.estimator) + self._timing_hint
        if finding:
            try:
                tracker = self._rebuilt(widening.widened(tracker.shield.world, finding), call.roster)
            except ValueError:  # the domain or the sensing range has no room for such margins
                tracker = self._rebuilt(widening.slowed(tracker.shield.world), call.roster)
        tracker.trust_the_model_again()
        self._report(problem)
        return tracker

    def _rebuilt(self, world: WorldDescription, roster: Roster) -> ExactTracker | EstimatingTracker:
        """Build the filter for another world with the same robots, and let it go on from the present one."""
        if world != self.started.world:
            tracker = self._new_tracker(world, roster.columns, None)
            _carry_over(self._tracker, roster.ids, tracker, roster.ids)
            self._tracker = tracker
        return self._tracker

    def _report(self, problem: str) -> None:
        if self._model_holds:
            self._model_holds = False
            warnings.warn(f"risk_bound no longer holds: {problem}", ModelWarning, stacklevel=6)

    def _clock(self, t: Any, hazards: Hazards) -> Clock:
        motion = self._motion
        last = self._last_time
        if t is None:
            steps_vary = self._shield.max_dt is not None
            if steps_vary and (any(map(moves, hazards)) or self._shield.flow):
                raise ValueError("t is required with max_dt, to say where the moving hazards or the flow are")
            return Clock(0.0 if last is None else last + motion.dt, motion.dt, steps_vary)
        now = checks.number("t", t, low=-checks.LARGEST)
        elapsed = motion.dt if last is None else now - last
        rounding = 2 * float(np.spacing(abs(t))) if isinstance(t, np.floating) else 2 * math.ulp(now)
        for usual in (motion.dt, motion.max_dt):
            if abs(elapsed - usual) <= rounding + 1e-6 * usual:
                return Clock(now, usual, False)
        return Clock(now, elapsed, False)

    def _fit(self, roster: Roster, hazards: Hazards, clock: Clock) -> Array:
        """Bring the filter up to date with a call's robots and hazards. Return the rows of new robots."""
        newcomers = np.empty(0, int)
        last_ids = self._roster.ids if self._roster else []
        hazards_changed = hazards is not self._hazards.given
        world = self._world_for(roster, last_ids, hazards_changed)
        declared_estimates = self.started.estimates and not world.doubts_readings
        if clock.is_guess and (declared_estimates or world.uncontrolled_speed is not None):
            raise ValueError("t is required with max_dt, to say how long each step took")
        at_rest = self._at_rest if self._roster is None else None
        if at_rest and at_rest.mean.shape != (roster.columns, len(roster.ids)):
            raise ValueError(
                "at_rest must have the rows and columns of the first positions, with none missed"
            )
        if world != self.started.world or roster.ids != last_ids:
            tracker = self._new_tracker(world, roster.columns, at_rest)
            newcomers = np.arange(world.size)
            if self._roster:
                newcomers = _carry_over(self._tracker, last_ids, tracker, roster.ids)
            if isinstance(tracker, EstimatingTracker):
                tracker.admit(newcomers, roster, first_call=self._roster is None)
            self._tracker = tracker
        if hazards_changed:
            assert isinstance(self._tracker, EstimatingTracker)
            self._hazards.change(hazards, clock.now, self._motion.dt)
            self._tracker.move_hazards(self._hazards)
        self._roster = roster
        return newcomers

    def _world_for(self, roster: Roster, last_ids: list[Hashable], hazards_changed: bool) -> WorldDescription:
        """Return the world that allows for these robots. It stays as cautious as it has once been."""
        world: WorldDescription = self.started.world
        radius = float(roster.radii.max(initial=world.kinematics.radius))
        rounding = max(roster.rounding, world.kinematics.rounding)
        unusual = hazards_changed or not roster.controlled.all() or np.any(roster.radii != radius)
        if self._roster and self.started.estimates and roster.ids != last_ids:
            unusual = True  # a robot that joins may have moved since its late reading
        if unusual and world.uncontrolled_speed is None:
            world = world._replace(uncontrolled_speed=self._uncontrolled_speed)
        if len(roster.others) > world.others:
            world = world._replace(others=2 * len(roster.others))
        return world._replace(
            size=len(roster.ids),
            kinematics=world.kinematics._replace(radius=radius, rounding=rounding),
            reads_state=not world.kinematics.lag or roster.columns > 2,
        )

    def _new_tracker(
        self, world: WorldDescription, columns: int, at_rest: AtRest | None
    ) -> ExactTracker | EstimatingTracker:
        state_rows = 2 if world.kinematics.lag or world.kinematics.sideways else columns - 2
        swarm = population(np.zeros((2, world.size)), world.diffusion)
        swarm = with_binding(in_flow(swarm.replace(state=np.zeros((state_rows, world.size))), world.flow))
        world = world._replace(hazards=self._hazards.from_time_0, foreseen=self._hazards.foreseen)
        started = self._shield.for_episode(Plant(world, world.new_motors(), swarm, at_rest=at_rest))
        if not started.estimates:
            return ExactTracker(started, self._motion)
        tracker = EstimatingTracker(started, self._motion)
        if self._hazards.to_tune_for != world.hazards:
            tracker.move_hazards(self._hazards)
        return tracker


def _commands_of(tracker: ExactTracker | EstimatingTracker) -> Array:
    """Return the (N, 2) commands of the step that has been filtered.

    An env cuts an acceleration that would pass the speed limit. Real motors may not, so it is cut here.
    """
    world = tracker.shield.world
    commands: Array = tracker.shield.plant.motors.commands.copy()
    if world.kinematics.lag:
        commands_for(
            world.model, tracker.swarm.positions, tracker.swarm.state, tracker.swarm.velocities, commands
        )
    return commands.T.copy()


def _carry_over(old: Any, old_ids: list[Hashable], new: Any, new_ids: list[Hashable]) -> Array:
    """Copy the bound, and what one tracker knows of the robots that stay. Return the rows of the others."""
    last_rows = {name: row for row, name in enumerate(old_ids)}
    stays = np.array([name in last_rows for name in new_ids], bool)
    rows = np.flatnonzero(stays)
    old_rows = np.array([last_rows[new_ids[row]] for row in rows], int)
    new_step = new.shield.compiled
    old_step = old.shield.compiled
    same_margin = new.shield.world.kinematics == old.shield.world.kinematics
    if type(new) is not type(old) or (isinstance(new, ExactTracker) and not same_margin):  # all start afresh
        new_step.budget.bound[0] = old.bound
        return np.flatnonzero(~stays)
    for target, source in zip(new.of_the_fleet(), old.of_the_fleet(), strict=True):
        target[:] = source
    if rows.size:
        for target, source in zip(_per_agent(new), _per_agent(old), strict=True):
            target[..., rows] = source[..., old_rows]
    if hasattr(new_step, "priorities"):  # those that join come last
        ranks = np.full(len(new_ids), np.inf)
        ranks[rows] = np.argsort(old_step.priorities.order)[old_rows]
        new_step.priorities.order[:] = np.argsort(ranks, kind="stable")
    return np.flatnonzero(~stays)


def _per_agent(tracker: Any) -> list[Array]:
    """Return views of all that a tracker and its filter remember. Their last axis is the robot."""
    step = tracker.shield.compiled
    arrays = [*tracker.per_agent(), step.budget.counted_as_lost.reshape(-1, tracker.shield.world.size)]
    if hasattr(step, "memory"):
        arrays += memory.per_agent(step.memory)
    if hasattr(step, "priorities"):
        arrays += [step.priorities.leading, step.priorities.waited]
    if hasattr(step, "neighbourhood"):
        near = step.neighbourhood
        arrays += [near.known_gaps, near.known_for, near.unruly_until]
    return arrays


def _with_the_unseen(result: FilterResult, seen: Array) -> FilterResult:
    """A robot that has never been seen stands still, and nobody can keep clear of it."""

    def padded(rows: Any) -> Array:
        every_row = np.zeros((seen.size, *rows.shape[1:]), rows.dtype)
        every_row[seen] = rows
        return every_row

    commands = None if result.commands is None else padded(result.commands)
    assert result.account is not None
    table = np.full((binding.ROWS, seen.size), np.nan)
    table[:, seen] = result.account.table
    return result._replace(
        account=result.account._replace(table=table),
        velocities=padded(result.velocities),
        commands=commands,
        rejected=padded(result.rejected),
        feasible=False,
    )
