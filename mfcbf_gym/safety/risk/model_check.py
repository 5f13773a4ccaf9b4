"""Test whether agents moved as the filter's model says: by their velocity times the step, plus noise.

A residual is a position less its prediction. Under the model it is Gaussian, with a standard deviation σ on
each axis, and independent of the past. Three tests look for what the model rules out:

    outlier    one residual is too large
    bias       one agent's moving average of residuals is too large, as when it ignores its commands
    variance   a cumulative sum (Page, 1954) finds the residuals of all agents larger than σ on the whole

By a union bound over agents and steps, each gives a false alarm in at most one episode in 100,000.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, clipped, in_row, put
from mfcbf_gym.geometry.domain import Frame, gap_to_walls, mirror_image, periods, wrap

_FALSE_ALARMS = 1e-5  # of each test, in an episode
NEWEST = 1 / 16  # the weight of the last residual in a moving average
AVERAGED = (2 - NEWEST) / NEWEST  # a residual's variance over that of the average
_LARGER = 1.3  # the ratio of variances that the cumulative sum looks for
SAFETY_FACTOR = 1.4  # between the size of errors that were seen, and the value that is to cover them
HARMLESS = 2e-5  # of a step at full speed: noise that needs no declaring
_NEGLIGIBLE = 1e-6  # of the variance
_CLEAR_OF_WALLS = 6.0  # σ


class ModelWarning(UserWarning):
    """Agents did not move as the filter was told that they would, so its bound no longer holds."""


class Motion(NamedTuple):
    """What the user has declared."""

    dt: float
    max_dt: float
    diffusion: float
    max_speed: float
    steps: float  # in an episode


class ModelCheck(Record):
    """The vectors are (2, N), in the user's coordinates."""

    frame: Frame
    max_dt: float
    variance: float  # σ²
    rounding: float  # of each coordinate of a residual, at most
    outlier: float  # the largest squared residual that passes, in units of σ²
    alarm: float  # the largest cumulative sum that passes
    positions: Array  # at the last call; infinite before the first
    velocities: Array  # that it returned
    residuals: Array
    averages: Array
    cumulative: Array  # (1,)


def new_model_check(frame: Frame, motion: Motion, rounding: float, agents: int) -> ModelCheck:
    alarm = math.log(motion.steps / _FALSE_ALARMS)
    return ModelCheck(
        frame=frame,
        max_dt=motion.max_dt,
        variance=2 * motion.diffusion * motion.max_dt + (HARMLESS * motion.max_speed * motion.dt) ** 2,
        rounding=rounding,
        outlier=2 * (alarm + math.log(max(agents, 1))),
        alarm=alarm,
        positions=np.full((2, agents), np.inf),
        velocities=np.zeros((2, agents)),
        residuals=np.zeros((2, agents)),
        averages=np.zeros((2, agents)),
        cumulative=np.zeros(1),
    )


@inlined
def _residual(frame: Frame, position: Vector, predicted: Vector) -> Vector:
    """The simulator may have wrapped the agent round the torus, or reflected it off a wall."""
    direct = wrap(position - predicted, periods(frame))
    if gap_to_walls(frame, predicted) >= abs(direct.x) + abs(direct.y):
        return direct
    mirrored = wrap(mirror_image(frame, position, 3) - predicted, periods(frame))
    return Vector(
        mirrored.x if abs(mirrored.x) < abs(direct.x) else direct.x,
        mirrored.y if abs(mirrored.y) < abs(direct.y) else direct.y,
    )


@kernel
def _write_residuals(check: ModelCheck, positions: Array, elapsed: float) -> None:
    """`positions` is (N, 2). An agent that has no last position gets NaN."""
    for i in range(len(positions)):
        predicted = at(check.positions, i) + elapsed * at(check.velocities, i)
        put(check.residuals, i, _residual(check.frame, in_row(positions, i, 0), predicted))


