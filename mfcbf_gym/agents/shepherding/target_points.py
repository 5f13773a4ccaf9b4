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
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Point
from mfcbf_gym.planning.shortest_paths import cheapest_path
from mfcbf_gym.swarm.interaction.flock import Flock, pushes, repel
from mfcbf_gym.swarm.interaction.neighbours import (
    AROUND,
    cell_around,
    cell_at,
    in_order,
    shortest,
    sort_into_cells,
)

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
    frame = flock.frame
    places = desired.places
    out = np.zeros(points.shape[1])
    given = pushes(flock, flock.range, others, places)
    cells = sort_into_cells(frame, points, flock.range)
    near = in_order(cells, points)
    sums = np.zeros(out.size)
    for i in range(desired.weights.size):
        own_x = places[0, i]
        own_y = places[1, i]
        weight = desired.weights[i]
        over_x, over_y = given[0, i] - desired.pushes[0, i], given[1, i] - desired.pushes[1, i]
        cell = cell_at(frame, cells, own_x, own_y)
        for k in range(AROUND):
            first, last = cell_around(cells, cell, k)
            for j in range(first, last):
                dx, dy = shortest(frame, own_x - near[0, j], own_y - near[1, j])
                x, y, size = repel(flock.strength, flock.range, dx, dy)
                sums[j] += weight * (size * size + 2 * (x * over_x + y * over_y))
    for place, j in enumerate(cells.agents):
        out[j] = sums[place]
    return out


@kernel
def _in_sight(graph: LeaderGraph, x: float, y: float, targets: Array) -> tuple[Array, Array]:
    """Return the offsets from a point to (2, n) targets, and whether each is clear of the hazards."""
    starts = np.empty(targets.shape)
    steps = np.empty(targets.shape)
    shares = np.full(targets.shape[1], 2.0)
    for k in range(shares.size):
        starts[0, k], starts[1, k] = x, y
        steps[0, k], steps[1, k] = shortest(graph.flock.frame, targets[0, k] - x, targets[1, k] - y)
    paths.first_touches(graph.boundaries, starts, steps, 0.0, 0.0, shares)
    return steps, shares > 1


@kernel
def _centers(graph: LeaderGraph, nodes: Array) -> Array:
    out = np.empty((2, nodes.size))
    for k, node in enumerate(nodes):
        out[0, k], out[1, k] = graph.centers[0, node], graph.centers[1, node]
    return out


@kernel
def _best_way(graph: LeaderGraph, changes: Array, own: int, x: float, y: float) -> Array:
    """Return the nodes on the way to the best target point, from the own node or a neighbour in sight."""
    starts, others, _ = graph.links
    costs = np.full(changes.size, np.inf)
    slowness = np.empty(changes.size)
    for node in range(changes.size):
        slowness[node] = 1 + (_IN_A_CORNER if graph.cornered[node] else _DETOUR) * max(changes[node], 0.0)
    near = np.append(others[starts[own] : starts[own + 1]], own)
    steps, clear = _in_sight(graph, x, y, _centers(graph, near))
    for k, node in enumerate(near):
        if clear[k]:
            costs[node] = math.hypot(steps[0, k], steps[1, k]) * slowness[node]
    return cheapest_path(graph.links, costs, slowness, graph.worth * changes, own)


@kernel
def _best_small_step(graph: LeaderGraph, desired: DesiredPushes, others: Array, x: float, y: float) -> Point:
    """Return the best of some small steps. They reach the very wall, where the nodes do not."""
    frame = graph.flock.frame
    tries = np.empty((2, 2 * _TURNS + 1))
    half_x, half_y = (math.inf, math.inf) if frame.periodic else (frame.width / 2, frame.height / 2)
    for k in range(tries.shape[1]):
        length = graph.full_step * (-(-k // _TURNS) / 2) ** 2
        angle = 2 * math.pi * k / _TURNS
        tries[0, k] = min(max(x + length * math.cos(angle), frame.x - half_x), frame.x + half_x)
        tries[1, k] = min(max(y + length * math.sin(angle), frame.y - half_y), frame.y + half_y)
    steps, clear = _in_sight(graph, x, y, tries)
    changes = error_changes(graph.flock, desired, others, tries)
    best = 0
    least = math.inf
    for k in range(changes.size):
        cost = graph.worth * changes[k] + np.sqrt(steps[0, k] ** 2 + steps[1, k] ** 2)
        if clear[k] and cost < least:
            best = k
            least = cost
    return steps[0, best], steps[1, best]


@kernel
def next_steps(graph: LeaderGraph, desired: DesiredPushes, leaders: Array, nodes: Array) -> Array:
    """Return the offsets that the (2, N) leaders, which stand at these nodes, should head along."""
    target_points = leaders.copy()
    steps = np.empty(leaders.shape)
    others = np.empty((2, nodes.size - 1))
    for j in range(nodes.size):
        for k in range(nodes.size - 1):
            others[0, k], others[1, k] = target_points[0, k + (k >= j)], target_points[1, k + (k >= j)]
        x, y = leaders[0, j], leaders[1, j]
        changes = error_changes(graph.flock, desired, others, graph.centers)
        way = _best_way(graph, changes / max(-changes.min(), _LEAST_GAIN), nodes[j], x, y)
        ahead, clear = _in_sight(graph, x, y, _centers(graph, way[:_NODES_AHEAD]))
        steps[0, j], steps[1, j] = ahead[0, -1 if clear[-1] else 0], ahead[1, -1 if clear[-1] else 0]
        leeway = graph.full_step / 4 if graph.cornered[way[-1]] else graph.block
        if way.size == 1 and math.hypot(steps[0, j], steps[1, j]) < leeway:
            steps[0, j], steps[1, j] = _best_small_step(graph, desired, others, x, y)
        else:
            target_points[0, j], target_points[1, j] = graph.centers[0, way[-1]], graph.centers[1, way[-1]]
    return steps
