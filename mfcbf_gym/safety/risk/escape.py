"""Lead agents that are inside a hazard out by the shortest way."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel, on_demand
from mfcbf_gym.geometry.obstacles import RADIUS, moving_grid, offset_from
from mfcbf_gym.geometry.region import Region, inside
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder
from mfcbf_gym.swarm.dynamics.limits import limited

_RAYS = 64
_RINGS = 96
_GROWTH = 1.1
_EPSILON = 1e-5  # of the domain's size


@kernel
def way_out(
    hazards: Region, still: Array, moving: Array, x: float, y: float, t: float
) -> tuple[float, float]:
    """Return the offset from a point inside the hazards to the nearest free one, or zero if there is none.

    That is just beyond the nearest boundary. If another hazard or a wall is there, it searches rings.
    """
    frame = hazards.frame
    out_x = 0.0
    out_y = 0.0
    least = math.inf
    diagonal = np.sqrt(frame.width**2 + frame.height**2)
    for obstacles in (still, moving):
        for k in range(len(obstacles)):
            dx, dy = offset_from(obstacles, k, x, y)
            distance = np.sqrt(dx * dx + dy * dy)
            gap = distance - obstacles[k, RADIUS]
            if abs(gap) < least:
                least = abs(gap)
                move = -gap - np.sign(gap) * _EPSILON * diagonal
                out_x, out_y = (move * dx / distance, move * dy / distance) if distance else (move, 0.0)
    for ring in range(-1, _RINGS):
        points = np.empty((2, 1 if ring < 0 else _RAYS))
        radius = max(least, diagonal / _GROWTH ** (_RINGS - 1)) * _GROWTH**ring
        for ray in range(points.shape[1]):
            angle = 2 * math.pi * ray / _RAYS
            points[0, ray] = x + (out_x if ring < 0 else radius * math.cos(angle))
            points[1, ray] = y + (out_y if ring < 0 else radius * math.sin(angle))
        blocked = inside(hazards, points, t)
        for ray in range(blocked.size):
            right = abs(points[0, ray] - frame.x)
            up = abs(points[1, ray] - frame.y)
            if not blocked[ray] and (frame.periodic or max(right / frame.width, up / frame.height) < 0.5):
                return points[0, ray] - x, points[1, ray] - y
    return 0.0, 0.0


@on_demand
def lead_out(builder: ConstraintBuilder, points: Array, margin: float, t: float, out: Array) -> None:
    """Send the points that are inside out at full speed, but no further than the safety margin beyond."""
    hazards = builder.hazards
    boundaries = builder.boundaries
    limits = builder.kinematics.limits
    dt = builder.dt
    within = inside(hazards, points, t)
    moving = moving_grid(boundaries, t, dt).obstacles
    for i in range(within.size):
        if within[i]:
            dx, dy = way_out(hazards, boundaries.still.obstacles, moving, points[0, i], points[1, i], t)
            distance = np.sqrt(dx * dx + dy * dy) + 1e-150
            speed = limits.speed if len(moving) else min(limits.speed, (distance + margin) / dt)
            out[0, i], out[1, i] = limited(speed * dx / distance, speed * dy / distance, limits)
