"""The Kalman filters of a swarm, and the errors that they leave to the constraints.

An innovation is a reading less its prediction. Divided by its standard deviation, it takes the three tests of
`model_check`. An agent whose innovation is an outlier starts again from its reading.

In a user's loop there are steps in which an agent does not follow the filter: while it is not `controlled`,
and before it joins. It may be anywhere that it can have reached in those of them that no reading has shown
yet. Once it is controlled again, it is told to stand until a reading shows where it has stopped.
"""

import math

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, put, rotated, unit
from mfcbf_gym.geometry.domain import Frame, gap_to_walls, shortest, stopped_at_walls
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.estimation.kalman import Covariance, Noise
from mfcbf_gym.safety.risk.constraints import RETURNING, STEERED, STOPPED, UNCONTROLLED, Errors
from mfcbf_gym.safety.risk.model_check import ModelCheck, squared_bias, within_thresholds
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.particles import Population, paths_of

NEVER_SEEN = -1
FIRST, LAST = range(2)  # the rows of `Estimator.free_steps`
_CLEAR_OF_WALLS = 6.0  # standard deviations
_FEWEST_MISSES, _RARE = 10, 1e-4  # an agent slows after so many missed readings, or a run that is so rare


class Estimator(Record):
    """The last axis of each array is the agent."""

    frame: Frame
    kinematics: Kinematics
    dt: float
    noise: Noise
    late: int  # steps
    patience: int  # missed readings after which an agent slows down. After twice as many, it has stopped
    past: Population  # the estimates at the time of the readings
    covariances: Array  # (4, N)
    commands: Array  # (late + 1, 2, N): those of step n are in row n modulo late + 1
    steps: Array  # (1,): the number of steps that have been commanded
    missed: Array  # whether this step's reading is missed
    missed_for: Array  # the steps since the last reading, or NEVER_SEEN
    controlled: Array
    free_steps: Array  # (2, N): the first and the last step in which it may not follow its commands
    free_speeds: Array  # the most that it has in those steps
    radii: Array
    errors: Errors
    check: ModelCheck  # with a variance of 1
    was_feasible: Array  # (1,): the last step
    first_failure: Array  # (3,): the agent, its innovation and what that was expected to be; 0 before one


def patience_for(dropout: float) -> int:
    return max(_FEWEST_MISSES, math.ceil(math.log(_RARE) / math.log(dropout)) if dropout else 0)


@inlined
def covariance_of(estimator: Estimator, i: int) -> Covariance:
    table = estimator.covariances
    return Covariance(table[0, i], complex(table[1, i], table[2, i]), table[3, i])


@inlined
def _store(estimator: Estimator, i: int, covariance: Covariance) -> None:
    table = estimator.covariances
    position, cross, state = covariance
    table[0, i] = position
    table[1, i] = cross.real
    table[2, i] = cross.imag
    table[3, i] = state


@kernel
def predict(estimator: Estimator) -> None:
    """Advance the covariances over the move that `past` has just made."""
    moves = paths_of(estimator.past)[1]
    for i in range(estimator.missed.size):
        a = complex(estimator.dt, 0.0) if estimator.kinematics.lag else complex(*at(moves, i))
        _store(estimator, i, kalman.predicted(covariance_of(estimator, i), a, estimator.noise))


@inlined
def _step_shown(estimator: Estimator, i: int) -> int:
    """Return the step at whose start agent i was, in its last reading."""
    return max(estimator.steps[0] - estimator.late, 0) - estimator.missed_for[i]


@inlined
def _free_steps_within(estimator: Estimator, i: int, start: int, end: int) -> int:
    """Return in how many of the steps from `start` up to `end` agent i may not follow its commands."""
    return max(min(end, estimator.free_steps[LAST, i] + 1) - max(start, estimator.free_steps[FIRST, i]), 0)


@inlined
def mark_free(estimator: Estimator, i: int, first: int, last: int, speed: float) -> None:
    """Note that agent i may move at up to `speed` in some steps. Call it before this step's readings."""
    readings_show_all_earlier = estimator.free_steps[LAST, i] < max(_step_shown(estimator, i) - 1, 0)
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
            if _free_steps_within(estimator, i, step, step + 1):
                put(swarm.state, i, ZERO)


@inlined
def _start_from_reading(estimator: Estimator, readings: Population, i: int) -> None:
    past = estimator.past
    put(past.positions, i, at(readings.positions, i))
    for row in range(len(past.state) if estimator.noise.state_reading < math.inf else 0):
        past.state[row, i] = readings.state[row, i]
    _store(estimator, i, kalman.of_one_reading(estimator.noise))


@inlined
def _may_have_reflected(estimator: Estimator, i: int, variance: float, lost: bool) -> bool:
    """Walls reflect an agent's centre and stop its readings, which the Kalman filter cannot follow.

    The centre of a body reaches a wall only once the robot counts as lost.
    """
    if estimator.kinematics.radius and not lost:
        return False
    gap = gap_to_walls(estimator.frame, at(estimator.past.positions, i))
    gap -= (estimator.missed_for[i] + 1) * estimator.dt * estimator.kinematics.fastest
    return gap < 0 or gap * gap < _CLEAR_OF_WALLS**2 * variance


