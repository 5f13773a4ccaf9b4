"""Track robots in a user's loop by Kalman filters, where readings do not show the true state."""

import math
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel, pipeline
from mfcbf_gym.compiled.vectors import in_row, put
from mfcbf_gym.geometry.domain import stopped_at_walls
from mfcbf_gym.safety.binding import write_account
from mfcbf_gym.safety.estimation import estimator
from mfcbf_gym.safety.estimation.estimator import Estimator
from mfcbf_gym.safety.estimation.step import EstimatingFilter, bring_up_to_now, correct, filter_estimates
from mfcbf_gym.safety.protection import FilterStatus
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.model_check import Motion
from mfcbf_gym.safety.standalone.arguments import Call, Clock, Roster
from mfcbf_gym.safety.standalone.exact import ExactTracker
from mfcbf_gym.safety.standalone.hazards import ChangingHazards
from mfcbf_gym.swarm.dynamics import command, commands_of, track
from mfcbf_gym.swarm.dynamics.differential_drive import Drives
from mfcbf_gym.swarm.particles import Population
from mfcbf_gym.swarm.sensing import READINGS_AT_REST

_NO_COMMANDS = np.empty(0)


class EstimatingTracker:
    """`shield` is a `RiskFilter` that has started, and `motion` what its user has declared."""

    def __init__(self, shield: Any, motion: Motion) -> None:
        self.shield = shield
        self._motion = motion
        self._stage: EstimatingFilter = shield.stage(0.0)
        self.swarm = self._stage.estimates  # the state that is filtered
        self._readings: Population = shield.plant.swarm
        self.estimator = self._stage.estimator

    @property
    def bound(self) -> float:
        return float(self._stage.budget.bound[0])

    @property
    def rejected(self) -> Array:
        return self.estimator.evidence.rejected.copy()

    def per_agent(self) -> list[Array]:
        """Return the arrays that a robot takes along when the filter is built anew."""
        arrays = [self._readings.positions, self._readings.nominal, self._stage.estimates.lost]
        if isinstance(motors := self._stage.motors, Drives):
            arrays.append(motors.speeds)
        return arrays + estimator.per_agent(self.estimator)

    def take_over(self, exact: ExactTracker) -> None:
        """Start from the last readings that were taken as true, and from the commands that were sent then."""
        kalman_filters = self.estimator
        swarm = exact.swarm
        seen = np.isfinite(exact.check.positions[0])
        kalman_filters.past.positions[:] = swarm.positions
        kalman_filters.past.state[:] = swarm.state
        kalman_filters.evidence.last[:] = kalman_filters.evidence.believed[:] = swarm.positions
        kalman_filters.evidence.confirmations[seen] = READINGS_AT_REST
        kalman_filters.evidence.history[0][:, seen] = 0.0
        kalman_filters.covariances[0] = kalman_filters.noise.reading
        kalman_filters.missed_for[seen] = 0
        kalman_filters.commands[0] = commands_of(exact.shield.plant.motors, swarm)
        kalman_filters.steps[0] = 1
        self._stage.budget.bound[0] = exact.bound
        self._stage.budget.counted_as_lost[:] = np.concatenate([swarm.lost, swarm.collided])

    def read(self, call: Call, clock: Clock) -> bool:
        """Take a call's readings in, and return whether they agree with the model."""
        kalman_filters = self.estimator
        roster = call.roster
        if self.shield.world.model is None and not kalman_filters.late and clock.elapsed >= 0:
            kalman_filters.commands[:] *= clock.elapsed / self._motion.max_dt  # they were held for that long
        _write(kalman_filters, self._readings, call.readings, call.nominal, roster.controlled, roster.radii)
        correct(self._stage, self._readings, clock.now)
        return not kalman_filters.has_failed[0]

    def filter(self, call: Call, clock: Clock, account: Array) -> tuple[Array, FilterStatus]:
        """Return the (N, 2) velocities to hold, and the filter's status. Write the `account`'s table."""
        stage = self._stage
        if neighbourhood := getattr(stage.inner, "neighbourhood", None):
            neighbourhood.others[:, : len(call.roster.others)] = call.roster.others.T
            neighbourhood.other_count[0] = len(call.roster.others)
        commands = call.nominal.ravel() if call.has_commands else _NO_COMMANDS
        status = _filter(stage, commands, clock.now, self._motion.max_dt, account)
        velocities = stage.estimates.state if self.estimator.kinematics.lag else stage.estimates.velocities
        if isinstance(stage.motors, Drives):
            stage.motors.speeds[:] = stage.motors.commands
            velocities = stage.motors.planned
        return velocities.T.copy(), status

    def trust_the_model_again(self) -> None:
        """Start the tests anew, and give the next readings more weight, since the estimates may lag."""
        kalman_filters = self.estimator
        kalman_filters.has_failed[0] = False
        kalman_filters.check.cumulative[0] = 0.0
        kalman_filters.check.averages[:] = 0.0
        kalman_filters.covariances[0] = kalman_filters.covariances[0].clip(kalman_filters.noise.reading)

    def of_the_fleet(self) -> list[Array]:
        """Return the arrays that stay whoever joins or leaves."""
        budget = self._stage.budget
        kalman_filters = self._stage.estimator
        return [
            budget.bound,
            budget.unspent,
            kalman_filters.check.cumulative,
            kalman_filters.was_feasible,
            kalman_filters.steps,
        ]

    def admit(self, newcomers: Array, roster: Roster, *, first_call: bool) -> None:
        """Robots have stood still before the first call. Those that join later may have moved meanwhile.

        They join at rest, unless rows without ids have changed their number, and so are the same robots.
        """
        kalman_filters = self._stage.estimator
        speed = kalman_filters.errors.uncontrolled_speed
        if first_call:
            _mark_earlier_steps(kalman_filters, newcomers[~roster.controlled[newcomers]], speed, False)
        else:
            _mark_earlier_steps(
                kalman_filters, newcomers, max(speed, self._motion.max_speed), not roster.named
            )

    def move_hazards(self, hazards: ChangingHazards) -> None:
        self._stage = self.shield.change_hazards(
            self._stage, hazards.from_time_0, hazards.to_tune_for, hazards.foreseen
        )


