"""A filter's step on readings.

The filter knows the commands that it sent. So it estimates each agent's state at the time of its reading, and
runs the dynamics on the commands since then. The inner filter gets the result, and its `Errors`.
"""

import math

import numpy as np

from mfcbf_gym.checks import Settings
from mfcbf_gym.compiled import kernel, pipeline
from mfcbf_gym.geometry import region
from mfcbf_gym.safety.base import Plant
from mfcbf_gym.safety.estimation import estimator, kalman
from mfcbf_gym.safety.estimation.estimator import NEVER_SEEN, Estimator, Evidence
from mfcbf_gym.safety.estimation.readings import take_readings
from mfcbf_gym.safety.protection import FilterStatus, Protection, protect, protect_changed
from mfcbf_gym.safety.risk.bound import Budgeted, RiskBudget
from mfcbf_gym.safety.risk.braking import add_braking_distances
from mfcbf_gym.safety.risk.constraints import UNCONTROLLED, ConstraintBuilder, Errors
from mfcbf_gym.safety.risk.model_check import Motion, new_model_check
from mfcbf_gym.swarm.dynamics import Motors, commands_of, move, replan
from mfcbf_gym.swarm.particles import Population, copy_vectors, feel_flow, population


class EstimatingFilter(Protection):
    estimator: Estimator
    motors: Motors
    model: Motors  # to run past commands on, which were within the reach of the real ones
    forecast: Population  # which that moves, without noise, from the time of the readings to now
    estimates: Population  # the same positions and states, as the inner filter gets them
    inner: Protection
    builder: ConstraintBuilder  # the inner filter's
    budget: RiskBudget
    widest: float  # the variance for which the builder looks far enough for hazards
    steers: bool  # if not, it only keeps the bound


def new_estimator(plant: Plant, noise: kalman.Noise, errors: Errors) -> Estimator:
    world = plant.world
    readings = plant.swarm
    frame = world.domain.frame
    dt = world.dt
    size = world.size
    kinematics = world.kinematics
    late = world.sensing.steps_late(dt)
    motion = Motion(dt, dt, world.diffusion, kinematics.limits.speed, world.horizon / dt)
    result = Estimator(
        frame=frame,
        flow=world.flow,
        kinematics=kinematics,
        dt=dt,
        noise=noise,
        has_exact_positions=not world.sensing.position_noise,
        pace=world.pace,
        late=late,
        patience=estimator.patience_for(world.sensing.dropout) if world.steered else 2**60,
        past=_without_noise(readings),
        covariances=np.zeros((5, size)),
        commands=np.zeros((late + 1, 2, size)),
        steps=np.full(1, late),
        missed=np.zeros(size, bool) if plant.missed is None else plant.missed,
        missed_for=np.full(size, NEVER_SEEN),
        controlled=np.ones(size, bool),
        free_steps=np.repeat([[0], [-1]], size, axis=1),
        free_speeds=np.zeros(size),
        radii=np.full(size, kinematics.radius),
        errors=errors,
        evidence=_no_evidence(size, world.history),
        check=new_model_check(frame, motion, 0.0, size).replace(variance=1.0),
        was_feasible=np.ones(1, bool),
        has_failed=np.zeros(1, bool),
    )
    if plant.at_rest is not None:
        mean, count = plant.at_rest
        result.steps[0] = 0
        result.missed_for[:] = 0
        result.past.positions[:] = result.evidence.believed[:] = mean[:2]
        result.evidence.confirmations[:] = count
        result.covariances[0] = noise.reading / count
        if not kinematics.lag:  # robots with inertia are known to be at rest
            result.past.state[:] = mean[2:]
            result.covariances[3] = noise.state_reading / count
    return result


def _no_evidence(size: int, steps: int) -> Evidence:
    arrays: Settings = {name: np.zeros(size) for name in Evidence.__annotations__}
    arrays |= {name: np.zeros((2, size)) for name in ("last", "believed", "corrections")}
    return Evidence(
        **arrays | {"rejected": np.zeros(size, bool), "history": np.full((steps, 2, size), np.nan)}
    )


def _without_noise(readings: Population) -> Population:
    swarm = population(readings.positions.copy(), 0.0, shared={readings.lost.size: readings.scratch})
    return swarm.replace(state=np.zeros_like(readings.state), flows=np.zeros_like(readings.flows))


def estimating(
    kalman_filters: Estimator, plant: Plant, inner: Protection, step: Budgeted, widest: float
) -> EstimatingFilter:
    """Return the stage that runs `inner` on estimates. `step` is the risk filter's record within `inner`."""
    world = plant.world
    forecast = _without_noise(plant.swarm)
    diffusion = max(world.diffusion, kalman_filters.noise.slip / (2 * world.dt))
    estimates = forecast.replace(
        nominal=plant.swarm.nominal,
        velocities=plant.swarm.velocities,
        binding=plant.swarm.binding,
        diffusion=diffusion,
    )
    return EstimatingFilter(
        kalman_filters,
        plant.motors,
        world.new_motors(ideal=True),
        forecast,
        estimates,
        inner,
        step.builder,
        step.budget,
        widest,
        world.steered,
    )


