"""A log of readings and commands: as arrays for `calibrate`, or as a CSV file for the command."""

import csv
import math
import re
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array, Settings
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.safety.calibration.errors import Robot, Track
from mfcbf_gym.safety.calibration.fit import calibration_of
from mfcbf_gym.safety.risk.method import RiskFilter
from mfcbf_gym.safety.standalone import arguments
from mfcbf_gym.swarm.dynamics.catalogue import LIMITS

ROBOT_SETTINGS = "agent_radius", "max_speed", "dynamics", *LIMITS
_MOST_BYTES = 200_000_000
_COMMANDS = {
    "single_integrator": ("vx", "vy"),
    "double_integrator": ("ax", "ay"),
    "unicycle": ("speed", "turn_rate"),
}
_OTHER_NAMES = {
    "time": "t",
    "timestamp": "t",
    "robot": "id",
    "name": "id",
    "theta": "heading",
    "yaw": "heading",
    "v": "speed",
    "omega": "turn_rate",
    "w": "turn_rate",
}
_MOST_LINES_BEFORE = 100  # the titles
_UNITS = {
    "mm": 1e-3,
    "cm": 1e-2,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
    "deg": math.pi / 180,
    "°": math.pi / 180,
}
_MISSING = "", "na", "n/a", "#n/a", "null", "none", "-"


def robot_of(dt: Any, settings: Settings) -> Robot:
    """Return the robot that a filter makes of these settings."""
    checks.known("setting of the robot", settings, ROBOT_SETTINGS)
    if settings.get("max_speed") is None:
        raise ValueError("max_speed is required")
    floor = Domain(size=(checks.LARGEST,) * 2, boundary="walls")
    world = RiskFilter([], domain=floor, diffusion=0.0, dt=dt, horizon=dt, **settings).world
    return Robot(world.model, world.kinematics, world.dt)


