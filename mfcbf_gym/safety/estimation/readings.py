"""Judge each reading before it corrects an estimate.

An innovation is a reading less its prediction. What it has beyond the estimate's bias, in standard
deviations, takes the three tests of `model_check`. A reading is rejected, and counts as missed, if it

    is an outlier,   as one of another robot is, when a tracker swaps two names
    is stale         it repeats the last one to the bit, though the agent was told to go some way

If rejected readings keep showing one place, the agent was moved or has drifted. It stands, the others keep
clear of both places, and then its estimate starts again from there. That disproves the model. Stale readings
stop it too, but are never believed. If positions have no noise, they may as well show an agent that stalls.
"""

import math

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, norm, put, rotated, unit
from mfcbf_gym.geometry.domain import gap_to_walls, shortest, stopped_at_walls
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.estimation.estimator import (
    NEVER_SEEN,
    Estimator,
    covariance_of,
    free_steps_within,
    step_shown,
    store,
)
from mfcbf_gym.safety.risk.model_check import AVERAGED, NEWEST, squared_bias, within_thresholds
from mfcbf_gym.swarm.interaction.neighbours import near_point, sort_into_cells
from mfcbf_gym.swarm.particles import Population

_CLEAR_OF_WALLS = 6.0  # standard deviations
_STALE = 5.0  # standard deviations of a reading. A tracker that rounds its numbers can hide a shorter way
_WITHIN_REACH = 2.0  # steps at full speed: an error of the motion in one step is no larger
_CONVINCING = 10  # readings in a row, of a place that is out of reach
_TOO_LONG = 200  # steps with no reading that is believed
_NONE = Vector(math.nan, math.nan)


@kernel
def take_readings(estimator: Estimator, readings: Population, lost: Array) -> None:
    """Correct the estimates by the readings that can be right, and note if the model has failed."""
    evidence = estimator.evidence
    history = evidence.history[estimator.steps[0] % len(evidence.history)]
    largest = 0.0
    total = 0.0
    count = 0
    scattered = 0
    any_found = False
    for i in range(estimator.missed.size):
        evidence.rejected[i] = False
        evidence.scores[i] = evidence.doubts[i] = 0.0
        put(history, i, _NONE)
        if estimator.missed[i]:
            estimator.missed_for[i] += 1
            continue
        squared = _judge(estimator, readings, i, lost[i], history)
        put(evidence.last, i, at(readings.positions, i))
        if evidence.rejected[i]:
            estimator.missed_for[i] += 1
            stalled = estimator.has_exact_positions and evidence.stale_for[i] == 2
            evidence.scores[i] = math.inf if stalled or estimator.missed_for[i] == _TOO_LONG else 0.0
            scattered += evidence.scattered[i] >= _CONVINCING
            any_found |= _is_found(estimator, i)
        elif squared >= 0:
            total += squared
            count += 1
        largest = max(largest, evidence.scores[i])
    if any_found:
        _start_again_where_found(estimator, readings)
    too_noisy = 2 * scattered > estimator.missed.size
    estimator.has_failed[0] |= too_noisy or not within_thresholds(estimator.check, largest, total, count)


