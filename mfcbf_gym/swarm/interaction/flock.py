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
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, norm, put
from mfcbf_gym.geometry.domain import Frame, shortest
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all
from mfcbf_gym.swarm.interaction import neighbours
from mfcbf_gym.swarm.interaction.drift import Drift, drift
from mfcbf_gym.swarm.interaction.neighbours import near_point, sort_into_cells
from mfcbf_gym.swarm.particles import Population

_PACKING = 0.4
_FADE = 1.5  # spacings from the mean, within which cohesion fades


class Flock(Drift):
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
def repel(strength: float, reach: float, offset: Vector) -> tuple[Vector, float]:
    """Return the push on a follower at this offset from its source, and the push's size."""
    distance = norm(offset)
    size = strength * max(1 - distance / reach, 0.0)
    return size / (distance + 1e-150) * offset, size


@kernel
def pushes(flock: Flock, reach: float, leaders: Array, points: Array) -> Array:
    """Return the push of leaders with this reach at (2, n) points, and below it the alarm."""
    out = np.zeros((3, points.shape[1]))
    cells = sort_into_cells(flock.frame, points, reach)
    for j in range(leaders.shape[1]):
        for entry in range(near_point(cells, at(leaders, j))):
            i = cells.found[entry]
            push, size = repel(flock.strength, reach, shortest(flock.frame, at(points, i) - at(leaders, j)))
            put(out, i, at(out, i) + push)
            out[2, i] += size
    return out


@kernel
def in_sight(flock: Flock, points: Array, values: Array, wanted: Array) -> Array:
    """Return the mean offset to the followers in sight, and after it their mean of the (2, n) values.

    Each counts itself. Followers for which `wanted` is 0 get zeros.
    """
    out = np.zeros((2, 2, points.shape[1]))
    mean_offsets, mean_values = out
    cells = sort_into_cells(flock.frame, points, flock.sight)
    places = neighbours.in_order(cells, points)
    amounts = neighbours.in_order(cells, values)
    for i in cells.agents:
        if wanted[i]:
            count = 0.0
            offsets = total = ZERO
            for k in range(neighbours.AROUND):
                for j in neighbours.cell_around(cells, (cells.column[i], cells.row[i]), k):
                    offset = shortest(flock.frame, at(places, j) - at(points, i))
                    seen = 1.0 if offset @ offset <= flock.sight**2 else 0.0
                    count += seen
                    offsets += seen * offset
                    total += seen * at(amounts, j)
            put(mean_offsets, i, offsets / count)
            put(mean_values, i, total / count)
    return out


@inlined
def cohesion_at(flock: Flock, alarm: float, to_mean: Vector) -> Vector:
    """Return the cohesion of a follower with this offset to the mean of those in sight."""
    return min(flock.cohesion, alarm) / max(norm(to_mean), _FADE * flock.spacing, 1e-150) * to_mean


@kernel
def _add_separation(flock: Flock, points: Array, out: Array) -> None:
    cells = sort_into_cells(flock.frame, points, flock.spacing)
    for i in range(points.shape[1]):
        for entry in range(neighbours.near_agent(cells, i)):
            away = neighbours.offset(flock.frame, points, i, cells.found[entry])
            if away @ away < flock.spacing**2:
                put(out, i, at(out, i) + repel(flock.separation, flock.spacing, away)[0])


@drift.register
@kernel
def _flee(flock: Flock, leaders: Population, points: Array, out: Array) -> None:
    push = pushes(flock, flock.range, leaders.positions, points)
    to_means = in_sight(flock, points, points, push[2])[0] if flock.cohesion else push
    for i in range(points.shape[1]):
        put(out, i, at(push, i) + cohesion_at(flock, push[2, i], at(to_means, i)))
    if flock.separation:
        _add_separation(flock, points, out)
    limit_all(out, flock.limits, out)


@kernel
def push_along(flock: Flock, leaders: Array, points: Array, directions: Array) -> Array:
    """Return, for each leader, the sum of its pushes along the followers' (2, n) directions."""
    out = np.zeros(leaders.shape[1])
    cells = sort_into_cells(flock.frame, points, flock.range)
    for j in range(out.size):
        for entry in range(near_point(cells, at(leaders, j))):
            i = cells.found[entry]
            away = shortest(flock.frame, at(points, i) - at(leaders, j))
            out[j] += repel(flock.strength, flock.range, away)[0] @ at(directions, i)
    return out
