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
from mfcbf_gym.geometry.domain import Frame, wrap

_FALSE_ALARMS = 1e-5  # of each test, in an episode
_NEWEST = 1 / 16  # the weight of the last residual in a moving average
_LARGER = 1.3  # the ratio of variances that the cumulative sum looks for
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
    """The vectors are (N, 2), in the user's own coordinates."""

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
    variance = 2 * motion.diffusion * motion.max_dt + (HARMLESS * motion.max_speed * motion.dt) ** 2
    alarm = math.log(motion.steps / _FALSE_ALARMS)
    limits = variance, rounding, 2 * (alarm + math.log(max(agents, 1))), alarm
    positions = np.full((agents, 2), np.inf)
    zeros = np.zeros((3, agents, 2))
    return ModelCheck(frame, motion.max_dt, *limits, positions, zeros[0], zeros[1], zeros[2], np.zeros(1))


@inlined
def _residual(frame: Frame, axis: int, position: float, predicted: float) -> float:
    """The simulator may have wrapped the agent round the torus, or reflected it off a wall."""
    length, middle = (frame.height, frame.y) if axis else (frame.width, frame.x)
    direct = position - predicted
    if abs(direct) < 1e-3 * length and abs(predicted - middle) < 0.499 * length:
        return direct
    if frame.periodic:
        return wrap(direct, length)
    mirrored = wrap(length - (position - middle) - (predicted - middle), 2 * length)
    return mirrored if abs(mirrored) < abs(wrap(direct, 2 * length)) else wrap(direct, 2 * length)


@kernel
def _write_residuals(check: ModelCheck, positions: Array, elapsed: float) -> None:
    frame = check.frame
    last = check.positions
    velocities = check.velocities
    residuals = check.residuals
    for i in range(len(positions)):
        residuals[i, 0] = _residual(frame, 0, positions[i, 0], last[i, 0] + elapsed * velocities[i, 0])
        residuals[i, 1] = _residual(frame, 1, positions[i, 1], last[i, 1] + elapsed * velocities[i, 1])


@inlined
def _may_reflect(check: ModelCheck, i: int) -> bool:
    """Whether a wall is so near that a position cannot tell if the agent was reflected."""
    frame = check.frame
    near = False
    for axis, (length, middle) in enumerate(((frame.width, frame.x), (frame.height, frame.y))):
        reach = check.max_dt * abs(check.velocities[i, axis]) + _CLEAR_OF_WALLS * np.sqrt(check.variance)
        near |= abs(wrap(check.positions[i, axis] - middle, length)) + reach > length / 2
    return near and not frame.periodic


@kernel
def fitted_step(check: ModelCheck, positions: Array, guess: float) -> float:
    """Return the length of step that explains the positions best, by least squares."""
    _write_residuals(check, positions, guess)
    along = squares = 0.0
    for i in range(len(positions)):
        if check.positions[i, 0] < math.inf and not _may_reflect(check, i):
            for axis in range(2):
                along += check.residuals[i, axis] * check.velocities[i, axis]
                squares += check.velocities[i, axis] ** 2
    return guess + along / squares if squares else guess


@inlined
def _beyond(residual: float, rounding: float) -> float:
    return math.copysign(max(abs(residual) - rounding, 0.0), residual)


@kernel
def passes(check: ModelCheck, positions: Array, elapsed: float, fitted: bool) -> bool:
    """Write the residuals after a step, and test them. `fitted` says that its length was not given."""
    _write_residuals(check, positions, elapsed)
    largest = 0.0
    total = 0.0
    count = 0
    for i in range(len(positions)):
        x, y = _beyond(check.residuals[i, 0], check.rounding), _beyond(check.residuals[i, 1], check.rounding)
        unsure = x * x + y * y > _NEGLIGIBLE * check.variance and _may_reflect(check, i)
        if check.positions[i, 0] < math.inf and not (unsure and fitted):
            largest = max(largest, x * x + y * y, squared_bias(check, i, x * (not unsure), y * (not unsure)))
            total = total + x * x + y * y
            count = count + 1
    return within_thresholds(check, largest, total, count)


@inlined
def squared_bias(check: ModelCheck, i: int, x: float, y: float) -> float:
    """Add a residual to an agent's moving average, and return that squared, on the scale of one residual."""
    averages = check.averages
    averages[i, 0] += _NEWEST * (x - averages[i, 0])
    averages[i, 1] += _NEWEST * (y - averages[i, 1])
    return (averages[i, 0] ** 2 + averages[i, 1] ** 2) * (2 - _NEWEST) / _NEWEST


@inlined
def within_thresholds(check: ModelCheck, largest: float, total: float, count: int) -> bool:
    """Test a step's largest squared residual or bias, and add the total of its squared residuals."""
    log_ratio = total / check.variance * (1 - 1 / _LARGER) / 2 - count * math.log(_LARGER)
    check.cumulative[0] = max(check.cumulative[0] + log_ratio, 0.0)
    return largest <= check.outlier * check.variance and check.cumulative[0] <= check.alarm


def mistimed(motion: Motion, elapsed: float, *, one_length: bool = False) -> str | None:
    """Say what is wrong with a step's length, if anything. `one_length` says that `max_dt` cannot be set."""
    if elapsed < 0:
        return f"t went back by {-elapsed:.3g}; call reset between episodes"
    if elapsed <= motion.max_dt:
        return None
    advice = f"max_dt={rounded_up(elapsed):g} would cover it"
    if one_length:
        advice = "with a delay or a dynamics, each step must take dt"
    excess = elapsed - motion.max_dt
    return f"a step took {elapsed:.4g}, which is {excess:.3g} more than the filter allows for; {advice}"


def diagnosis(check: ModelCheck, motion: Motion, elapsed: float) -> str:
    """Say how large the last step's error was, and which setting would cover it."""
    errors = np.nan_to_num(check.residuals, posinf=0, neginf=0)
    velocities = check.velocities
    sizes = np.hypot(*errors.T)
    as_predicted = sizes.max(initial=0) ** 2 <= check.outlier * check.variance + 2 * check.rounding**2
    if (problem := mistimed(motion, elapsed)) and (as_predicted or elapsed < 0):
        return problem
    found = f"agent {sizes.argmax()} is {sizes.max():.3g} from where the filter predicted it"
    extra = float(np.sum(errors * velocities) / (np.sum(velocities**2) or 1))
    if np.sum((errors - extra * velocities) ** 2) < 0.1 * np.sum(errors**2) and elapsed + extra > 0:
        step = elapsed + extra
        longest = max(rounded_up(step), motion.max_dt)
        found += f". If a step took {step:.4g}, max_dt={longest:g} would cover it"
    variance = max(np.mean(sizes**2), sizes.max() ** 2 / 9, 2 * check.variance)
    return (
        f"{found}. If this is noise, diffusion={rounded_up(variance / (2 * motion.max_dt)):g} would cover "
        "it. Declare a sensor's noise as position_noise, late positions as delay and slow motors as "
        "dynamics, and mark agents that ignore their commands in controlled"
    )


def rounded_up(value: float) -> float:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(value / unit - 1e-6) * unit
