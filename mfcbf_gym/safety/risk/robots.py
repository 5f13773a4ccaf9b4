"""The risk filter's step for robots: agents with a body, inertia or steering.

The step's risk is split equally among the constraints. Two robots that are close each take half of the
avoidance, which standing still meets if there is no noise, or under a disturbance going back to the
planned place. Where they look ahead, `crowd_escape` gives the velocities to start from. Two more sweeps then
let each use the room that its neighbours' velocities leave.

The bound is counted on what the robots really do, within their limits. Each robot has two entries in it: one
for hazards and walls until it is lost, and one for other robots until it has collided.
"""

import itertools
import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand, pipeline, stage
from mfcbf_gym.compiled.vectors import ZERO, at, clip, norm, put
from mfcbf_gym.safety.deadlock.boundary_following import follow_boundaries
from mfcbf_gym.safety.deadlock.memory import Memory, observe
from mfcbf_gym.safety.deadlock.priorities import Priorities, give_way, reorder
from mfcbf_gym.safety.deadlock.queueing import wait_in_queues
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.binding import note_binding
from mfcbf_gym.safety.risk.bound import UNLISTED, Budgeted, RiskBudget, add_step, exposure
from mfcbf_gym.safety.risk.braking import brake
from mfcbf_gym.safety.risk.constraints import Constraints, normal_of, rows_of, violation
from mfcbf_gym.safety.risk.crowd_escape import escape_together
from mfcbf_gym.safety.risk.escape import lead_out
from mfcbf_gym.safety.risk.look_ahead import held_back
from mfcbf_gym.safety.risk.projection import nearest, within_limits, worst_violation
from mfcbf_gym.swarm.dynamics import Motors, adopt, points_of, robots
from mfcbf_gym.swarm.dynamics.own import OwnRobots
from mfcbf_gym.swarm.particles import Population, copy_vectors, flow_at

_SWEEPS = 3
_ROUNDING = 1e-8  # of the speed limit
_TRIED = tuple(itertools.product((-1.0, -0.3, 0.0, 0.3, 1.0), repeat=2))  # commands of a user's dynamics
_TOLERANCE = 0.1  # of log φ: so much above the level still counts as held


class RobotFilter(Budgeted):
    motors: Motors
    speed: float  # no velocity that it gives a point is beyond this
    progress: bool
    memory: Memory
    priorities: Priorities


@protect.register
@pipeline
def _filter(shield: RobotFilter, swarm: Population, t: float, dt: float) -> FilterStatus:
    builder = shield.builder
    memory = shield.memory
    points = points_of(shield.motors, swarm)
    constraints = cs.list_constraints(builder, swarm, points, shield.speed, t)
    violated, overlapping = violated_and_overlapping(constraints, swarm)
    reorder(shield.priorities, memory, swarm)
    copy_vectors(swarm.nominal, swarm.velocities)
    preferred = swarm.nominal.copy()  # the look-ahead and deadlock resolution change them
    threatened = cs.look_ahead(builder, swarm, points, t, preferred)
    if shield.steers and (violated or overlapping or threatened):
        places = np.empty(0, np.int8)
        if shield.progress:
            observe(memory, swarm, points, constraints)
            follow_boundaries(builder, memory, swarm, constraints, t, preferred)
            holonomic = shield.priorities.holonomic
            places = wait_in_queues(builder, memory, holonomic, swarm, constraints, t, preferred)
        if overlapping:
            leave_overlaps(builder, swarm, constraints, shield.safety_margin, t, preferred)
        if shield.progress:
            give_way(shield.priorities, memory, swarm.state, constraints, places, preferred)
        _solve(builder, swarm, points, constraints, t, shield.priorities.queue, preferred)
        apply_commands(shield.motors, swarm, constraints, preferred)
    velocities = brake(shield.motors, builder, swarm, constraints)
    if swarm.binding.size:
        note_binding(builder, swarm, points, constraints, np.arange(swarm.lost.size))
    status = add_to_bound(shield.budget, sums_of(constraints, swarm, velocities, dt))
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
    """Change the (2, N) velocities in `out` of the robots that overlap anything, so that they leave it."""
    lead_out(builder, swarm.positions, margin, t, out)
    for i in range(out.shape[1]):
        for row in rows_of(constraints, i):
            gap = constraints.table[row, cs.GAP]
            if gap < 0:
                normal = normal_of(constraints, row)
                speed = min(builder.kinematics.limits.speed, (margin - gap) / builder.dt)
                put(out, i, at(out, i) + max(speed - normal @ at(out, i), 0.0) * normal)


@inlined
def _bound_for_one(
    constraints: Constraints, row: int, starts: Array, preferred: Array, safe: Array, first: bool
) -> float:
    """Return the least n·v that a constraint asks of its robot, given the others' `safe` velocities so far.

    In the `first` sweep the two share what their `starts` leave, and the one that is catching up gets more.
    """
    bound = constraints.table[row, cs.LOWER_BOUND]
    normal = normal_of(constraints, row)
    i = constraints.agents[row]
    j = constraints.partners[row]
    if j < 0:
        return bound
    if not first:
        return bound + normal @ at(safe, j)
    own = normal @ at(starts, i)
    theirs = normal @ at(starts, j)
    half = (bound - own + theirs) / 2
    mean = (normal @ (at(preferred, i) + at(preferred, j)) - own - theirs) / 2
    return own + half + clip(mean, max(-half, 0.0))


