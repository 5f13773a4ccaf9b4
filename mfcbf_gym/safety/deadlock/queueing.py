"""Form queues where a hazard holds robots up, and round a goal that several share.

A robot in a queue does not push one that is ahead of it. It keeps a gap, slides past if that still takes it
mostly forward, and otherwise waits. A queue ends if nobody in it gets on, as in a circle round a hazard.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.safety.deadlock.boundary_following import look_ahead
from mfcbf_gym.safety.deadlock.memory import SLOW, Memory, intended, squared_way, to_goal
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import UNCONSTRAINED, ConstraintBuilder, Constraints, along, rows_of
from mfcbf_gym.safety.risk.projection import nearest
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.particles import Population

UNRELATED, AHEAD, BEHIND = range(3)  # where another robot is in a robot's queue
_LONGEST = 50  # places. The count rises each step without a cause at its front, and then the queue ends
_IDLE = 6.0  # times the patience
_LINGERING = 7.0  # radii: more than a robot goes near a waypoint
_PASSING = 0.5  # of its nominal velocity: the least that a robot must gain to slide past one that is ahead
_PROBING = 1e-4  # the same, while it must move to learn whether it shares the other's goal
_OUTSIDE = 1.5  # times its own distance from a crowd's goal, which is more than a poor estimate errs by
_SQUEEZING = 0.15  # and past those behind it, which it pushes back otherwise


@inlined
def _squared_between_goals(memory: Memory, i: int, j: int) -> float:
    x, y = to_goal(memory, i, memory.goals[0, j], memory.goals[1, j])
    return x * x + y * y


@inlined
def _same_goal(memory: Memory, i: int, j: int) -> bool:
    """Whether two robots cannot both be at their goals."""
    room = 2.1 * (memory.kinematics.radius + memory.kinematics.offset)
    return memory.goal_known[i] and memory.goal_known[j] and _squared_between_goals(memory, i, j) < room**2


@inlined
def _compete(memory: Memory, i: int, j: int) -> bool:
    """Whether i wants the place at which j is known to stop, and would not just pass through it."""
    if not (memory.goal_final[j] and _same_goal(memory, i, j)):
        return False
    very_same = _squared_between_goals(memory, i, j) < (0.05 * memory.kinematics.radius) ** 2
    return memory.goal_final[i] or (very_same and memory.lingered[i] > _LINGERING)


@inlined
def _goal_is_shared(memory: Memory, i: int) -> bool:
    return memory.witnesses[i, 0] >= 0 and _compete(memory, memory.witnesses[i, 0], memory.witnesses[i, 1])


@inlined
def _passes_by(memory: Memory, i: int, j: int) -> bool:
    """Whether j waits in a crowd round a shared goal, and i's own goal lies outside that crowd."""
    if not (memory.goal_known[i] and _goal_is_shared(memory, j)):
        return False
    x, y = to_goal(memory, memory.witnesses[j, 1], memory.points[0, i], memory.points[1, i])
    return _squared_between_goals(memory, i, memory.witnesses[j, 1]) > _OUTSIDE**2 * (x * x + y * y)


@inlined
def _join(memory: Memory, i: int, j: int) -> None:
    """Let i wait for the same shared goal as j, if j has one."""
    if _goal_is_shared(memory, j):
        memory.witnesses[i, 0], memory.witnesses[i, 1] = memory.witnesses[j, 0], memory.witnesses[j, 1]


@inlined
def _place(memory: Memory, constraints: Constraints, row: int, i: int, courses: Array) -> int:
    """Return where a constraint's other robot is. If two head for one point, the nearer is ahead."""
    j = constraints.partners[row]
    witnesses = memory.witnesses
    if memory.stuck[j] and not memory.stuck[i]:
        return UNRELATED
    if _same_goal(memory, i, j):
        if _compete(memory, i, j):
            witnesses[i, 0], witnesses[i, 1] = i, j
        else:
            _join(memory, i, j)
        if _goal_is_shared(memory, i):
            return AHEAD if (squared_way(memory, j), j) < (squared_way(memory, i), i) else BEHIND
    elif _passes_by(memory, i, j):
        return UNRELATED
    in_a_queue = min(memory.places_back[i], memory.places_back[j]) < _LONGEST
    in_a_queue &= min(memory.idle[i], memory.idle[j]) < _IDLE * memory.patience
    if not in_a_queue or courses[0, i] * courses[0, j] + courses[1, i] * courses[1, j] <= 0:
        return UNRELATED
    x, y = courses[0, i] + courses[0, j], courses[1, i] + courses[1, j]
    lead = along(constraints, row, x, y)
    return AHEAD if lead < -1e-9 or (lead <= 1e-9 and j < i) else BEHIND


