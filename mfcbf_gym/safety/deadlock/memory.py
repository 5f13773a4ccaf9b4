"""What deadlock resolution keeps of each agent.

The filter is not told the goals. But nominal velocities that head for a point cross there, so two of them,
from different places, give an estimate, and a third confirms it.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, cross, norm, put, rotated, seen_along, unit
from mfcbf_gym.geometry.domain import Frame, shortest
from mfcbf_gym.safety.risk.constraints import Constraints
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.particles import Population

SLOW = 0.1  # of the speed limit: a robot that asks for less is parked
_PATIENCE = 2.0  # radii, at the speed with which a robot can leave in any direction
_PARALLAX = 5e-4  # the least angle between two velocities for an estimate
_AGREEMENT = 0.1  # of the distance to the goal, between two estimates
_STEADY = 0.9  # the cosine between two steps' nominal velocities, below which the goal has changed
_CLOSE = 5.0  # radii
_SLOWING = 0.7  # of its top speed
_ON_COURSE = 0.02  # the angle by which a velocity may miss the goal


class Memory(Record):
    """Vectors are (2, N)."""

    frame: Frame
    kinematics: Kinematics
    dt: float
    patience: float  # in steps
    points: Array  # the steered points, when they were last near anything
    directions: Array  # of the nominal velocities there; 0 for one that is 0
    earlier_points: Array  # and the point and the direction that the next estimate starts from
    earlier_directions: Array
    goals: Array
    goal_known: Array
    top_speeds: Array  # of the nominal velocities so far
    goal_final: Array  # whether it has slowed for that goal or overshot it, unlike at a waypoint
    lingered: Array  # the way, in radii, that it has gone while close to that goal
    witnesses: Array  # (N, 2): two robots that show its goal to be wanted by several, or −1
    progress: Array  # the way that each has gone along its nominal velocities
    progress_at_stall: Array  # the most at which it has followed a boundary
    detour_left: Array  # the way that it may still follow one, without gaining on that
    sides: Array  # 1 or −1 while it follows one, and else 0
    stuck: Array  # whether a hazard keeps it from getting nearer
    look_in: Array  # the steps until that is looked into again
    queueing: Array  # whether it let others go first in this step
    places_back: Array  # how far back it is in a queue at a hazard or a shared goal; infinite in none
    idle: Array  # the steps since it, or one ahead of it in a queue, last got on or had a reason to rest
    progress_at_last_gain: Array
    failures: Array  # how often it has led in vain, with no progress between
    progress_at_failure: Array
    backoff: Array  # the steps for which it pushes nobody after a failure
    pause: Array  # the steps that it waits after it was pushed back in a queue


@inlined
def steps_to_pass(kinematics: Kinematics, dt: float) -> float:
    """Return the steps in which a robot can leave its place, whichever way it must go."""
    agility = kinematics.limits.speed * min(kinematics.sideways or 1.0, 1.0)
    return (_PATIENCE * kinematics.radius / agility + kinematics.lag) / dt + 2


def new_memory(frame: Frame, kinematics: Kinematics, dt: float, size: int) -> Memory:
    patience = steps_to_pass(kinematics, dt)
    arrays = {name: np.zeros(size) for name, kind in Memory.__annotations__.items() if kind is Array}
    arrays |= {
        name: np.zeros((2, size))
        for name in ("points", "directions", "earlier_points", "earlier_directions", "goals")
    }
    arrays |= {name: np.zeros(size, bool) for name in ("goal_known", "goal_final", "stuck", "queueing")}
    arrays |= {name: np.full(size, -math.inf) for name in ("progress_at_stall", "progress_at_failure")}
    arrays |= {"witnesses": np.full((size, 2), -1)}
    return Memory(frame, kinematics, dt, patience, **arrays | {"places_back": np.full(size, math.inf)})


def per_agent(memory: Memory) -> list[Array]:
    """Return the arrays that a robot takes along when others join or leave. `witnesses` names others."""
    return [
        getattr(memory, name)
        for name, kind in Memory.__annotations__.items()
        if kind is Array and name != "witnesses"
    ]


@inlined
def to_goal(memory: Memory, i: int, point: Vector) -> Vector:
    return shortest(memory.frame, at(memory.goals, i) - point)


@inlined
def way_left(memory: Memory, i: int) -> float:
    """Return an agent's distance from its goal."""
    return norm(to_goal(memory, i, at(memory.points, i)))


