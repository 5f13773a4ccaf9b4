"""Run a plan by its passing order alone (Hönig and others, 2019), so that no delay can spoil it.

A robot claims its next node once all that the plan sends there before it have passed. The plan has no closed
loop of moves, so some robot can always go on. It cuts corners by heading for the middles of edges.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, norm, put, unit
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.domain import shortest
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.planning.lattice import Graph
from mfcbf_gym.swarm.interaction.neighbours import offset

_PASSED = 0.35  # pitches from a node, or from the middle of the edge beyond it
_LEFT = 0.7  # of an edge: a robot that has less than this to go has left the node behind it
_AT = 0.15  # pitches. One that sets off from so near a node leaves it at once
_LAG = 0.4  # moves: about how long after another a robot can set off for its node
_FOLLOWING = 0.9  # pitches
_FREE = -1


class Visits(Record):
    """A plan. Robot i is yet to claim the nodes from `nexts[i]` up to `ends[i]`."""

    nodes: Array
    tickets: Array  # the number of visits to each of those that come before
    nexts: Array
    ends: Array
    served: Array  # for each node of the graph, the visits that have been claimed
    booked: Array  # and their number in all
    duration: float  # in moves, if no robot waited longer than it must: the longest, plus half the mean


class Claims(Record):
    """They outlast a plan."""

    held: Array  # (3, robots): the node that each has passed, the one that it heads for, and any next one
    holders: Array  # of each node
    leavers: Array  # the robot that last left each


def new_claims(graph: Graph, seats: Array) -> Claims:
    holders = np.full(graph.points.shape[1], _FREE)
    holders[seats] = np.arange(seats.size)
    return Claims(np.array([seats, seats, np.full(seats.size, _FREE)]), holders, holders.copy())


def visits_of(graph: Graph, path: Array) -> Visits:
    """Return those of a plan's (moves + 1, robots) nodes, after the first row."""
    booked = np.zeros(graph.points.shape[1], int)
    kept = _needed(path, booked.size)
    tickets = np.zeros_like(path)
    times = _schedule(path, kept, tickets, booked)
    counts = kept.sum(axis=0)
    ends = counts.cumsum()
    return Visits(
        path.T[kept.T],
        tickets.T[kept.T],
        ends - counts,
        ends,
        0 * booked,
        booked,
        times.max() + times.mean() / 2,
    )


@kernel
def _needed(path: Array, nodes: int) -> Array:
    """Return which entries are moves, but for round trips from a node that nobody else visited meanwhile."""
    kept = np.zeros(path.shape, np.bool_)
    visitors = np.full(nodes, -1)
    times = np.zeros(nodes, np.int64)
    for t in range(len(path)):
        for i, node in enumerate(path[t]):
            if visitors[node] == i and (kept[times[node], i] or times[node] == 0):
                for between in range(times[node] + 1, t if node != path[t - 1, i] else 0):
                    kept[between, i] = False
            else:
                kept[t, i] = t > 0
                visitors[node] = i
                times[node] = t
    return kept


@kernel
def _schedule(path: Array, kept: Array, tickets: Array, booked: Array) -> Array:
    """Write each visit's ticket and each node's number of visits. Return when each robot would be done."""
    nodes = path[0].copy()
    times = np.zeros(nodes.size)
    free_from = np.zeros(booked.size)
    for t in range(len(path)):
        movers = np.flatnonzero(kept[t])
        later = True
        while later:  # each waits for the one that leaves its next node
            later = False
            for i in movers:
                times[i] = max(times[i], free_from[path[t, i]])
                later |= free_from[nodes[i]] < times[i] + _LAG
                free_from[nodes[i]] = max(free_from[nodes[i]], times[i] + _LAG)
        for i in movers:
            nodes[i] = path[t, i]
            times[i] += 1
            tickets[t, i] = booked[nodes[i]]
            booked[nodes[i]] += 1
    return times


@inlined
def _middle(graph: Graph, one: int, other: int) -> Vector:
    """Return that of the edge between two nodes; with none, the first node's place."""
    for edge in range(graph.starts[one], graph.starts[one + 1]):
        if graph.others[edge] == other:
            return at(graph.middles, edge)
    return at(graph.points, one)


