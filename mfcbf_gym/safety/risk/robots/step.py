"""The risk filter for robots: agents with a body, inertia or steering.

Every term is held at one level, low enough for all of them to fit the step's share of the risk. Each
robot first takes half of each pair's need, which standing still meets if there is no noise. Two sweeps then
let each use the room that its neighbours' actual velocities leave.

The account is kept on what the robots really do, within their limits. Each robot is in it twice: for the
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
from mfcbf_gym.safety.protection import Verdict, protect
from mfcbf_gym.safety.risk import bound as risk_bound
from mfcbf_gym.safety.risk.escape import lead_out
from mfcbf_gym.safety.risk.points.terms import GAIN, NX, NY, value
from mfcbf_gym.safety.risk.robots.constraints import GAP, NEED, Rows, Sight, lack, list_rows, relative
from mfcbf_gym.safety.risk.robots.projection import nearest, new_desk, possible, worst_lack
from mfcbf_gym.swarm.dynamics import SingleIntegrator, adopt, robots
from mfcbf_gym.swarm.dynamics.limits import clip
from mfcbf_gym.swarm.dynamics.own import OwnRobots
from mfcbf_gym.swarm.particles import Population, copy_vectors

_SWEEPS = 3
_ROUNDING = 1e-8  # of the speed limit
_TRIED = tuple(itertools.product((-1.0, -0.3, 0.0, 0.3, 1.0), repeat=2))  # commands of a user's dynamics
_OVER = 0.1  # of a term's exponent: so much above the level still counts as held


class Crowd(Record):
    """One population's filter for one episode."""

    sight: Sight
    account: risk_bound.Account
    dynamics: Any
    speed: float  # no velocity that it gives a point is beyond this
    berth: float
    progress: bool
    memory: Memory
    priorities: Priorities


@stage
def _points(dynamics: Any, swarm: Population) -> Array:
    raise NotImplementedError


@stage
def _carry_out(dynamics: Any, swarm: Population, rows: Rows, wishes: Array) -> None:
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


@_carry_out.register(Record)
@kernel
def _by_commands(dynamics: Record, swarm: Population, rows: Rows, wishes: Array) -> None:
    adopt(dynamics, swarm)


@_carry_out.register(OwnRobots)
def _by_trial(dynamics: OwnRobots, swarm: Population, rows: Rows, wishes: Array) -> None:
    """If the commands miss, let each robot choose among stopping, its command and a few others."""
    adopt(dynamics, swarm)
    if any(_shortfalls(rows, swarm.velocities)):
        model, place = dynamics.model, (swarm.positions, swarm.state)
        commands = [model.commands(*place, np.zeros_like(wishes)), dynamics.commands]
        commands += [np.outer(each, np.ones(wishes.shape[1])) for each in _TRIED]
        chosen = _choose(rows, model.velocities(*place, commands), wishes)
        dynamics.commands[:] = np.array(commands)[chosen, :, np.arange(chosen.size)].T
        robots.plan(dynamics, swarm, swarm.velocities)


@inlined
def _shortfall(rows: Rows, velocities: Array, i: int) -> float:
    worst = 0.0
    for row in range(rows.starts[i], rows.starts[i + 1]):
        worst = max(worst, lack(rows, row, velocities, i) * rows.terms[row, GAIN] - _OVER)
    return worst


@kernel
def _shortfalls(rows: Rows, velocities: Array) -> list[float]:
    return [_shortfall(rows, velocities, i) for i in range(velocities.shape[1])]


@kernel
def _choose(rows: Rows, options: Array, wishes: Array) -> Array:
    """From the first option on, give each robot in turn the safest, and of those the nearest to its wish."""
    velocities, chosen = options[0].copy(), np.zeros(wishes.shape[1], np.int64)
    for _ in range(_SWEEPS):
        for i in range(chosen.size):
            best = math.inf, math.inf
            for option in range(len(options)):
                x, y = velocities[0, i], velocities[1, i] = options[option, 0, i], options[option, 1, i]
                score = _shortfall(rows, velocities, i), (x - wishes[0, i]) ** 2 + (y - wishes[1, i]) ** 2
                if score < best:
                    best, chosen[i] = score, option
            velocities[0, i], velocities[1, i] = options[chosen[i], 0, i], options[chosen[i], 1, i]
    return chosen


@inlined
def _own_need(rows: Rows, row: int, i: int, wishes: Array, velocities: Array, first_sweep: bool) -> float:
    """Return the least n·v that a term asks of robot i. At first, the one catching up gets the slack."""
    nx, ny, need, j = rows.terms[row, NX], rows.terms[row, NY], rows.terms[row, NEED], rows.partners[row]
    if j < 0:
        return need
    if not first_sweep:
        return need + nx * velocities[0, j] + ny * velocities[1, j]
    mean = (nx * (wishes[0, i] + wishes[0, j]) + ny * (wishes[1, i] + wishes[1, j])) / 2
    return need / 2 + clip(mean, max(-need / 2, 0.0))