@inlined
def intended(memory: Memory, swarm: Population, i: int) -> tuple[Vector, bool]:
    """Return the velocity that an agent would take if it could turn at once, and whether that is a guess.

    A unicycle at its full turn rate shows only the part along its heading. We assume full speed.
    """
    kinematics = memory.kinematics
    nominal = at(swarm.nominal, i)
    if not kinematics.sideways:
        return nominal, False
    most = kinematics.sideways * kinematics.limits.speed
    ahead, left = seen_along(nominal, at(swarm.state, i))
    if abs(left) < 0.999 * most:
        return nominal, False
    arm = kinematics.offset / memory.dt
    speed = kinematics.limits.speed + arm - np.sqrt(arm * arm - most * most)
    left = math.copysign(np.sqrt(max(speed * speed - ahead * ahead, left * left)), left)
    return rotated(Vector(ahead, left), at(swarm.state, i)), True


@inlined
def _in_one_quadrant(one: Vector, other: Vector, heading: Vector) -> bool:
    """Whether a unicycle would drive and turn the same ways for both."""
    signs = seen_along(one, heading) * seen_along(other, heading)
    return signs.x >= 0 and signs.y >= 0


@inlined
def _forget_goal(memory: Memory, i: int) -> None:
    memory.goal_known[i] = False
    memory.goal_final[i] = False
    memory.lingered[i] = 0.0
    memory.witnesses[i, 0] = -1
    memory.pause[i] = min(memory.pause[i], 0.0)
    memory.look_in[i] = 0


@inlined
def _estimate_goal(memory: Memory, state: Array, i: int, speed: float, guess: bool, turned: bool) -> None:
    point = at(memory.points, i)
    direction = at(memory.directions, i)
    way = to_goal(memory, i, point)
    radius = memory.kinematics.radius
    distance = norm(way)
    memory.top_speeds[i] = max(memory.top_speeds[i], speed)
    if speed < 0.1 * SLOW * memory.kinematics.limits.speed:  # it is there
        if distance > radius:
            _forget_goal(memory, i)
        put(memory.goals, i, point)
        memory.goal_known[i] = True
        memory.goal_final[i] = True
        return
    if memory.goal_known[i]:
        along, aside = seen_along(way, direction)
        missed = abs(aside) if along > 0 else distance
        turns_for_it = guess and distance > radius / 2 and _in_one_quadrant(way, direction, at(state, i))
        if turns_for_it or missed <= _ON_COURSE * distance + 0.25 * radius * (along > 0):
            if not guess:  # follow a goal that drifts
                put(memory.goals, i, point + along * direction)
            overshot = turned and distance < speed * memory.dt + 0.1 * radius
            memory.goal_final[i] |= overshot or speed < _SLOWING * memory.top_speeds[i]
            return
        _forget_goal(memory, i)
        memory.progress_at_stall[i] = -math.inf
    earlier = at(memory.earlier_directions, i)
    sine = cross(direction, earlier)
    if abs(sine) > _PARALLAX:
        along = cross(shortest(memory.frame, at(memory.earlier_points, i) - point), earlier) / sine
        put(memory.goals, i, point + along * direction)
        if norm(along * direction - way) < _AGREEMENT * along:
            memory.goal_known[i] = True
            memory.look_in[i] = 0
    if abs(sine) > _PARALLAX or direction @ earlier <= 0:
        put(memory.earlier_points, i, point)
        put(memory.earlier_directions, i, direction)


@kernel
def observe(memory: Memory, swarm: Population, points: Array, constraints: Constraints) -> None:
    """Take note of the agents that are near anything."""
    kinematics = memory.kinematics
    for i in range(points.shape[1]):
        if constraints.starts[i] == constraints.starts[i + 1]:
            memory.sides[i] = 0
            memory.stuck[i] = False
            _forget_goal(memory, i)
            continue
        point = at(points, i) + kinematics.lag * at(swarm.state, i) if kinematics.lag else at(points, i)
        wanted, guess = intended(memory, swarm, i)
        step = shortest(memory.frame, point - at(memory.points, i))
        direction = unit(wanted)
        memory.progress[i] += step @ (direction + at(memory.directions, i)) / 2
        cosine = direction @ at(memory.directions, i)
        if cosine < _STEADY and not guess:
            memory.sides[i] = 0
            memory.progress_at_stall[i] = -math.inf
            memory.backoff[i] = 0
        if memory.goal_known[i] and way_left(memory, i) < _CLOSE * kinematics.radius:
            memory.lingered[i] += norm(step) / kinematics.radius
        put(memory.points, i, point)
        put(memory.directions, i, direction)
        memory.look_in[i] -= 1
        _estimate_goal(memory, swarm.state, i, norm(wanted), guess, cosine < -0.9)
