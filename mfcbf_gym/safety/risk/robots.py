"""The risk filter's step for robots: agents with a body, inertia or steering.

The step's risk is split equally among the constraints. Two robots that are close each take half of the
avoidance, which standing still meets if there is no noise. Two more sweeps then let each use the room that
its neighbours' velocities leave.

The bound is counted on what the robots really do, within their limits. Each robot has two entries in it: one
for hazards and walls until it is lost, and one for other robots until it has collided.
"""

import itertools
import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, pipeline, stage
from mfcbf_gym.safety.deadlock.boundary_following import follow_boundaries
from mfcbf_gym.safety.deadlock.memory import Memory, observe
from mfcbf_gym.safety.deadlock.priorities import Priorities, give_way, reorder
from mfcbf_gym.safety.deadlock.queueing import wait_in_queues
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.bound import UNLISTED, RiskBudget, add_step, exposure
from mfcbf_gym.safety.risk.constraints import Constraints, along, rows_of, violation
from mfcbf_gym.safety.risk.escape import lead_out
from mfcbf_gym.safety.risk.projection import nearest, within_limits, worst_violation
from mfcbf_gym.swarm.dynamics import SingleIntegrator, adopt, points_of, robots
from mfcbf_gym.swarm.dynamics.limits import clip
from mfcbf_gym.swarm.dynamics.own import OwnRobots
from mfcbf_gym.swarm.particles import Population, copy_vectors

_SWEEPS = 3
_ROUNDING = 1e-8  # of the speed limit
_TRIED = tuple(itertools.product((-1.0, -0.3, 0.0, 0.3, 1.0), repeat=2))  # commands of a user's dynamics
_TOLERANCE = 0.1  # of log φ: so much above the level still counts as held


class RobotFilter(Record):
    """One population's filter for one episode."""

    builder: cs.ConstraintBuilder
    budget: RiskBudget
    safety_margin: float
    dynamics: SingleIntegrator | robots.Robots
    speed: float  # no velocity that it gives a point is beyond this
    progress: bool
    memory: Memory
    priorities: Priorities
    steers: bool = True  # if not, it only keeps the bound


@protect.register(RobotFilter)
@pipeline
def _filter(shield: RobotFilter, swarm: Population, t: float, dt: float) -> FilterStatus:
    builder = shield.builder
    memory = shield.memory
    points = points_of(shield.dynamics, swarm)
    constraints = cs.list_constraints(builder, swarm, points, shield.speed, t)
    violated, overlapping = violated_and_overlapping(constraints, swarm)
    reorder(shield.priorities, memory, swarm)
    copy_vectors(swarm.nominal, swarm.velocities)
    if shield.steers and (violated or overlapping):
        preferred, places = swarm.nominal.copy(), np.empty(0, np.int8)  # deadlock resolution changes them
        if shield.progress:
            observe(memory, swarm, points, constraints)
            follow_boundaries(builder, memory, swarm, constraints, t, preferred)
            holonomic = shield.priorities.holonomic
            places = wait_in_queues(builder, memory, holonomic, swarm, constraints, t, preferred)
        if overlapping:
            leave_overlaps(builder, swarm, constraints, shield.safety_margin, t, preferred)
        if shield.progress:
            give_way(shield.priorities, memory, swarm.state, constraints, places, preferred)
        _solve(builder, swarm, constraints, shield.priorities.queue, preferred)
        apply_commands(shield.dynamics, swarm, constraints, preferred)
    status = add_to_bound(shield.budget, sums_of(constraints, swarm, dt))
    return status if shield.steers else FilterStatus(math.inf, True, status.risk_bound, True)


@kernel
def violated_and_overlapping(constraints: Constraints, swarm: Population) -> tuple[bool, bool]:
    """Return whether the nominal velocities violate any constraint, and whether anything overlaps."""
    violated = overlapping = False
    for i in range(swarm.lost.size):
        overlapping |= swarm.touching[i]
        for row in rows_of(constraints, i):
            violated |= violation(constraints, row, swarm.nominal, i) > 0
            overlapping |= constraints.table[row, cs.GAP] < 0
    return violated, overlapping