@inlined
def _may_reflect(check: ModelCheck, i: int) -> bool:
    """Whether a wall is so near that a position cannot tell if the agent was reflected."""
    frame = check.frame
    reach = check.max_dt * abs(at(check.velocities, i)) + _CLEAR_OF_WALLS * np.sqrt(check.variance)
    offset = abs(wrap(at(check.positions, i) - frame.center, frame.size))
    return gap_to_walls(frame, frame.center + offset + reach) < 0


@kernel
def fitted_step(check: ModelCheck, positions: Array, guess: float) -> float:
    """Return the length of step that explains the (N, 2) positions best, by least squares."""
    _write_residuals(check, positions, guess)
    along = squares = 0.0
    for i in range(len(positions)):
        if check.positions[0, i] < math.inf and not _may_reflect(check, i):
            along += at(check.residuals, i) @ at(check.velocities, i)
            squares += at(check.velocities, i) @ at(check.velocities, i)
    return guess + along / squares if squares else guess


@kernel
def passes(check: ModelCheck, positions: Array, elapsed: float, fitted: bool) -> bool:
    """Write the residuals after a step, and test them. `fitted` says that its length was not given."""
    _write_residuals(check, positions, elapsed)
    largest = 0.0
    total = 0.0
    count = 0
    for i in range(len(positions)):
        error = at(check.residuals, i) - clipped(at(check.residuals, i), check.rounding)
        unsure = error @ error > _NEGLIGIBLE * check.variance and _may_reflect(check, i)
        if check.positions[0, i] < math.inf and not (unsure and fitted):
            largest = max(largest, error @ error, squared_bias(check, i, ZERO if unsure else error))
            total += error @ error
            count += 1
    return within_thresholds(check, largest, total, count)


@inlined
def squared_bias(check: ModelCheck, i: int, residual: Vector) -> float:
    """Add a residual to an agent's moving average, and return that squared, on the scale of one residual."""
    average = (1 - NEWEST) * at(check.averages, i) + NEWEST * residual
    put(check.averages, i, average)
    return AVERAGED * (average @ average)


@inlined
def within_thresholds(check: ModelCheck, largest: float, total: float, count: int) -> bool:
    """Test a step's largest squared residual or bias, and add the total of its squared residuals."""
    log_ratio = total / check.variance * (1 - 1 / _LARGER) / 2 - count * math.log(_LARGER)
    check.cumulative[0] = max(check.cumulative[0] + log_ratio, 0.0)
    return largest <= check.outlier * check.variance and check.cumulative[0] <= check.alarm


def mistimed(motion: Motion, elapsed: float, *, one_length: bool) -> str:
    """Say what is wrong with a step whose length is not from 0 to `max_dt`.

    `one_length` is for a delay or a dynamics, which allow no `max_dt`. It changes only the advice.
    """
    if elapsed < 0:
        return f"t went back by {-elapsed:.3g}; call reset between episodes"
    advice = f"max_dt={rounded_up(elapsed):g} would cover it"
    if one_length:
        advice = "with a delay or a dynamics, each step must take dt"
    excess = elapsed - motion.max_dt
    return f"a step took {elapsed:.4g}, which is {excess:.3g} more than the filter allows for; {advice}"


def rounded_up(value: float) -> float:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / unit - 1e-6) * unit:.3g}")


def timing_hint(check: ModelCheck, motion: Motion, elapsed: float) -> str:
    """If another length of the last step explains nine tenths of its squared error, say what covers that."""
    errors = np.nan_to_num(check.residuals, posinf=0, neginf=0)
    velocities = check.velocities
    extra_time = float(np.sum(errors * velocities) / (np.sum(velocities**2) or 1))
    step = elapsed + extra_time
    if np.sum((errors - extra_time * velocities) ** 2) >= 0.1 * np.sum(errors**2) or step <= 0:
        return ""
    return f". If a step took {step:.4g}, max_dt={max(rounded_up(step), motion.max_dt):g} would cover it"
