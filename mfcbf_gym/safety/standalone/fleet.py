"""The stand-alone loop for readings, for dynamics, and for robots that join, leave or cannot be steered."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel, pipeline
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.safety.base import Plant
from mfcbf_gym.safety.deadlock import memory
from mfcbf_gym.safety.estimation import estimator
from mfcbf_gym.safety.estimation.step import EstimatingFilter, estimate, filter_estimates
from mfcbf_gym.safety.local.step import LocalStep
from mfcbf_gym.safety.protection import FilterStatus
from mfcbf_gym.safety.risk import model_check, tuning
from mfcbf_gym.safety.risk.method import Risk
from mfcbf_gym.safety.standalone.hazards import ChangingHazards
from mfcbf_gym.safety.standalone.setup import Clock, RiskResult, Setup
from mfcbf_gym.swarm.dynamics import SingleIntegrator, track
from mfcbf_gym.swarm.dynamics.own import robots_of
from mfcbf_gym.swarm.particles import Population, population
from mfcbf_gym.swarm.sensing import within_domain

_FEWEST_OTHERS = 64


class Call(NamedTuple):
    """The checked arguments of `apply`, with a row a robot."""

    readings: Array  # (N, 2 + K); a row of NaN is missed
    velocities: Array
    ids: list[Hashable]
    named: bool  # whether the user gave the ids
    controlled: Array
    radii: Array
    others: Array  # (M, 3): x, y and the steps missed, of robots that run filters of their own
    rounding: float


class Fleet:
    def __init__(self, setup: Setup, hazards: tuple[Hazard, ...], bound: float = 0.0) -> None:
        self._setup, self._hazards = setup, ChangingHazards(setup.domain, hazards, setup.motion.max_speed)
        self._ids: list[Hashable] = []
        self._method, self._stage, self._readings = self._build(0, 2, setup.kinematics.radius, 0.0, 0)
        self._stage.budget.bound[0] = bound

    @property
    def safety_margin(self) -> float:
        return float(self._method.compiled.safety_margin)

    def radii_of(self, ids: list[Hashable]) -> Array:
        """Return those of the last call, and NaN for robots that are new."""
        if ids == self._ids:
            return self._stage.estimator.radii
        known = dict(zip(self._ids, self._stage.estimator.radii.tolist(), strict=True))
        return np.array([known.get(each, np.nan) for each in ids])

    def apply(self, call: Call, hazards: tuple[Hazard, ...], clock: Clock) -> tuple[RiskResult, str | None]:
        """Return the result, and any way in which the model has failed."""
        missed, (now, elapsed, _) = np.isnan(call.readings[:, 0]), clock
        if missed.any() and call.ids != self._ids:
            known = set(self._ids)
            if not (present := ~missed | [each in known for each in call.ids]).all():
                return self._without_the_unseen(call, present, hazards, clock)
        self._fit(call)
        if hazards is not self._hazards.given:
            self._hazards.change(hazards, now, self._setup.motion.dt)
            shapes = self._hazards.from_time_0, self._hazards.to_tune_for
            self._stage = self._method.with_hazards(self._stage, *shapes)
        stage, motion, kalman_filters = self._stage, self._setup.motion, self._stage.estimator
        if self._setup.model is None and not kalman_filters.late and elapsed >= 0:
            kalman_filters.commands[:] *= elapsed / motion.max_dt
        if isinstance(stage.inner, LocalStep):
            stage.inner.neighbourhood.others[:, : len(call.others)] = call.others.T
            stage.inner.neighbourhood.other_count[0] = len(call.others)
        _write(kalman_filters, self._readings, call.readings, call.velocities, call.controlled, call.radii)
        status = _step(stage, self._readings, now, motion.max_dt)
        velocities = stage.estimates.state if kalman_filters.kinematics.lag else stage.estimates.velocities
        commands = None if isinstance(stage.dynamics, SingleIntegrator) else stage.dynamics.commands.T.copy()
        result = RiskResult(velocities.T.copy(), status.feasible, status.risk_bound, True, commands)
        return result, self._mistimed(elapsed) or (None if status.model_holds else self._diagnosis())

    def _without_the_unseen(self, call: Call, present: Array, *rest: Any) -> tuple[RiskResult, str | None]:
        """A robot that has never been seen stands still, and nobody can keep clear of it."""
        ids = [each for each, here in zip(call.ids, present, strict=True) if here]
        rows = {
            name: getattr(call, name)[present] for name in ("readings", "velocities", "controlled", "radii")
        }
        result, problem = self.apply(call._replace(ids=ids, **rows), *rest)
        velocities, commands = np.zeros((2, present.size, 2))
        velocities[present], commands[present] = (
            result.velocities,
            0 if result.commands is None else result.commands,
        )
        return RiskResult(
            velocities, False, result.risk_bound, True, None if result.commands is None else commands
        ), problem

    def _fit(self, call: Call) -> None:
        """Build the filter anew if the robots have changed, and keep what is known of those that stay."""
        old, kinematics = self._stage, self._stage.estimator.kinematics
        if self._ids and call.readings.shape[1] != self._columns:
            raise ValueError(f"positions must keep its {self._columns} columns, got {call.readings.shape[1]}")
        radius = max(call.radii.max(initial=0.0), kinematics.radius)
        room = (
            old.inner.neighbourhood.others.shape[1] if isinstance(old.inner, LocalStep) else len(call.others)
        )
        same = (
            radius == kinematics.radius and call.rounding <= kinematics.rounding and len(call.others) <= room
        )
        if same and call.ids == self._ids:
            return
        rounding, room = max(call.rounding, kinematics.rounding), max(room, 2 * len(call.others))
        method, new, readings = self._build(len(call.ids), call.readings.shape[1], radius, rounding, room)
        before = {each: row for row, each in enumerate(self._ids)}
        rows = np.array([row for row, each in enumerate(call.ids) if each in before], int)
        earlier = np.array([before[call.ids[row]] for row in rows], int)
        for target, source in zip(_per_agent(new, readings), _per_agent(old, self._readings), strict=True):
            if rows.size:
                target[..., rows] = source[..., earlier]
        for target, source in zip(_of_the_fleet(new), _of_the_fleet(old), strict=True):
            target[:] = source
        inner, earlier_inner = method.compiled, self._method.compiled
        if hasattr(inner, "priorities") and type(inner) is type(earlier_inner):
            ranks = np.full(len(call.ids), np.inf)
            ranks[rows] = np.argsort(earlier_inner.priorities.order)[earlier]
            inner.priorities.order[:] = np.argsort(ranks, kind="stable")
        self._admit(new.estimator, call, np.setdiff1d(np.arange(len(call.ids)), rows))
        self._method, self._stage, self._readings, self._ids = method, new, readings, call.ids
        self._columns: int = call.readings.shape[1]

    def _admit(self, kalman_filters: estimator.Estimator, call: Call, newcomers: Array) -> None:
        """Robots have stood still before the first call. Those that join later may have moved meanwhile.

        They join at rest, unless rows without ids have changed their number, and so are the same robots.
        """
        speed = self._setup.uncontrolled_speed
        if kalman_filters.steps[0] == kalman_filters.late:
            _mark_earlier_steps(kalman_filters, newcomers[~call.controlled[newcomers]], speed, False)
        else:
            speed = max(speed, self._setup.motion.max_speed)
            _mark_earlier_steps(kalman_filters, newcomers, speed, not call.named)

    def _build(
        self, size: int, columns: int, radius: float, rounding: float, others: int
    ) -> tuple[Risk, EstimatingFilter, Population]:
        setup, kinematics = self._setup, self._setup.kinematics._replace(radius=radius, rounding=rounding)
        rows = 2 if kinematics.lag or kinematics.sideways else columns - 2
        readings = population(np.zeros((2, size)), setup.motion.diffusion).replace(
            state=np.zeros((rows, size))
        )
        single = SingleIntegrator(setup.domain.frame, setup.limits)
        dynamics = single if setup.model is None else robots_of(setup.model, setup.limits, size)
        plant = Plant(size, setup.motion.diffusion, kinematics, dynamics, readings)._replace(
            sensing=setup.sensing,
            uncontrolled_speed=setup.uncontrolled_speed,
            others=max(others, _FEWEST_OTHERS),
        )
        hazards, like = self._hazards.from_time_0, self._hazards.to_tune_for
        method = setup.method.for_episode(setup.domain, hazards, setup.motion.max_dt, setup.horizon, plant)
        stage = method.stage(0.0)
        return method, stage if like == hazards else method.with_hazards(stage, hazards, like), readings

    def _mistimed(self, elapsed: float) -> str | None:
        problem = model_check.mistimed(self._setup.motion, elapsed)
        if problem and elapsed > 0 and (self._setup.model or self._setup.sensing.delay):
            return f"{problem.partition(';')[0]}; with a delay or a dynamics, each step must take dt"
        return problem

    def _diagnosis(self) -> str:
        (row, error, expected), noise = (
            self._stage.estimator.first_failure,
            self._setup.sensing.position_noise,
        )
        enough = model_check.rounded_up(max(error / math.sqrt(2), 2 * noise))
        return (
            f"a reading in row {int(row)} was {error:.3g} from where the filter predicted it, "
            f"with about {expected:.3g} expected on each axis. If this is noise, position_noise={enough:g} "
            "would cover it. Otherwise check delay, diffusion and uncontrolled_speed, and mark robots that "
            "ignore their commands in controlled"
        )


def _per_agent(stage: EstimatingFilter, readings: Population) -> list[Array]:
    """Return views whose last axis is the robot."""
    inner: Any = stage.inner
    arrays = [*estimator.per_agent(stage.estimator), *memory.per_agent(inner.memory), readings.positions]
    arrays += [stage.estimates.lost, stage.budget.counted_as_lost.reshape(2, -1), readings.nominal]
    if isinstance(inner, LocalStep):
        near = inner.neighbourhood
        return [*arrays, near.known_gaps, near.known_for, near.unruly_until]
    return [*arrays, inner.priorities.leading, inner.priorities.waited]


def _of_the_fleet(stage: EstimatingFilter) -> list[Array]:
    own = stage.estimator
    of_estimator = own.steps, own.check.cumulative, own.was_feasible, own.first_failure
    return [stage.budget.bound, stage.budget.unspent, *of_estimator]


@kernel
def _write(
    own: estimator.Estimator,
    out: Population,
    readings: Array,
    velocities: Array,
    controlled: Array,
    radii: Array,
) -> None:
    now, speed = own.steps[0], own.errors.uncontrolled_speed
    braking = tuning.steps_to_stop(speed, own.dt, own.kinematics)
    for i in range(len(readings)):
        own.missed[i], own.radii[i] = math.isnan(readings[i, 0]), radii[i]
        if not math.isnan(velocities[i, 0]):
            out.nominal[0, i], out.nominal[1, i] = velocities[i, 0], velocities[i, 1]
        if not own.missed[i]:
            out.positions[0, i], out.positions[1, i] = within_domain(
                own.frame, readings[i, 0], readings[i, 1]
            )
            for row in range(readings.shape[1] - 2):
                out.state[row, i] = readings[i, 2 + row]
        own.controlled[i] = controlled[i]
        if not controlled[i]:
            estimator.mark_free(own, i, now, now + braking, speed)


@kernel
def _mark_earlier_steps(own: estimator.Estimator, rows: Array, speed: float, moving: bool) -> None:
    """Note that these robots have not followed the filter until now, and if `moving` have yet to stop."""
    now = own.steps[0]
    braking = moving * tuning.steps_to_stop(speed, own.dt, own.kinematics)
    for i in rows:
        estimator.mark_free(own, i, now - own.late, now - 1 + braking, speed)


@pipeline
def _step(stage: EstimatingFilter, readings: Population, t: float, dt: float) -> FilterStatus:
    slowing = estimate(stage, readings)
    track(stage.dynamics, stage.estimates)
    return filter_estimates(stage, slowing, t, dt)
