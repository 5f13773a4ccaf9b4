"""What deadlock resolution keeps of each agent.

The filter is not told the goals. But nominal velocities that head for a point cross there, so two of them,
from different places, give an estimate, and a third confirms it.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.safety.risk.constraints import Constraints
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.interaction.neighbours import shortest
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
    earlier: Array  # (4, N): the point and the direction that the next estimate starts from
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
    arrays |= {name: np.zeros((2, size)) for name in ("points", "directions", "goals")}
    arrays |= {name: np.zeros(size, bool) for name in ("goal_known", "goal_final", "stuck", "queueing")}
    arrays |= {name: np.full(size, -math.inf) for name in ("progress_at_stall", "progress_at_failure")}
    arrays |= {"earlier": np.zeros((4, size)), "witnesses": np.full((size, 2), -1)}
    return Memory(frame, kinematics, dt, patience, **arrays | {"places_back": np.full(size, math.inf)})


def per_agent(memory: Memory) -> list[Array]:
    """Return the arrays that a robot takes along when others join or leave. `witnesses` names others."""
    return [
        getattr(memory, name)
        for name, kind in Memory.__annotations__.items()
        if kind is Array and name != "witnesses"
    ]


@inlined
def to_goal(memory: Memory, i: int, x: float, y: float) -> tuple[float, float]:
    return shortest(memory.frame, memory.goals[0, i] - x, memory.goals[1, i] - y)


@inlined
def squared_way(memory: Memory, i: int) -> float:
    """Return the square of an agent's distance from its goal."""
    x, y = to_goal(memory, i, memory.points[0, i], memory.points[1, i])
    return x * x + y * y


@inlined
def intended(memory: Memory, swarm: Population, i: int) -> tuple[float, float, bool]:
    """Return the velocity that an agent would take if it could turn at once, and whether that is a guess.

    A unicycle at its full turn rate shows only the part along its heading. We assume full speed.
    """
    kinematics = memory.kinematics
    ux = swarm.nominal[0, i]
    uy = swarm.nominal[1, i]
    if not kinematics.sideways:
        return ux, uy, False
    cosine = swarm.state[0, i]
    sine = swarm.state[1, i]
    most = kinematics.sideways * kinematics.limits.speed
    ahead = cosine * ux + sine * uy
    left = cosine * uy - sine * ux
    if abs(left) < 0.999 * most:
        return ux, uy, False
    arm = kinematics.offset / memory.dt
    speed = kinematics.limits.speed + arm - np.sqrt(arm * arm - most * most)
    left = math.copysign(np.sqrt(max(speed * speed - ahead * ahead, left * left)), left)
    return cosine * ahead - sine * left, sine * ahead + cosine * left, True


@inlined
def _forget_goal(memory: Memory, i: int) -> None:
    memory.goal_known[i] = False
    memory.goal_final[i] = False
    memory.lingered[i] = 0.0
    memory.witnesses[i, 0] = -1
    memory.look_in[i] = 0


@inlined
def _estimate_goal(memory: Memory, i: int, speed: float, guess: bool, turned: bool) -> None:
    x = memory.points[0, i]
    y = memory.points[1, i]
    dx = memory.directions[0, i]
    dy = memory.directions[1, i]
    earlier = memory.earlier
    gx, gy = to_goal(memory, i, x, y)
    radius = memory.kinematics.radius
    distance = np.sqrt(gx * gx + gy * gy)
    memory.top_speeds[i] = max(memory.top_speeds[i], speed)
    if speed < 0.1 * SLOW * memory.kinematics.limits.speed:  # it is there
        if distance > radius:
            _forget_goal(memory, i)
        memory.goals[0, i] = x
        memory.goals[1, i] = y
        memory.goal_known[i] = True
        memory.goal_final[i] = True
        return
    if memory.goal_known[i]:
        along = gx * dx + gy * dy
        missed = abs(gx * dy - gy * dx) if along > 0 else distance
        if guess or missed <= _ON_COURSE * distance + 0.25 * radius * (along > 0):
            if not guess:  # follow a goal that drifts
                memory.goals[0, i], memory.goals[1, i] = x + along * dx, y + along * dy
            overshot = turned and distance < speed * memory.dt + 0.1 * radius
            memory.goal_final[i] |= overshot or speed < _SLOWING * memory.top_speeds[i]
            return
        _forget_goal(memory, i)
        memory.progress_at_stall[i] = -math.inf
    sine = dx * earlier[3, i] - dy * earlier[2, i]
    if abs(sine) > _PARALLAX:
        back_x, back_y = shortest(memory.frame, earlier[0, i] - x, earlier[1, i] - y)
        way = (back_x * earlier[3, i] - back_y * earlier[2, i]) / sine
        memory.goals[0, i], memory.goals[1, i] = x + way * dx, y + way * dy
        if way > 0 and (way * dx - gx) ** 2 + (way * dy - gy) ** 2 < (_AGREEMENT * way) ** 2:
            memory.goal_known[i] = True
            memory.look_in[i] = 0
    if abs(sine) > _PARALLAX or dx * earlier[2, i] + dy * earlier[3, i] <= 0:
        earlier[0, i] = x
        earlier[1, i] = y
        earlier[2, i] = dx
        earlier[3, i] = dy


@kernel
def observe(memory: Memory, swarm: Population, points: Array, constraints: Constraints) -> None:
    """Take note of the agents that are near anything."""
    kinematics = memory.kinematics
    last = memory.points
    directions = memory.directions
    for i in range(points.shape[1]):
        if constraints.starts[i] == constraints.starts[i + 1]:
            memory.sides[i] = 0
            memory.stuck[i] = False
            memory.look_in[i] = 0
            continue
        x = points[0, i]
        y = points[1, i]
        ux, uy, guess = intended(memory, swarm, i)
        if kinematics.lag:
            x, y = x + kinematics.lag * swarm.state[0, i], y + kinematics.lag * swarm.state[1, i]
        speed = np.sqrt(ux * ux + uy * uy)
        way_x, way_y = shortest(memory.frame, x - last[0, i], y - last[1, i])
        dx, dy = ux / (speed + 1e-300), uy / (speed + 1e-300)
        memory.progress[i] += (way_x * (dx + directions[0, i]) + way_y * (dy + directions[1, i])) / 2
        cosine = dx * directions[0, i] + dy * directions[1, i]
        if cosine < _STEADY and not guess:
            memory.sides[i] = 0
            memory.progress_at_stall[i] = -math.inf
            memory.backoff[i] = 0
        if memory.goal_known[i] and squared_way(memory, i) < (_CLOSE * kinematics.radius) ** 2:
            memory.lingered[i] += np.sqrt(way_x * way_x + way_y * way_y) / kinematics.radius
        last[0, i] = x
        last[1, i] = y
        directions[0, i] = dx
        directions[1, i] = dy
        memory.look_in[i] -= 1
        _estimate_goal(memory, i, speed, guess, cosine < -0.9)
