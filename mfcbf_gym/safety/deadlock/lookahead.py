"""Follow a hazard's boundary on the map, to learn whether that would bring an agent nearer to its goal."""

import math

import numpy as np

from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.geometry import obstacles
from mfcbf_gym.geometry.domain import fold
from mfcbf_gym.geometry.grids import cell_of
from mfcbf_gym.geometry.obstacles import ObstacleGrid
from mfcbf_gym.geometry.shapes import Point
from mfcbf_gym.safety.deadlock.memory import Memory, to_goal
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder

DOWNHILL = 0.5  # times a side: it leads nearer, but only as far as the agent would slide by itself
_BACKWARD = -0.85  # the cosine to the goal at which a concave boundary counts as a pocket
_MOST_STEPS = 5000  # a longer way round is assumed to exist
_ALLOWANCE = 2.0
_FAR = 1e3  # sizes of the domain: an unknown goal lies this far along the nominal velocity


@kernel
def _nearest_boundary(
    builder: ConstraintBuilder, moving: ObstacleGrid, x: float, y: float
) -> tuple[float, float, float]:
    """Return the distance from a point to the nearest hazard within reach, and the unit normal there."""
    frame = builder.boundaries.frame
    least = builder.boundaries.reach
    nx = 0.0
    ny = 0.0
    if frame.periodic:
        x, y = fold(x, frame.width, True, frame.x), fold(y, frame.height, True, frame.y)
    for layer in range(1 + (len(builder.boundaries.moving) > 0)):
        grid = moving if layer else builder.boundaries.still
        cell = cell_of(frame, grid.columns, grid.rows, x, y)
        for entry in range(grid.starts[cell], grid.starts[cell + 1]):
            dx, dy = obstacles.offset_from(grid.obstacles, grid.listed[entry], x, y)
            distance = np.sqrt(dx * dx + dy * dy) + 1e-150
            gap = distance - grid.obstacles[grid.listed[entry], obstacles.RADIUS]
            if gap < least:
                least = gap
                nx = dx / distance
                ny = dy / distance
    return least, nx, ny


@inlined
def _clear_of_walls(builder: ConstraintBuilder, x: float, y: float, clearance: float) -> bool:
    frame = builder.boundaries.frame
    gap = min(frame.width / 2 - abs(x - frame.x), frame.height / 2 - abs(y - frame.y))
    return frame.periodic or gap > clearance * (builder.kinematics.radius > 0)


@inlined
def _spacing(builder: ConstraintBuilder) -> tuple[float, float]:
    """Return the distance at which a boundary is followed, and the length of a step along it."""
    kinematics = builder.kinematics
    full_step = builder.kinematics.limits.speed * builder.dt
    clearance = max(kinematics.radius + kinematics.offset - builder.log_level / builder.k, full_step / 4)
    return clearance, min(0.7 * clearance, full_step)


@kernel
def _follow(
    builder: ConstraintBuilder, moving: ObstacleGrid, start: Point, goal: Point, side: float, best: float
) -> tuple[bool, float, float]:
    """Return whether this side leads nearer than `best`, `best` as sliding lowers it, and the length gone.

    It fails at a wall, after a lap, and where a concave boundary turns the agent away from its goal.
    """
    clearance, step = _spacing(builder)
    x, y = start
    sliding = True
    turned = 0.0
    _, last_x, last_y = _nearest_boundary(builder, moving, x, y)
    for count in range(_MOST_STEPS):
        gap, nx, ny = _nearest_boundary(builder, moving, x, y)
        x, y = x + (clearance - gap) * nx, y + (clearance - gap) * ny
        if _nearest_boundary(builder, moving, x, y)[0] < clearance - 0.1 * step:  # a corner: go on from there
            gap, nx, ny = _nearest_boundary(builder, moving, x, y)
            x, y = x + (clearance - gap) * nx, y + (clearance - gap) * ny
        dx, dy = goal[0] - x, goal[1] - y
        distance = np.sqrt(dx * dx + dy * dy)
        lean = side * (nx * dy - ny * dx)
        turned = turned + side * (nx * last_y - ny * last_x)
        last_x = nx
        last_y = ny
        in_a_pocket = turned > 0.1 and lean < _BACKWARD * distance
        if in_a_pocket or not _clear_of_walls(builder, x, y, clearance - 0.1 * step):
            return False, best, count * step
        if nx * dx + ny * dy >= -0.02 * distance:
            return lean >= 0 or distance < clearance, best, count * step
        sliding &= lean > 0
        if sliding:
            best = min(best, distance)
        elif distance < best - step:
            return True, best, count * step
        if count > 5 and (x - start[0]) ** 2 + (y - start[1]) ** 2 < step * step:
            return False, best, count * step
        x, y = x - side * step * ny, y + side * step * nx
    return True, best, math.inf


@on_demand
def side_to_take(builder: ConstraintBuilder, memory: Memory, i: int, preferred: float, t: float) -> float:
    """Go on to the first hazard, and return the side that leads round it, or 0 if neither leads nearer.

    An agent that has gained on its last stall is granted a few times the length of that way round.
    """
    frame = builder.boundaries.frame
    clearance, step = _spacing(builder)
    x = memory.points[0, i]
    y = memory.points[1, i]
    moving = obstacles.moving_at(builder.boundaries, t, 0.0)
    far = _FAR * max(frame.width, frame.height)
    dx, dy = far * memory.directions[0, i], far * memory.directions[1, i]
    if memory.goal_known[i]:
        dx, dy = to_goal(memory, i, x, y)
    goal = (x + dx, y + dy)
    distance = np.sqrt(dx * dx + dy * dy)
    way = 0.0
    while True:
        start = x + way * dx / distance, y + way * dy / distance
        gap, nx, ny = _nearest_boundary(builder, moving, start[0], start[1])
        if gap < clearance + step and nx * dx + ny * dy < 0:
            break
        way += max(gap - clearance, step)
        if way > min(distance, _MOST_STEPS * step) or not _clear_of_walls(builder, start[0], start[1], 0.0):
            return preferred
    start = start[0] + (clearance - gap) * nx, start[1] + (clearance - gap) * ny
    downhill = math.copysign(1.0, nx * dy - ny * dx)
    here = np.sqrt((goal[0] - start[0]) ** 2 + (goal[1] - start[1]) ** 2)
    down, best, length = _follow(builder, moving, start, goal, downhill, here)
    side = downhill * (1.0 if down else DOWNHILL if best < here - 2 * step else 0.0)
    if not (down and preferred == downhill):
        up, _, other = _follow(builder, moving, start, goal, -downhill, best)
        side, length = (-downhill, other) if up else (side, length)
    full_step = builder.kinematics.limits.speed * builder.dt
    gained = memory.progress[i] > memory.progress_at_stall[i] + clearance + 2 * full_step
    if gained or len(builder.boundaries.moving):
        memory.progress_at_stall[i] = memory.progress[i]
        memory.detour_left[i] = _ALLOWANCE * (length + 3 * (clearance + full_step * memory.patience))
    return side if memory.detour_left[i] > 0 else 0.0
