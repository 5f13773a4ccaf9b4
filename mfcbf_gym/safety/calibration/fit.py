"""Fit the filter's model to robots' errors.

A second difference of the errors over m rows cancels any steady drift. Its variance has a term for a
reading's noise, one for diffusion and one for a drift that turns, and each depends on m in its own way. The
delay is the one at which these variances are least. The disturbance is what the largest changes have beyond
the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.safety.calibration.errors import Errors, Robot, Track, errors_of, without_bad_readings
from mfcbf_gym.safety.risk.model_check import HARMLESS, SAFETY_FACTOR, rounded_up

_FEWEST_READINGS = 300
_FEWEST_ROWS = 100  # of a robot. One with fewer is left out
_FEWEST_DIFFERENCES = 10  # that do not overlap, at any lag that is used
_MOST_LATE = 50  # steps
_FITTED_PART = 2 / 3  # of the log's time. The rest checks the fit
_LAGS = 2 ** np.arange(10)  # rows
_LAGS_OF_DELAY = 2, 4, 8, 16, 32
_MOTOR_LAGS = 0.5, 1.0, 2.0, 4.0, 8.0, 16.0  # time constants, in steps
_EXPLAINED = 0.7  # slow motors are the cause if they leave less than this share of the variance
_OF_NOISE = 8.0  # standard deviations of a reading: more than noise adds to any step
_TOO_SLOW = 0.25  # of the top speed: the error in the velocity at which they cannot keep up
_STANDARD_ERRORS = 3.0  # by which a term must differ from 0
_BEYOND_NOISE = 2.5  # standard deviations by which a change must exceed the largest that noise should give
_FALSE_ALARMS = 1e-3  # of the check


class Sizes(NamedTuple):
    position_noise: float
    diffusion: float
    disturbance: float

    def deviation(self, durations: Array) -> Array:
        """Return that of each coordinate of an error's change."""
        return np.sqrt(2 * self.position_noise**2 + 2 * self.diffusion * durations)

    def bound(self, durations: Array, changes: int) -> Array:
        """Return the most that any of so many changes should be."""
        deviations = math.sqrt(2 * math.log(changes * _LAGS.size / _FALSE_ALARMS))
        return self.disturbance * durations + deviations * self.deviation(durations)


class Calibration(NamedTuple):
    sizes: Sizes  # with the safety factor
    delay: float
    fitted: Errors
    held_out: Errors

    @property
    def declared(self) -> dict[str, float]:
        return self.sizes._asdict() | {"delay": self.delay}

    def largest_changes(self, errors: Errors) -> Array:
        """Return rows of a duration, the change within it that comes nearest to its bound, and that bound."""
        rows = []
        for lag in _LAGS[errors.times.size > _LAGS]:
            changes, durations = errors.changes(lag)
            bounds = self.sizes.bound(durations, errors.times.size)
            if np.isfinite(durations).any():
                worst = np.nanargmax(abs(changes) / (bounds + 1e-300))
                rows.append((durations[worst], abs(changes[worst]), bounds[worst]))
        return np.array(rows)


def _second_differences(errors: Errors, lag: int, of: Array | None = None) -> tuple[float, ...] | None:
    """Return the variance of the change in the mean velocity, from so many rows to the next as many.

    Then come its factors of σ² and of D, and its relative standard error. Return None if there are too few.
    """
    if errors.times.size <= 2 * lag:
        return None
    changes, durations = errors.changes(lag, of)
    usable = np.isfinite(durations[lag:] + durations[:-lag])
    if usable.sum() < _FEWEST_DIFFERENCES * lag:
        return None
    first, second = 1 / durations[:-lag][usable], 1 / durations[lag:][usable]
    variance = np.mean(abs(changes[lag:][usable] * second - changes[:-lag][usable] * first) ** 2) / 2
    of_noise = np.mean(first**2 + second**2 + (first + second) ** 2)
    return variance + 1e-100, of_noise, 2 * np.mean(first + second), math.sqrt(lag / usable.sum())


def _misfit(errors: Errors) -> float:
    """Return the mean logarithm of the second differences' variances, which is least at the true delay."""
    found = [each[0] for lag in _LAGS_OF_DELAY if (each := _second_differences(errors, lag))]
    if not found:
        raise ValueError("the log has too many gaps: it needs runs of rows in which no command is lacking")
    return float(np.mean(np.log(found)))


def _noise_and_diffusion(errors: Errors, of: Array | None = None) -> tuple[float, float]:
    from scipy.optimize import nnls

    rows = np.array(
        [(lag, *each) for lag in _LAGS.tolist() if (each := _second_differences(errors, lag, of))]
    )
    rows = rows[: max(rows[:, 1].argmin() + 2, 3)]  # beyond this, a drift may have turned far
    lags, variances, of_noise, of_diffusion, standard_errors = rows.T
    terms = np.c_[of_noise, of_diffusion, lags**2] / (variances * standard_errors)[:, None]
    scales = terms.max(axis=0)
    sizes = nnls(terms / scales, 1 / standard_errors)[0]
    noise, diffusion, _ = np.where(sizes > _STANDARD_ERRORS, sizes / scales, 0.0)
    return math.sqrt(noise), diffusion


