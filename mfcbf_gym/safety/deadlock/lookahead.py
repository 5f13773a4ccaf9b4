"""Follow a hazard's boundary on the map, to learn whether that would bring an agent nearer to its goal."""

import math

from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, cross, left_of, norm, unit
from mfcbf_gym.geometry import obstacles
from mfcbf_gym.geometry.domain import gap_to_walls, into_domain
from mfcbf_gym.geometry.obstacles import ObstacleGrid
from mfcbf_gym.safety.deadlock.memory import Memory, to_goal
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder

DOWNHILL = 0.5  # times a side: it leads nearer, but only as far as the agent would slide by itself
_BACKWARD = -0.85  # the cosine to the goal at which a concave boundary counts as a pocket
_MOST_STEPS = 5000  # a longer way round is assumed to exist
_ALLOWANCE = 2.0
_FAR = 1e3  # sizes of the domain: an unknown goal lies this far along the nominal velocity


@kernel
def _nearest_boundary(
    builder: ConstraintBuilder, moving: ObstacleGrid, point: Vector
) -> tuple[float, Vector]:
    """Return the distance from a point to the nearest hazard within reach, and the unit normal there."""
    frame = builder.boundaries.frame
    gap, offset = obstacles.nearest_boundary(
        builder.boundaries, moving, into_domain(frame, point) if frame.periodic else point
    )
    return gap, unit(offset)


@inlined
def _clear_of_walls(builder: ConstraintBuilder, point: Vector, clearance: float) -> bool:
    return gap_to_walls(builder.boundaries.frame, point) > clearance * (builder.kinematics.radius > 0)


@inlined
def _spacing(builder: ConstraintBuilder) -> tuple[float, float]:
    """Return the distance at which a boundary is followed, and the length of a step along it."""
    kinematics = builder.kinematics
    full_step = builder.kinematics.limits.speed * builder.dt
    clearance = max(kinematics.radius + kinematics.offset - builder.log_level / builder.k, full_step / 4)
    return clearance, min(0.7 * clearance, full_step)


@kernel
def _follow(
    builder: ConstraintBuilder, moving: ObstacleGrid, start: Vector, goal: Vector, side: float, best: float
) -> tuple[bool, float, float]:
    """Return whether this side leads nearer than `best`, `best` as sliding lowers it, and the length gone.

    It fails at a wall, after a lap, and where a concave boundary turns the agent away from its goal.
    """
    clearance, step = _spacing(builder)
    point = start
    sliding = True
    turned = 0.0
    last_normal = _nearest_boundary(builder, moving, point)[1]
    for count in range(_MOST_STEPS):
        gap, normal = _nearest_boundary(builder, moving, point)
        point += (clearance - gap) * normal
        if (
            _nearest_boundary(builder, moving, point)[0] < clearance - 0.1 * step
        ):  # a corner: go on from there
            gap, normal = _nearest_boundary(builder, moving, point)
            point += (clearance - gap) * normal
        distance = norm(goal - point)
        lean = side * cross(normal, goal - point)
        turned += side * cross(normal, last_normal)
        last_normal = normal
        in_a_pocket = turned > 0.1 and lean < _BACKWARD * distance
        if in_a_pocket or not _clear_of_walls(builder, point, clearance - 0.1 * step):
            return False, best, count * step
        if normal @ (goal - point) >= -0.02 * distance:
            return lean >= 0 or distance < clearance, best, count * step
        sliding &= lean > 0
        if sliding:
            best = min(best, distance)
        elif distance < best - step:
            return True, best, count * step
        if count > 5 and norm(point - start) < step:
            return False, best, count * step
        point += side * step * left_of(normal)
    return True, best, math.inf


@on_demand
def side_to_take(builder: ConstraintBuilder, memory: Memory, i: int, preferred: float, t: float) -> float:
    """Go on to the first hazard, and return the side that leads round it, or 0 if neither leads nearer.

    An agent that has gained on its last stall is granted a few times the length of that way round.
    """
    clearance, step = _spacing(builder)
    point = at(memory.points, i)
    moving = obstacles.moving_at(builder.boundaries, t, 0.0)
    far = _FAR * max(builder.boundaries.frame.size)
    way = to_goal(memory, i, point) if memory.goal_known[i] else far * at(memory.directions, i)
    goal = point + way
    gone = 0.0
    while True:
        start = point + gone * way / norm(way)
        gap, normal = _nearest_boundary(builder, moving, start)
        if gap < clearance + step and normal @ way < 0:
            break
        gone += max(gap - clearance, step)
        if gone > min(norm(way), _MOST_STEPS * step) or not _clear_of_walls(builder, start, 0.0):
            return preferred
    start += (clearance - gap) * normal
    downhill = math.copysign(1.0, cross(normal, way))
    here = norm(goal - start)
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
