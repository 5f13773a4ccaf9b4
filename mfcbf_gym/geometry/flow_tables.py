"""Turn what a user gives as `flow` into a table, which can be compared, stored and read by kernels."""

import base64
import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Document
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Domain

FlowFunction = Callable[[Array, Array, float], Any]  # from x, y and t to u and v
DOUBLE_GYRE = "double_gyre"
MOST_VECTORS = 25_000_000  # in a table. They take 200 MB
TOLERANCE = 3e-4  # of a function's top speed: the root mean square of its table's error, along each axis
_ROUGHEST = 0.03  # the same, beyond which a function is refused
_MOST_SAMPLES = 4_000_000  # of a function
_FEWEST_CELLS = 48  # along each axis, time included
_FINEST = 4096
_PROBES = 32, 128  # times, and points at each, at which the error is tested


@dataclass(frozen=True)
class FlowTable:
    times: tuple[float, ...] = field(repr=False)
    shape: grids.Shape
    content: bytes = field(repr=False)  # in single precision
    name: str = ""  # of a flow that is built in

    @property
    def velocities(self) -> Array:
        """Indexed [t, x, y, component]."""
        return np.frombuffer(self.content, "<f4").reshape(len(self.times), *self.shape, 2)

    def encoded(self) -> Document | str:
        if self.name:
            return self.name
        packed = base64.b64encode(zlib.compress(self.content, 1)).decode()
        return {"times": list(self.times), "cells": list(self.shape), "velocities": packed}

    def __deepcopy__(self, memo: object) -> "FlowTable":
        return self  # it cannot change


def table_of(times: Any, velocities: Any, name: str = "") -> FlowTable:
    """Check the times and the velocities, which are indexed [t, x, y, component]."""
    times = checks.real_array("the times of flow", times).astype(float)
    velocities = checks.real_array("flow", velocities)
    if velocities.ndim != 4 or velocities.shape[3] != 2 or not velocities.size:
        raise ValueError(f"flow must be an array indexed [t, x, y, component], got shape {velocities.shape}")
    checks.count("the number of velocities in flow", velocities.size // 2, high=MOST_VECTORS)
    checks.number("the speed of flow", float(np.abs(velocities).max()))
    if times.shape != velocities.shape[:1] or np.any(np.diff(times) <= 0) or times[0] > 0:
        raise ValueError("the times of flow must start at 0 and rise, with one for each of its frames")
    return FlowTable(tuple(times.tolist()), velocities.shape[1:3], velocities.astype("<f4").tobytes(), name)


def as_table(given: Any, domain: Domain, horizon: float) -> FlowTable:
    """Take a function, an array, one velocity, the name of the double gyre, or a table or its document."""
    if callable(given) or (isinstance(given, str) and given == DOUBLE_GYRE):
        return _tabulated(given, domain, horizon)
    if isinstance(given, dict) and given.keys() == {"times", "cells", "velocities"}:
        content = zlib.decompressobj().decompress(base64.b64decode(given["velocities"]), 8 * MOST_VECTORS)
        given = table_of(given["times"], np.frombuffer(content, "<f4").reshape(-1, *given["cells"], 2))
    if isinstance(given, FlowTable):
        if given.times[-1] < horizon * (1 - 1e-9):
            raise ValueError(f"flow ends at {given.times[-1]:.10g}, before the horizon {horizon:.10g}")
        return given
    velocities = checks.real_array("flow", given)
    if velocities.shape == (2,):
        velocities = velocities.reshape(1, 1, 1, 2)
    if velocities.ndim == 4 and len(velocities) == 1:
        velocities = velocities.repeat(2, axis=0)
    return table_of(np.linspace(0, horizon, len(np.atleast_1d(velocities))), velocities)


def double_gyre(domain: Domain, x: Array, y: Array, t: float) -> tuple[Array, Array]:
    """That of Shadden, Lekien and Marsden (2005) on [0, 2] × [0, 1], stretched over the domain.

    Its amplitude is 0.1, its sway 0.25 and its period 10.
    """
    left, bottom = domain.corners[0]
    width = domain.size[0] / 2
    height = domain.size[1]
    x = (x - left) / width
    y = (y - bottom) / height
    sway = 0.25 * math.sin(2 * math.pi * t / 10)
    phase = math.pi * (sway * x**2 + (1 - 2 * sway) * x)
    slope = 2 * sway * x + 1 - 2 * sway
    u = -0.1 * math.pi * np.sin(phase) * np.cos(math.pi * y)
    v = 0.1 * math.pi * np.cos(phase) * np.sin(math.pi * y) * slope
    return width * u, height * v


def sampled(function: FlowFunction, points: Array, t: float) -> Array:
    """Return a user's function at (2, n) points, as (2, n)."""
    result = function(points[0].copy(), points[1].copy(), float(t))
    try:
        u, v = (np.broadcast_to(each, points.shape[1]) for each in result)
    except (TypeError, ValueError):
        raise ValueError("flow must return u and v, each a number or an array like x") from None
    return checks.real_array("the result of flow", [u, v]).astype(float)


@functools.lru_cache(maxsize=4)
def _tabulated(given: FlowFunction | str, domain: Domain, horizon: float) -> FlowTable:
    name = given if isinstance(given, str) else ""
    function = functools.partial(double_gyre, domain) if isinstance(given, str) else given
    columns, rows, intervals = _cells_for(function, domain, horizon)
    points = grids.centers(domain.frame, (columns, rows))
    times = np.linspace(0, horizon, intervals + 1)
    velocities = np.array([sampled(function, points, t).T for t in times], np.float32)
    velocities = velocities.reshape(times.size, columns, rows, 2)
    for axis in range(3):  # a chord lies to one side of a curve, and that error would add up along a path
        along = np.moveaxis(velocities, axis, 0)
        along[1:-1] -= np.diff(along, 2, axis=0) / 12
    return table_of(times, velocities, name)


def _cells_for(function: FlowFunction, domain: Domain, horizon: float) -> list[int]:
    """Return the numbers of cells along x, y and t that a table needs, as far as its size allows."""
    low = np.r_[domain.corners[0], 0.0]
    spans = np.r_[domain.size, horizon]
    shares = np.random.default_rng(0).random((_PROBES[0], 3, _PROBES[1]))

    def values(at_shares: Array) -> Array:
        places = low[:, None] + spans[:, None] * at_shares
        return np.array([sampled(function, each[:2], each[2, 0]) for each in places])

    top_speed = np.linalg.norm(values(shares), axis=1).max() + 1e-300

    @functools.cache
    def error(axis: int, cells: int) -> float:
        """Return that in the middle of a cell, as a share of the top speed."""
        half = np.eye(3)[axis, :, None] / (2 * cells)
        middles = shares.clip(half, 1 - half)
        chords = (values(middles - half) + values(middles + half)) / 2
        return float(np.sqrt(np.mean((chords - values(middles)) ** 2)) / top_speed)

    cells = [_FINEST] * 3
    while axes := [axis for axis in range(3) if cells[axis] * 3 // 4 >= _FEWEST_CELLS]:
        axis = min(axes, key=lambda axis: error(axis, cells[axis] * 3 // 4))
        if error(axis, cells[axis] * 3 // 4) > TOLERANCE and math.prod(cells) <= _MOST_SAMPLES:
            break
        cells[axis] = cells[axis] * 3 // 4
    if max(map(error, range(3), cells)) > _ROUGHEST:
        raise ValueError(
            f"flow changes too fast for a table of {_MOST_SAMPLES:,} velocities; shorten the horizon, or "
            "give it as an array"
        )
    return cells