def _sizes(errors: Errors, robot: Robot) -> Sizes:
    """Return the best estimates, with no safety factor."""
    sizes = Sizes(*_noise_and_diffusion(errors), 0.0)
    disturbance = 0.0
    for lag in _LAGS[errors.times.size > 2 * _LAGS]:
        changes, durations = errors.changes(lag)
        largest_of_noise = math.sqrt(2 * math.log(errors.times.size))
        beyond = abs(changes) - largest_of_noise * sizes.deviation(durations)
        significant = beyond > _BEYOND_NOISE * sizes.deviation(durations)
        disturbance = np.max(beyond / durations, where=significant, initial=disturbance)

    # The filter takes the noise of a heading or a velocity to move a point of the robot no more than σ.
    kinematics = robot.kinematics
    of_the_state = _noise_and_diffusion(errors, errors.of_points - errors.of_bodies)[0]
    if kinematics.sideways:
        of_the_state *= math.sqrt(2) * max(kinematics.radius / kinematics.offset, 1.0)
    noise = max(_noise_and_diffusion(errors, errors.of_bodies)[0], of_the_state)
    return Sizes(noise, sizes.diffusion, disturbance)


def _with_safety_factor(sizes: Sizes, robot: Robot) -> Sizes:
    step = HARMLESS * robot.kinematics.limits.speed * robot.dt
    harmless = step, step**2 / robot.dt, step / robot.dt
    return Sizes(
        *(
            rounded_up(SAFETY_FACTOR * size) if size > least else 0.0
            for size, least in zip(sizes, harmless, strict=True)
        )
    )


def _timing(tracks: list[Track], robot: Robot) -> tuple[list[Track], Array]:
    """Return the tracks with the times that fit best, as logged or else even, and each delay's misfit."""
    start = min(track.times[0] for track in tracks)
    steps = [(track.times - start) / robot.dt for track in tracks]
    timings = [tracks]
    if any(abs(each - each.round()).max() > 1e-6 for each in steps) and all(
        np.diff(each.round()).all() for each in steps
    ):
        timings.append(
            [track._replace(times=robot.dt * each.round()) for track, each in zip(tracks, steps, strict=True)]
        )
    delays = range(min(_MOST_LATE, min(track.times.size for track in tracks) // 4) + 1)
    misfits = np.array([[_misfit(errors_of(each, robot, late)) for late in delays] for each in timings])
    best = misfits.min(axis=1).argmin()
    return timings[best], misfits[best]


def _check_delay(misfits: Array, readings: int) -> None:
    """Refuse a log in which no delay fits clearly better than those that are two steps from it."""
    late = misfits.argmin()
    lead = misfits[abs(np.arange(misfits.size) - late) > 1].min() - misfits[late]
    if lead * readings < _STANDARD_ERRORS**2 * np.median(_LAGS_OF_DELAY) or late == misfits.size - 1:
        raise ValueError(
            f"the log shows no delay of up to {misfits.size - 2} steps. The robots must follow their "
            "commands, and those must often change; check their units, or log a longer drive"
        )


def _check_motors(tracks: list[Track], robot: Robot, late: int, errors: Errors, noise: float) -> None:
    """Slow motors look like a delay, but a first-order lag explains their errors better."""
    misfit, lag = min(
        (_misfit(errors_of(tracks, robot, earlier, lag)), lag)
        for lag in _MOTOR_LAGS
        for earlier in range(max(late - math.ceil(lag) - 1, 0), max(late - int(lag / 2), 0) + 1)
    )
    if misfit > _misfit(errors) + math.log(_EXPLAINED):
        return
    changes, durations = errors.changes(1)
    shortfall = np.nanmax((abs(changes) - _OF_NOISE * noise) / durations)
    problem = (
        f"the motors cannot keep up with the commands, and follow them with a lag of about "
        f"{lag * robot.dt:.2g}. Declare a dynamics with a max_acceleration and a max_turn_acceleration that "
        "they can reach, and log commands that keep to those"
    )
    if shortfall > _TOO_SLOW * robot.kinematics.limits.speed:
        raise ValueError(problem)
    if lag > 1:
        checks.warn(problem)


def calibration_of(tracks: list[Track], robot: Robot) -> Calibration:
    """Fit the first part of a log, and check the result on the rest."""
    tracks = [without_bad_readings(track, robot) for track in tracks]
    counts = [np.isfinite(track.readings).all(axis=1).sum() for track in tracks]
    tracks = [track for track, count in zip(tracks, counts, strict=True) if count >= _FEWEST_ROWS]
    if sum(count for count in counts if count >= _FEWEST_ROWS) < _FEWEST_READINGS:
        raise ValueError(
            f"the log is too short: it has {sum(counts)} usable readings, and needs {_FEWEST_READINGS}, "
            f"from robots with at least {_FEWEST_ROWS} each"
        )
    tracks, misfits = _timing(tracks, robot)
    late = int(misfits.argmin())
    errors = errors_of(tracks, robot, late)
    in_the_first_part = errors.times <= np.quantile(errors.times, _FITTED_PART)
    fitted, held_out = errors.only(in_the_first_part), errors.only(~in_the_first_part)
    estimates = _sizes(fitted, robot)
    _check_motors(tracks, robot, late, errors, estimates.position_noise)
    _check_delay(misfits, errors.times.size)
    result = Calibration(_with_safety_factor(estimates, robot), late * robot.dt, fitted, held_out)
    _, changes, bounds = result.largest_changes(held_out).T
    if np.any(changes > bounds + HARMLESS * robot.kinematics.limits.speed * robot.dt):
        checks.warn("the last third of the log has larger errors, so the values were raised to cover it")
        of_the_rest = _with_safety_factor(_sizes(held_out, robot), robot)
        result = result._replace(sizes=Sizes(*map(max, result.sizes, of_the_rest)))
    if result.sizes.disturbance >= robot.kinematics.limits.speed:
        raise ValueError(
            f"the robots stray from their commands at {result.sizes.disturbance / SAFETY_FACTOR:.2g}, which "
            "is too near to max_speed. Check the units of the times, the readings and the commands"
        )
    return result
