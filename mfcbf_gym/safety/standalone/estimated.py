"""Track robots in a user's loop by Kalman filters, where readings do not show the true state."""

import math
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel, pipeline
from mfcbf_gym.compiled.vectors import in_row, put
from mfcbf_gym.geometry.domain import stopped_at_walls
from mfcbf_gym.safety.estimation import estimator
from mfcbf_gym.safety.estimation.estimator import Estimator
from mfcbf_gym.safety.estimation.step import EstimatingFilter, estimate, filter_estimates
from mfcbf_gym.safety.protection import FilterStatus
from mfcbf_gym.safety.risk import model_check, tuning
from mfcbf_gym.safety.risk.model_check import Motion
from mfcbf_gym.safety.standalone.arguments import Call, Clock, Roster
from mfcbf_gym.safety.standalone.hazards import ChangingHazards
from mfcbf_gym.swarm.dynamics import command, track
from mfcbf_gym.swarm.particles import Population

_NO_COMMANDS = np.empty(0)


class EstimatingTracker:
    """`shield` is a `RiskFilter` that has started, and `motion` what its user has declared."""

    def __init__(self, shield: Any, motion: Motion) -> None:
        self.shield = shield
        self._motion = motion
        self._stage: EstimatingFilter = shield.stage(0.0)
        self.swarm = self._stage.estimates  # the state that is filtered
        self._readings: Population = shield.plant.swarm

    @property
    def bound(self) -> float:
        return float(self._stage.budget.bound[0])

    def per_agent(self) -> list[Array]:
        """Return the arrays that a robot takes along when others join or leave."""
        arrays = [self._readings.positions, self._readings.nominal, self._stage.estimates.lost]
        return arrays + estimator.per_agent(self._stage.estimator)

    def of_the_fleet(self) -> list[Array]:
        """Return the arrays that stay whoever joins or leaves."""
        budget = self._stage.budget
        kalman_filters = self._stage.estimator
        return [
            budget.bound,
            budget.unspent,
            kalman_filters.check.cumulative,
            kalman_filters.was_feasible,
            kalman_filters.first_failure,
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
        self._stage = self.shield.change_hazards(self._stage, hazards.from_time_0, hazards.to_tune_for)

    def step(self, call: Call, clock: Clock) -> tuple[Array, FilterStatus]:
        """Return the (N, 2) velocities to hold, and the filter's status."""
        stage = self._stage
        roster = call.roster
        kalman_filters = stage.estimator
        if self.shield.world.model is None and not kalman_filters.late and clock.elapsed >= 0:
            kalman_filters.commands[:] *= clock.elapsed / self._motion.max_dt  # they were held for that long
        if neighbourhood := getattr(stage.inner, "neighbourhood", None):
            neighbourhood.others[:, : len(roster.others)] = roster.others.T
            neighbourhood.other_count[0] = len(roster.others)
        _write(kalman_filters, self._readings, call.readings, call.nominal, roster.controlled, roster.radii)
        commands = call.nominal.ravel() if call.has_commands else _NO_COMMANDS
        status = _step(stage, self._readings, commands, clock.now, self._motion.max_dt)
        velocities = stage.estimates.state if kalman_filters.kinematics.lag else stage.estimates.velocities
        return velocities.T.copy(), status

    def diagnosis(self, elapsed: float) -> str:
        """Say how the model has failed, and which setting would cover it."""
        world = self.shield.world
        if problem := model_check.mistimed(
            self._motion, elapsed, one_length=bool(world.model or world.sensing.delay)
        ):
            return problem
        row, error, expected = self._stage.estimator.first_failure
        enough = model_check.rounded_up(max(error / math.sqrt(2), 2 * world.sensing.position_noise))
        return (
            f"a reading in row {int(row)} was {error:.3g} from where the filter predicted it, "
            f"with about {expected:.3g} expected on each axis. If this is noise, position_noise={enough:g} "
            "would cover it. Otherwise check delay, diffusion and uncontrolled_speed, and mark robots that "
            "ignore their commands in controlled"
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
def _step(
    stage: EstimatingFilter, readings: Population, commands: Array, t: float, dt: float
) -> FilterStatus:
    """Filter the flat commands, or if there are none the nominal velocities."""
    slowing = estimate(stage, readings)
    if commands.size:
        command(stage.motors, stage.estimates, commands)
    else:
        track(stage.motors, stage.estimates)
    return filter_estimates(stage, slowing, t, dt)
