"""Form queues where a hazard holds robots up, and round a goal that several share.

A robot in a queue does not push one that is ahead of it. It keeps a gap, slides past if that still takes it
mostly forward, and otherwise waits. A queue ends if nobody in it gets on, as in a circle round a hazard.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, at, norm, put, unit
from mfcbf_gym.safety.deadlock.boundary_following import look_ahead
from mfcbf_gym.safety.deadlock.memory import SLOW, Memory, intended, to_goal, way_left
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import (
    UNCONSTRAINED,
    ConstraintBuilder,
    Constraints,
    normal_of,
    rows_of,
)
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
_SQUEEZING = 0.15  # the same: if it gains less by sliding past one behind it, it pushes that one


@inlined
def _between_goals(memory: Memory, i: int, j: int) -> float:
    return norm(to_goal(memory, i, at(memory.goals, j)))


@inlined
def _same_goal(memory: Memory, i: int, j: int) -> bool:
    """Whether two robots cannot both be at their goals."""
    room = 2 * (memory.kinematics.radius + memory.kinematics.offset)
    return memory.goal_known[i] and memory.goal_known[j] and _between_goals(memory, i, j) < room


@inlined
def _compete(memory: Memory, i: int, j: int) -> bool:
    """Whether i is kept from the place at which j is known to stop, and would not just pass through it."""
    is_there = way_left(memory, i) < SLOW * memory.kinematics.radius
    if is_there or not (memory.goal_final[j] and _same_goal(memory, i, j)):
        return False
    very_same = _between_goals(memory, i, j) < 0.05 * memory.kinematics.radius
    return memory.goal_final[i] or (very_same and memory.lingered[i] > _LINGERING)


@inlined
def _goal_is_shared(memory: Memory, i: int) -> bool:
    return memory.witnesses[i, 0] >= 0 and _compete(memory, memory.witnesses[i, 0], memory.witnesses[i, 1])


@inlined
def _passes_by(memory: Memory, i: int, j: int) -> bool:
    """Whether j waits in a crowd round a shared goal, and i's own goal lies outside that crowd."""
    if not (memory.goal_known[i] and _goal_is_shared(memory, j)):
        return False
    witness = memory.witnesses[j, 1]
    return _between_goals(memory, i, witness) > _OUTSIDE * norm(
        to_goal(memory, witness, at(memory.points, i))
    )


@inlined
def _join(memory: Memory, i: int, j: int) -> None:
    """Let i wait for the same shared goal as j, if j has one."""
    if _goal_is_shared(memory, j):
        memory.witnesses[i, 0] = memory.witnesses[j, 0]
        memory.witnesses[i, 1] = memory.witnesses[j, 1]


@inlined
def _place(memory: Memory, constraints: Constraints, row: int, i: int, courses: Array) -> int:
    """Return where a constraint's other robot is. If two head for one point, the nearer is ahead."""
    j = constraints.partners[row]
    witnesses = memory.witnesses
    if memory.stuck[j] and not memory.stuck[i]:
        return UNRELATED
    if _same_goal(memory, i, j):
        if _compete(memory, i, j):
            witnesses[i, 0] = i
            witnesses[i, 1] = j
        else:
            _join(memory, i, j)
        if _goal_is_shared(memory, i):
            return AHEAD if (way_left(memory, j), j) < (way_left(memory, i), i) else BEHIND
    elif _passes_by(memory, i, j):
        return UNRELATED
    in_a_queue = min(memory.places_back[i], memory.places_back[j]) < _LONGEST
    in_a_queue &= min(memory.idle[i], memory.idle[j]) < _IDLE * memory.patience
    if not in_a_queue or at(courses, i) @ at(courses, j) <= 0:
        return UNRELATED
    lead = normal_of(constraints, row) @ (at(courses, i) + at(courses, j))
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
        going = memory.stuck[i] or norm(at(velocities, i)) > SLOW * memory.kinematics.limits.speed
        put(courses, i, unit(at(velocities, i)) if memory.sides[i] else going * at(memory.directions, i))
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
        wanted = at(velocities, i)
        shared = _goal_is_shared(memory, i)
        if memory.places_back[i] < _LONGEST and wanted == at(swarm.nominal, i):
            wanted = intended(memory, swarm, i)[0]
        _count_idle_step(memory, i, shared or memory.stuck[i] or at(courses, i) == ZERO)
        blocked = False
        held_up = False
        alone = True
        places_back = 0.0 if shared else memory.places_back[i] + 1
        for row in rows_of(constraints, i):
            j = constraints.partners[row]
            bound = constraints.table[row, cs.LOWER_BOUND]
            least = min(bound, 0.0)  # as if the other stood still
            bounds[row] = bound if j < 0 else UNCONSTRAINED
            away = normal_of(constraints, row) @ wanted
            if j == cs.HAZARD or (j == cs.WALL and away < least):
                places_back = 0.0
            if j < 0:
                continue
            alone = False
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
        pausing = memory.pause[i] > 0 and not alone
        memory.places_back[i] = places_back
        memory.queueing[i] = held_up or pausing
        memory.pause[i] -= 1
        if blocked and not pausing:
            sliding = nearest(holonomic, swarm.state, constraints, bounds, i, wanted)
            if sliding @ wanted >= (passing if held_up else _SQUEEZING) * (wanted @ wanted):
                put(velocities, i, sliding)
                continue
        if held_up or pausing:
            put(velocities, i, ZERO)
    return places
