"""A current or a wind, as velocities at the cells' centres of a grid at some times, and linear in between."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, in_row, put, unit
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, stopped_at_walls
from mfcbf_gym.geometry.flow_tables import FlowTable


class FlowBounds(NamedTuple):
    """The most that a flow has anywhere. All are 0 in still water."""

    speed: float = 0.0
    shear: float = 0.0  # of the change in its velocity, for each unit of length
    acceleration: float = 0.0  # of the water


class Flow(Constant):
    """In still water it has no times, and is false."""

    frame: Frame
    times: Array
    velocities: Array  # (times, cells, 2), of a grid with a border of one cell
    shape: grids.Shape  # without the border
    bounds: FlowBounds

    def __bool__(self) -> bool:
        return bool(self.times.size)

    def __call__(self, points: Array, t: float) -> Array:
        """Return the flow's (K, 2) velocities at (K, 2) points, at time t."""
        time = checks.number("t", t, low=-checks.LARGEST)
        return self.mean_over(checks.points("points", points, least=0), time, 0.0).T.copy()

    def equals(self, other: "Flow") -> bool:
        return np.array_equal(self.times, other.times) and np.array_equal(self.velocities, other.velocities)

    def mean_over(self, points: Array, t: float, duration: float) -> Array:
        """Return the mean velocities from time t on, of the water that is then at (2, n) points."""
        velocities = np.zeros(points.shape)
        if self:
            write_flow(self, np.ascontiguousarray(points, float), float(t), float(duration), velocities)
        return velocities


@functools.lru_cache(maxsize=4)
def flow_of(table: FlowTable | None, frame: Frame) -> Flow:
    if table is None:
        return Flow(frame, np.empty(0), np.empty((0, 0, 2), np.float32), (0, 0), FlowBounds())
    border = (0, 0), (1, 1), (1, 1), (0, 0)
    if frame.periodic:
        velocities = np.pad(table.velocities, border, "wrap")
    else:  # it goes on in a straight line over the last half cell
        velocities = np.pad(table.velocities, border, "reflect", reflect_type="odd")
    times = np.array(table.times)
    bounds = _bounds(times, velocities, np.divide(frame.size, table.shape))
    return Flow(frame, times, velocities.reshape(times.size, -1, 2), table.shape, bounds)


def _bounds(times: Array, velocities: Array, cell: Array) -> FlowBounds:
    """`velocities` is indexed [t, x, y, component]."""
    bounds = np.zeros(3)
    for k, now in enumerate(velocities):
        speeds = np.linalg.norm(now, axis=2)
        along = np.diff(now, axis=0)[:, 1:] / cell[0]
        across = np.diff(now, axis=1)[1:] / cell[1]
        shears = np.sqrt(np.sum(along**2 + across**2, axis=2))
        accelerations = shears * speeds[1:, 1:]
        if k:
            change = np.linalg.norm(now - velocities[k - 1], axis=2)
            accelerations += change[1:, 1:] / (times[k] - times[k - 1])
        bounds = np.maximum(bounds, [speeds.max(), shears.max(), accelerations.max()])
    return FlowBounds(*bounds.tolist())


class Moment(NamedTuple):
    """A time between two of a table's."""

    earlier: int
    later: int
    share: float  # of the way from one to the other


@inlined
def moment_among(times: Array, t: float) -> Moment:
    """Before the first of the rising times and after the last, nothing changes."""
    earlier = 0
    later = times.size - 1
    while later - earlier > 1:
        middle = (earlier + later) // 2
        earlier, later = (middle, later) if times[middle] <= t else (earlier, middle)
    share = (t - times[earlier]) / (times[later] - times[earlier] + 1e-300)
    return Moment(earlier, later, min(max(share, 0.0), 1.0))


@inlined
def write_between(rows: Array, moment: Moment, out: Array) -> None:
    """Write the row of a moment, from a table with a row for each time."""
    before = rows[moment.earlier]
    after = rows[moment.later]
    for k in range(before.size):
        out[k] = before[k] + moment.share * (after[k] - before[k])


def at_time(frames: Array, horizon: float, t: float) -> Array:
    """Return the value at time t, of frames that are spaced evenly from 0 to the horizon."""
    place = min(max(t / horizon, 0.0), 1.0) * (len(frames) - 1)
    return frames[math.floor(place)] * (1 - place % 1) + frames[math.ceil(place)] * (place % 1)


@inlined
def _at_node(earlier: Array, later: Array, share: float, node: Any) -> Vector:
    return in_row(earlier, node, 0) + share * (in_row(later, node, 0) - in_row(earlier, node, 0))


@on_demand
def write_flow(flow: Flow, points: Array, t: float, duration: float, out: Array) -> None:
    """Write `Flow.mean_over` into the (2, n) `out`. It is the velocity halfway, to second order."""
    moment = moment_among(flow.times, t + duration / 2)
    earlier = flow.velocities[moment.earlier]
    later = flow.velocities[moment.later]
    north = np.uint32(1)
    east = np.uint32(flow.shape[1] + 2)
    to_cells = duration / 2 * Vector(float(flow.shape[0]), float(flow.shape[1])) / flow.frame.size
    for i in range(points.shape[1]):
        put(out, i, stopped_at_walls(flow.frame, at(points, i)))
    for start in range(0, points.shape[1], grids.BLOCK):
        corners, beyond = grids.locate(flow.frame, flow.shape, out, start)
        for i, corner in enumerate(corners):
            velocity, along, across = grids.bilinear(
                _at_node(earlier, later, moment.share, corner),
                _at_node(earlier, later, moment.share, corner + north),
                _at_node(earlier, later, moment.share, corner + east),
                _at_node(earlier, later, moment.share, corner + north + east),
                at(beyond, i),
            )
            halfway = velocity * to_cells
            put(out, start + i, velocity + halfway.x * along + halfway.y * across)
    for i in range(points.shape[1]):  # a long step through a sharp edge would overshoot
        if at(out, i) @ at(out, i) > flow.bounds.speed**2:
            put(out, i, flow.bounds.speed * unit(at(out, i)))