@on_demand
def leave_overlaps(
    builder: cs.ConstraintBuilder,
    swarm: Population,
    constraints: Constraints,
    margin: float,
    t: float,
    out: Array,
) -> None:
    """Change the velocities of the robots that overlap anything, so that they leave it."""
    table = constraints.table
    lead_out(builder, swarm.positions, margin, t, out)
    for i in range(out.shape[1]):
        for row in rows_of(constraints, i):
            if table[row, cs.GAP] < 0:
                speed = min(builder.kinematics.limits.speed, (margin - table[row, cs.GAP]) / builder.dt)
                push = max(speed - along(constraints, row, out[0, i], out[1, i]), 0.0)
                out[0, i] += push * table[row, cs.NX]
                out[1, i] += push * table[row, cs.NY]


@inlined
def _own_bound(
    constraints: Constraints, row: int, i: int, preferred: Array, safe: Array, first: bool
) -> float:
    """Return the least n·v that a constraint asks of robot i.

    In the `first` sweep that is half of a pair's, and the one that is catching up gets any slack.
    """
    bound = constraints.table[row, cs.LOWER_BOUND]
    j = constraints.partners[row]
    if j < 0:
        return bound
    if not first:
        return bound + along(constraints, row, safe[0, j], safe[1, j])
    mean = along(constraints, row, preferred[0, i] + preferred[0, j], preferred[1, i] + preferred[1, j]) / 2
    return bound / 2 + clip(mean, max(-bound / 2, 0.0))


@kernel
def _solve(
    builder: cs.ConstraintBuilder, swarm: Population, constraints: Constraints, queue: Array, preferred: Array
) -> None:
    """From a standstill, give each robot in turn the safe velocity that is nearest to its preferred one."""
    bounds = np.empty(len(constraints.table))
    safe = swarm.velocities
    size = swarm.lost.size
    kinematics = builder.kinematics
    rounding = _ROUNDING * kinematics.fastest
    for i in range(size):
        safe[0, i], safe[1, i], x, y = 0.0, 0.0, preferred[0, i], preferred[1, i]
        if x != swarm.nominal[0, i] or y != swarm.nominal[1, i]:
            preferred[0, i], preferred[1, i] = within_limits(kinematics, swarm.state, i, x, y)
    for sweep in range(_SWEEPS):
        for turn in range(size):
            i = queue[size - 1 - turn] if sweep else turn  # those that make way go first
            if builder.with_errors and builder.errors.roles[i] != cs.STEERED:
                continue  # the others' constraints count on its standing still
            x, y = preferred[0, i], preferred[1, i]
            for row in rows_of(constraints, i):
                bounds[row] = _own_bound(constraints, row, i, preferred, safe, sweep == 0)
            if worst_violation(constraints, bounds, i, x, y) > rounding:
                x, y = nearest(kinematics, swarm.state, constraints, bounds, i, x, y)
                before = worst_violation(constraints, bounds, i, safe[0, i], safe[1, i])
                if worst_violation(constraints, bounds, i, x, y) > before + rounding:
                    continue  # no sweep makes a robot less safe
            safe[0, i], safe[1, i] = x, y