@kernel
def _solve(handling: robots.Handling, swarm: Population, rows: Rows, queue: Array, wishes: Array) -> None:
    """From a standstill, give each robot in turn the safe velocity nearest to its wish. None loses safety."""
    desk, velocities, size, rounding = (
        new_desk(rows),
        swarm.velocities,
        swarm.lost.size,
        _ROUNDING * handling.fastest,
    )
    for i in range(size):
        velocities[0, i], velocities[1, i] = 0.0, 0.0
        if wishes[0, i] != swarm.nominal[0, i] or wishes[1, i] != swarm.nominal[1, i]:
            wishes[0, i], wishes[1, i] = possible(handling, swarm.state, i, wishes[0, i], wishes[1, i])
    for sweep in range(_SWEEPS):
        for turn in range(size):
            i = queue[size - 1 - turn] if sweep else turn  # those that make way go first
            x, y, first = wishes[0, i], wishes[1, i], rows.starts[i]
            for row in range(first, rows.starts[i + 1]):
                desk.needs[row - first] = _own_need(rows, row, i, wishes, velocities, sweep == 0)
            if worst_lack(rows, desk, i, x, y) > rounding:
                x, y = nearest(handling, swarm.state, rows, desk, i, x, y)
                before = worst_lack(rows, desk, i, velocities[0, i], velocities[1, i])
                if worst_lack(rows, desk, i, x, y) > before + rounding:
                    continue
            velocities[0, i], velocities[1, i] = x, y


@on_demand
def _part(sight: Sight, swarm: Population, rows: Rows, berth: float, t: float, wishes: Array) -> None:
    """Make the robots that overlap anything wish to leave it."""
    limits, terms = sight.handling.limits, rows.terms
    lead_out(sight.hazards, sight.rims, swarm.positions, limits, berth, t, sight.scale.dt, wishes)
    for i in range(wishes.shape[1]):
        for row in range(rows.starts[i], rows.starts[i + 1]):
            if terms[row, GAP] < 0:
                speed = min(limits.speed, (berth - terms[row, GAP]) / sight.scale.dt)
                push = max(speed - terms[row, NX] * wishes[0, i] - terms[row, NY] * wishes[1, i], 0.0)
                wishes[0, i] += push * terms[row, NX]
                wishes[1, i] += push * terms[row, NY]


@kernel
def _trouble(rows: Rows, swarm: Population) -> tuple[bool, bool]:
    """Return whether the nominal velocities fall short of any term, and whether anything overlaps."""
    short = overlapping = False
    for i in range(swarm.lost.size):
        overlapping |= swarm.touching[i]
        for row in range(rows.starts[i], rows.starts[i + 1]):
            short |= lack(rows, row, swarm.nominal, i) > 0
            overlapping |= rows.terms[row, GAP] < 0
    return short, overlapping


@kernel
def _sums(rows: Rows, swarm: Population, dt: float) -> tuple[Array, Array, Array]:
    """Return the exposure and Σ φ of each entry in the account, and whether it has touched something."""
    size, terms = swarm.lost.size, rows.terms
    after, now, gone = np.zeros(2 * size), np.zeros(2 * size), np.empty(2 * size, np.bool_)
    for i in range(size):
        gone[i], gone[size + i] = swarm.lost[i], swarm.collided[i]
        for row in range(rows.starts[i], rows.starts[i + 1]):
            entry, (vx, vy) = i + size * (rows.partners[row] >= 0), relative(rows, row, swarm.velocities, i)
            after[entry] += value(terms, row, vx, vy)
            now[entry] += math.exp(min(-terms[row, GAIN] / dt * terms[row, GAP], 0.0))
    return now, after, gone


@kernel
def _charge(books: risk_bound.Account, rows: Rows, swarm: Population, dt: float) -> Verdict:
    (now, after, gone), total, entries = (
        _sums(rows, swarm, dt),
        0.0,
        np.empty(books.written_off.size, np.uint32),
    )
    for entry in range(now.size):
        entries[entry] = entry
        total += now[entry] * (not (gone[entry] | books.written_off[entry]))
    feasible = risk_bound.charge(
        books, entries, after, gone, total + (1 - risk_bound.UNSEEN) * books.per_step
    )
    return Verdict(books.risk - total, feasible, books.bound[0])


@risk_bound.exposure.register(Crowd)
def _exposure(crowd: Crowd, swarm: Population, chosen: Array, t: float) -> float:
    rows = list_rows(crowd.sight, swarm, _points(crowd.dynamics, swarm), crowd.speed, t)
    now, _, gone = _sums(rows, swarm, crowd.sight.scale.dt)
    return float(now @ (np.tile(chosen, 2) & ~gone))


@protect.register(Crowd)
@pipeline
def _enforce(crowd: Crowd, swarm: Population, t: float, dt: float) -> Verdict:
    points, memory = _points(crowd.dynamics, swarm), crowd.memory
    rows = list_rows(crowd.sight, swarm, points, crowd.speed, t)
    short, overlapping = _trouble(rows, swarm)
    reorder(crowd.priorities, memory, swarm)
    copy_vectors(swarm.nominal, swarm.velocities)
    if short or overlapping:
        wishes, places = swarm.nominal.copy(), np.empty(0, np.int8)
        if crowd.progress:
            observe(memory, swarm, points, rows)
            follow_boundaries(crowd.sight, memory, swarm, rows, t, wishes)
            places = wait_in_queues(crowd.sight, memory, crowd.priorities.holonomic, swarm, rows, t, wishes)
        if overlapping:
            _part(crowd.sight, swarm, rows, crowd.berth, t, wishes)
        if crowd.progress:
            give_way(crowd.priorities, memory, swarm.state, rows, places, wishes)
        _solve(crowd.sight.handling, swarm, rows, crowd.priorities.queue, wishes)
        _carry_out(crowd.dynamics, swarm, rows, wishes)
    return _charge(crowd.account, rows, swarm, dt)
