"""Followers that flee leaders within a range, and flock as they do, after Strömbom and others (2014).

A follower's drift is the sum of three parts, capped at its speed:

    push         w_j = κ·max(0, 1 − distance/R), straight away from each leader j
    cohesion     min(cohesion, Σ w_j)·c/max(|c|, 1.5·spacing), with c the offset to the mean of those in sight
    separation   separation·max(0, 1 − distance/spacing), straight away from each other follower

Σ w_j is its alarm. A flock that is not alarmed only keeps its spacing.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all
from mfcbf_gym.swarm.interaction import neighbours
from mfcbf_gym.swarm.interaction.drift import drift
from mfcbf_gym.swarm.interaction.neighbours import near_point, shortest, sort_into_cells
from mfcbf_gym.swarm.particles import Population

_PACKING = 0.4
_FADE = 1.5  # spacings from the mean, within which cohesion fades


class Flock(Record):
    """Without `cohesion` and `separation`, the followers ignore each other."""

    frame: Frame
    limits: Limits
    strength: float  # κ
    range: float  # R
    cohesion: float = 0.0
    sight: float = 0.0
    separation: float = 0.0
    spacing: float = 0.0

    def radius_of(self, size: int) -> float:
        """Return about the radius that so many followers need while they are driven."""
        return _PACKING * self.spacing * math.sqrt(size)


@inlined
def repel(strength: float, reach: float, dx: float, dy: float) -> tuple[float, float, float]:
    """Return the push on a follower at this offset from its source, and the push's size."""
    distance = np.sqrt(dx * dx + dy * dy)
    size = strength * max(1 - distance / reach, 0.0)
    scale = size / (distance + 1e-150)
    return scale * dx, scale * dy, size


@kernel
def pushes(flock: Flock, reach: float, leaders: Array, points: Array) -> Array:
    """Return the push of leaders with this reach at (2, n) points, and below it the alarm."""
    frame = flock.frame
    out = np.zeros((3, points.shape[1]))
    cells = sort_into_cells(frame, points, reach)
    for j in range(leaders.shape[1]):
        for entry in range(near_point(frame, cells, leaders[0, j], leaders[1, j])):
            i = cells.found[entry]
            dx, dy = shortest(frame, points[0, i] - leaders[0, j], points[1, i] - leaders[1, j])
            x, y, size = repel(flock.strength, reach, dx, dy)
            out[0, i], out[1, i], out[2, i] = out[0, i] + x, out[1, i] + y, out[2, i] + size
    return out


@kernel
def in_sight(flock: Flock, points: Array, values: Array, wanted: Array) -> Array:
    """Return the mean offset to the followers in sight, and below it their mean of the (2, n) values.

    Each counts itself. Followers for which `wanted` is 0 get zeros.
    """
    frame = flock.frame
    out = np.zeros((4, points.shape[1]))
    limit = flock.sight**2
    cells = sort_into_cells(frame, points, flock.sight)
    places = neighbours.in_order(cells, points)
    amounts = neighbours.in_order(cells, values)
    for i in cells.agents:
        if wanted[i]:
            x, y = points[0, i], points[1, i]
            count = sum_x = sum_y = sum_u = sum_v = 0.0
            for k in range(neighbours.AROUND):
                first, last = neighbours.cell_around(cells, (cells.column[i], cells.row[i]), k)
                for j in range(first, last):
                    dx, dy = shortest(frame, places[0, j] - x, places[1, j] - y)
                    seen = 1.0 if dx * dx + dy * dy <= limit else 0.0
                    count = count + seen
                    sum_x = sum_x + seen * dx
                    sum_y = sum_y + seen * dy
                    sum_u = sum_u + seen * amounts[0, j]
                    sum_v = sum_v + seen * amounts[1, j]
            out[0, i], out[1, i] = sum_x / count, sum_y / count
            out[2, i] = sum_u / count
            out[3, i] = sum_v / count
    return out


@inlined
def cohesion_at(flock: Flock, alarm: float, x: float, y: float) -> tuple[float, float]:
    """Return the cohesion of a follower with this offset to the mean of those in sight."""
    scale = min(flock.cohesion, alarm) / max(np.sqrt(x * x + y * y), _FADE * flock.spacing, 1e-150)
    return scale * x, scale * y


@kernel
def _add_separation(flock: Flock, points: Array, out: Array) -> None:
    frame = flock.frame
    cells = sort_into_cells(frame, points, flock.spacing)
    places = neighbours.in_order(cells, points)
    for i in cells.agents:
        for k in range(neighbours.AROUND):
            first, last = neighbours.cell_around(cells, (cells.column[i], cells.row[i]), k)
            while first < last:  # few are this close, so a vectorised loop would be slower
                dx, dy = shortest(frame, points[0, i] - places[0, first], points[1, i] - places[1, first])
                first += np.uint64(1)
                if 0 < dx * dx + dy * dy < flock.spacing**2:
                    x, y, _ = repel(flock.separation, flock.spacing, dx, dy)
                    out[0, i], out[1, i] = out[0, i] + x, out[1, i] + y


@drift.register(Flock)
@kernel
def _flee(flock: Flock, leaders: Population, points: Array, out: Array) -> None:
    push = pushes(flock, flock.range, leaders.positions, points)
    means = in_sight(flock, points, points, push[2]) if flock.cohesion else push
    for i in range(points.shape[1]):
        x, y = cohesion_at(flock, push[2, i], means[0, i], means[1, i])
        out[0, i], out[1, i] = push[0, i] + x, push[1, i] + y
    if flock.separation:
        _add_separation(flock, points, out)
    limit_all(out, flock.limits, out)


@kernel
def push_along(flock: Flock, leaders: Array, points: Array, directions: Array) -> Array:
    """Return, for each leader, the sum of its pushes along the followers' (2, n) directions."""
    frame = flock.frame
    out = np.zeros(leaders.shape[1])
    cells = sort_into_cells(frame, points, flock.range)
    for j in range(out.size):
        for entry in range(near_point(frame, cells, leaders[0, j], leaders[1, j])):
            i = cells.found[entry]
            dx, dy = shortest(frame, points[0, i] - leaders[0, j], points[1, i] - leaders[1, j])
            x, y, _ = repel(flock.strength, flock.range, dx, dy)
            out[j] += x * directions[0, i] + y * directions[1, i]
    return out
