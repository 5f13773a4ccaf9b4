"""Dynamic programming for agents in a flow, backward in time on a grid (Mitchell, Bayen and Tomlin, 2005).

A slice holds a value for each cell of the grid, flat and with a border of one cell.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, norm
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, stopped_at_walls
from mfcbf_gym.geometry.flows import Flow, Moment

DIRECTIONS = tuple((math.cos(k * math.pi / 6), math.sin(k * math.pi / 6)) for k in range(12))
_CELLS_A_SLICE = 2.0  # the most that an agent goes against its hazards, from one slice to the next


class Values(Constant):
    """A value of each place and time. Higher is better."""

    frame: Frame
    shape: grids.Shape
    interval: float  # from one slice to the next. The first is at time 0
    slices: Array

    @property
    def cell(self) -> float:
        return max(self.frame.size.x / self.shape[0], self.frame.size.y / self.shape[1])


def cell_for(frame: Frame, horizon: float, speed: float, others: float, entries: float) -> float:
    """Return the side of a cell with which a table has about so many entries.

    Args:
        speed: the agents'.
        others: the top speed of the flow and the hazards together.
    """
    return float((frame.area * horizon / _time_a_cell(speed, others) / entries) ** (1 / 3))


def _time_a_cell(speed: float, others: float) -> float:
    """Return the interval for cells of side 1."""
    return min(1 / speed, _CELLS_A_SLICE / (speed + others))


def empty_values(
    frame: Frame, horizon: float, speed: float, others: float, cell: float, dtype: type
) -> Values:
    shape = grids.shape_for(frame, cell, low=2, high=2**16)
    intervals = grids.enough(horizon / (cell * _time_a_cell(speed, others)))
    slices: Array = np.empty((intervals + 1, (shape[0] + 2) * (shape[1] + 2)), dtype)
    return Values(frame, shape, horizon / intervals, slices)


@inlined
def _read(
    frame: Frame, shape: grids.Shape, earlier: Array, later: Array, share: float, point: Vector
) -> tuple[float, float, float]:
    """Return `grids.bilinear` at a point, some share of the way from one slice to another."""
    south_west, offset = grids.place_of(frame, shape, stopped_at_walls(frame, point))
    north_west = south_west + np.uint32(1)
    east = np.uint32(shape[1] + 2)
    return grids.bilinear(
        (1 - share) * earlier[south_west] + share * later[south_west],
        (1 - share) * earlier[north_west] + share * later[north_west],
        (1 - share) * earlier[south_west + east] + share * later[south_west + east],
        (1 - share) * earlier[north_west + east] + share * later[north_west + east],
        offset,
    )


@inlined
def value_and_gradient(values: Values, moment: Moment, point: Vector) -> tuple[float, Vector]:
    earlier = values.slices[np.uint64(moment.earlier)]
    later = values.slices[np.uint64(moment.later)]
    value, along, across = _read(values.frame, values.shape, earlier, later, moment.share, point)
    return value, Vector(along * values.shape[0], across * values.shape[1]) / values.frame.size


@inlined
def moment_of(values: Values, t: float) -> Moment:
    last = len(values.slices) - 1
    place = min(max(t / values.interval, 0.0), last)
    earlier = int(place)
    return Moment(earlier, min(earlier + 1, last), place - earlier)


@inlined
def value_at(values: Values, moment: Moment, point: Vector) -> float:
    return value_and_gradient(values, moment, point)[0]


@kernel
def values_at(values: Values, points: Array, t: float) -> Array:
    """Return those at (2, n) points."""
    moment = moment_of(values, t)
    found = np.empty(points.shape[1])
    for i in range(found.size):
        found[i] = value_at(values, moment, at(points, i))
    return found


def best_within_reach(values: Values, flow: Flow, k: int, speed: float, later: Array, enough: Array) -> Array:
    """Return the best value of slice k + 1 that an agent can reach from each cell of slice k.

    Args:
        later: the values of slice k + 1, indexed [x, y], as the result is.
        enough: for each cell, a value beyond which the search stops, and which the result does not exceed.
    """
    frame = values.frame
    centers = grids.centers(frame, values.shape)
    drifts = values.interval * flow.mean_over(centers, k * values.interval, values.interval)
    bordered = grids.with_border(frame, later)
    return _best(frame, values.shape, bordered, centers, drifts, values.interval * speed, enough)


@kernel
def _best(
    frame: Frame, shape: grids.Shape, later: Array, centers: Array, drifts: Array, way: float, enough: Array
) -> Array:
    """An agent first tries to hold its place, and then goes its `way` through the water in each direction."""
    best = enough.copy()
    flat = best.ravel()
    for cell in range(flat.size):
        drift = at(drifts, cell)
        middle = at(centers, cell) + drift
        holding = -drift if norm(drift) <= way else ZERO
        found = _read(frame, shape, later, later, 0.0, middle + holding)[0]
        for x, y in DIRECTIONS:
            if found >= flat[cell]:
                break
            found = max(found, _read(frame, shape, later, later, 0.0, middle + way * Vector(x, y))[0])
        flat[cell] = min(found, flat[cell])
    return best
