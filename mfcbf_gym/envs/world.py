"""An episode's state as the kernels see it, and the compiled parts of a step."""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, period, wrap
from mfcbf_gym.geometry.region import Region, inside
from mfcbf_gym.safety.halfspace import clip
from mfcbf_gym.swarm.pairs import PairKernel
from mfcbf_gym.swarm.particles import Population

# The columns of a step's readings. COST and the three sums of the filter run over its physics steps.
COST, AGENTS_INSIDE, FOLLOWERS_INSIDE, COVERAGE_ERROR, GOAL_FRACTION, GOAL_DISTANCE = range(6)
BARRIER, SQUARED_CHANGE, FAILURES, STEPS, FINISHED = range(6, 11)
READINGS = 11


class Timing(NamedTuple):
    dt: float
    per_decision: int  # physics steps
    per_episode: int


class Gauges(NamedTuple):
    """What the measurements and the observation need, beside the agents."""

    smooth_x: Array
    smooth_y: Array
    target: Array  # the smoothed uniform masses on the free area; empty in shepherding
    goal: tuple[float, float, float]
    grid: int  # cells a side of the observation; 0 for one that lists positions
    scenery: Array  # the observation's last part, which shows the hazards and the goal


class World(NamedTuple):
    frame: Frame
    timing: Timing
    clock: Array  # (1,): physics steps so far
    max_speed: float
    action_grid: int  # cells a side; 0 for one velocity an agent
    hazards: Region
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
def steer(frame: Frame, action: Array, cells: int, max_speed: float, agents: Population) -> None:
    """Set the agents' nominal velocities from a flat action."""
    if cells == 0:
        for i in range(agents.weights.size):
            agents.nominal[0, i] = max_speed * clip(action[2 * i], 1.0)
            agents.nominal[1, i] = max_speed * clip(action[2 * i + 1], 1.0)
        return
    field = np.empty(action.size)
    for i in range(action.size):
        field[i] = max_speed * (1 - 1e-15) * clip(action[i], 1.0)  # so that rounding cannot leave the box
    grids.sample(frame, field.reshape(2, cells, cells), agents.positions, agents.nominal)


@kernel
def _tally(hazards: Region, swarm: Population, t: float) -> tuple[float, float]:
    """Return the fraction inside and the mean squared correction."""
    hit, fraction, change = inside(hazards, swarm.positions, t), 0.0, 0.0
    for i in range(hit.size):
        dx, dy = swarm.velocities[0, i] - swarm.nominal[0, i], swarm.velocities[1, i] - swarm.nominal[1, i]
        fraction += swarm.weights[i] * hit[i]
        change += swarm.weights[i] * (dx * dx + dy * dy)
    return min(fraction, 1.0), change


@kernel
def start_readings(readings: Array) -> None:
    readings[:] = 0.0
    readings[BARRIER] = np.inf


@kernel
def record(
    hazards: Region,
    agents: Population,
    followers: Population,
    share: float,
    t: float,
    barrier: float,
    feasible: bool,
    readings: Array,
) -> None:
    """Add the physics step that ended at time t to the readings."""
    readings[AGENTS_INSIDE], change = _tally(hazards, agents, t)
    readings[SQUARED_CHANGE] += share * change
    if followers.weights.size:
        readings[FOLLOWERS_INSIDE], change = _tally(hazards, followers, t)
        readings[SQUARED_CHANGE] += (1 - share) * change
    readings[COST] += share * readings[AGENTS_INSIDE] + (1 - share) * readings[FOLLOWERS_INSIDE]
    readings[BARRIER] = min(readings[BARRIER], barrier)
    readings[FAILURES] += not feasible
    readings[STEPS] += 1


@kernel
def _coverage_error(frame: Frame, gauges: Gauges, agents: Population) -> float:
    mass = grids.deposit(frame, agents.positions, agents.weights, gauges.target.shape).astype(np.float32)
    smooth, target, total = (gauges.smooth_x @ mass @ gauges.smooth_y).ravel(), gauges.target.ravel(), 0.0
    for i in range(smooth.size):
        total += abs(smooth[i] - target[i])
    return min(total / 2, 1.0)


@kernel
def _near_goal(frame: Frame, goal: tuple[float, float, float], followers: Population) -> tuple[float, float]:
    """Return the fraction in the goal, and the mean distance to it."""
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    x, y, weights = followers.positions[0], followers.positions[1], followers.weights
    fraction, distance = 0.0, 0.0
    for i in range(x.size):
        beyond = math.sqrt(wrap(x[i] - goal[0], width) ** 2 + wrap(y[i] - goal[1], height) ** 2) - goal[2]
        fraction += weights[i] * (beyond <= 0)
        distance += weights[i] * max(beyond, 0.0)
    return min(fraction, 1.0), distance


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
