"""The local filter's step. No robot's result depends on another's nominal velocity or result.

Two rules resolve deadlocks. A robot that is blocked turns to its right, and any robot backs off from a
neighbour that comes close, so that a parked one gives way.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, pipeline
from mfcbf_gym.safety.deadlock.boundary_following import follow_boundaries
from mfcbf_gym.safety.deadlock.memory import Memory, intended, observe
from mfcbf_gym.safety.local.neighbours import (
    NEIGHBOUR,
    WITH_RESERVE,
    Sensed,
    add_collisions,
    with_neighbours,
)
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk import robots
from mfcbf_gym.safety.risk.bound import RiskBudget
from mfcbf_gym.safety.risk.constraints import STEERED, UNCONSTRAINED, Constraints, along, rows_of
from mfcbf_gym.safety.risk.projection import nearest, within_limits, worst_violation
from mfcbf_gym.swarm.dynamics import SingleIntegrator, commands_of, points_of
from mfcbf_gym.swarm.dynamics.limits import limited
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Robots
from mfcbf_gym.swarm.particles import Population

_FURTHER_TURNS, _BLOCKED = 3, 0.1  # of 45° each, while a robot keeps less than this share of its speed
_ROUNDING = 1e-8  # of the speed limit


class DeadlockRules(NamedTuple):
    turn: float  # the sideways speed for each unit of speed that neighbours take away
    backing: float  # of the speed limit: how fast a robot backs off from one neighbour, at most
    most_backing: float  # and from several
    within: float  # radii beyond the safety margin, within which it does


class LocalStep(Record):
    builder: cs.ConstraintBuilder  # for hazards, walls and uncontrolled bodies
    budget: RiskBudget
    safety_margin: float  # from those
    dynamics: SingleIntegrator | Robots
    progress: bool
    rules: DeadlockRules
    memory: Memory
    holonomic: Kinematics  # as if robots could move any way
    neighbourhood: Any = None  # a `Neighbourhood`, once there are readings


@protect.register(LocalStep)
@pipeline
def _filter(shield: LocalStep, swarm: Population, t: float, dt: float) -> FilterStatus:
    builder = shield.builder
    points = points_of(shield.dynamics, swarm)
    preferred = swarm.nominal.copy()
    of_hazards = cs.list_constraints(builder, swarm, points, builder.kinematics.fastest, t)
    if shield.progress:
        observe(shield.memory, swarm, points, of_hazards)
        follow_boundaries(builder, shield.memory, swarm, of_hazards, t, preferred)
    if robots.violated_and_overlapping(of_hazards, swarm)[1]:
        robots.leave_overlaps(builder, swarm, of_hazards, shield.safety_margin, t, preferred)
    sensed = with_neighbours(shield.neighbourhood, swarm, points, of_hazards)
    if shield.progress:
        _resolve_deadlocks(shield.rules, shield.memory, shield.holonomic, swarm, sensed, preferred)
    if shield.neighbourhood.reserve:
        _keep_reserves(shield.holonomic, swarm, sensed.constraints, preferred)
    if builder.kinematics.sideways:
        _along_headings(shield.holonomic, swarm, sensed.constraints, preferred)
    _solve(builder, shield.neighbourhood.speed, swarm, sensed.constraints, preferred)
    robots.apply_commands(shield.dynamics, swarm, sensed.constraints, preferred)
    if builder.kinematics.sideways:
        _limit_speeds(builder.kinematics, swarm, sensed.constraints, commands_of(shield.dynamics, swarm))
    sums = robots.sums_of(of_hazards, swarm, dt)
    add_collisions(shield.neighbourhood, sensed, swarm.velocities, sums[1][swarm.lost.size :])
    return robots.add_to_bound(shield.budget, sums)


@inlined
def _of_neighbours(constraints: Constraints, column: int, bounds: Array, i: int) -> None:
    """Write how fast robot i may approach each neighbour by a column's bounds, and leave the rest out."""
    for row in rows_of(constraints, i):
        ours = constraints.partners[row] == NEIGHBOUR
        bounds[row] = min(constraints.table[row, column], 0.0) if ours else UNCONSTRAINED


@on_demand
def _keep_reserves(
    holonomic: Kinematics, swarm: Population, constraints: Constraints, preferred: Array
) -> None:
    """Aim each robot so that it leaves its neighbours the room to step back from hazards."""
    table = constraints.table
    bounds = np.empty(len(constraints.table))
    for i in range(preferred.shape[1]):
        x = preferred[0, i]
        y = preferred[1, i]
        pressed = False
        for row in rows_of(constraints, i):
            of_neighbour = constraints.partners[row] == NEIGHBOUR
            bounds[row] = table[row, WITH_RESERVE if of_neighbour else cs.LOWER_BOUND]
            pressed |= of_neighbour
        if pressed and worst_violation(constraints, bounds, i, x, y):
            preferred[0, i], preferred[1, i] = nearest(holonomic, swarm.state, constraints, bounds, i, x, y)


