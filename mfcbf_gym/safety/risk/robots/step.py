"""The risk filter for robots: agents with a body, inertia or steering.

Every constraint is held at one level, low enough for all of them to fit the step's share of the risk. Each
robot first takes half of each pair's need, which standing still meets if there is no noise. Two sweeps then
let each use the room that its neighbours' actual velocities leave.

The risk budget is kept on what the robots really do, within their limits. Each robot is in it twice: for the
hazards and walls until it is lost, and for the other robots until it has collided.
"""

import itertools
import math
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, pipeline, stage
from mfcbf_gym.safety.deadlock.boundary_following import follow_boundaries
from mfcbf_gym.safety.deadlock.memory import Memory, observe
from mfcbf_gym.safety.deadlock.priorities import Priorities, give_way, reorder
from mfcbf_gym.safety.deadlock.queueing import wait_in_queues
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.risk import bound as risk_bound
from mfcbf_gym.safety.risk.escape import lead_out
from mfcbf_gym.safety.risk.points.terms import GAIN, NX, NY, value
from mfcbf_gym.safety.risk.robots.constraints import (
    GAP,
    LOWER_BOUND,
    ConstraintBuilder,
    Constraints,
    list_constraints,
    relative,
    violation,
)
from mfcbf_gym.safety.risk.robots.projection import nearest, new_workspace, possible, worst_violation
from mfcbf_gym.swarm.dynamics import SingleIntegrator, adopt, robots
from mfcbf_gym.swarm.dynamics.limits import clip
from mfcbf_gym.swarm.dynamics.own import OwnRobots
from mfcbf_gym.swarm.particles import Population, copy_vectors

_SWEEPS = 3
_ROUNDING = 1e-8  # of the speed limit
_TRIED = tuple(itertools.product((-1.0, -0.3, 0.0, 0.3, 1.0), repeat=2))  # commands of a user's dynamics
_OVER = 0.1  # of a constraint's exponent: so much above the level still counts as held


class RobotFilter(Record):
    """One population's filter for one episode."""

    builder: ConstraintBuilder
    budget: risk_bound.RiskBudget
    dynamics: Any
    speed: float  # no velocity that it gives a point is beyond this
    safety_margin: float
    progress: bool
    memory: Memory
    priorities: Priorities


@stage
def _points(dynamics: Any, swarm: Population) -> Array:
    raise NotImplementedError