@inlined
def _count_idle_step(memory: Memory, i: int, rests: bool) -> None:
    progress = memory.progress[i]
    radius = memory.kinematics.radius
    memory.idle[i] += 1
    gained = progress - memory.progress_at_last_gain[i]
    crawl = min(max(gained, 0.0), radius / (_IDLE * memory.patience))  # which does not count as getting on
    memory.progress_at_last_gain[i] = min(memory.progress_at_last_gain[i] + crawl, progress + 2 * radius)
    if rests or progress > memory.progress_at_last_gain[i] + radius:
        memory.idle[i] = 0
        memory.progress_at_last_gain[i] = progress


@kernel
def _courses(memory: Memory, velocities: Array) -> Array:
    """Return the unit vector along which each robot is going, or 0 for one that is parked."""
    courses = np.empty(velocities.shape)
    for i in range(velocities.shape[1]):
        x, y = velocities[0, i], velocities[1, i]
        if memory.sides[i]:
            speed = np.sqrt(x * x + y * y) + 1e-300
            courses[0, i], courses[1, i] = x / speed, y / speed
        else:
            going = memory.stuck[i] or x * x + y * y > (SLOW * memory.kinematics.limits.speed) ** 2
            courses[0, i], courses[1, i] = going * memory.directions[0, i], going * memory.directions[1, i]
    return courses


@kernel
def wait_in_queues(
    builder: ConstraintBuilder,
    memory: Memory,
    holonomic: Kinematics,
    swarm: Population,
    constraints: Constraints,
    t: float,
    velocities: Array,
) -> Array:
    """Change the nominal `velocities`, and return where each constraint's other robot is in the queue."""
    size = velocities.shape[1]
    bounds = np.empty(len(constraints.table))
    courses = _courses(memory, velocities)
    places = np.zeros(constraints.starts[size], np.int8)
    for i in range(size):
        if _passes_by(memory, i, i):
            memory.witnesses[i, 0] = -1
        x = velocities[0, i]
        y = velocities[1, i]
        shared = _goal_is_shared(memory, i)
        if memory.places_back[i] < _LONGEST and x == swarm.nominal[0, i] and y == swarm.nominal[1, i]:
            x, y, _ = intended(memory, swarm, i)
        _count_idle_step(memory, i, shared or memory.stuck[i] or not (courses[0, i] or courses[1, i]))
        blocked = False
        held_up = False
        places_back = 0.0 if shared else memory.places_back[i] + 1
        for row in rows_of(constraints, i):
            j = constraints.partners[row]
            bound = constraints.table[row, cs.LOWER_BOUND]
            least = min(bound, 0.0)  # as if the other stood still
            bounds[row] = bound if j < 0 else UNCONSTRAINED
            away = along(constraints, row, x, y)
            if j == cs.HAZARD or (j == cs.WALL and away < least):
                places_back = 0.0
            if j < 0:
                continue
            if away < least and (memory.stuck[j] or memory.stuck[i]) and memory.look_in[i] <= 0:
                look_ahead(builder, memory, i, 1.0, t)
            places[row] = _place(memory, constraints, row, i, courses)
            if places[row] == AHEAD:  # a step's gap leaves the other room to back up
                least = min(least + holonomic.limits.speed * (not shared), 0.0)
                places_back = min(places_back, memory.places_back[j] + 1)
                memory.idle[i] = min(memory.idle[i], memory.idle[j] + 1)
                _join(memory, i, j)
            passive = memory.stuck[i] or memory.backoff[i] > 0
            if places[row] or passive:
                bounds[row] = least
                blocked = blocked or away < least
                held_up |= away < least and (places[row] == AHEAD or passive)
        passing = _PROBING if shared and not memory.goal_known[i] else _PASSING
        pausing = memory.pause[i] > 0
        memory.places_back[i] = places_back
        memory.queueing[i], memory.pause[i] = held_up or pausing, memory.pause[i] - 1
        if blocked and not pausing:
            vx, vy = nearest(holonomic, swarm.state, constraints, bounds, i, x, y)
            if vx * x + vy * y >= (passing if held_up else _SQUEEZING) * (x * x + y * y):
                velocities[0, i], velocities[1, i] = vx, vy
                continue
        if held_up or pausing:
            velocities[0, i], velocities[1, i] = 0.0, 0.0
    return places