def _array(name: str, given: Any, shape: str, axes: int) -> Array:
    try:
        array = np.array(given, float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != axes or np.isinf(array).any():
        raise ValueError(f"{name} must be numbers of shape {shape}")
    return array


def calibrate(
    readings: Array, commands: Array, *, dt: float, t: Array | None = None, **robot: Any
) -> dict[str, float]:
    """Return the `position_noise`, `delay`, `diffusion` and `disturbance` to declare to a filter.

    All but the delay are 1.4 times the best estimates from the first two thirds of the log. If they do not
    cover the last third, it warns and raises them. It refuses a log that is too short, or in which the motors
    cannot keep up. Readings that are plainly wrong are left out.

    Args:
        readings: (T, N, K), as `apply` takes them. A row of NaN is missed.
        commands: (T, N, 2), as `apply` gave them after each reading: `result.commands`, or with no
            `dynamics` the velocities. NaN is a command that was not logged.
        dt: the filter's step.
        t: (T,), the times of the rows, if they are uneven or have gaps.
        **robot: `max_speed`, and any of `agent_radius`, `dynamics` and its limits, as the filter takes them.
    """
    described = robot_of(dt, robot)
    readings = _array("readings", readings, "(T, N, K)", 3)
    commands = _array("commands", commands, "(T, N, 2)", 3)
    if commands.shape != (*readings.shape[:2], 2):
        raise ValueError(f"commands must have shape {(*readings.shape[:2], 2)}, got {commands.shape}")
    if described.model and np.any(abs(commands) > 1 + 1e-6):
        raise ValueError("commands must lie in [−1, 1] with a dynamics, as result.commands do")
    times = dt * np.arange(len(readings)) if t is None else _array("t", t, "(T,)", 1)
    if times.size != len(readings) or not np.all(np.diff(times) > 0):
        raise ValueError(f"t must hold a rising time for each of the {len(readings)} rows")
    arguments.check_columns("each step's readings", readings.shape[1:], described.model, described.kinematics)
    logged = np.transpose(np.isfinite(commands).all(axis=2))
    tracks = [Track(times[rows], readings[rows, i], commands[rows, i]) for i, rows in enumerate(logged)]
    return calibration_of(tracks, described).declared


def _column(title: str) -> tuple[str, float]:
    """Return the name that a title stands for, and the factor of any unit in it, as in "X (mm)"."""
    name, unit = re.split(r"[(\[]|$", title.strip().lower(), maxsplit=1)
    name = "_".join(name.split())
    return _OTHER_NAMES.get(name, name), _UNITS.get(re.split(r"[/)\]]", unit)[0].strip(), 1.0)


def _number(cell: str, name: str, line: int, decimal_comma: bool) -> float:
    cell = cell.strip().replace("−", "-")
    if cell.lower() in _MISSING:
        return math.nan
    if name == "t" and re.match(r"\d{4}-\d\d-\d\d", cell):
        return datetime.fromisoformat(cell).timestamp()
    try:
        return float(cell.replace(",", ".") if decimal_comma else cell)
    except ValueError:
        raise ValueError(f"line {line}: {name} must be a number, got {cell!r:.40}") from None


def _titles(lines: list[str]) -> tuple[int, str, list[tuple[str, float]]]:
    """Find the line of the titles. Return its index, its delimiter, and each column's name and factor."""
    for start, line in enumerate(lines[:_MOST_LINES_BEFORE]):
        for delimiter in ",;\t|":
            titles = list(map(_column, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
            if {"t", "x", "y"} <= dict(titles).keys():
                return start, delimiter, titles
    raise ValueError("no line has the titles t, x and y")


def _columns(path: Path) -> tuple[dict[str, Array], list[str]]:
    """Return the columns of numbers by name, and each row's robot."""
    lines = text.read_text(path, _MOST_BYTES).split("\n")
    start, delimiter, titles = _titles(lines)
    wanted = {"t", "x", "y", "heading", *(name for pair in _COMMANDS.values() for name in pair)}
    names = [name for name, _ in titles]
    for name in wanted | {"id"}:
        if names.count(name) > 1:
            raise ValueError(f"two columns stand for {name}; delete one")
    columns: dict[str, list[float]] = {name: [] for name in names if name in wanted}
    robots = []
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    title_row = next(reader)
    for row in reader:
        line = start + reader.line_num
        if not "".join(row).strip() or row[0].startswith("#") or row == title_row:  # joined logs repeat it
            continue
        if "".join(row[len(titles) :]).strip():
            raise ValueError(f"line {line} has more cells than titles; a decimal comma may be the cause")
        cells = dict(zip(names, row, strict=False))
        robots.append(cells.get("id", "").strip())
        for name, column in columns.items():
            column.append(_number(cells.get(name, ""), name, line, delimiter != ","))
    factors = dict(titles)
    return {name: factors[name] * np.array(column) for name, column in columns.items()}, robots


def _tracks(table: Array, robots: Array) -> list[Track]:
    """Split rows of a time, a reading and a command by robot. A row that is logged twice counts once."""
    start = table[:, 0].min()
    tracks = []
    for name in np.unique(robots):
        own = table[robots == name]
        own = own[np.argsort(own[:, 0], kind="stable")]
        differs = np.nan_to_num(np.diff(own, axis=0)).any(axis=1)
        own = own[np.r_[True, differs]]
        steps = np.diff(own[:, 0])
        if not steps.all():
            twice = own[steps.argmin(), 0]
            raise ValueError(f"two rows of one robot have t = {twice:.15g}; each robot needs its own id")
        tracks.append(Track(own[:, 0] - start, own[:, 1:-2], own[:, -2:]))
    return tracks


def read_log(path: Path, dt: float | None, settings: Settings) -> tuple[list[Track], Robot]:
    """Read a CSV file with a row for each robot and step. docs/real-robots.md has its columns.

    Its commands say which dynamics it is for. `dt` and the limits default to the log's usual and largest.
    """
    columns, robots = _columns(path)
    found = [name for name, pair in _COMMANDS.items() if set(pair) <= set(columns)]
    dynamics = settings.get("dynamics", found[-1] if found else None)
    if dynamics not in found or (dynamics == "unicycle" and "heading" not in columns):
        choices = "vx and vy; ax and ay; or heading, speed and turn_rate"
        raise ValueError(f"the log needs the columns of the robots' commands: {choices}")
    for name, column in columns.items():
        if column.size and np.isnan(column).all() and name in ("t", "x", "y", *_COMMANDS[dynamics]):
            raise ValueError(f"the column {name} holds no number")
    times = columns["t"]
    readings = [columns["x"], columns["y"]]
    commands = np.stack([columns[name] for name in _COMMANDS[dynamics]], axis=1)
    logged = np.isfinite(times + commands.sum(axis=1))
    if not (logged.sum() > 1 and commands[logged].any()):
        raise ValueError("the log is too short: it holds no drive")
    largest = {"max_speed": np.hypot(*commands[logged].T).max()}
    if dynamics == "unicycle":
        readings += [np.cos(columns["heading"]), np.sin(columns["heading"])]
        speed, turn_rate = abs(commands[logged]).max(axis=0).clip(1e-9)
        largest = {"max_speed": speed, "max_turn_rate": turn_rate}
    elif dynamics == "double_integrator":
        readings += [columns[name] for name in _COMMANDS["single_integrator"] if name in columns]
        largest = {"max_acceleration": largest["max_speed"]}
    settings = largest | {"dynamics": dynamics} | settings
    if dynamics != "single_integrator":
        commands /= [checks.positive(name, settings[name]) for name in largest]
    table = np.stack([times, *readings, *commands.T], axis=1)
    tracks = _tracks(table[logged], np.array(robots)[logged])
    steps = np.concatenate([np.diff(track.times) for track in tracks] + [np.ones(1)])
    return tracks, robot_of(dt or float(f"{np.median(steps):.2g}"), settings)
