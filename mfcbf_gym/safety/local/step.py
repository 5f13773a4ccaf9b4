"""The local filter's step. No robot's result depends on another's nominal velocity or result.

Two rules resolve deadlocks. A robot that is blocked turns to its right, and any robot backs off from a
neighbour that comes close, so that a parked one gives way.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand, pipeline
from mfcbf_gym.compiled.vectors import ZERO, at, heading_at, left_of, norm, put, put_in_row, rotated, unit
from mfcbf_gym.safety.deadlock.boundary_following import follow_boundaries
from mfcbf_gym.safety.deadlock.memory import Memory, intended, observe
from mfcbf_gym.safety.local.neighbours import (
    WITH_RESERVE,
    Sensed,
    add_collisions,
    turns_on_the_spot,
    with_neighbours,
)
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk import robots
from mfcbf_gym.safety.risk.binding import note_binding
from mfcbf_gym.safety.risk.bound import Budgeted
from mfcbf_gym.safety.risk.braking import brake
from mfcbf_gym.safety.risk.constraints import (
    NEIGHBOUR,
    STEERED,
    UNCONSTRAINED,
    Constraints,
    normal_of,
    rows_of,
)
from mfcbf_gym.safety.risk.projection import nearest, within_limits, worst_violation
from mfcbf_gym.swarm.dynamics import Motors, commands_of, points_of
from mfcbf_gym.swarm.dynamics.limits import limited
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.particles import Population

_FURTHER_TURNS, _BLOCKED = 3, 0.1  # of 45° each, while a robot keeps less than this share of its speed
_ROUNDING = 1e-8  # of the speed limit


class DeadlockRules(NamedTuple):
    turn: float  # the sideways speed for each unit of speed that neighbours take away
    backing: float  # of the speed limit: how fast a robot backs off from one neighbour, at most
    most_backing: float  # and from several
    within: float  # radii beyond the safety margin, within which it does


class LocalStep(Budgeted):
    """Its builder lists only hazards, walls and uncontrolled bodies, and its safety margin is from those."""

    motors: Motors
    progress: bool
    rules: DeadlockRules
    memory: Memory
    holonomic: Kinematics  # as if robots could move any way
    neighbourhood: Any = None  # a `Neighbourhood`, once there are readings


@protect.register
@pipeline
def _filter(shield: LocalStep, swarm: Population, t: float, dt: float) -> FilterStatus:
    builder = shield.builder
    points = points_of(shield.motors, swarm)
    preferred = swarm.nominal.copy()
    of_hazards = cs.list_constraints(builder, swarm, points, builder.kinematics.fastest, t)
    if shield.progress:
        observe(shield.memory, swarm, points, of_hazards)
        follow_boundaries(builder, shield.memory, swarm, of_hazards, t, preferred)
    if robots.violated_and_overlapping(of_hazards, swarm)[1]:
        robots.leave_overlaps(builder, swarm, of_hazards, shield.safety_margin, t, preferred)
    sensed = with_neighbours(shield.neighbourhood, swarm, points, of_hazards, t)
    if shield.progress:
        _resolve_deadlocks(shield.rules, shield.memory, shield.holonomic, swarm, sensed, preferred)
    cs.look_ahead(builder, swarm, points, t, preferred)
    if shield.neighbourhood.reserve:
        _keep_reserves(shield.holonomic, swarm, sensed.constraints, preferred)
    if turns_on_the_spot(builder.kinematics):
        _along_headings(shield.holonomic, swarm, sensed.constraints, preferred)
    _solve(builder, shield.neighbourhood.speed, swarm, sensed.constraints, preferred)
    robots.apply_commands(shield.motors, swarm, sensed.constraints, preferred)
    if turns_on_the_spot(builder.kinematics):
        _limit_speeds(builder.kinematics, swarm, sensed.constraints, commands_of(shield.motors, swarm))
    velocities = brake(shield.motors, builder, swarm, sensed.constraints)
    if swarm.binding.size:
        note_binding(builder, swarm, points, sensed.constraints, np.arange(swarm.lost.size))
    sums = robots.sums_of(of_hazards, swarm, velocities, dt)
    add_collisions(shield.neighbourhood, sensed, velocities, sums[1][swarm.lost.size :])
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
    """Aim each robot so that it leaves its neighbours the room to slide past it, and to step back."""
    bounds = np.empty(len(constraints.table))
    for i in range(preferred.shape[1]):
        pressed = False
        for row in rows_of(constraints, i):
            of_neighbour = constraints.partners[row] == NEIGHBOUR
            bounds[row] = constraints.table[row, WITH_RESERVE if of_neighbour else cs.LOWER_BOUND]
            pressed |= of_neighbour
        if pressed and worst_violation(constraints, bounds, i, at(preferred, i)):
            put(preferred, i, nearest(holonomic, swarm.state, constraints, bounds, i, at(preferred, i)))


@on_demand
def _along_headings(
    holonomic: Kinematics, swarm: Population, constraints: Constraints, preferred: Array
) -> None:
    """Aim each unicycle where it could go if it could move any way, and constrain only its forward speed."""
    bounds = np.empty(len(constraints.table))
    for i in range(preferred.shape[1]):
        heading = at(swarm.state, i)
        _of_neighbours(constraints, cs.LOWER_BOUND, bounds, i)
        if worst_violation(constraints, bounds, i, at(preferred, i)):
            put(preferred, i, nearest(holonomic, swarm.state, constraints, bounds, i, at(preferred, i)))
        for row in rows_of(constraints, i):
            if constraints.partners[row] == NEIGHBOUR:
                ahead = normal_of(constraints, row) @ heading + 1e-100
                put_in_row(constraints.table, row, cs.NORMAL, ahead * heading)


@on_demand
def _limit_speeds(
    kinematics: Kinematics, swarm: Population, constraints: Constraints, commands: Array
) -> None:
    """In a turn the body goes a little faster than the point goes forward, so test the body's own speed."""
    for i in range(commands.shape[1]):
        speed = before = commands[0, i] * kinematics.body_speed
        for row in rows_of(constraints, i):
            ahead = normal_of(constraints, row) @ at(swarm.state, i)
            bound = constraints.table[row, cs.LOWER_BOUND]
            if constraints.partners[row] == NEIGHBOUR and ahead * speed < bound:
                speed = bound / ahead
        if speed != before:
            commands[0, i] = speed / kinematics.body_speed
            put(swarm.velocities, i, at(swarm.velocities, i) + (speed - before) * at(swarm.state, i))


