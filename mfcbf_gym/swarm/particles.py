"""A population of weighted points, and the Euler-Maruyama step x ← x + (v + f + w)·dt + √(2·D·dt)·ξ.

f is the flow's mean velocity over the step. w is a disturbance, which filters know only the size of.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, heading_at, put
from mfcbf_gym.geometry.domain import Frame, fold
from mfcbf_gym.geometry.flows import Flow, write_flow
from mfcbf_gym.swarm.noise import normal_pair, uniform_draw

_STEPS_A_TURN = 500  # the fewest in which a disturbance turns through a full circle
SCRATCH_ROWS = 15
PATH_START, PATH_STEP = 0, 2  # after a move, the scratch space holds each path in these pairs of rows
Scratch = dict[int, Array]  # by the size of a population


class Population(Record):
    """Agents of equal weight, or the cells of a density weighted by their mass.

    Vectors are (2, N), x above y, so that loops run over contiguous numbers.
    """

    positions: Array
    weights: Array  # (N,), with sum 1
    nominal: Array  # the velocities asked for, u
    velocities: Array  # the velocities applied, v
    lost: Array  # (N,): whether each agent's path has touched a hazard
    collided: Array  # (N,): whether its body has touched another
    touching: Array  # (N,): whether a point is inside a hazard, or a body touched anything in the last step
    state: Array  # (K, N): what else the dynamics keeps, such as velocities or headings
    scratch: Array  # (SCRATCH_ROWS, N), for one stage of a step at a time
    diffusion: float
    key: Array  # (1,): of the noise stream
    flows: Array  # f, for the coming step; empty in still water
    binding: Array  # what limited each agent, as its filter has noted it, or NaN; empty unless it is wanted
    disturbance: float = 0.0  # the size of w


def population(
    positions: Array,
    diffusion: float,
    *,
    weights: Array | None = None,
    key: int = 0,
    shared: Scratch | None = None,
) -> Population:
    """Populations that never run at the same time may share their scratch space, by size, in `shared`."""
    size = positions.shape[1]
    shared = {} if shared is None else shared
    return Population(
        positions=positions,
        weights=np.full(size, 1 / max(size, 1)) if weights is None else weights,
        nominal=np.zeros((2, size)),
        velocities=np.zeros((2, size)),
        lost=np.zeros(size, bool),
        collided=np.zeros(size, bool),
        touching=np.zeros(size, bool),
        state=np.empty((0, size)),
        scratch=shared.setdefault(size, np.empty((SCRATCH_ROWS, size))),
        diffusion=diffusion,
        key=np.array([key], np.int64),
        flows=np.empty((2, 0)),
        binding=np.empty((2, 0)),
    )


def with_binding(swarm: Population) -> Population:
    """Return the population with room for its filter to note what limited each agent."""
    return swarm.replace(binding=np.full(swarm.positions.shape, np.nan))


def in_flow(swarm: Population, flow: Flow) -> Population:
    """Return the population with room of its own for the flow's velocities, if there is a flow."""
    return swarm.replace(flows=np.zeros_like(swarm.positions)) if flow else swarm


@inlined
def feel_flow(flow: Flow, swarm: Population, t: float, dt: float) -> None:
    """Write `flows` for the step that begins at time t."""
    if swarm.flows.size:
        write_flow(flow, swarm.positions, t, dt, swarm.flows)


@inlined
def flow_at(swarm: Population, i: int) -> Vector:
    return at(swarm.flows, i) if swarm.flows.size else ZERO


@inlined
def with_flow(swarm: Population, vectors: Array, time: float = 1.0) -> Array:
    """Return (2, N) velocities over the ground, or with a time, where the flow takes points in it."""
    return vectors + time * swarm.flows if swarm.flows.size else vectors


@inlined
def paths_of(swarm: Population) -> tuple[Array, Array]:
    """Return where each agent's last move began, and its straight step before any wall; both (2, N)."""
    return swarm.scratch[PATH_START : PATH_START + 2], swarm.scratch[PATH_STEP : PATH_STEP + 2]


@inlined
def add_noise(key: int, step: int, spread: float, x: Array, y: Array) -> None:
    """The noise depends on `step` and the key, never on the state."""
    for i in range(x.size if spread > 0 else 0):
        along, across = normal_pair(key, step * x.size + i)
        x[i] += spread * along
        y[i] += spread * across


@on_demand
def _disturb(swarm: Population, dt: float, step: int) -> None:
    """Push each agent in a direction of its own, which turns at a steady rate."""
    for i in range(swarm.positions.shape[1]):
        start = uniform_draw(swarm.key[0], -2 * i - 1)
        rate = (2 * uniform_draw(swarm.key[0], -2 * i - 2) - 1) / _STEPS_A_TURN
        push = swarm.disturbance * dt * heading_at(2 * math.pi * (start + rate * step))
        put(swarm.positions, i, at(swarm.positions, i) + push)


@kernel
def displace(
    frame: Frame, swarm: Population, velocities: Array, diffusion: float, dt: float, step: int
) -> None:
    """Move the agents in place, and leave their paths in the scratch space."""
    x = swarm.positions[0]
    y = swarm.positions[1]
    starts, steps = paths_of(swarm)
    for axis in range(2):
        coordinates = swarm.positions[axis]
        speeds = velocities[axis]
        before = starts[axis]
        for i in range(x.size):
            before[i] = coordinates[i]
            coordinates[i] += speeds[i] * dt
    for i in range(swarm.flows.shape[1]):
        put(swarm.positions, i, at(swarm.positions, i) + dt * at(swarm.flows, i))
    add_noise(swarm.key[0], step, math.sqrt(2 * diffusion * dt), x, y)
    if swarm.disturbance:
        _disturb(swarm, dt, step)
    for axis in range(2):
        coordinates = swarm.positions[axis]
        before = starts[axis]
        way = steps[axis]
        for i in range(x.size):
            way[i] = coordinates[i] - before[i]
            coordinates[i] = fold(coordinates[i], frame.size[axis], frame.periodic, frame.center[axis])


@kernel
def weighted_sum(weights: Array, values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += weights[i] * values[i]
    return total


@kernel
def copy_vectors(source: Array, target: Array) -> None:
    """Copy (K, N) vectors. Numba's slice assignment is many times slower, to compile and to run."""
    for axis in range(len(source)):
        for i in range(source.shape[1]):
            target[axis, i] = source[axis, i]


@kernel
def longest(vectors: Array) -> float:
    """Return the greatest length among (2, N) vectors."""
    squared = 0.0
    for i in range(vectors.shape[1]):
        squared = max(squared, at(vectors, i) @ at(vectors, i))
    return math.sqrt(squared)
