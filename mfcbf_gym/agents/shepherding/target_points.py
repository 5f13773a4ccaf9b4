"""Where each of a few leaders should stand, and its next step on the way there.

The followers' error is Σ ω·|push − desired push|². Each leader in turn takes the point that lowers it most,
for the length of the way there and given the points of the others. The way counts as longer where a leader
would raise the error, so that it walks round a flock and not through it.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel
from mfcbf_gym.compiled.vectors import Vector, at, heading_at, norm, put
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.domain import shortest, stopped_at_walls
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.planning.shortest_paths import cheapest_path
from mfcbf_gym.swarm.interaction.flock import Flock, pushes, repel
from mfcbf_gym.swarm.interaction.neighbours import AROUND, cell_around, cell_at, in_order, sort_into_cells

_DETOUR = 10.0  # added to each unit of the way where the error rises as much as the best point lowers it
_IN_A_CORNER = 0.5  # the same, where the only way behind followers is past them
_LEAST_GAIN = 0.12  # a best point that lowers the error by less than this is worth less of a way
_TURNS = 16  # directions in which a leader at its target point tries a step
_NODES_AHEAD = 2  # it heads for the node so far along its way, if that is in sight


class LeaderGraph(Record):
    """The floor that leaders walk on."""

    flock: Flock
    boundaries: Outline
    centers: Array  # (2, nodes)
    cornered: Array  # whether each is in range of a corner that followers must be got out of
    links: tuple[Array, Array, Array]  # as compressed rows
    block: float  # about the distance between nodes
    full_step: float  # a leader's longest step
    worth: float  # the way that a leader would go for the best target point


class DesiredPushes(NamedTuple):
    """Of the followers, in clusters."""

    places: Array  # (2, n)
    pushes: Array  # (2, n): those that they should get
    weights: Array  # ω


@kernel
def error_changes(flock: Flock, desired: DesiredPushes, others: Array, points: Array) -> Array:
    """Return how one more leader, beside the others, changes the error from each of the (2, n) points."""
    given = pushes(flock, flock.range, others, desired.places)
    cells = sort_into_cells(flock.frame, points, flock.range)
    near = in_order(cells, points)
    sums, out = np.zeros((2, points.shape[1]))
    for i, weight in enumerate(desired.weights):
        place = at(desired.places, i)
        surplus = at(given, i) - at(desired.pushes, i)
        cell = cell_at(cells, place)
        for k in range(AROUND):
            for j in cell_around(cells, cell, k):
                push, size = repel(flock.strength, flock.range, shortest(flock.frame, place - at(near, j)))
                sums[np.uint64(j)] += weight * (size * size + 2 * (push @ surplus))
    for rank, j in enumerate(cells.agents):
        out[j] = sums[rank]
    return out


@kernel
def _in_sight(graph: LeaderGraph, point: Vector, targets: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the offsets from a point to the `chosen` of (2, n) targets, and whether each is clear."""
    starts, steps = np.empty((2, 2, chosen.size))
    for k, target in enumerate(chosen):
        put(starts, k, point)
        put(steps, k, shortest(graph.flock.frame, at(targets, target) - point))
    return steps, paths.clear_shares(graph.boundaries, starts, steps, 0.0) > 1


@kernel
def _best_way(graph: LeaderGraph, changes: Array, home: int, point: Vector) -> Array:
    """Return the nodes on the way to the best target point, from a leader's node or a neighbour in sight."""
    starts, others, _ = graph.links
    costs = np.full(changes.size, np.inf)
    slowness = np.empty(changes.size)
    for node in range(changes.size):
        slowness[node] = 1 + (_IN_A_CORNER if graph.cornered[node] else _DETOUR) * max(changes[node], 0.0)
    near = np.append(others[starts[home] : starts[home + 1]], home)
    steps, clear = _in_sight(graph, point, graph.centers, near)
    for k, node in enumerate(near):
        if clear[k]:
            costs[node] = norm(at(steps, k)) * slowness[node]
    return cheapest_path(graph.links, costs, slowness, graph.worth * changes, home)


@kernel
def _best_small_step(graph: LeaderGraph, desired: DesiredPushes, others: Array, point: Vector) -> Vector:
    """Return the best of some small steps. They reach the very wall, where the nodes do not."""
    tries = np.empty((2, 2 * _TURNS + 1))
    for k in range(tries.shape[1]):
        length = graph.full_step * (math.ceil(k / _TURNS) / 2) ** 2
        put(
            tries,
            k,
            stopped_at_walls(graph.flock.frame, point + length * heading_at(2 * math.pi * k / _TURNS)),
        )
    steps, clear = _in_sight(graph, point, tries, np.arange(tries.shape[1]))
    best = 0
    least = math.inf
    for k, change in enumerate(error_changes(graph.flock, desired, others, tries)):
        cost = graph.worth * change + norm(at(steps, k))
        if clear[k] and cost < least:
            best = k
            least = cost
    return at(steps, best)


@kernel
def next_steps(graph: LeaderGraph, desired: DesiredPushes, leaders: Array, nodes: Array) -> Array:
    """Return the offsets that the (2, N) leaders, which stand at these nodes, should head along."""
    target_points = leaders.copy()
    steps = np.empty(leaders.shape)
    others = np.empty((2, nodes.size - 1))
    for j in range(nodes.size):
        for k in range(nodes.size - 1):
            put(others, k, at(target_points, k + (k >= j)))
        changes = error_changes(graph.flock, desired, others, graph.centers)
        way = _best_way(graph, changes / max(-changes.min(), _LEAST_GAIN), nodes[j], at(leaders, j))
        ahead, clear = _in_sight(graph, at(leaders, j), graph.centers, way[:_NODES_AHEAD])
        put(steps, j, at(ahead, clear.size - 1 if clear[-1] else 0))
        leeway = graph.full_step / 4 if graph.cornered[way[-1]] else graph.block
        if way.size == 1 and norm(at(steps, j)) < leeway:
            put(steps, j, _best_small_step(graph, desired, others, at(leaders, j)))
        else:
            put(target_points, j, at(graph.centers, way[-1]))
    return steps