@inlined
def _to_node(graph: Graph, places: Array, i: int, node: int) -> float:
    return norm(shortest(graph.frame, at(graph.points, node) - at(places, i)))


@inlined
def _has_reached(graph: Graph, claims: Claims, places: Array, i: int) -> bool:
    """Return whether robot i is at the node that it heads for, or at the middle of the edge beyond."""
    _, heading, beyond = claims.held[:, i]
    to_middle = norm(shortest(graph.frame, _middle(graph, heading, beyond) - at(places, i)))
    return min(_to_node(graph, places, i, heading), to_middle) < _PASSED * graph.pitch


@kernel
def advance(graph: Graph, visits: Visits, claims: Claims, places: Array) -> Array:
    """Let robots at (2, N) places claim, pass and leave nodes. Return whether each has one still to reach."""
    passed, heading, beyond = claims.held
    going = np.ones(heading.size, np.bool_)
    for i in range(heading.size):
        to_node = _to_node(graph, places, i, heading[i])
        there = _has_reached(graph, claims, places, i)
        edge = norm(offset(graph.frame, graph.points, passed[i], heading[i]))
        holds_the_last = claims.holders[passed[i]] == i and passed[i] not in (heading[i], beyond[i])
        leaving = _to_node(graph, places, i, passed[i]) < _AT * graph.pitch
        if holds_the_last and (there or leaving or to_node < _LEFT * edge):
            claims.holders[passed[i]] = _FREE
            claims.leavers[passed[i]] = i
        k = visits.nexts[i]
        is_seated = there or passed[i] != heading[i]  # it may start beside its node, or even past it
        if beyond[i] == _FREE and k < visits.ends[i] and is_seated:
            node = visits.nodes[k]
            if claims.holders[node] == _FREE and visits.served[node] == visits.tickets[k]:
                claims.holders[node] = i
                beyond[i] = node
                visits.served[node] += 1
                visits.nexts[i] += 1
        going[i] = not there
        if there and beyond[i] != _FREE:
            passed[i] = heading[i]
            heading[i] = beyond[i]
            beyond[i] = _FREE
    return going


@kernel
def ways_to_claims(graph: Graph, claims: Claims, boundaries: Outline, places: Array) -> tuple[Array, Array]:
    """Return the (2, N) offsets to head along, and how far off each robot stops: at the last node it holds.

    It heads for the middle of the edge beyond its node, or else for the node, or else for the middle of the
    edge before it: whichever is in sight. It does not press on a robot that is on its way from that node.
    """
    passed, heading, beyond = claims.held
    size = heading.size
    ways = np.empty((3, 2, size))
    for i in range(size):
        aims = (
            _middle(graph, heading[i], beyond[i]),
            at(graph.points, heading[i]),
            _middle(graph, passed[i], heading[i]),
        )
        for rank, aim in enumerate(aims):
            put(ways[rank], i, shortest(graph.frame, aim - at(places, i)))
    shares = [paths.clear_shares(boundaries, places, ways[rank], 0.0) for rank in range(3)]
    chosen = np.empty((2, size))
    distances = np.empty(size)
    for i in range(size):
        goes_round = shares[1][i] <= 1 < shares[2][i] and norm(at(ways[2], i)) > _PASSED * graph.pitch / 2
        put(chosen, i, at(ways[0 if shares[0][i] > 1 else 2 if goes_round else 1], i))
        distances[i] = norm(at(ways[1], i)) if beyond[i] == _FREE else np.inf
        ahead = claims.leavers[heading[i]]
        if ahead not in (_FREE, i) and passed[ahead] == heading[i]:
            to_it = offset(graph.frame, places, ahead, i)
            if unit(to_it) @ unit(at(chosen, i)) > 0.5 and not _has_reached(graph, claims, places, ahead):
                distances[i] = min(distances[i], max(norm(to_it) - _FOLLOWING * graph.pitch, 0.0))
    return chosen, distances
