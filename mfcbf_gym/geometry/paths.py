"""Where paths first touch a hazard.

An agent's path is straight, but wraps round the torus or reflects off the walls, and so does a hazard's. Both
are followed in legs, from one bounce to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, cross, in_row, norm
from mfcbf_gym.geometry.domain import Frame, steps_to_walls, travel
from mfcbf_gym.geometry.grids import cells_of
from mfcbf_gym.geometry.obstacles import (
    END,
    MEAN_VELOCITY,
    RADIUS,
    START,
    VELOCITY,
    ObstacleGrid,
    Outline,
    entries_at,
    motion_of,
    moving_grid,
    outline,
)
from mfcbf_gym.geometry.shapes import Hazards, top_speed

MOST_LEGS = 10_000  # of one path; one that laps the domain for longer has seen all that it will
_EPSILON = 1e-7  # of a step or an obstacle: no path slips through between two of either by rounding


class _Part(NamedTuple):
    """A part of a step in which the obstacles go straight."""

    begin: float  # as shares of the step
    end: float
    dt: float  # of the whole step
    drift: float  # the furthest that an obstacle goes in the part


@inlined
def reaches_disk(start: Vector, step: Vector, radius: float) -> float:
    """Return the multiple of a step that leads from a start into the disk round 0; infinity if none does."""
    outside = start @ start - radius * radius
    closing = -(start @ step)
    room = closing**2 - step @ step * outside
    if outside <= 0:
        return 0.0
    return outside / (closing + np.sqrt(room)) if closing > 0 and room >= 0 else math.inf


@inlined
def _contact(obstacles: Array, k: int, point: Vector, step: Vector, body: float) -> float:
    """Return the share of a step at which a body touches an obstacle; over 1 if it does not."""
    start = in_row(obstacles, k, START)
    point = point - start
    if obstacles[k, RADIUS] > 0:
        return reaches_disk(point, step, obstacles[k, RADIUS] + body)
    along = in_row(obstacles, k, END) - start
    height = cross(along, point)
    wide = body * norm(along)  # heights are in units of the segment's length
    share = 0.0 if abs(height) < wide else (height - math.copysign(wide, height)) / cross(step, along)
    place = (point + share * step) @ along / (along @ along)
    side = share if share >= -_EPSILON and -_EPSILON <= place <= 1 + _EPSILON else math.inf
    if not body:
        return side
    return min(side, reaches_disk(point, step, body), reaches_disk(point - along, step, body))


@inlined
def leg_of(frame: Frame, start: Vector, step: Vector, done: float) -> tuple[Vector, Vector, float]:
    """Follow a path for the share `done` of its step.

    Return where it is, the step as walls have turned it, and the share that leads on to the next wall.
    """
    point, step = travel(frame, start, step, done)
    until = steps_to_walls(frame, point, step)
    return point, step, min(until.x, until.y)


@inlined
def _usual_leg(frame: Frame) -> float:
    return math.sqrt(frame.size.x * frame.size.y) / 32


@kernel
def _near(grid: ObstacleGrid, drift: float, starts: Array, steps: Array) -> Array:
    """Return the paths that are long enough to reach an obstacle."""
    cells = cells_of(grid.frame, grid.shape, starts)
    near = np.empty(cells.size, np.uint32)
    lengths = np.empty(cells.size)
    found = np.uint64(0)
    for i in range(cells.size):  # apart from the loop below, so that it vectorises
        lengths[i] = norm(at(steps, i)) + drift
    for i in range(cells.size):
        if lengths[i] >= grid.clearance[cells[i]]:
            near[found] = i
            found += np.uint64(1)
    return near[:found]


@kernel
def _touches(
    boundaries: Outline, grid: ObstacleGrid, starts: Array, steps: Array, part: _Part, shares: Array
) -> None:
    """Lower the shares within a part of the step. The grid shows the start of that part."""
    body = boundaries.body
    begin, end, dt, drift = part
    for i in _near(grid, drift + body, starts, steps):
        if shares[i] <= begin:
            continue
        done = begin
        longest = (boundaries.reach - body - drift) / (norm(at(steps, i)) + 1e-300)
        for _ in range(MOST_LEGS):
            point, step, leg = leg_of(grid.frame, at(starts, i), at(steps, i), done)
            leg = min(leg, end - done, longest)
            for entry in entries_at(grid, point):
                k = grid.listed[entry]
                motion = dt * in_row(grid.obstacles, k, MEAN_VELOCITY)
                share = _contact(grid.obstacles, k, point - (done - begin) * motion, step - motion, body)
                if share <= leg + _EPSILON:
                    shares[i] = min(shares[i], max(done + share, _EPSILON), 1.0)
            done += leg
            if done >= min(shares[i], end - 1e-12):
                break


@on_demand
def _touches_moving(
    boundaries: Outline, starts: Array, steps: Array, t: float, dt: float, shares: Array
) -> None:
    """Cut the step into parts in which no obstacle bounces, or goes further than the grid allows for."""
    fastest = 0.0
    begin = 0.0
    for k in range(len(boundaries.moving)):
        fastest = max(fastest, norm(in_row(boundaries.moving, k, VELOCITY)))
    room = boundaries.reach - boundaries.body - _usual_leg(boundaries.frame) / 2
    for _ in range(MOST_LEGS):
        now = t + begin * dt
        time = room / fastest
        for k in range(len(boundaries.moving)):
            time = min(time, min(motion_of(boundaries, k, now)[2]))
        end = begin + time / dt if time < (1 - begin) * dt else 1.0
        time = (end - begin) * dt
        grid = moving_grid(boundaries, now, time)
        _touches(boundaries, grid, starts, steps, _Part(begin, end, dt, fastest * time), shares)
        if end == 1:
            break
        begin = end


@kernel
def clear_shares(boundaries: Outline, starts: Array, steps: Array, t: float) -> Array:
    """Return the share of each (2, n) ray that comes before a hazard at time t; infinite if it meets none."""
    shares = np.full(starts.shape[1], np.inf)
    first_touches(boundaries, starts, steps, t, 0.0, shares)
    return shares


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
    return clear_shares(boundaries, np.ascontiguousarray(starts), np.ascontiguousarray(steps), 0.0) > 1


def outline_for_paths(frame: Frame, hazards: Hazards, dt: float, body: float = 0.0) -> Outline:
    """Return an outline for `first_touches`, with a reach that most steps stay within."""
    reach = _usual_leg(frame) + dt * top_speed(hazards) + body
    return outline(frame, hazards, reach, False).replace(body=body)


def outline_for_rays(frame: Frame, hazards: Hazards, length: float) -> Outline:
    """Return an outline for `first_touches` with a dt of 0, which follows a long ray in several legs."""
    usual = _usual_leg(frame)
    return outline(frame, hazards, min(max(1.01 * length, usual), 2 * usual), False)