@inlined
def _judge(estimator: Estimator, readings: Population, i: int, lost: bool, history: Array) -> float:
    """Reject agent i's reading or take it in. Return its squared innovation if that is tested, or −1."""
    evidence = estimator.evidence
    if estimator.missed_for[i] == NEVER_SEEN:
        _start_from_reading(estimator, readings, i)
        put(history, i, ZERO)
        return -1.0
    innovation = shortest(estimator.frame, at(readings.positions, i) - at(estimator.past.positions, i))
    covariance = covariance_of(estimator, i)
    deviation = math.sqrt(covariance.position + estimator.noise.reading)
    free = free_steps_within(estimator, i, step_shown(estimator, i) - 1, estimator.steps[0] - estimator.late)
    repeats = at(readings.positions, i) == at(evidence.last, i)
    may_repeat = free or gap_to_walls(estimator.frame, at(readings.positions, i)) <= 0  # walls stop readings
    if repeats and evidence.unshown[i] > 0 and not may_repeat:  # it tells nothing new
        was_rejected = at(evidence.last, i) != at(evidence.believed, i)
        if was_rejected or evidence.unshown[i] > _STALE * math.sqrt(estimator.noise.reading):
            evidence.rejected[i] = True
            evidence.stale_for[i] += 1
            put(estimator.errors.disputes, i, innovation)  # the agent may have stalled there
        return -1.0
    evidence.unshown[i] = evidence.stale_for[i] = 0.0
    reflection = _longest_reflection(estimator, i, deviation, lost)
    unpredictable = free > 0 or reflection > 0  # so that the Kalman filter cannot follow
    allowed = covariance.bias + reflection + free * estimator.dt * estimator.free_speeds[i]
    excess = max(norm(innovation) - allowed, 0.0)
    beyond = excess - math.sqrt(estimator.check.outlier) * deviation
    if beyond > 0 or not (unpredictable or _state_fits(estimator, readings, i)):
        _reject(estimator, i, innovation, beyond, repeats)
        if not unpredictable and (evidence.doubts[i] or evidence.scattered[i] > 1):
            put(history, i, innovation + at(evidence.corrections, i))
        return -1.0
    if unpredictable:
        _start_from_reading(estimator, readings, i)
        return -1.0
    put(history, i, innovation + at(evidence.corrections, i))
    evidence.biases[i] += NEWEST * (covariance.bias / deviation - evidence.biases[i])
    average = math.sqrt(squared_bias(estimator.check, i, innovation / deviation))
    evidence.scores[i] = max(average - math.sqrt(AVERAGED) * evidence.biases[i], 0.0) ** 2
    _correct(estimator, readings, i, innovation)
    return (excess / deviation) ** 2


@inlined
def _longest_reflection(estimator: Estimator, i: int, deviation: float, lost: bool) -> float:
    """Return how far a wall may have moved agent i from its estimate, by reflecting its centre.

    The centre of a body reaches a wall only once the robot counts as lost.
    """
    kinematics = estimator.kinematics
    if kinematics.radius and not lost:
        return 0.0
    steps = min(estimator.missed_for[i], 2 * estimator.patience) + 1
    way = steps * estimator.dt * (kinematics.fastest + kinematics.disturbance + kinematics.flow.speed)
    gap = gap_to_walls(estimator.frame, at(estimator.past.positions, i))
    return 2 * way * (gap < way + _CLEAR_OF_WALLS * deviation)


@inlined
def _reach(estimator: Estimator) -> float:
    return _WITHIN_REACH * estimator.dt * estimator.kinematics.limits.speed


@inlined
def _state_fits(estimator: Estimator, readings: Population, i: int) -> bool:
    """Whether a heading or a velocity can be right, by how far its error moves a point of the robot."""
    kinematics = estimator.kinematics
    if not (kinematics.lag or kinematics.sideways) or estimator.noise.state_reading == math.inf:
        return True
    lever = kinematics.lag or max(kinematics.radius, kinematics.offset)
    variance = covariance_of(estimator, i).state + estimator.noise.state_reading
    error = norm(at(readings.state, i) - at(estimator.past.state, i))
    reach = (estimator.missed_for[i] + 1) * _reach(estimator)
    return error <= reach / lever + math.sqrt(estimator.check.outlier * variance)


@inlined
def _reject(estimator: Estimator, i: int, innovation: Vector, beyond: float, repeats: bool) -> None:
    """Note where a rejected reading lies. Its position is so far `beyond` the largest error that passes."""
    evidence = estimator.evidence
    disputes = estimator.errors.disputes
    noise = math.sqrt(2 * estimator.check.outlier * estimator.noise.reading)
    agrees = evidence.agreeing[i] > 0 and norm(innovation - at(disputes, i)) <= _reach(estimator) + noise
    is_news = estimator.has_exact_positions or not repeats  # a tracker that has lost a body may repeat zeros
    evidence.agreeing[i] = evidence.agreeing[i] + is_news if agrees else 1
    evidence.scattered[i] = 0 if agrees else evidence.scattered[i] + 1
    evidence.doubts[i] = norm(innovation) if 0 < beyond <= _reach(estimator) else 0.0
    evidence.rejected[i] = True
    put(disputes, i, innovation)