@kernel
def _solve(
    builder: cs.ConstraintBuilder,
    swarm: Population,
    points: Array,
    constraints: Constraints,
    t: float,
    queue: Array,
    preferred: Array,
) -> None:
    """Give each robot in turn the safe velocity that is nearest to its preferred one.

    They start from velocities that are safe if all take theirs. `queue` is the order of the robots, and
    `preferred` is (2, N). The result goes to `swarm.velocities`.
    """
    bounds = np.empty(len(constraints.table))
    safe = swarm.velocities
    kinematics = builder.kinematics
    rounding = _ROUNDING * kinematics.fastest
    looks_ahead = builder.look_ahead.values.slices.size > 0
    starts = np.zeros_like(safe)
    for i in range(queue.size):
        if builder.with_errors:
            put(starts, i, cs.way_back(builder.errors, kinematics, builder.dt, i))
        if at(preferred, i) != at(swarm.nominal, i):
            put(preferred, i, within_limits(kinematics, swarm.state, i, at(preferred, i)))
    if looks_ahead:
        escape_together(builder, swarm, points, constraints, t, starts)
    copy_vectors(starts, safe)
    for sweep in range(_SWEEPS):
        for turn in range(queue.size):
            i = queue[-1 - turn] if sweep else turn  # those that make way go first
            if builder.with_errors and builder.errors.roles[i] != cs.STEERED:
                put(safe, i, ZERO)  # the others' constraints count on its standing still
                continue
            velocity = at(preferred, i)
            for row in rows_of(constraints, i):
                bounds[row] = _bound_for_one(constraints, row, starts, preferred, safe, sweep == 0)
            if worst_violation(constraints, bounds, i, velocity) > rounding:
                velocity = nearest(kinematics, swarm.state, constraints, bounds, i, velocity)
                before = worst_violation(constraints, bounds, i, at(safe, i))
                if worst_violation(constraints, bounds, i, velocity) > before + rounding:
                    continue  # no sweep makes a robot less safe
            if looks_ahead and worst_violation(constraints, bounds, i, at(safe, i)) <= rounding:
                point = at(points, i)
                velocity = held_back(builder.look_ahead, point, flow_at(swarm, i), t, at(safe, i), velocity)
            put(safe, i, velocity)


@stage
@kernel
def apply_commands(motors: Motors, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    """Turn the safe velocities into the ones that the robots will really have."""
    adopt(motors, swarm)


@apply_commands.register
def _by_trial(motors: OwnRobots, swarm: Population, constraints: Constraints, preferred: Array) -> None:
    """If a user's commands miss, let each robot choose among stopping, its command and a few others."""
    adopt(motors, swarm)
    if any(_excesses(constraints, swarm.velocities)):
        model = motors.model
        place = (swarm.positions, swarm.state)
        commands = [model.commands(*place, np.zeros_like(preferred)), motors.commands]
        commands += [np.outer(each, np.ones(preferred.shape[1])) for each in _TRIED]
        chosen = _choose(constraints, model.velocities(*place, commands), preferred)
        motors.commands[:] = np.array(commands)[chosen, :, np.arange(chosen.size)].T
        robots.plan(motors, swarm, swarm.velocities)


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
                put(velocities, i, at(options[option], i))
                score = _excess(constraints, velocities, i), norm(at(velocities, i) - at(preferred, i))
                if score < best:
                    best = score
                    chosen[i] = option
            put(velocities, i, at(options[chosen[i]], i))
    return chosen


@kernel
def sums_of(
    constraints: Constraints, swarm: Population, velocities: Array, dt: float
) -> tuple[Array, Array, Array]:
    """Return S and Σ φ for each entry of the bound, and whether it has touched something.

    With estimates, there is no S to set against a step, and the chance of a touch in it stands for φ.
    """
    size = swarm.lost.size
    rows = constraints.starts[-1]
    now = np.zeros(2 * size)
    after = np.zeros(2 * size)
    touched = np.concatenate((swarm.lost, swarm.collided))
    if constraints.table.shape[1] > cs.COLUMNS:
        cs.add_chances(constraints, velocities, dt, after)
        return now, after, touched
    values = cs.evaluate(constraints, 0, rows, velocities, dt)
    for row in range(rows):
        entry = cs.entry_of(constraints, row, size)
        now[entry] += values[0, row]
        after[entry] += values[1, row]
    return now, after, touched


@kernel
def add_to_bound(budget: RiskBudget, sums: tuple[Array, Array, Array]) -> FilterStatus:
    now, after, touched = sums
    total = 0.0
    entries = np.arange(now.size, dtype=np.uint32)
    for entry in range(now.size):
        total += now[entry] * (not (touched[entry] | budget.counted_as_lost[entry]))
    feasible = add_step(budget, entries, after, touched, total + (1 - UNLISTED) * budget.per_step)
    return FilterStatus(budget.risk - total, feasible, budget.bound[0], True)


@exposure.register
def _exposure(shield: RobotFilter, swarm: Population, chosen: Array, t: float) -> float:
    constraints = cs.list_constraints(shield.builder, swarm, points_of(shield.motors, swarm), shield.speed, t)
    now, _, touched = sums_of(constraints, swarm, swarm.velocities, shield.builder.dt)
    return float(now @ (np.tile(chosen, 2) & ~touched))