@inlined
def _correct(estimator: Estimator, readings: Population, i: int, innovation: complex) -> None:
    positions = estimator.past.positions
    state = estimator.past.state
    kinematics = estimator.kinematics
    estimate = read = 0j
    if kinematics.lag or kinematics.sideways:
        estimate = complex(*at(state, i))
        read = complex(*at(readings.state, i))
    of_state = complex(0.0, (read * estimate.conjugate()).imag) if kinematics.sideways else read - estimate
    covariance, e, w = kalman.corrected(covariance_of(estimator, i), innovation, of_state, estimator.noise)
    _store(estimator, i, covariance)
    put(positions, i, stopped_at_walls(estimator.frame, at(positions, i) + Vector(e.real, e.imag)))
    if estimator.noise.state_reading == 0:
        for row in range(len(state)):
            state[row, i] = readings.state[row, i]
    elif kinematics.sideways:
        put(state, i, rotated(at(state, i), unit(Vector(1.0, w.imag))))
    elif kinematics.lag:
        put(state, i, at(state, i) + Vector(w.real, w.imag))


@kernel
def take_readings(estimator: Estimator, readings: Population, lost: Array) -> None:
    """Correct the estimates, and note the first step in which the readings disagree with them."""
    check = estimator.check
    largest = 0.0
    total = 0.0
    count = 0
    worst = (0.0, 0.0, 0.0)
    for i in range(estimator.missed.size):
        if estimator.missed[i]:
            estimator.missed_for[i] += 1
            continue
        innovation = shortest(estimator.frame, at(readings.positions, i) - at(estimator.past.positions, i))
        variance = estimator.covariances[0, i] + estimator.noise.reading
        squared = innovation @ innovation
        score = 0.0
        free = _free_steps_within(
            estimator, i, _step_shown(estimator, i) - 1, estimator.steps[0] - estimator.late
        )
        if estimator.missed_for[i] == NEVER_SEEN or _may_have_reflected(estimator, i, variance, lost[i]):
            _start_from_reading(estimator, readings, i)
        elif free:
            furthest = free * estimator.dt * estimator.free_speeds[i]
            score = max(math.sqrt(squared) - furthest, 0.0) ** 2 / variance
            _start_from_reading(estimator, readings, i)
        else:
            score = max(squared / variance, squared_bias(check, i, innovation / math.sqrt(variance)))
            total = total + squared / variance
            count += 1
            if squared > check.outlier * variance:
                _start_from_reading(estimator, readings, i)
            else:
                _correct(estimator, readings, i, complex(*innovation))
        estimator.missed_for[i] = 0
        if score > largest:
            largest = score
            worst = (float(i), math.sqrt(squared), math.sqrt(variance))
    if not (within_thresholds(check, largest, total, count) or estimator.first_failure[2]):
        estimator.first_failure[0], estimator.first_failure[1], estimator.first_failure[2] = worst


@kernel
def write_errors(estimator: Estimator, late: int) -> bool:
    """Write those of estimates `late` steps after the readings. Return whether any agent is to slow down."""
    variances, padding, roles = estimator.errors[:3]
    kinematics = estimator.kinematics
    slowing = False
    for i in range(variances.size):
        shown = _step_shown(estimator, i)
        end = estimator.free_steps[LAST, i] + 1
        if not estimator.controlled[i]:
            roles[i] = UNCONTROLLED
            end = estimator.steps[0] + (kinematics.lag > 0)  # with inertia, constraints are for the next step
        elif end > max(shown, 0):
            roles[i] = RETURNING
        else:
            roles[i] = STOPPED if estimator.missed_for[i] >= 2 * estimator.patience else STEERED
        variances[i] = kalman.variance_now(
            covariance_of(estimator, i), late, estimator.dt, kinematics, estimator.noise
        )
        padding[i] = estimator.radii[i] - kinematics.radius
        padding[i] += _free_steps_within(estimator, i, shown, end) * estimator.dt * estimator.free_speeds[i]
        slowing |= estimator.missed_for[i] > estimator.patience or roles[i] != STEERED
    return slowing


@kernel
def slow_down(estimator: Estimator, swarm: Population) -> None:
    """Write velocities: the nominal ones, scaled down for agents that are unseen or are not steered."""
    for i in range(estimator.missed.size):
        steered = estimator.errors.roles[i] == STEERED
        scale = steered * min(max(2 - estimator.missed_for[i] / estimator.patience, 0.0), 1.0)
        put(swarm.velocities, i, scale * at(swarm.nominal, i))


def per_agent(estimator: Estimator) -> list[Array]:
    """Return the arrays that an agent takes along when others join or leave."""
    arrays = (
        estimator.past.positions,
        estimator.past.state,
        estimator.covariances,
        estimator.commands,
        estimator.missed_for,
    )
    return [*arrays, estimator.free_steps, estimator.free_speeds, estimator.check.averages]
