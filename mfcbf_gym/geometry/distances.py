"""Distances and directions from points to hazards and walls, for filters in plain NumPy."""

from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.compiled.vectors import X_AXIS, ZERO, at, in_row, norm, unit
from mfcbf_gym.geometry import obstacles, region
from mfcbf_gym.geometry.domain import Domain, folded, transposed
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Hazards

_INWARD = np.array([(1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0)])  # from the walls


class Contacts(NamedTuple):
    """A row for each point and each wall or convex part of a hazard that is near it."""

    points: Array  # the point's index
    distances: Array  # negative within a hazard
    normals: Array  # (K, 2): unit vectors that lead out, or further away
    velocities: Array  # (K, 2): the hazard's


@kernel
def _near_parts(boundaries: Outline, points: Array, t: float) -> list[Any]:
    """Return the rows of `Contacts`, for (2, n) points."""
    found = []
    for grid in (boundaries.still, obstacles.moving_grid(boundaries, t, 0.0)):
        for i in range(points.shape[1]):
            for entry in obstacles.entries_at(grid, at(points, i)):
                k = grid.listed[entry]
                offset = obstacles.offset_from(grid.obstacles, k, at(points, i))
                distance = norm(offset) - grid.obstacles[k, obstacles.RADIUS]
                nx, ny = X_AXIS if offset == ZERO else unit(offset)
                vx, vy = in_row(grid.obstacles, k, obstacles.VELOCITY)
                if distance <= boundaries.reach:
                    found.append((float(i), distance, nx, ny, vx, vy))
    return found


def within_reach(
    domain: Domain, hazards: Hazards, points: Array, t: float, reach: float, *, walls: bool = True
) -> Contacts:
    """Return what is within reach of the (N, 2) points. One that is in a hazard gets only its way out."""
    frame = domain.frame
    table = np.empty((0, 6))
    if hazards:
        places = folded(frame, points.T) if domain.periodic else points.clip(*domain.corners).T.copy()
        boundaries = obstacles.outline(frame, hazards, reach, False)
        table = np.array(_near_parts(boundaries, places, t)).reshape(-1, 6)
        inside = region.inside(region.pack(frame, hazards), places, t)[table[:, 0].astype(int)]
        if inside.any():
            ways_out = table[inside][_least_of_each(table[inside, 0], table[inside, 1])]
            ways_out[ways_out[:, 1] > 0, 1:4] *= -1  # an edge is nearest, and its normal points inward
            table = np.vstack([table[~inside], ways_out])
    if walls and not domain.periodic:
        to_walls = np.hstack([points - domain.corners[0], domain.corners[1] - points])
        near, wall = np.nonzero(to_walls <= reach)
        table = np.vstack([table, np.c_[near, to_walls[near, wall], _INWARD[wall], np.zeros((near.size, 2))]])
    return Contacts(table[:, 0].astype(int), table[:, 1], table[:, 2:4], table[:, 4:])


def nearest(
    domain: Domain, hazards: Hazards, points: Array, t: float, *, walls: bool = True
) -> tuple[Array, Array]:
    """Return each point's distance to the nearest hazard or wall, and the normal; infinity and 0 if none."""
    distances = np.full(len(points), np.inf)
    normals = np.zeros(points.shape)
    inside = region.inside(region.pack(domain.frame, hazards), transposed(points), t)
    for reach in domain.farthest * np.array([1 / 64, 1 / 16, 1 / 4, 1.001]):  # a short one settles most
        if not (left := np.flatnonzero(np.isinf(distances))).size:
            break
        found = within_reach(domain, hazards, points[left], t, float(reach), walls=walls)
        best = _least_of_each(found.points, found.distances)
        best = best[~inside[left[found.points[best]]] | (found.distances[best] <= 0)]
        distances[left[found.points[best]]] = found.distances[best]
        normals[left[found.points[best]]] = found.normals[best]
    return distances, normals


def _least_of_each(owners: Array, values: Array) -> Array:
    order = np.lexsort((values, owners))
    return order[np.unique(owners[order], return_index=True)[1]]
