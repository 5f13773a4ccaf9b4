"""Get robots past each other, by changing their nominal velocities.

They choose in order, each clear of those before it, and one that is in the way chooses next, so that a
push travels down a whole line. It is Okumura and others' priority inheritance, taken off its grid.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, cross, left_of, put
from mfcbf_gym.safety.deadlock.memory import SLOW, Memory, steps_to_pass
from mfcbf_gym.safety.deadlock.queueing import AHEAD
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import UNCONSTRAINED, Constraints, normal_of, rows_of, violation
from mfcbf_gym.safety.risk.projection import nearest, worst_violation
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.particles import Population

_SIDESTEP = 1.5  # sideways speed, for each unit by which a robot is pushed back
_RETREAT = 0.7  # of the speed limit, at most, which leaves a robot speed to step aside with
_BACKOFF = 5.0
_HEAD_ON = 0.1  # within about this angle of head-on, both keep to their right


class Priorities(Record):
    """The highest goes to the robot that has been under way for longest, while it gets on."""

    holonomic: Kinematics  # as if robots could move any way: a sideways velocity turns a unicycle
    retreat: float  # the fastest that a robot backs away from one that pushes it
    order: Array
    queue: Array  # the order in which they last chose
    leading: Array  # whether nobody pushed each robot, when they last chose
    waited: Array  # for how many steps it has led in vain


def new_priorities(kinematics: Kinematics, size: int, *, sidesteps: bool) -> Priorities:
    """`sidesteps` is false for robots that may have to back away in full before they can turn, as cars do."""
    retreat = _RETREAT * kinematics.limits.speed if sidesteps else np.inf
    arrays = np.arange(size), np.arange(size), np.zeros(size, bool), np.zeros(size)
    return Priorities(kinematics._replace(sideways=0.0), retreat, *arrays)


@inlined
def _note_failure(memory: Memory, i: int) -> None:
    """A robot that fails again where it failed before waits ever longer to try again."""
    if memory.progress[i] > memory.progress_at_failure[i] + memory.kinematics.radius:
        memory.failures[i] = 0
        memory.progress_at_failure[i] = memory.progress[i]
    else:
        memory.failures[i] = min(memory.failures[i] + 1, 20)
        memory.backoff[i] = memory.patience * _BACKOFF ** memory.failures[i]


@kernel
def reorder(priorities: Priorities, memory: Memory, swarm: Population) -> None:
    """Send to the back those at rest, and those whose way cannot be cleared, as when another is wedged."""
    order = priorities.order
    waited = priorities.waited
    last = np.empty(order.size, np.int64)
    kept = 0
    for place in range(order.size):
        i = order[place]
        square = at(swarm.nominal, i) @ at(swarm.nominal, i)
        gained = at(swarm.nominal, i) @ at(swarm.velocities, i)
        in_vain = priorities.leading[i] and not memory.queueing[i] and gained < SLOW * square
        waited[i] = max(waited[i] + (1 if in_vain else -1), 0)
        at_rest = memory.stuck[i] or square < (SLOW * memory.kinematics.limits.speed) ** 2
        memory.backoff[i] -= 1
        if waited[i] > memory.patience:
            _note_failure(memory, i)
        if at_rest or waited[i] > memory.patience:
            last[place - kept] = i
            waited[i] = 0
        else:
            order[kept] = i
            kept += 1
    for place in range(kept, order.size):
        order[place] = last[place - kept]


@inlined
def _aside(constraints: Constraints, row: int, velocities: Array, i: int) -> Vector:
    """Return a step out of the path of the partner that pushes a robot."""
    normal = normal_of(constraints, row)
    push = violation(constraints, row, velocities, i)
    across = cross(at(velocities, constraints.partners[row]) - at(velocities, i), normal)
    return _SIDESTEP * push * (1.0 if across >= -_HEAD_ON * push else -1.0) * left_of(normal)


@inlined
def _pause(holonomic: Kinematics, memory: Memory, i: int) -> float:
    """In moving traffic a unicycle waits briefly. Pushed back again soon, it waits for others to turn."""
    again = -memory.patience < memory.pause[i] <= 0
    kinematics = memory.kinematics
    full_turn = 2 * np.pi * kinematics.offset / (kinematics.sideways * kinematics.limits.speed * memory.dt)
    return (
        min(memory.patience, full_turn if kinematics.sideways else np.inf)
        if again
        else max(steps_to_pass(holonomic, memory.dt), memory.pause[i])
    )


@kernel
def give_way(
    priorities: Priorities,
    memory: Memory,
    state: Array,
    constraints: Constraints,
    places: Array,
    velocities: Array,
) -> None:
    """`places` is what `wait_in_queues` returned. Those that wait choose after all others."""
    order = priorities.order
    size = priorities.order.size
    bounds = np.empty(len(constraints.table))
    kinematics = priorities.holonomic
    queue = priorities.queue
    turns = np.full(size, size)
    queued = 0
    best = 0
    for i in range(size):  # those that a hazard drives before it cannot wait
        for row in rows_of(constraints, i):
            driven = constraints.table[row, cs.LOWER_BOUND] > SLOW * kinematics.limits.speed
            if constraints.partners[row] == cs.HAZARD and driven and turns[i] == size:
                queue[queued] = i
                turns[i] = queued
                queued += 1
    for turn in range(size):
        leading = turn == queued
        if leading:
            while turns[order[best % size]] < size or (best < size and memory.queueing[order[best]]):
                best += 1
            queue[turn] = order[best % size]
            turns[order[best % size]] = turn
            queued += 1
        i = queue[turn]
        hardest = 0.0
        pusher = -1
        velocity = at(velocities, i)
        priorities.leading[i] = leading
        for row in rows_of(constraints, i):
            j = constraints.partners[row]
            push = violation(constraints, row, velocities, i)
            lower_bound = push + normal_of(constraints, row) @ velocity
            bounds[row] = UNCONSTRAINED if j >= 0 and turns[j] > turn else lower_bound
            if j >= 0 and turns[j] < turn and push > hardest:
                hardest = push
                pusher = row
        in_line = pusher >= 0 and memory.queueing[i] and memory.queueing[constraints.partners[pusher]]
        if in_line or (pusher >= 0 and places[pusher] == AHEAD):  # back up, and do not rush forward again
            velocity = nearest(kinematics, state, constraints, bounds, i, velocity)
            if velocity @ at(memory.directions, i) < -1e-6 * kinematics.limits.speed:
                memory.pause[i] = _pause(kinematics, memory, i)
                memory.queueing[i] = True
        elif pusher >= 0:
            velocity += _aside(constraints, pusher, velocities, i)
            for row in rows_of(constraints, i):
                if constraints.partners[row] >= 0:
                    bounds[row] = min(bounds[row], priorities.retreat)
            velocity = nearest(kinematics, state, constraints, bounds, i, velocity)
        elif worst_violation(constraints, bounds, i, velocity):
            velocity = nearest(kinematics, state, constraints, bounds, i, velocity)
        put(velocities, i, velocity)
        for row in rows_of(constraints, i):
            j = constraints.partners[row]
            if j >= 0 and turns[j] == size and violation(constraints, row, velocities, i) > 0:
                queue[queued] = j
                turns[j] = queued
                queued += 1
