"""The direction of each robot's shortest path on a map, which knows no other robot."""

import heapq

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel
from mfcbf_gym.compiled.vectors import Vector, at, put
from mfcbf_gym.geometry import grids, paths
from mfcbf_gym.geometry.domain import shortest, wrapped_copy
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.roadmap import Roadmap, compressed_rows

_AHEAD = 64  # nodes of a path, of which a robot heads for the furthest that it can reach in a line


class OwnPaths(Record):
    """For one fleet on one site. It keeps its searches, which changes no result."""

    boundaries: Outline
    nearest_nodes: Array  # to each pixel
    centers: Array
    links: tuple[Array, Array, Array]
    ends: Array  # the node that each robot's last search led to
    next_nodes: Array  # (robots, nodes): toward that one, from every other


def own_paths(roadmap: Roadmap, hazards: Hazards, robots: int) -> OwnPaths:
    nodes = roadmap.centers.shape[1] if hazards else 0  # with none, every way is clear
    checks.memory("route with so many robots", 4 * robots * nodes)
    return OwnPaths(
        boundaries=paths.outline_for_paths(roadmap.domain.frame, hazards, 0.0, 0.9 * roadmap.margin),
        nearest_nodes=roadmap.nearest_nodes,
        centers=roadmap.centers,
        links=compressed_rows(roadmap.links()),
        ends=np.full(robots, -1),
        next_nodes=np.empty((robots, nodes), np.int32),
    )


@kernel
def _search(links: tuple[Array, Array, Array], end: int, next_nodes: Array) -> None:
    """Write the next node toward the end from every node, by Dijkstra's search; with no way, itself."""
    starts, others, lengths = links
    costs = np.full(next_nodes.size, np.inf)
    for node in range(costs.size):
        next_nodes[node] = node
    costs[end] = 0.0
    heap = [(0.0, end)]
    while heap:
        cost, node = heapq.heappop(heap)
        if cost > costs[node]:
            continue
        for link in range(starts[node], starts[node + 1]):
            other = others[link]
            if cost + lengths[link] < costs[other]:
                costs[other] = cost + lengths[link]
                next_nodes[other] = node
                heapq.heappush(heap, (costs[other], other))


@kernel
def _furthest_in_sight(own: OwnPaths, point: Vector, first: int, next_nodes: Array) -> Vector:
    """Return the offset to a node of the path from the `first` on, which a bisection finds."""
    frame = own.boundaries.frame
    start = np.empty((2, 1))
    way = np.empty((2, 1))
    put(start, 0, point)
    stride = _AHEAD // 2
    best = first
    while stride:
        further = best
        for _ in range(stride):
            further = next_nodes[further]
        put(way, 0, shortest(frame, at(own.centers, further) - point))
        if paths.clear_shares(own.boundaries, start, way, 0.0)[0] > 1:
            best = further
        stride //= 2
    return shortest(frame, at(own.centers, best) - point)


@kernel
def ways_to(own: OwnPaths, points: Array, goals: Array) -> Array:
    """Return the (2, N) offsets to head along, from (2, N) points to their goals."""
    frame = own.boundaries.frame
    points = wrapped_copy(frame, points)
    ways = np.empty(points.shape)
    for i in range(own.ends.size):
        put(ways, i, shortest(frame, at(goals, i) - at(points, i)))
    clear = paths.clear_shares(own.boundaries, points, ways, 0.0)
    nodes = own.nearest_nodes.ravel()
    starts = grids.cells_of(frame, own.nearest_nodes.shape, points)
    ends = grids.cells_of(frame, own.nearest_nodes.shape, wrapped_copy(frame, goals))
    for i in range(clear.size):
        if clear[i] > 1:
            continue
        end = int(np.int64(nodes[ends[i]]))
        if end != own.ends[i]:
            own.ends[i] = end
            _search(own.links, end, own.next_nodes[i])
        first = int(np.int64(own.next_nodes[i, nodes[starts[i]]]))
        if first != end:
            put(ways, i, _furthest_in_sight(own, at(points, i), first, own.next_nodes[i]))
    return ways
