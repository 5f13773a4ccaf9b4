"""Let robots rest that can get no nearer: round a goal that several share, and at a hazard that stops them.

Such a robot pushes nobody who is nearer. It slides past if that still takes it mostly forward, or else waits.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, at, norm, put
from mfcbf_gym.safety.deadlock.boundary_following import look_ahead
from mfcbf_gym.safety.deadlock.memory import Memory, to_goal, way_left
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

UNRELATED, AHEAD, BEHIND = range(3)  # whether another robot is nearer to a goal that both want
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
    room = 2.1 * (memory.kinematics.radius + memory.kinematics.offset)
    return memory.goal_known[i] and memory.goal_known[j] and _between_goals(memory, i, j) < room


@inlined
def _compete(memory: Memory, i: int, j: int) -> bool:
    """Whether i wants the place at which j is known to stop, and would not just pass through it."""
    if not (memory.goal_final[j] and _same_goal(memory, i, j)):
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
def _place(memory: Memory, i: int, j: int) -> int:
    """Return where robot j is to robot i: `AHEAD` or `BEHIND` if both want one goal, and else `UNRELATED`."""
    if (memory.stuck[j] and not memory.stuck[i]) or not _same_goal(memory, i, j):
        return UNRELATED
    if _compete(memory, i, j):
        memory.witnesses[i, 0] = i
        memory.witnesses[i, 1] = j
    else:
        _join(memory, i, j)
    if not _goal_is_shared(memory, i):
        return UNRELATED
    return AHEAD if (way_left(memory, j), j) < (way_left(memory, i), i) else BEHIND


@kernel
def let_rest(
    builder: ConstraintBuilder,
    memory: Memory,
    holonomic: Kinematics,
    swarm: Population,
    constraints: Constraints,
    t: float,
    velocities: Array,
) -> Array:
    """Change the nominal (2, N) `velocities`, and return the `_place` of each constraint's other robot."""
    size = velocities.shape[1]
    bounds = np.empty(len(constraints.table))
    places = np.zeros(constraints.starts[size], np.int8)
    for i in range(size):
        if _passes_by(memory, i, i):
            memory.witnesses[i, 0] = -1
        wanted = at(velocities, i)
        blocked = False
        held_up = False
        for row in rows_of(constraints, i):
            j = constraints.partners[row]
            bounds[row] = constraints.table[row, cs.LOWER_BOUND]
            if j < 0:
                continue
            bounds[row] = min(bounds[row], 0.0)  # as if the other stood still
            presses = normal_of(constraints, row) @ wanted < bounds[row]
            if presses and (memory.stuck[j] or memory.stuck[i]) and memory.look_in[i] <= 0:
                look_ahead(builder, memory, i, 1.0, t)
            places[row] = _place(memory, i, j)
            if presses and not (memory.goal_known[i] or places[row]) and _goal_is_shared(memory, j):
                _join(memory, i, j)  # until it has moved enough to show its goal
                places[row] = AHEAD
            passive = memory.stuck[i] or memory.backoff[i] > 0
            if places[row] or passive:
                blocked |= presses
                held_up |= presses and (places[row] == AHEAD or passive)
            else:
                bounds[row] = UNCONSTRAINED
        memory.waiting[i] = held_up
        if blocked:
            sliding = nearest(holonomic, swarm.state, constraints, bounds, i, wanted)
            passing = _PROBING if _goal_is_shared(memory, i) and not memory.goal_known[i] else _PASSING
            if sliding @ wanted >= (passing if held_up else _SQUEEZING) * (wanted @ wanted):
                put(velocities, i, sliding)
            elif held_up:
                put(velocities, i, ZERO)
    return places
