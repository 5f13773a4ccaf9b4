"""Where paths first touch a hazard.

An agent's path is straight, but wraps round the torus or reflects off the walls, and so does a hazard's. Both
are followed in legs, from one bounce to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.geometry import obstacles as convex
from mfcbf_gym.geometry.domain import Frame, fold, heading, to_wall
from mfcbf_gym.geometry.grids import cell_of
from mfcbf_gym.geometry.obstacles import AX, AY, BX, BY, RADIUS, VX, VY, ObstacleGrid, Outline
from mfcbf_gym.geometry.shapes import Hazard, top_speed

MOST_LEGS = 10_000  # of one path; one that laps the domain for longer has seen all that it will
_EPSILON = 1e-7  # of a step or an obstacle: no path slips through between two of either by rounding


class _Part(NamedTuple):
    """A part of a step in which the obstacles go straight."""

    begin: float  # as shares of the step
    end: float
    dt: float  # of the whole step
    drift: float  # the furthest that an obstacle goes in the part


@inlined
def reaches_disk(x: float, y: float, dx: float, dy: float, radius: float) -> float:
    """Return the multiple of (dx, dy) that takes (x, y) into the disk round 0; infinity if none does."""
    outside = x * x + y * y - radius * radius
    closing = -(x * dx + y * dy)
    room = closing**2 - (dx * dx + dy * dy) * outside
    if outside <= 0:
        return 0.0
    return outside / (closing + np.sqrt(room)) if closing > 0 and room >= 0 else math.inf


@inlined
def _contact(obstacles: Array, k: int, x: float, y: float, dx: float, dy: float, body: float) -> float:
    """Return the share of a step (dx, dy) at which it touches an obstacle; over 1 if it does not."""
    x = x - obstacles[k, AX]
    y = y - obstacles[k, AY]
    radius = obstacles[k, RADIUS] + body
    if obstacles[k, RADIUS] > 0:
        return reaches_disk(x, y, dx, dy, radius)
    along_x, along_y = obstacles[k, BX] - obstacles[k, AX], obstacles[k, BY] - obstacles[k, AY]
    squared = along_x**2 + along_y**2
    height = y * along_x - x * along_y
    cross = dx * along_y - dy * along_x
    wide = body * np.sqrt(squared)  # heights are in units of the segment's length
    share = 0.0 if abs(height) < wide else (height - math.copysign(wide, height)) / cross
    place = ((x + share * dx) * along_x + (y + share * dy) * along_y) / squared
    side = share if share >= -_EPSILON and -_EPSILON <= place <= 1 + _EPSILON else math.inf
    if not body:
        return side
    return min(side, reaches_disk(x, y, dx, dy, body), reaches_disk(x - along_x, y - along_y, dx, dy, body))


@inlined
def leg_of(
    frame: Frame, starts: Array, steps: Array, i: int, done: float
) -> tuple[float, float, float, float, float]:
    """Return where a path is after a share of its step, the step as walls have turned it, and the share
    that leads on to the next wall.
    """
    x, y = starts[0, i] + done * steps[0, i], starts[1, i] + done * steps[1, i]
    dx = steps[0, i] * heading(x, frame.width, frame.periodic, frame.x)
    dy = steps[1, i] * heading(y, frame.height, frame.periodic, frame.y)
    x, y = fold(x, frame.width, frame.periodic, frame.x), fold(y, frame.height, frame.periodic, frame.y)
    along = to_wall(x, dx, frame.width, frame.periodic, frame.x)
    return x, y, dx, dy, min(along, to_wall(y, dy, frame.height, frame.periodic, frame.y))


@inlined
def _usual_leg(frame: Frame) -> float:
    return math.sqrt(frame.width * frame.height) / 32


@kernel
def _near(frame: Frame, grid: ObstacleGrid, drift: float, starts: Array, steps: Array) -> Array:
    """Return the paths that are long enough to reach an obstacle."""
    size = starts.shape[1]
    clearance = grid.clearance
    found = np.uint64(0)
    cells = np.empty(size, np.uint32)
    near = np.empty(size, np.uint32)
    lengths = np.empty(size)
    for i in range(size):
        cells[i] = cell_of(frame, grid.columns, grid.rows, starts[0, i], starts[1, i])
        lengths[i] = np.sqrt(steps[0, i] ** 2 + steps[1, i] ** 2) + drift
    for i in range(size):
        if lengths[i] >= clearance[cells[i]]:
            near[found] = i
            found += np.uint64(1)
    return near[:found]


@kernel
def _touches(
    boundaries: Outline, grid: ObstacleGrid, starts: Array, steps: Array, part: _Part, shares: Array
) -> None:
    """Lower the shares within a part of the step. The grid shows the start of that part."""
    columns, rows, obstacles, first, listed, _ = grid
    body = boundaries.body
    frame = boundaries.frame
    reach = boundaries.reach - boundaries.body
    begin, end, dt, drift = part
    for i in _near(frame, grid, drift + boundaries.body, starts, steps):
        if shares[i] <= begin:
            continue
        done = begin
        length = np.sqrt(steps[0, i] ** 2 + steps[1, i] ** 2)
        for _ in range(MOST_LEGS):
            x, y, dx, dy, leg = leg_of(frame, starts, steps, i, done)
            leg = min(leg, end - done, (reach - drift) / (length + 1e-300))
            cell = cell_of(frame, columns, rows, x, y)
            since = done - begin
            for entry in range(first[cell], first[cell + 1]):
                k = listed[entry]
                vx, vy = dt * obstacles[k, convex.MEAN_VX], dt * obstacles[k, convex.MEAN_VY]
                share = _contact(obstacles, k, x - since * vx, y - since * vy, dx - vx, dy - vy, body)
                if share <= leg + _EPSILON:
                    shares[i] = min(shares[i], max(done + share, _EPSILON), 1.0)
            done += leg
            if done >= min(shares[i], end - 1e-12):
                break


@on_demand
def _touches_moving(
    boundaries: Outline, starts: Array, steps: Array, t: float, dt: float, shares: Array
) -> None:
    fastest = 0.0
    begin = 0.0
    for obstacle in boundaries.moving:
        fastest = max(fastest, np.sqrt(obstacle[VX] ** 2 + obstacle[VY] ** 2))
    room = boundaries.reach - boundaries.body - _usual_leg(boundaries.frame) / 2
    for _ in range(MOST_LEGS):
        now = t + begin * dt
        time = room / fastest
        for k in range(0 if boundaries.frame.periodic else len(boundaries.moving)):
            for axis in range(2):
                time = min(time, convex.axis_motion(boundaries, k, axis, now)[2])
        end = begin + time / dt if time < (1 - begin) * dt else 1.0
        time = (end - begin) * dt
        grid = convex.moving_grid(boundaries, now, time)
        _touches(boundaries, grid, starts, steps, _Part(begin, end, dt, fastest * time), shares)
        if end == 1:
            break
        begin = end


@kernel
def first_touches(
    boundaries: Outline, starts: Array, steps: Array, t: float, dt: float, shares: Array
) -> None:
    """Lower each share to the part of its (2, n) step, from t to t + dt, that comes before a hazard.

    Give more than 1 for a path to test, and 0 for one to skip. The outline is `outline_for_paths`.
    """
    if len(boundaries.still.obstacles):
        _touches(boundaries, boundaries.still, starts, steps, _Part(0.0, 1.0, dt, 0.0), shares)
    if len(boundaries.moving):
        _touches_moving(boundaries, starts, steps, t, dt, shares)


def are_clear(boundaries: Outline, starts: Array, steps: Array) -> Array:
    """Return whether each of the (2, n) steps keeps off the hazards, as they are at time 0."""
    shares = np.full(starts.shape[1], np.inf)
    first_touches(boundaries, np.ascontiguousarray(starts), np.ascontiguousarray(steps), 0.0, 0.0, shares)
    return shares > 1


def outline_for_paths(frame: Frame, hazards: tuple[Hazard, ...], dt: float, body: float = 0.0) -> Outline:
    """Return an outline for `first_touches`, with a reach that most steps stay within."""
    reach = _usual_leg(frame) + dt * top_speed(hazards) + body
    return convex.outline(frame, hazards, reach, False).replace(body=body)


def outline_for_rays(frame: Frame, hazards: tuple[Hazard, ...], length: float) -> Outline:
    """Return an outline for `first_touches` with a dt of 0, which follows a long ray in several legs."""
    usual = _usual_leg(frame)
    return convex.outline(frame, hazards, min(max(1.01 * length, usual), 2 * usual), False)