@kernel
def _write(
    kalman_filters: Estimator,
    out: Population,
    readings: Array,
    nominal: Array,
    controlled: Array,
    radii: Array,
) -> None:
    """Copy a call's rows into the arrays that the filter reads. Where a row is NaN, the last one stands."""
    now = kalman_filters.steps[0]
    speed = kalman_filters.errors.uncontrolled_speed
    braking = tuning.steps_to_stop(speed, kalman_filters.dt, kalman_filters.kinematics)
    for i in range(len(readings)):
        kalman_filters.missed[i] = math.isnan(readings[i, 0])
        kalman_filters.radii[i] = radii[i]
        kalman_filters.controlled[i] = controlled[i]
        if not math.isnan(nominal[i, 0]):
            put(out.nominal, i, in_row(nominal, i, 0))
        if not kalman_filters.missed[i]:
            put(out.positions, i, stopped_at_walls(kalman_filters.frame, in_row(readings, i, 0)))
            for row in range(readings.shape[1] - 2):
                out.state[row, i] = readings[i, 2 + row]
        if not controlled[i]:
            estimator.mark_free(kalman_filters, i, now, now + braking, speed)


@kernel
def _mark_earlier_steps(kalman_filters: Estimator, rows: Array, speed: float, moving: bool) -> None:
    """Note that these robots have not followed the filter until now, and if `moving` have yet to stop."""
    now = kalman_filters.steps[0]
    braking = tuning.steps_to_stop(speed, kalman_filters.dt, kalman_filters.kinematics) if moving else 0
    for i in rows:
        estimator.mark_free(kalman_filters, i, now - kalman_filters.late, now - 1 + braking, speed)


@pipeline
def _filter(stage: EstimatingFilter, commands: Array, t: float, dt: float, account: Array) -> FilterStatus:
    """Filter the flat commands, or if there are none the nominal velocities."""
    slowing = bring_up_to_now(stage, t)
    if commands.size:
        command(stage.motors, stage.estimates, commands)
    else:
        track(stage.motors, stage.estimates)
    status = filter_estimates(stage, slowing, t, dt)
    write_account(stage.estimates, account)
    return status
