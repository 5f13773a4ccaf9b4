"""The risk filter's step for points, which pass through each other and whose command is their velocity.

1. Velocities that meet the condition on Σ φ pass unchanged.
2. Otherwise find the level τ at which Σ min(φ, τ) just fits, and project each agent on its φ ≤ τ.
3. Test the true sum, and lower τ while it is too large.

Agents that the bound has counted already are still kept from the hazards.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import at, put
from mfcbf_gym.geometry.grids import cells_of
from mfcbf_gym.geometry.obstacles import moving_at
from mfcbf_gym.safety.deadlock.boundary_following import follow_boundaries
from mfcbf_gym.safety.deadlock.memory import Memory, observe
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.binding import note_binding
from mfcbf_gym.safety.risk.bound import UNLISTED, Budgeted, add_step, exposure
from mfcbf_gym.safety.risk.escape import lead_out
from mfcbf_gym.safety.risk.projection import project
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all, limited
from mfcbf_gym.swarm.particles import Population, copy_vectors

_FAR = 0.05  # of a step's risk, at most, goes to agents that are too far off to be worth correcting
_AIM = 0.9  # of what is left
_ROUNDS = 6
_BLOCK = 512  # agents at a time, so that a large swarm works in the cache


class PointFilter(Budgeted):
    decay: float  # 1 − γ·dt


class DetouringPointFilter(PointFilter):
    """The same, but agents that it would stall are sent round the hazards."""

    memory: Memory


class _Near(NamedTuple):
    """The agents whose Σ φ at the nominal velocities is worth correcting."""

    agents: Array
    sums: Array  # each one's Σ φ
    constraints: cs.Constraints
    values: Array  # each constraint's φ
    exposure: float  # S, of all agents
    rest: float  # Σ φ of all the others


@kernel
def _near(builder: cs.ConstraintBuilder, swarm: Population, counted: Array, t: float, least: float) -> _Near:
    """Keep the agents whose Σ φ at their `velocities` is above `least`. Totals are of those `counted`."""
    boundaries = builder.boundaries
    size = counted.size
    still = boundaries.still
    moving = moving_at(boundaries, t, builder.dt)
    moves = len(boundaries.moving) > 0
    cells = cells_of(boundaries.frame, still.shape, swarm.positions)
    others = cells_of(boundaries.frame, moving.shape, swarm.positions) if moves else cells
    agents = np.empty(size + 1, np.uint32)
    found = 0
    room = 0
    for i in range(size):
        entries = still.starts[cells[i] + np.uint32(1)] - still.starts[cells[i]]
        entries += moves * (moving.starts[others[i] + np.uint32(1)] - moving.starts[others[i]])
        agents[np.uint64(found)] = i
        found = found + (entries > 0)
        room += entries
    out = cs.empty_constraints(room, found)
    values = np.empty(room)
    sums = np.zeros(size)
    kept = 0
    place = 0
    total = 0.0
    rest = 0.0
    last_kept = -1
    for block in range(0, found, _BLOCK):
        first = last = place
        for entry in range(block, min(block + _BLOCK, found)):
            i = agents[np.uint64(entry)]
            last = cs.add_hazards(builder, moving, swarm, i, at(swarm.positions, i), math.inf, out, last)
        evaluated = cs.evaluate(out, first, last, swarm.velocities, builder.dt)
        for k in range(last - first):
            i = out.agents[np.uint64(first + k)]
            total = total + counted[i] * evaluated[0, k]
            sums[i] = sums[i] + evaluated[1, k]
        for k in range(last - first):
            i = out.agents[np.uint64(first + k)]
            if sums[i] <= least:
                rest += counted[i] * evaluated[1, k]
                continue
            for column in range(cs.GAP + 1):
                out.table[np.uint64(place), column] = out.table[np.uint64(first + k), column]
            kept = kept + (i != last_kept)
            last_kept = i
            values[place] = evaluated[1, k]
            place += 1
            agents[kept - 1] = i
            out.starts[kept] = place
    for j in range(kept):
        sums[j] = sums[agents[j]]
    return _Near(agents[:kept], sums[:kept], out, values, total, rest)


@exposure.register
def _exposure(shield: PointFilter, swarm: Population, chosen: Array, t: float) -> float:
    return _near(shield.builder, swarm, chosen & ~swarm.lost, t, math.inf).exposure


@kernel
def _level(near: _Near, counted: Array, speed: float, allowed: float, lowest: float) -> float:
    """Return about the τ at which Σ φ fits, with each φ at τ, or as near to it as full speed brings it."""
    agents = near.agents
    large = np.empty(near.constraints.starts[agents.size])
    found = 0
    for j in range(agents.size):
        if near.sums[j] <= lowest:
            allowed -= near.sums[j] * counted[agents[j]]
        elif counted[agents[j]]:
            for row in cs.rows_of(near.constraints, j):
                least = cs.phi(near.constraints, row, speed * cs.normal_of(near.constraints, row))
                if least > lowest * agents.size:  # no likely level holds it
                    allowed -= min(least, near.values[row])
                else:
                    large[found] = near.values[row]
                    found += 1
    level = lowest
    for _ in range(5):
        fixed = 0.0
        held = 0
        for j in range(found):
            fixed = fixed + large[j] * (large[j] <= level)
            held = held + (large[j] > level)
        level = max((allowed - fixed) / max(held, 1), lowest)
    return level


@kernel
def _hold(near: _Near, swarm: Population, chosen: Array, level: float, limits: Limits, sums: Array) -> None:
    """Project the chosen agents on a level, and write each one's Σ φ."""
    log_level = math.log(level)
    for j, i in enumerate(near.agents):
        if near.sums[j] > level and chosen[i]:
            rows = cs.rows_of(near.constraints, j)
            safe = project(
                near.constraints.table, rows, log_level, limited(at(swarm.nominal, i), limits), limits
            )
            put(swarm.velocities, i, safe)
            sums[j] = 0.0
            for row in rows:
                sums[j] += cs.phi(near.constraints, row, safe)


