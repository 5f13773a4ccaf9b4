"""Where each of a few leaders should stand, and its next step on the way there.

A leader at y changes the weighted error Σ ω·|push − desired push|² of the followers by its *harm*, which is negative
where it helps. Each leader in turn takes the target point with the least harm and way, given the target points of the others.
The way counts as longer where it does harm, so a leader walks round a flock and not through it.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.pieces import Outline
from mfcbf_gym.swarm.interaction.flock import Flock, pushes, repel
from mfcbf_gym.swarm.interaction.neighbours import AROUND, around_point, in_order, shortest, sort_into_cells

_TOLL = 10.0  # what a harm as large as the best target point's help adds to each unit of the way
_IN_A_CORNER = 0.5  # the same, where the only way behind followers is past them
_FAINT = 0.12  # a best target point that helps less than this is worth less of a way
_TURNS = 16  # directions in which a leader at its target point tries a step
_LOOKS = 2  # it heads for the node so far along its way, if that is in sight


class Field(Record):
    """The ground that leaders walk on, as a graph in compressed rows."""

    flock: Flock
    boundaries: Outline
    centers: Array  # (2, nodes)
    cornered: Array  # whether each is in range of a corner that followers must be got out of
    starts: Array
    others: Array
    lengths: Array
    block: float  # about the distance between nodes
    stride: float  # a leader's longest step
    worth: float  # the way that a leader would go for the best target point


class DesiredPushes(NamedTuple):
    """Of the followers, in clusters."""

    places: Array  # (2, n)
    pushes: Array  # (2, n): those that they should get
    weights: Array  # ω


@kernel
def harms(flock: Flock, desired: DesiredPushes, others: Array, target_points: Array) -> Array:
    """Return the harm of one more leader at each of the (2, n) target points, beside the others."""
    frame, places, cells = (
        flock.frame,
        desired.places,
        sort_into_cells(flock.frame, target_points, flock.range),
    )
    given, near, sums = (
        pushes(flock, flock.range, others, places),
        in_order(cells, target_points),
        np.zeros(len(target_points[0])),
    )
    for i in range(desired.weights.size):
        own_x, own_y, weight = places[0, i], places[1, i], desired.weights[i]
        over_x, over_y = given[0, i] - desired.pushes[0, i], given[1, i] - desired.pushes[1, i]
        for k in range(AROUND):
            first, last = around_point(frame, cells, own_x, own_y, k)
            for j in range(np.uint64(first), np.uint64(last)):
                dx, dy = shortest(frame, own_x - near[0, j], own_y - near[1, j])
                x, y, size = repel(flock.strength, flock.range, dx, dy)
                sums[j] += weight * (size * size + 2 * (x * over_x + y * over_y))
    out = np.empty(sums.size)
    for j in range(sums.size):
        out[cells.agents[j]] = sums[j]
    return out


@kernel
def _in_sight(field: Field, x: float, y: float, targets: Array) -> tuple[Array, Array]:
    """Return the offsets from a point to (2, n) targets, and whether each is clear of the hazards."""
    starts, steps, shares = np.empty(targets.shape), np.empty(targets.shape), np.full(targets.shape[1], 2.0)
    for k in range(shares.size):
        starts[0, k], starts[1, k] = x, y
        steps[0, k], steps[1, k] = shortest(field.flock.frame, targets[0, k] - x, targets[1, k] - y)
    paths.first_touches(field.boundaries, starts, steps, 0.0, 0.0, shares)
    return steps, shares > 1


@kernel
def _centers(field: Field, nodes: Array) -> Array:
    out = np.empty((2, nodes.size))
    for k, node in enumerate(nodes):
        out[0, k], out[1, k] = field.centers[0, node], field.centers[1, node]
    return out


@kernel
def _best_way(field: Field, harm: Array, own: int, x: float, y: float) -> Array:
    """Return the nodes that lead from a point to the best target point, by Dijkstra's search.

    It starts from those in sight, among the point's own node and its neighbours.
    """
    costs, before, lowest = np.full(harm.size, np.inf), np.full(harm.size, -1), field.worth * harm.min()
    best, least, heap = own, math.inf, [(0.0, own)][:0]
    near = np.append(field.others[field.starts[own] : field.starts[own + 1]], own)
    steps, clear = _in_sight(field, x, y, _centers(field, near))
    for k, node in enumerate(near):
        if clear[k]:
            costs[node] = math.hypot(steps[0, k], steps[1, k]) * _slowness(field, harm, node)
            heapq.heappush(heap, (costs[node], node))
    while heap and heap[0][0] + lowest < least:
        cost, node = heapq.heappop(heap)
        if cost <= costs[node]:
            if cost + field.worth * harm[node] < least:
                best, least = node, cost + field.worth * harm[node]
            for link in range(field.starts[node], field.starts[node + 1]):
                other = field.others[link]
                total = cost + field.lengths[link] * _slowness(field, harm, other)
                if total < costs[other] and total + lowest < least:
                    costs[other], before[other] = total, node
                    heapq.heappush(heap, (total, other))
    way = [best]
    while before[way[-1]] >= 0:
        way.append(before[way[-1]])
    return np.array(way[::-1])


@inlined
def _slowness(field: Field, harm: Array, node: int) -> float:
    return 1 + (_IN_A_CORNER if field.cornered[node] else _TOLL) * max(harm[node], 0.0)


@kernel
def _shuffle(field: Field, desired: DesiredPushes, others: Array, x: float, y: float) -> tuple[float, float]:
    """Return the best of some small steps. They reach the very wall, where the nodes do not."""
    frame, tries = field.flock.frame, np.empty((2, 2 * _TURNS + 1))
    half_x, half_y = (math.inf, math.inf) if frame.periodic else (frame.width / 2, frame.height / 2)
    for k in range(tries.shape[1]):
        length, angle = field.stride * (-(-k // _TURNS) / 2) ** 2, 2 * math.pi * k / _TURNS
        tries[0, k] = min(max(x + length * math.cos(angle), frame.x - half_x), frame.x + half_x)
        tries[1, k] = min(max(y + length * math.sin(angle), frame.y - half_y), frame.y + half_y)
    (steps, clear), harm = _in_sight(field, x, y, tries), harms(field.flock, desired, others, tries)
    best, least = 0, math.inf
    for k in range(harm.size):
        cost = field.worth * harm[k] + np.sqrt(steps[0, k] ** 2 + steps[1, k] ** 2)
        if clear[k] and cost < least:
            best, least = k, cost
    return steps[0, best], steps[1, best]


@kernel
def next_steps(field: Field, desired: DesiredPushes, leaders: Array, nodes: Array) -> Array:
    """Return the offsets that the (2, N) leaders, which stand at these nodes, should head along."""
    target_points, steps, others = leaders.copy(), np.empty(leaders.shape), np.empty((2, nodes.size - 1))
    for j in range(nodes.size):
        for k in range(nodes.size - 1):
            others[0, k], others[1, k] = target_points[0, k + (k >= j)], target_points[1, k + (k >= j)]
        x, y = leaders[0, j], leaders[1, j]
        harm = harms(field.flock, desired, others, field.centers)
        way = _best_way(field, harm / max(-harm.min(), _FAINT), nodes[j], x, y)
        ahead, clear = _in_sight(field, x, y, _centers(field, way[:_LOOKS]))
        steps[0, j], steps[1, j] = ahead[0, -1 if clear[-1] else 0], ahead[1, -1 if clear[-1] else 0]
        leeway = field.stride / 4 if field.cornered[way[-1]] else field.block
        if way.size == 1 and math.hypot(steps[0, j], steps[1, j]) < leeway:
            steps[0, j], steps[1, j] = _shuffle(field, desired, others, x, y)
        else:
            target_points[0, j], target_points[1, j] = field.centers[0, way[-1]], field.centers[1, way[-1]]
    return steps
