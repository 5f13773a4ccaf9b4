"""A robot's errors: its readings, less the way that it was commanded. Vectors are complex numbers."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.swarm.dynamics.double_integrator import DoubleIntegrator
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Model, points_to_steer, velocities_under

_MEDIAN_OF = 9  # readings, among which a bad one stands out
_OUTLIER = 8.0  # standard deviations
_SECOND_DIFFERENCE = 2.88  # the median length of one of pure noise, in standard deviations
_LONGEST_GAP = 20  # steps with no row, over which a command is taken to have been held


class Robot(NamedTuple):
    model: Model | None
    kinematics: Kinematics
    dt: float


class Track(NamedTuple):
    """One robot's rows of a log, in the order of time."""

    times: Array
    readings: Array  # (T, K), with NaN where one is missed
    commands: Array  # (T, 2), each held until the next row


class Errors(NamedTuple):
    """Those of many robots, one after another."""

    times: Array
    of_points: Array  # the steered ones
    of_bodies: Array
    stretches: Array  # errors can be compared only within one, since a robot's commands are known there

    def only(self, chosen: Array) -> "Errors":
        return Errors(*(each[chosen] for each in self))

    def changes(self, lag: int, of: Array | None = None) -> tuple[Array, Array]:
        """Return how the points' errors, or others, change over so many rows, and how long that takes.

        Both are NaN where the two rows lie in different stretches.
        """
        values = self.of_points if of is None else of
        joined = np.where(self.stretches[lag:] == self.stretches[:-lag], 1.0, np.nan)
        return joined * (values[lag:] - values[:-lag]), joined * (self.times[lag:] - self.times[:-lag])


def _rough_noise(places: Array) -> float:
    return float(np.median(abs(np.diff(places, 2)))) / _SECOND_DIFFERENCE


def without_bad_readings(track: Track, robot: Robot) -> Track:
    """Mark as missed the readings that repeat under a command to move, or lie far from those round them."""
    from scipy.ndimage import median_filter

    readings = track.readings.copy()
    repeats = (readings[1:] == readings[:-1]).all(axis=1) & track.commands[:-1].any(axis=1)
    readings[1:][repeats] = np.nan
    rows = np.flatnonzero(np.isfinite(readings).all(axis=1))
    if rows.size > _MEDIAN_OF:
        places = readings[rows, :2]
        off = np.hypot(*(places - median_filter(places, (_MEDIAN_OF, 1), mode="nearest")).T)
        reach = _MEDIAN_OF // 2 * robot.dt * robot.kinematics.fastest
        readings[rows[off > reach + _OUTLIER * _rough_noise(places @ (1, 1j))]] = np.nan
    return track._replace(readings=readings)


def _commanded(track: Track, robot: Robot, read: Array, delay: float) -> tuple[Array, Array]:
    """Return the velocities that each row's command gives the steered point and the body."""
    model, kinematics, _ = robot
    commands = np.ascontiguousarray(track.commands.T)
    if model is None:
        return track.commands @ (1, 1j), track.commands @ (1, 1j)
    if isinstance(model, DoubleIntegrator) and track.readings.shape[1] == 2:  # it starts at rest
        changes = np.diff(track.times) * (track.commands[:-1] @ (1, 1j)) * model.acceleration
        return np.r_[0, changes.cumsum()], np.r_[0, changes.cumsum()]
    then = np.array(
        [np.interp(track.times + delay, track.times[read], each) for each in track.readings[read].T]
    )
    positions, state = then[:2], then[2:]
    if kinematics.sideways:
        state /= np.hypot(*state) + 1e-300
    of_points = np.empty_like(commands)
    velocities_under(model, positions, state, commands, of_points)
    of_bodies = state if kinematics.lag else of_points
    if kinematics.sideways:
        of_bodies = kinematics.body_speed * commands[0] * state
    return (1, 1j) @ of_points, (1, 1j) @ of_bodies


def _errors_of_one(track: Track, robot: Robot, delay: float, lag: float) -> Errors:
    from scipy.signal import lfilter

    read = np.asarray(np.isfinite(track.readings).all(axis=1))
    positions, state = (np.ascontiguousarray(each.T) for each in np.hsplit(track.readings[read], [2]))
    points = points_to_steer(robot.model, robot.kinematics, positions, state) if len(state) else positions
    shown = track.times[read] - delay
    durations = np.diff(track.times)
    velocities = _commanded(track, robot, read, delay)
    errors = []
    for places, velocity in zip((points, positions), velocities, strict=True):
        path = np.r_[0, np.cumsum(velocity[:-1] * durations)]
        if lag:
            share = 1 - np.exp(-1 / lag)
            path = lfilter([share], [1, share - 1], path)
        errors.append((1, 1j) @ places - np.interp(shown, track.times, path))

    # A stretch ends where rows are lacking while the command changes, and where the robot was moved.
    noise = _rough_noise(errors[0])
    lacking = np.maximum(np.round(durations / robot.dt - 0.25) - 1, 0)
    unknown = (lacking * robot.dt * abs(np.diff(velocities[0])) > noise) | (lacking > _LONGEST_GAP)
    rows = np.searchsorted(track.times, shown + 1e-6 * robot.dt).clip(1, durations.size) - 1
    moved = abs(np.diff(errors[0])) > 2 * robot.kinematics.fastest * np.diff(shown) + 2 * _OUTLIER * noise
    stretches = unknown.cumsum()[rows] + np.r_[0, moved.cumsum()]
    return Errors(track.times[read], errors[0], errors[1], stretches).only(
        (shown >= track.times[0]) & ~unknown[rows]
    )


def errors_of(tracks: list[Track], robot: Robot, late: int, lag: float = 0.0) -> Errors:
    """Return them for readings that are `late`, and motors with the time constant `lag`; both in steps."""
    each = [_errors_of_one(track, robot, late * robot.dt, lag) for track in tracks]
    longest = max(track.times.size for track in tracks)
    apart = [errors._replace(stretches=errors.stretches + 2 * longest * k) for k, errors in enumerate(each)]
    return Errors(*map(np.concatenate, zip(*apart, strict=True)))
