"""An episode's state as the kernels see it, and the compiled parts of a step."""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.geometry import grids, mesh
from mfcbf_gym.geometry.domain import Frame, period, wrap
from mfcbf_gym.geometry.paths import first_touches
from mfcbf_gym.geometry.pieces import Outline, gap_to
from mfcbf_gym.geometry.region import Region, inside
from mfcbf_gym.safety.verdict import Verdict
from mfcbf_gym.swarm.limits import Limits, clip, limit_all
from mfcbf_gym.swarm.pairs import PairKernel
from mfcbf_gym.swarm.particles import Population, euler_maruyama

# The columns of a step's readings. COST and the three sums of the filter run over its physics steps.
COST, AGENTS_INSIDE, FOLLOWERS_INSIDE, COVERAGE_ERROR, GOAL_FRACTION, GOAL_DISTANCE = range(6)
BARRIER, SQUARED_CHANGE, FAILURES, STEPS, FINISHED, LOST, RISK_BOUND = range(6, 13)
READINGS = 13


class Timing(NamedTuple):
    dt: float
    per_decision: int  # physics steps
    per_episode: int


class Goal(NamedTuple):
    x: float
    y: float
    radius: float
    farthest: float  # the largest distance in the domain
    rim: Array  # its pieces; none if it is a disk
    shape: Region


class Gauges(NamedTuple):
    """What the measurements and the observation need, beside the agents."""

    smooth_x: Array
    smooth_y: Array
    floor: mesh.Smoother  # in place of the two matrices, in version 2
    target: (
        Array  # the uniform masses on the free area: smoothed, or on the floor's nodes; empty in shepherding
    )
    goal: Goal
    grid: int  # cells a side of the observation; 0 for one that lists positions
    scenery: Array  # the observation's last part, which shows the hazards and the goal


class World(NamedTuple):
    frame: Frame
    timing: Timing
    clock: Array  # (1,): physics steps so far
    limits: Limits
    action_grid: int  # cells a side; 0 for one velocity an agent
    hazards: Region
    rims: Outline
    agents: Population  # the controlled ones
    followers: Population  # empty in coverage
    agents_share: float  # of both populations together
    pairs: PairKernel
    repulsion_strength: float
    gauges: Gauges


@kernel
def decision_length(timing: Timing, done: int) -> int:
    """An episode's last decision is cut short at the horizon."""
    left = timing.per_episode - done
    return left if 0 < left < timing.per_decision else timing.per_decision


@kernel
def steer(frame: Frame, action: Array, cells: int, limits: Limits, agents: Population) -> None:
    """Set the agents' nominal velocities from a flat action."""
    if cells == 0:
        for i in range(agents.weights.size):
            agents.nominal[0, i] = limits.speed * clip(action[2 * i], 1.0)
            agents.nominal[1, i] = limits.speed * clip(action[2 * i + 1], 1.0)
    else:
        field = np.empty(action.size)
        for i in range(action.size):
            field[i] = (
                limits.speed * (1 - 1e-15) * clip(action[i], 1.0)
            )  # so that rounding cannot leave the box
        grids.sample(frame, field.reshape(2, cells, cells), agents.positions, agents.nominal)
    if limits.round:
        limit_all(agents.nominal, limits, agents.nominal)


@kernel
def move(rims: Outline, swarm: Population, dt: float, step: int) -> None:
    """Take a physics step, and mark the agents whose paths touch a hazard."""
    (starts, steps), shares, lost = euler_maruyama(rims.frame, swarm, dt, step), swarm.scratch[-1], swarm.lost
    for i in range(lost.size):
        shares[i] = 0.0 if lost[i] else math.inf
    first_touches(rims, starts, steps, step * dt, dt, shares)
    for i in range(lost.size):
        lost[i] = shares[i] <= 1


class Tally(NamedTuple):
    inside: float  # the fraction of a population
    lost: float
    squared_change: float  # the mean of the filter's correction, squared


@kernel
def squared_change(swarm: Population) -> float:
    change = 0.0
    for i in range(swarm.weights.size):
        dx, dy = swarm.velocities[0, i] - swarm.nominal[0, i], swarm.velocities[1, i] - swarm.nominal[1, i]
        change += swarm.weights[i] * (dx * dx + dy * dy)
    return change


@kernel
def tally(hazards: Region, swarm: Population, t: float) -> Tally:
    """Count a population of agents. Only those that are lost can be inside."""
    lost, size, count, within = swarm.lost, max(swarm.lost.size, 1), 0, 0
    for i in range(lost.size):
        count += lost[i]
    if count:
        points, found = np.empty((2, count)), 0
        for i in range(lost.size):
            if lost[i]:
                points[0, found], points[1, found], found = (
                    swarm.positions[0, i],
                    swarm.positions[1, i],
                    found + 1,
                )
        for hit in inside(hazards, points, t):
            within += hit
    return Tally(min(within / size, 1.0), min(count / size, 1.0), squared_change(swarm))