@stage
def apply_commands(dynamics: object, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    """Turn the safe velocities into the ones that the robots will really have."""


@apply_commands.register(Record)
@kernel
def _by_commands(dynamics: Record, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    adopt(dynamics, swarm)


@apply_commands.register(OwnRobots)
def _by_trial(dynamics: OwnRobots, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    """If a user's commands miss, let each robot choose among stopping, its command and a few others."""
    adopt(dynamics, swarm)
    if any(_excesses(constraints, swarm.velocities)):
        model = dynamics.model
        place = (swarm.positions, swarm.state)
        commands = [model.commands(*place, np.zeros_like(preferred)), dynamics.commands]
        commands += [np.outer(each, np.ones(preferred.shape[1])) for each in _TRIED]
        chosen = _choose(constraints, model.velocities(*place, commands), preferred)
        dynamics.commands[:] = np.array(commands)[chosen, :, np.arange(chosen.size)].T
        robots.plan(dynamics, swarm, swarm.velocities)


@inlined
def _excess(constraints: Constraints, velocities: Array, i: int) -> float:
    """Return by how much the largest of a robot's log φ is over the level."""
    worst = 0.0
    for row in rows_of(constraints, i):
        over = violation(constraints, row, velocities, i) * constraints.table[row, cs.GAIN]
        worst = max(worst, over - _TOLERANCE)
    return worst


@kernel
def _excesses(constraints: Constraints, velocities: Array) -> list[float]:
    return [_excess(constraints, velocities, i) for i in range(velocities.shape[1])]


@kernel
def _choose(constraints: Constraints, options: Array, preferred: Array) -> Array:
    """From the first option on, give each robot the safest, and of those the nearest to what it prefers."""
    velocities = options[0].copy()
    chosen = np.zeros(preferred.shape[1], np.int64)
    for _ in range(_SWEEPS):
        for i in range(chosen.size):
            best = math.inf, math.inf
            for option in range(len(options)):
                x, y = velocities[0, i], velocities[1, i] = options[option, 0, i], options[option, 1, i]
                change = (x - preferred[0, i]) ** 2 + (y - preferred[1, i]) ** 2
                score = _excess(constraints, velocities, i), change
                if score < best:
                    best = score
                    chosen[i] = option
            velocities[0, i], velocities[1, i] = options[chosen[i], 0, i], options[chosen[i], 1, i]
    return chosen


@kernel
def sums_of(constraints: Constraints, swarm: Population, dt: float) -> tuple[Array, Array, Array]:
    """Return S and Σ φ for each entry of the bound, and whether it has touched something.

    With estimates, there is no S to set against a step, and the chance of a touch in it stands for φ.
    """
    size = swarm.lost.size
    rows = constraints.starts[-1]
    now = np.zeros(2 * size)
    after = np.zeros(2 * size)
    touched = np.empty(2 * size, np.bool_)
    for i in range(size):
        touched[i], touched[size + i] = swarm.lost[i], swarm.collided[i]
    if constraints.table.shape[1] > cs.COLUMNS:
        cs.add_chances(constraints, swarm.velocities, dt, after)
        return now, after, touched
    values = cs.evaluate(constraints, 0, rows, swarm.velocities, dt)
    for row in range(rows):
        entry = constraints.agents[row] + size * (constraints.partners[row] >= 0)
        now[entry], after[entry] = now[entry] + values[0, row], after[entry] + values[1, row]
    return now, after, touched


@kernel
def add_to_bound(budget: RiskBudget, sums: tuple[Array, Array, Array]) -> FilterStatus:
    now, after, touched = sums
    total = 0.0
    entries = np.empty(now.size, np.uint32)
    for entry in range(now.size):
        entries[entry] = entry
        total += now[entry] * (not (touched[entry] | budget.counted_as_lost[entry]))
    feasible = add_step(budget, entries, after, touched, total + (1 - UNLISTED) * budget.per_step)
    return FilterStatus(budget.risk - total, feasible, budget.bound[0], True)


@exposure.register(RobotFilter)
def _exposure(shield: RobotFilter, swarm: Population, chosen: Array, t: float) -> float:
    constraints = cs.list_constraints(
        shield.builder, swarm, points_of(shield.dynamics, swarm), shield.speed, t
    )
    now, _, touched = sums_of(constraints, swarm, shield.builder.dt)
    return float(now @ (np.tile(chosen, 2) & ~touched))