@inlined
def _at_nominal(shield: PointFilter, swarm: Population, t: float) -> tuple[_Near, Array, float]:
    """Set `swarm.velocities` to the nominal ones within the limit, and evaluate the constraints there.

    Return the agents that are worth correcting, a mask of the agents that are not yet lost, and the part of
    the step's risk that is left for the former.
    """
    size = swarm.weights.size
    budget = shield.budget
    counted = np.empty(size, np.bool_)
    for i in range(size):
        counted[i] = not (swarm.lost[i] | budget.counted_as_lost[i])
    limit_all(swarm.nominal, shield.builder.kinematics.limits, swarm.velocities)
    near = _near(shield.builder, swarm, counted, t, _FAR * budget.per_step / size)
    return near, counted, (1 - UNLISTED) * budget.per_step - near.rest


@on_demand
def _note_binding(builder: cs.ConstraintBuilder, swarm: Population, near: _Near, level: float) -> None:
    """The rows that were kept lack their partners, and their bounds at the level."""
    table = near.constraints.table
    for row in range(near.constraints.starts[near.agents.size]):
        near.constraints.partners[row] = cs.HAZARD
        table[row, cs.LOWER_BOUND] = (table[row, cs.AT_REST] - math.log(level)) / table[row, cs.GAIN]
    note_binding(builder, swarm, swarm.positions, near.constraints, near.agents)


@inlined
def _total(near: _Near, sums: Array, counted: Array) -> float:
    total = 0.0
    for j in range(sums.size):
        total += sums[j] * counted[near.agents[j]]
    return total


@protect.register
@kernel
def _filter(shield: PointFilter, swarm: Population, t: float, dt: float) -> FilterStatus:
    if not shield.builder.look_ahead.values.slices.size:
        return _make_safe(shield, swarm, t)
    nominal = swarm.scratch[-2:]
    copy_vectors(swarm.nominal, nominal)
    cs.look_ahead(shield.builder, swarm, swarm.positions, t, swarm.nominal)
    status = _make_safe(shield, swarm, t)
    copy_vectors(nominal, swarm.nominal)
    return status


@kernel
def _make_safe(shield: PointFilter, swarm: Population, t: float) -> FilterStatus:
    """Make the nominal velocities safe, and add the step to the bound."""
    near, counted, spare = _at_nominal(shield, swarm, t)
    budget = shield.budget
    limits = shield.builder.kinematics.limits
    allowed = shield.decay * near.exposure + spare
    sums = near.sums.copy()
    level = math.inf
    lowest = 0.5 * spare / max(near.constraints.starts[sums.size], 1)
    for attempt in range(_ROUNDS if shield.steers else 0):
        total = _total(near, sums, counted)
        if total <= allowed or level <= lowest:
            break
        if attempt == 0:
            level = _level(near, counted, limits.speed, _AIM * allowed, lowest)
        else:
            level = max(level * (_AIM * allowed / total) ** (attempt + 1) * (attempt < _ROUNDS - 1), lowest)
        _hold(near, swarm, counted, level, limits, sums)
    if shield.steers and not counted.all():
        _hold(near, swarm, ~counted, min(budget.per_step, 0.1), limits, sums)
        lead_out(shield.builder, swarm.positions, shield.safety_margin, t, swarm.velocities)
    if swarm.binding.size:
        _note_binding(shield.builder, swarm, near, min(level, 1.0))
    feasible = add_step(budget, near.agents, sums, swarm.lost, near.exposure + spare)
    if not shield.steers:
        return FilterStatus(math.inf, True, budget.bound[0], True)
    return FilterStatus(budget.risk - near.exposure, feasible, budget.bound[0], True)


@protect.register
@kernel
def _filter_with_detours(
    shield: DetouringPointFilter, swarm: Population, t: float, dt: float
) -> FilterStatus:
    near, counted, spare = _at_nominal(shield, swarm, t)
    limits = shield.builder.kinematics.limits
    if _total(near, near.sums, counted) <= shield.decay * near.exposure + spare:
        return _filter(shield, swarm, t, dt)
    nominal = swarm.nominal.copy()
    constraints = cs.list_constraints(shield.builder, swarm, swarm.positions, limits.speed, t)
    observe(shield.memory, swarm, swarm.positions, constraints)
    limit_all(nominal, limits, swarm.nominal)
    follow_boundaries(shield.builder, shield.memory, swarm, constraints, t, swarm.nominal)
    status = _filter(shield, swarm, t, dt)
    copy_vectors(nominal, swarm.nominal)
    return status