@pipeline
def _repeat(shield: EstimatingFilter, swarm: Population, step: int, now: float) -> None:
    """Move estimates by the commands of a past step."""
    dt = shield.estimator.dt
    feel_flow(shield.estimator.flow, swarm, now - dt * (shield.estimator.steps[0] - step), dt)
    commands = shield.estimator.commands
    estimator.forget_momentum(shield.estimator, swarm, step)
    copy_vectors(commands[step % len(commands)], commands_of(shield.model, swarm))
    move(shield.model, swarm, dt, 0)


@pipeline
def correct(shield: EstimatingFilter, readings: Population, t: float) -> None:
    """Move the estimates to the time of these readings, and take the readings in."""
    kalman_filters = shield.estimator
    step = int(kalman_filters.steps[0]) - kalman_filters.late
    if step > 0:
        _repeat(shield, kalman_filters.past, step - 1, t)
        estimator.predict(kalman_filters)
    take_readings(kalman_filters, readings, shield.budget.counted_as_lost)


@pipeline
def bring_up_to_now(shield: EstimatingFilter, t: float) -> bool:
    """Write `estimates` and their errors. Return whether any agent is to slow down."""
    kalman_filters = shield.estimator
    steps = int(kalman_filters.steps[0])
    late = kalman_filters.late
    copy_vectors(kalman_filters.past.positions, shield.forecast.positions)
    copy_vectors(kalman_filters.past.state, shield.forecast.state)
    for step in range(max(steps - late, 0), steps):
        _repeat(shield, shield.forecast, step, t)
    feel_flow(kalman_filters.flow, shield.forecast, t, kalman_filters.dt)
    estimator.forget_momentum(kalman_filters, shield.forecast, steps)
    slowing = estimator.write_errors(kalman_filters, min(steps, late))
    add_braking_distances(shield.motors, kalman_filters.kinematics.disturbance, kalman_filters.errors.spare)
    return slowing


@kernel
def _add_unlisted(
    builder: ConstraintBuilder, budget: RiskBudget, swarm: Population, widest: float, t: float
) -> bool:
    """Add the risks that no constraint shows, and return whether they leave the step feasible.

    One is an estimate inside a hazard. The other is an error so large that hazards beyond the reach matter.
    """
    boundaries = builder.boundaries
    kinematics = builder.kinematics
    errors = builder.errors
    if not len(builder.hazards.boxes):
        return True
    inside = region.inside(builder.hazards, swarm.positions, t)
    added = 0.0
    clear = boundaries.reach - kinematics.radius - 2 * kinematics.offset
    clear = max(clear - (builder.dt + kinematics.lag) * (kinematics.fastest + kinematics.flow.speed), 0.0)
    for i in range(inside.size):
        swarm.touching[i] = inside[i] and errors.roles[i] != UNCONTROLLED
        if swarm.lost[i] or budget.counted_as_lost[i] or errors.roles[i] == UNCONTROLLED:
            continue
        if inside[i]:
            swarm.lost[i] = budget.counted_as_lost[i] = True
            added += 1
        elif errors.variances[i] > widest or errors.padding[i] > errors.usual_bias:
            gap = max(clear - max(errors.padding[i], 0.0), 0.0)
            added += math.exp(-gap * gap / (2 * errors.variances[i] + 4 * swarm.diffusion * builder.dt))
    budget.bound[0] += added
    return added <= budget.per_step and not swarm.touching.any()


@pipeline
def filter_estimates(shield: EstimatingFilter, slowing: bool, t: float, dt: float) -> FilterStatus:
    """Filter the present commands, and remember the result."""
    swarm = shield.estimates
    kalman_filters = shield.estimator
    replan(shield.motors, swarm)
    listed = _add_unlisted(shield.builder, shield.budget, swarm, shield.widest, t)
    if slowing:
        estimator.slow_down(kalman_filters, swarm)
        status = protect_changed(shield.inner, shield.motors, swarm, t, dt)
    else:
        status = protect(shield.inner, swarm, t, dt)
    commands = kalman_filters.commands
    step = kalman_filters.steps[0]
    copy_vectors(commands_of(shield.motors, swarm), commands[step % len(commands)])
    kalman_filters.steps[0] += 1
    holds = not kalman_filters.has_failed[0]
    feasible = status.feasible and (listed or not shield.steers)
    was_feasible = kalman_filters.was_feasible[0]
    kalman_filters.was_feasible[0] = feasible
    if kalman_filters.kinematics.lag:  # with inertia, the last command has decided this step's motion
        feasible = feasible and was_feasible
    return FilterStatus(status.barrier, feasible, status.risk_bound, holds)


@protect.register
@pipeline
def _filter(shield: EstimatingFilter, readings: Population, t: float, dt: float) -> FilterStatus:
    correct(shield, readings, t)
    return filter_estimates(shield, bring_up_to_now(shield, t), t, dt)