@kernel
def start_readings(readings: Array) -> None:
    readings[:] = 0.0
    readings[BARRIER] = np.inf


@kernel
def record(agents: Tally, followers: Tally, share: float, verdict: Verdict, readings: Array) -> None:
    """Add a physics step to the readings."""
    readings[AGENTS_INSIDE], readings[FOLLOWERS_INSIDE] = agents.inside, followers.inside
    readings[COST] += share * agents.inside + (1 - share) * followers.inside
    readings[LOST] = min(share * agents.lost + (1 - share) * followers.lost, 1.0)
    readings[SQUARED_CHANGE] += share * agents.squared_change + (1 - share) * followers.squared_change
    readings[BARRIER], readings[RISK_BOUND] = min(readings[BARRIER], verdict.barrier), verdict.risk_bound
    readings[FAILURES] += not verdict.feasible
    readings[STEPS] += 1


@kernel
def _coverage_error(frame: Frame, gauges: Gauges, agents: Population) -> float:
    if gauges.floor.passes:
        held = mesh.deposit(
            mesh.nodes_at(frame, gauges.floor.nodes, agents.positions), agents.weights, gauges.target.size
        )
        total = 1.0  # less what is on the floor
        for node in range(held.size):
            total, held[node] = total - held[node], held[node] - gauges.target[0, node]
        for surplus in mesh.smooth(gauges.floor, held):
            total += abs(surplus)
        return min(max(total / 2, 0.0), 1.0)
    mass = grids.deposit(frame, agents.positions, agents.weights, gauges.target.shape).astype(np.float32)
    smooth, target, total = (gauges.smooth_x @ mass @ gauges.smooth_y).ravel(), gauges.target.ravel(), 0.0
    for i in range(smooth.size):
        total += abs(smooth[i] - target[i])
    return min(total / 2, 1.0)


@kernel
def _near_goal(frame: Frame, goal: Goal, followers: Population) -> tuple[float, float]:
    """Return the fraction in the goal, and the mean distance to it as a share of the largest."""
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    x, y, weights = followers.positions[0], followers.positions[1], followers.weights
    fraction, distance = 0.0, 0.0
    if len(goal.rim):
        within, rim = inside(goal.shape, followers.positions, 0.0), goal.rim
        for i in range(x.size):
            near_x, near_y = goal.x + wrap(x[i] - goal.x, width), goal.y + wrap(y[i] - goal.y, height)
            beyond = 0.0 if within[i] else math.inf
            for k in range(0 if within[i] else len(rim)):
                beyond = min(beyond, gap_to(rim, k, near_x, near_y))
            fraction, distance = fraction + weights[i] * within[i], distance + weights[i] * beyond
        return min(fraction, 1.0), distance / goal.farthest
    for i in range(x.size):
        beyond = math.sqrt(wrap(x[i] - goal.x, width) ** 2 + wrap(y[i] - goal.y, height) ** 2) - goal.radius
        fraction += weights[i] * (beyond <= 0)
        distance += weights[i] * max(beyond, 0.0)
    return min(fraction, 1.0), distance / goal.farthest


@kernel
def _show(frame: Frame, swarm: Population, cells: int, out: Array) -> int:
    """Write one population's part of the observation, and return its length."""
    if cells == 0:
        for i in range(swarm.weights.size):
            out[2 * i], out[2 * i + 1] = swarm.positions[0, i], swarm.positions[1, i]
        return 2 * swarm.weights.size
    mass = grids.deposit(frame, swarm.positions, swarm.weights, (cells, cells)).ravel()
    for i in range(mass.size):
        out[i] = mass[i] / (mass[i] + 1 / mass.size)
    return mass.size


@kernel
def observe(world: World, readings: Array, observation: Array) -> None:
    """Finish a step's readings, and write the flat observation."""
    frame, gauges = world.frame, world.gauges
    readings[COST] /= readings[STEPS]
    readings[FINISHED] = world.clock[0] >= world.timing.per_episode
    used = _show(frame, world.agents, gauges.grid, observation)
    if world.followers.weights.size:
        used += _show(frame, world.followers, gauges.grid, observation[used:])
        readings[GOAL_FRACTION], readings[GOAL_DISTANCE] = _near_goal(frame, gauges.goal, world.followers)
    else:
        readings[COVERAGE_ERROR] = _coverage_error(frame, gauges, world.agents)
    for i in range(gauges.scenery.size):
        observation[used + i] = gauges.scenery[i]