@on_demand
def _along_headings(
    holonomic: Kinematics, swarm: Population, constraints: Constraints, preferred: Array
) -> None:
    """Aim each unicycle where it could go if it could move any way, and constrain only its forward speed."""
    table = constraints.table
    state = swarm.state
    bounds = np.empty(len(constraints.table))
    for i in range(preferred.shape[1]):
        x, y = preferred[0, i], preferred[1, i]
        _of_neighbours(constraints, cs.LOWER_BOUND, bounds, i)
        if worst_violation(constraints, bounds, i, x, y):
            preferred[0, i], preferred[1, i] = nearest(holonomic, state, constraints, bounds, i, x, y)
        for row in rows_of(constraints, i):
            if constraints.partners[row] == NEIGHBOUR:
                ahead = along(constraints, row, state[0, i], state[1, i]) + 1e-100
                table[row, cs.NX], table[row, cs.NY] = ahead * state[0, i], ahead * state[1, i]


@on_demand
def _limit_speeds(
    kinematics: Kinematics, swarm: Population, constraints: Constraints, commands: Array
) -> None:
    """In a turn the body goes a little faster than the point goes forward, so test the body's own speed."""
    for i in range(commands.shape[1]):
        cosine = swarm.state[0, i]
        sine = swarm.state[1, i]
        speed = before = commands[0, i] * kinematics.body_speed
        for row in rows_of(constraints, i):
            ahead = along(constraints, row, cosine, sine)
            bound = constraints.table[row, cs.LOWER_BOUND]
            if constraints.partners[row] == NEIGHBOUR and ahead * speed < bound:
                speed = bound / ahead
        if speed != before:
            commands[0, i] = speed / kinematics.body_speed
            swarm.velocities[0, i] += (speed - before) * cosine
            swarm.velocities[1, i] += (speed - before) * sine


@kernel
def _resolve_deadlocks(
    rules: DeadlockRules,
    memory: Memory,
    holonomic: Kinematics,
    swarm: Population,
    sensed: Sensed,
    preferred: Array,
) -> None:
    constraints = sensed.constraints
    limits = holonomic.limits
    bounds = np.empty(len(sensed.constraints.table))
    for i in range(preferred.shape[1]):
        x = preferred[0, i]
        y = preferred[1, i]
        away_x = sensed.away[0, i]
        away_y = sensed.away[1, i]
        _of_neighbours(constraints, WITH_RESERVE, bounds, i)
        if not (away_x or away_y or worst_violation(constraints, bounds, i, x, y)):
            continue
        if x == swarm.nominal[0, i] and y == swarm.nominal[1, i]:
            x, y, _ = intended(memory, swarm, i)
        x, y = limited(x, y, limits)
        if worst_violation(constraints, bounds, i, x, y):
            vx, vy = nearest(holonomic, swarm.state, constraints, bounds, i, x, y)
            turn = rules.turn * math.sqrt(((x - vx) ** 2 + (y - vy) ** 2) / (x * x + y * y + 1e-300))
            x, y = x + turn * y, y - turn * x
            for _ in range(_FURTHER_TURNS if holonomic.lag else 0):  # with inertia the cones are wide
                vx, vy = nearest(holonomic, swarm.state, constraints, bounds, i, x, y)
                if vx * vx + vy * vy > _BLOCKED**2 * (x * x + y * y):
                    break
                x, y = (x + y) / math.sqrt(2), (y - x) / math.sqrt(2)
        length = math.sqrt(away_x * away_x + away_y * away_y)
        back = limits.speed * min(rules.backing, rules.most_backing / (length + 1e-300))
        preferred[0, i], preferred[1, i] = x + back * away_x, y + back * away_y


@inlined
def _without_retreat(constraints: Constraints, bounds: Array, i: int) -> None:
    for row in rows_of(constraints, i):
        bounds[row] = min(bounds[row], 0.0)


@kernel
def _solve(
    builder: cs.ConstraintBuilder, speed: float, swarm: Population, constraints: Constraints, preferred: Array
) -> None:
    """A robot that cannot both retreat from a hazard and keep clear of its neighbours does the latter."""
    kinematics = builder.kinematics
    state = swarm.state
    bounds = np.empty(len(constraints.table))
    rounding = _ROUNDING * kinematics.limits.speed
    for i in range(preferred.shape[1]):
        x = preferred[0, i]
        y = preferred[1, i]
        neighbours = False
        for row in rows_of(constraints, i):
            bounds[row] = constraints.table[row, cs.LOWER_BOUND]
            neighbours |= constraints.partners[row] == NEIGHBOUR
        if x != swarm.nominal[0, i] or y != swarm.nominal[1, i] or x * x + y * y > (speed + rounding) ** 2:
            x, y = within_limits(kinematics, state, i, x, y)
        vx, vy = x, y
        if builder.errors.roles[i] != STEERED:
            vx, vy = 0.0, 0.0
        elif worst_violation(constraints, bounds, i, x, y) > rounding:
            vx, vy = nearest(kinematics, state, constraints, bounds, i, x, y)
            if neighbours and worst_violation(constraints, bounds, i, vx, vy) > rounding:
                _without_retreat(constraints, bounds, i)
                vx, vy = nearest(kinematics, state, constraints, bounds, i, vx, vy)
                if worst_violation(constraints, bounds, i, vx, vy) > rounding:
                    vx, vy = 0.0, 0.0
        swarm.velocities[0, i], swarm.velocities[1, i] = vx, vy
