"""The Kalman filters of a swarm, and the errors that they leave to the constraints.

In a user's loop there are steps in which an agent does not follow the filter: while it is not `controlled`,
and before it joins. It may be anywhere that it can have reached in those of them that no reading has shown
yet. Once it is controlled again, it is told to stand until a reading shows where it has stopped.
"""

import math

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, at, norm, put
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.estimation.kalman import Covariance, Noise
from mfcbf_gym.safety.risk.constraints import (
    DISPUTED,
    RETURNING,
    STEERED,
    STOPPED,
    UNCONTROLLED,
    Errors,
    way_back,
)
from mfcbf_gym.safety.risk.model_check import ModelCheck
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.particles import Population, flow_at, paths_of

NEVER_SEEN = -1
_SLOW_TRACKER = 4  # stale readings in a row that a tracker may give, if it is slower than the loop
FIRST, LAST = range(2)  # the rows of `Estimator.free_steps`
_FEWEST_MISSES, _RARE = 10, 1e-4  # an agent slows after so many missed readings, or a run that is so rare


class Evidence(Record):
    """What is kept of each agent's readings, to judge the next. The last axis of each array is the agent."""

    last: Array  # (2, N): its last reading
    believed: Array  # (2, N): and the last that was believed
    unshown: Array  # the way that it was told to go since its reading last changed
    stale_for: Array  # the readings in a row that were rejected for not showing that way
    confirmations: Array  # the readings that its estimate rests on
    agreeing: Array  # the rejected readings in a row that show one other place
    scattered: Array  # and those in a row that do not
    doubts: Array  # the distance to this step's reading, if that was rejected but is within its reach
    rejected: Array  # whether this step's was
    scores: Array  # of this step's tests, as squared standard deviations; infinite if it was found elsewhere
    biases: Array  # their moving average, in standard deviations, as the check has that of the innovations
    corrections: Array  # (2, N): the sum of those of its estimate
    history: (
        Array  # (steps, 2, N): the readings less the commanded way, or NaN. A step's row is its remainder
    )


class Estimator(Record):
    """The last axis of each array is the agent."""

    frame: Frame
    flow: Flow
    kinematics: Kinematics
    dt: float
    noise: Noise
    has_exact_positions: bool  # whether readings were declared to have no noise
    late: int  # steps
    patience: int  # missed readings after which an agent slows down. After twice as many, it has stopped
    pace: float  # the share of their nominal velocities that agents get
    past: Population  # the estimates at the time of the readings
    covariances: Array  # (5, N)
    commands: Array  # (late + 1, 2, N): those of step n are in row n modulo late + 1
    steps: Array  # (1,): the number of steps that have been commanded
    missed: Array  # whether this step's reading is missed
    missed_for: Array  # the steps since the last reading that was believed, or NEVER_SEEN
    controlled: Array
    free_steps: Array  # (2, N): the first and the last step in which it may not follow its commands
    free_speeds: Array  # the most that it has in those steps
    radii: Array
    errors: Errors
    evidence: Evidence
    check: ModelCheck  # with a variance of 1
    was_feasible: Array  # (1,): the last step
    has_failed: Array  # (1,): whether the readings have disproved the model


def patience_for(dropout: float) -> int:
    return max(_FEWEST_MISSES, math.ceil(math.log(_RARE) / math.log(dropout)) if dropout else 0)


@inlined
def covariance_of(estimator: Estimator, i: int) -> Covariance:
    table = estimator.covariances
    return Covariance(table[0, i], complex(table[1, i], table[2, i]), table[3, i], table[4, i])


@inlined
def store(estimator: Estimator, i: int, covariance: Covariance) -> None:
    table = estimator.covariances
    table[0, i] = covariance.position
    table[1, i] = covariance.cross.real
    table[2, i] = covariance.cross.imag
    table[3, i] = covariance.state
    table[4, i] = covariance.bias


@kernel
def predict(estimator: Estimator) -> None:
    """Advance the covariances over the move that `past` has just made."""
    moves = paths_of(estimator.past)[1]
    errors = estimator.errors
    kinematics = estimator.kinematics
    dt = estimator.dt
    cancelled = estimator.noise.drift * estimator.has_exact_positions  # so that a true reading may repeat
    for i in range(estimator.missed.size):
        a = complex(dt, 0.0) if kinematics.lag else complex(*(at(moves, i) - dt * flow_at(estimator.past, i)))
        store(estimator, i, kalman.predicted(covariance_of(estimator, i), a, estimator.noise))
        estimator.evidence.unshown[i] += max(norm(at(moves, i)) - cancelled, 0.0)
        if kinematics.disturbance:
            left = at(errors.pushes, i) + dt * way_back(errors, kinematics, dt, i)
            put(errors.pushes, i, left * (errors.roles[i] == STEERED))