@kernel
def _resolve_deadlocks(
    rules: DeadlockRules,
    memory: Memory,
    holonomic: Kinematics,
    swarm: Population,
    sensed: Sensed,
    preferred: Array,
) -> None:
    """Change the (2, N) preferred velocities by the two rules at the top of this file."""
    constraints = sensed.constraints
    bounds = np.empty(len(constraints.table))
    for i in range(preferred.shape[1]):
        wanted = at(preferred, i)
        away = at(sensed.away, i)
        _of_neighbours(constraints, WITH_RESERVE, bounds, i)
        if away == ZERO and not worst_violation(constraints, bounds, i, wanted):
            continue
        if wanted == at(swarm.nominal, i):
            wanted = intended(memory, swarm, i)[0]
        wanted = limited(wanted, holonomic.limits)
        if worst_violation(constraints, bounds, i, wanted):
            safe = nearest(holonomic, swarm.state, constraints, bounds, i, wanted)
            wanted -= rules.turn * norm(wanted - safe) * left_of(unit(wanted))
            for _ in range(_FURTHER_TURNS):
                if norm(nearest(holonomic, swarm.state, constraints, bounds, i, wanted)) > _BLOCKED * norm(
                    wanted
                ):
                    break
                wanted = rotated(wanted, heading_at(-math.pi / 4))
        back = holonomic.limits.speed * min(rules.backing, rules.most_backing / (norm(away) + 1e-300))
        put(preferred, i, wanted + back * away)


@kernel
def _solve(
    builder: cs.ConstraintBuilder, speed: float, swarm: Population, constraints: Constraints, preferred: Array
) -> None:
    """Write each robot's safe velocity that is nearest to its preferred one, and is at most `speed`.

    A robot that cannot both retreat from a hazard and keep clear of its neighbours does the latter.
    """
    kinematics = builder.kinematics
    bounds = np.empty(len(constraints.table))
    rounding = _ROUNDING * kinematics.limits.speed
    for i in range(preferred.shape[1]):
        velocity = at(preferred, i)
        neighbours = False
        for row in rows_of(constraints, i):
            bounds[row] = constraints.table[row, cs.LOWER_BOUND]
            neighbours |= constraints.partners[row] == NEIGHBOUR
        if velocity != at(swarm.nominal, i) or norm(velocity) > speed + rounding:
            velocity = within_limits(kinematics, swarm.state, i, velocity)
        if builder.errors.roles[i] != STEERED:
            velocity = ZERO
        elif worst_violation(constraints, bounds, i, velocity) > rounding:
            velocity = nearest(kinematics, swarm.state, constraints, bounds, i, velocity)
            if neighbours and worst_violation(constraints, bounds, i, velocity) > rounding:
                back = cs.way_back(builder.errors, kinematics, builder.dt, i)
                for row in rows_of(constraints, i):
                    bounds[row] = min(bounds[row], normal_of(constraints, row) @ back)
                velocity = nearest(kinematics, swarm.state, constraints, bounds, i, velocity)
                if worst_violation(constraints, bounds, i, velocity) > rounding:
                    velocity = back
        put(swarm.velocities, i, velocity)