@inlined
def _is_found(estimator: Estimator, i: int) -> bool:
    """Whether enough readings have shown one other place. An estimate that rests on few yields sooner."""
    evidence = estimator.evidence
    needed = 2 if evidence.doubts[i] else min(evidence.confirmations[i] + 1, _CONVINCING)
    return evidence.rejected[i] and evidence.agreeing[i] >= needed and not evidence.stale_for[i]


@on_demand
def _start_again_where_found(estimator: Estimator, readings: Population) -> None:
    """A reading that is on another agent's estimate, and not near its own, is taken to be of that one."""
    evidence = estimator.evidence
    places = estimator.past.positions
    same_place = estimator.kinematics.radius + math.sqrt(
        2 * estimator.check.outlier * estimator.noise.reading
    )
    cells = sort_into_cells(estimator.frame, places, same_place)
    for i in range(estimator.missed.size):
        if not _is_found(estimator, i):
            continue
        reading = at(readings.positions, i)
        of_another = False
        for j in cells.found[: 0 if evidence.doubts[i] else near_point(cells, reading)]:
            of_another |= j != i and norm(shortest(estimator.frame, reading - at(places, j))) < same_place
        if of_another:
            continue
        if evidence.doubts[i]:
            put(evidence.corrections, i, at(evidence.corrections, i) + at(estimator.errors.disputes, i))
        if evidence.doubts[i] or evidence.confirmations[i] > 1:  # else the first reading was the bad one
            evidence.scores[i] = math.inf
            estimator.has_failed[0] = True
        _start_from_reading(estimator, readings, i)


@inlined
def _believe(estimator: Estimator, readings: Population, i: int) -> None:
    evidence = estimator.evidence
    put(evidence.believed, i, at(readings.positions, i))
    evidence.confirmations[i] += 1
    evidence.agreeing[i] = evidence.scattered[i] = 0
    evidence.doubts[i] = 0.0
    evidence.rejected[i] = False
    estimator.missed_for[i] = 0


@inlined
def _start_from_reading(estimator: Estimator, readings: Population, i: int) -> None:
    past = estimator.past
    put(past.positions, i, at(readings.positions, i))
    for row in range(len(past.state) if estimator.noise.state_reading < math.inf else 0):
        past.state[row, i] = readings.state[row, i]
    store(estimator, i, kalman.of_one_reading(estimator.noise))
    _believe(estimator, readings, i)


@inlined
def _correct(estimator: Estimator, readings: Population, i: int, innovation: Vector) -> None:
    positions = estimator.past.positions
    state = estimator.past.state
    kinematics = estimator.kinematics
    estimate = read = 0j
    if kinematics.lag or kinematics.sideways:
        estimate = complex(*at(state, i))
        read = complex(*at(readings.state, i))
    of_state = complex(0.0, (read * estimate.conjugate()).imag) if kinematics.sideways else read - estimate
    covariance, e, w = kalman.corrected(
        covariance_of(estimator, i), complex(*innovation), of_state, estimator.noise
    )
    correction = Vector(e.real, e.imag)
    store(estimator, i, covariance)
    put(positions, i, stopped_at_walls(estimator.frame, at(positions, i) + correction))
    put(estimator.evidence.corrections, i, at(estimator.evidence.corrections, i) + correction)
    if kinematics.disturbance:
        put(estimator.errors.pushes, i, at(estimator.errors.pushes, i) + correction)
    if estimator.noise.state_reading == 0:
        for row in range(len(state)):
            state[row, i] = readings.state[row, i]
    elif kinematics.sideways:
        put(state, i, rotated(at(state, i), unit(Vector(1.0, w.imag))))
    elif kinematics.lag:
        put(state, i, at(state, i) + Vector(w.real, w.imag))
    _believe(estimator, readings, i)
