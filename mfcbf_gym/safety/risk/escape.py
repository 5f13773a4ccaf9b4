"""Lead agents that are inside a hazard out by the shortest way."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel, on_demand
from mfcbf_gym.compiled.vectors import X_AXIS, ZERO, Vector, at, heading_at, norm, put, unit
from mfcbf_gym.geometry.domain import gap_to_walls
from mfcbf_gym.geometry.obstacles import RADIUS, moving_grid, offset_from
from mfcbf_gym.geometry.region import Region, inside
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder
from mfcbf_gym.swarm.dynamics.limits import limited

_RAYS = 64
_RINGS = 96
_GROWTH = 1.1
_EPSILON = 1e-5  # of the domain's size


@kernel
def way_out(hazards: Region, fixed: Array, moving: Array, point: Vector, t: float) -> Vector:
    """Return the offset from a point inside the hazards to the nearest free one, or zero if there is none.

    That is just beyond the nearest boundary, among the `fixed` and the `moving` obstacles. If another hazard
    or a wall is there, it searches rings round the point.
    """
    direct = ZERO
    least = math.inf
    diagonal = norm(hazards.frame.size)
    for obstacles in (fixed, moving):
        for k in range(len(obstacles)):
            offset = offset_from(obstacles, k, point)
            gap = norm(offset) - obstacles[k, RADIUS]
            if abs(gap) < least:
                least = abs(gap)
                direct = -(gap + np.sign(gap) * _EPSILON * diagonal) * (
                    X_AXIS if offset == ZERO else unit(offset)
                )
    for ring in range(-1, _RINGS):
        tries = np.empty((2, 1 if ring < 0 else _RAYS))
        radius = max(least, diagonal / _GROWTH ** (_RINGS - 1)) * _GROWTH**ring
        for ray in range(tries.shape[1]):
            put(tries, ray, point + (direct if ring < 0 else radius * heading_at(2 * math.pi * ray / _RAYS)))
        for ray, blocked in enumerate(inside(hazards, tries, t)):
            if not blocked and gap_to_walls(hazards.frame, at(tries, ray)) > 0:
                return at(tries, ray) - point
    return ZERO


@on_demand
def lead_out(builder: ConstraintBuilder, points: Array, margin: float, t: float, out: Array) -> None:
    """Send the points that are inside out at full speed, but no further than the safety margin beyond."""
    limits = builder.kinematics.limits
    moving = moving_grid(builder.boundaries, t, builder.dt).obstacles
    for i, is_inside in enumerate(inside(builder.hazards, points, t)):
        if is_inside:
            way = way_out(builder.hazards, builder.boundaries.still.obstacles, moving, at(points, i), t)
            speed = limits.speed if len(moving) else min(limits.speed, (norm(way) + margin) / builder.dt)
            put(out, i, limited(speed * unit(way), limits))