@inlined
def step_shown(estimator: Estimator, i: int) -> int:
    """Return the step at whose start agent i was, in its last reading."""
    return max(estimator.steps[0] - estimator.late, 0) - estimator.missed_for[i]


@inlined
def free_steps_within(estimator: Estimator, i: int, start: int, end: int) -> int:
    """Return in how many of the steps from `start` up to `end` agent i may not follow its commands."""
    return max(min(end, estimator.free_steps[LAST, i] + 1) - max(start, estimator.free_steps[FIRST, i]), 0)


@inlined
def mark_free(estimator: Estimator, i: int, first: int, last: int, speed: float) -> None:
    """Note that agent i may move at up to `speed` in some steps. Call it before this step's readings."""
    readings_show_all_earlier = estimator.free_steps[LAST, i] < max(step_shown(estimator, i) - 1, 0)
    if readings_show_all_earlier:
        estimator.free_steps[FIRST, i] = first
        estimator.free_speeds[i] = 0.0
    estimator.free_steps[LAST, i] = max(estimator.free_steps[LAST, i], last)
    estimator.free_speeds[i] = max(estimator.free_speeds[i], speed)


@kernel
def forget_momentum(estimator: Estimator, swarm: Population, step: int) -> None:
    """Put agents with inertia at rest if they are free in this step. Their padding covers any motion."""
    if estimator.kinematics.lag:
        for i in range(estimator.missed.size):
            if free_steps_within(estimator, i, step, step + 1):
                put(swarm.state, i, ZERO)


@kernel
def write_errors(estimator: Estimator, late: int) -> bool:
    """Write those of estimates `late` steps after the readings. Return whether any agent is to slow down."""
    errors = estimator.errors
    roles = errors.roles
    kinematics = estimator.kinematics
    stale_readings = 1 if estimator.has_exact_positions else _SLOW_TRACKER
    slowing = estimator.pace < 1
    for i in range(roles.size):
        shown = step_shown(estimator, i)
        end = estimator.free_steps[LAST, i] + 1
        if not estimator.controlled[i]:
            roles[i] = UNCONTROLLED
            end = estimator.steps[0] + (kinematics.lag > 0)  # with inertia, constraints are for the next step
        elif end > max(shown, 0):
            roles[i] = RETURNING
        elif estimator.evidence.agreeing[i] > 1 or estimator.evidence.stale_for[i] > stale_readings:
            roles[i] = DISPUTED
        else:
            roles[i] = STOPPED if estimator.missed_for[i] >= 2 * estimator.patience else STEERED
        covariance = covariance_of(estimator, i)
        bias = (covariance.bias + late * estimator.noise.drift) * estimator.noise.stretch**late
        free_way = free_steps_within(estimator, i, shown, end) * estimator.dt * estimator.free_speeds[i]
        errors.variances[i] = kalman.variance_now(covariance, late, estimator.dt, kinematics, estimator.noise)
        errors.padding[i] = (
            estimator.radii[i] - kinematics.radius + free_way + bias + estimator.evidence.doubts[i]
        )
        errors.spare[i] = kinematics.starting_room + max(errors.usual_bias - bias, 0.0)
        slowing |= estimator.missed_for[i] > estimator.patience or roles[i] != STEERED
    return slowing


@kernel
def slow_down(estimator: Estimator, swarm: Population) -> None:
    """Write velocities: the nominal ones, scaled down for agents that are unseen or are not steered."""
    for i in range(estimator.missed.size):
        steered = estimator.errors.roles[i] == STEERED
        scale = (
            steered * estimator.pace * min(max(2 - estimator.missed_for[i] / estimator.patience, 0.0), 1.0)
        )
        put(swarm.velocities, i, scale * at(swarm.nominal, i))


def per_agent(estimator: Estimator) -> list[Array]:
    """Return the arrays that an agent takes along when the filter is built anew."""
    errors = estimator.errors
    of_the_estimate = (
        estimator.past.positions,
        estimator.past.state,
        estimator.covariances,
        estimator.commands,
    )
    of_the_readings = estimator.missed_for, estimator.check.averages, errors.pushes, errors.disputes
    of_the_control = (
        estimator.controlled,
        estimator.free_steps,
        estimator.free_speeds,
        estimator.radii,
        errors.roles,
    )
    evidence = [getattr(estimator.evidence, name) for name in Evidence.__annotations__]
    return [*of_the_estimate, *of_the_readings, *of_the_control, *evidence]