@stage
def _apply_commands(dynamics: Any, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    """Turn the safe velocities into the ones that the robots will really have."""
    raise NotImplementedError


@_points.register(SingleIntegrator)
@kernel
def _positions(dynamics: SingleIntegrator, swarm: Population) -> Array:
    return swarm.positions


@_points.register(robots.Robots)
@pipeline
def _steered_points(dynamics: robots.Robots, swarm: Population) -> Array:
    return robots.steered_points(dynamics.model, swarm.positions, swarm.state)


@_apply_commands.register(Record)
@kernel
def _by_commands(dynamics: Record, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    adopt(dynamics, swarm)


@_apply_commands.register(OwnRobots)
def _by_trial(dynamics: OwnRobots, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    """If the commands miss, let each robot choose among stopping, its command and a few others."""
    adopt(dynamics, swarm)
    if any(_excesses(constraints, swarm.velocities)):
        model, place = dynamics.model, (swarm.positions, swarm.state)
        commands = [model.commands(*place, np.zeros_like(preferred)), dynamics.commands]
        commands += [np.outer(each, np.ones(preferred.shape[1])) for each in _TRIED]
        chosen = _choose(constraints, model.velocities(*place, commands), preferred)
        dynamics.commands[:] = np.array(commands)[chosen, :, np.arange(chosen.size)].T
        robots.plan(dynamics, swarm, swarm.velocities)


@inlined
def _excess(constraints: Constraints, velocities: Array, i: int) -> float:
    worst = 0.0
    for row in range(constraints.starts[i], constraints.starts[i + 1]):
        worst = max(worst, violation(constraints, row, velocities, i) * constraints.table[row, GAIN] - _OVER)
    return worst


@kernel
def _excesses(constraints: Constraints, velocities: Array) -> list[float]:
    return [_excess(constraints, velocities, i) for i in range(velocities.shape[1])]


@kernel
def _choose(constraints: Constraints, options: Array, preferred: Array) -> Array:
    """From the first option on, give each robot in turn the safest, and of those the nearest to its preferred velocity."""
    velocities, chosen = options[0].copy(), np.zeros(preferred.shape[1], np.int64)
    for _ in range(_SWEEPS):
        for i in range(chosen.size):
            best = math.inf, math.inf
            for option in range(len(options)):
                x, y = velocities[0, i], velocities[1, i] = options[option, 0, i], options[option, 1, i]
                score = (
                    _excess(constraints, velocities, i),
                    (x - preferred[0, i]) ** 2 + (y - preferred[1, i]) ** 2,
                )
                if score < best:
                    best, chosen[i] = score, option
            velocities[0, i], velocities[1, i] = options[chosen[i], 0, i], options[chosen[i], 1, i]
    return chosen


@inlined
def _own_lower_bound(
    constraints: Constraints, row: int, i: int, preferred: Array, velocities: Array, first_sweep: bool
) -> float:
    """Return the least n·v that a constraint asks of robot i. At first, the one catching up gets the slack."""
    nx, ny, lower_bound, j = (
        constraints.table[row, NX],
        constraints.table[row, NY],
        constraints.table[row, LOWER_BOUND],
        constraints.partners[row],
    )
    if j < 0:
        return lower_bound
    if not first_sweep:
        return lower_bound + nx * velocities[0, j] + ny * velocities[1, j]
    mean = (nx * (preferred[0, i] + preferred[0, j]) + ny * (preferred[1, i] + preferred[1, j])) / 2
    return lower_bound / 2 + clip(mean, max(-lower_bound / 2, 0.0))


@kernel
def _solve(
    kinematics: robots.Kinematics, swarm: Population, constraints: Constraints, queue: Array, preferred: Array
) -> None:
    """From a standstill, give each robot in turn the safe velocity nearest to its preferred velocity. None loses safety."""
    workspace, velocities, size, rounding = (
        new_workspace(constraints),
        swarm.velocities,
        swarm.lost.size,
        _ROUNDING * kinematics.fastest,
    )
    for i in range(size):
        velocities[0, i], velocities[1, i] = 0.0, 0.0
        if preferred[0, i] != swarm.nominal[0, i] or preferred[1, i] != swarm.nominal[1, i]:
            preferred[0, i], preferred[1, i] = possible(
                kinematics, swarm.state, i, preferred[0, i], preferred[1, i]
            )
    for sweep in range(_SWEEPS):
        for turn in range(size):
            i = queue[size - 1 - turn] if sweep else turn  # those that make way go first
            x, y, first = preferred[0, i], preferred[1, i], constraints.starts[i]
            for row in range(first, constraints.starts[i + 1]):
                workspace.lower_bounds[row - first] = _own_lower_bound(
                    constraints, row, i, preferred, velocities, sweep == 0
                )
            if worst_violation(constraints, workspace, i, x, y) > rounding:
                x, y = nearest(kinematics, swarm.state, constraints, workspace, i, x, y)
                before = worst_violation(constraints, workspace, i, velocities[0, i], velocities[1, i])
                if worst_violation(constraints, workspace, i, x, y) > before + rounding:
                    continue
            velocities[0, i], velocities[1, i] = x, y


@on_demand
def _leave_overlaps(
    builder: ConstraintBuilder,
    swarm: Population,
    constraints: Constraints,
    safety_margin: float,
    t: float,
    preferred: Array,
) -> None:
    """Make the robots that overlap anything prefer to leave it."""
    limits, terms = builder.kinematics.limits, constraints.table
    lead_out(
        builder.hazards,
        builder.boundaries,
        swarm.positions,
        limits,
        safety_margin,
        t,
        builder.scale.dt,
        preferred,
    )
    for i in range(preferred.shape[1]):
        for row in range(constraints.starts[i], constraints.starts[i + 1]):
            if terms[row, GAP] < 0:
                speed = min(limits.speed, (safety_margin - terms[row, GAP]) / builder.scale.dt)
                push = max(speed - terms[row, NX] * preferred[0, i] - terms[row, NY] * preferred[1, i], 0.0)
                preferred[0, i] += push * terms[row, NX]
                preferred[1, i] += push * terms[row, NY]


@kernel
def _violated_and_overlapping(constraints: Constraints, swarm: Population) -> tuple[bool, bool]:
    """Return whether the nominal velocities fall short of any constraint, and whether anything overlaps."""
    short = overlapping = False
    for i in range(swarm.lost.size):
        overlapping |= swarm.touching[i]
        for row in range(constraints.starts[i], constraints.starts[i + 1]):
            short |= violation(constraints, row, swarm.nominal, i) > 0
            overlapping |= constraints.table[row, GAP] < 0
    return short, overlapping


@kernel
def _sums(constraints: Constraints, swarm: Population, dt: float) -> tuple[Array, Array, Array]:
    """Return the exposure and Σ φ of each entry in the risk budget, and whether it has touched something."""
    size, terms = swarm.lost.size, constraints.table
    after, now, touched = np.zeros(2 * size), np.zeros(2 * size), np.empty(2 * size, np.bool_)
    for i in range(size):
        touched[i], touched[size + i] = swarm.lost[i], swarm.collided[i]
        for row in range(constraints.starts[i], constraints.starts[i + 1]):
            entry, (vx, vy) = (
                i + size * (constraints.partners[row] >= 0),
                relative(constraints, row, swarm.velocities, i),
            )
            after[entry] += value(terms, row, vx, vy)
            now[entry] += math.exp(min(-terms[row, GAIN] / dt * terms[row, GAP], 0.0))
    return now, after, touched


@kernel
def _charge(
    budget: risk_bound.RiskBudget, constraints: Constraints, swarm: Population, dt: float
) -> FilterStatus:
    (now, after, touched), total, entries = (
        _sums(constraints, swarm, dt),
        0.0,
        np.empty(budget.written_off.size, np.uint32),
    )
    for entry in range(now.size):
        entries[entry] = entry
        total += now[entry] * (not (touched[entry] | budget.written_off[entry]))
    feasible = risk_bound.charge(
        budget, entries, after, touched, total + (1 - risk_bound.UNSEEN) * budget.per_step
    )
    return FilterStatus(budget.risk - total, feasible, budget.bound[0])


@risk_bound.exposure.register(RobotFilter)
def _exposure(robot_filter: RobotFilter, swarm: Population, chosen: Array, t: float) -> float:
    constraints = list_constraints(
        robot_filter.builder, swarm, _points(robot_filter.dynamics, swarm), robot_filter.speed, t
    )
    now, _, touched = _sums(constraints, swarm, robot_filter.builder.scale.dt)
    return float(now @ (np.tile(chosen, 2) & ~touched))


@protect.register(RobotFilter)
@pipeline
def _enforce(robot_filter: RobotFilter, swarm: Population, t: float, dt: float) -> FilterStatus:
    points, memory = _points(robot_filter.dynamics, swarm), robot_filter.memory
    constraints = list_constraints(robot_filter.builder, swarm, points, robot_filter.speed, t)
    short, overlapping = _violated_and_overlapping(constraints, swarm)
    reorder(robot_filter.priorities, memory, swarm)
    copy_vectors(swarm.nominal, swarm.velocities)
    if short or overlapping:
        preferred, places = swarm.nominal.copy(), np.empty(0, np.int8)
        if robot_filter.progress:
            observe(memory, swarm, points, constraints)
            follow_boundaries(robot_filter.builder, memory, swarm, constraints, t, preferred)
            places = wait_in_queues(
                robot_filter.builder,
                memory,
                robot_filter.priorities.holonomic,
                swarm,
                constraints,
                t,
                preferred,
            )
        if overlapping:
            _leave_overlaps(
                robot_filter.builder, swarm, constraints, robot_filter.safety_margin, t, preferred
            )
        if robot_filter.progress:
            give_way(robot_filter.priorities, memory, swarm.state, constraints, places, preferred)
        _solve(robot_filter.builder.kinematics, swarm, constraints, robot_filter.priorities.queue, preferred)
        _apply_commands(robot_filter.dynamics, swarm, constraints, preferred)
    return _charge(robot_filter.budget, constraints, swarm, dt)
