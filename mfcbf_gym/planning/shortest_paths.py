"""Shortest paths on a graph, by Dijkstra's search."""

import heapq
import math
from typing import TYPE_CHECKING

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def next_nodes(links: "csr_array", ends: Array | int, *, nearest: bool = False) -> Array:
    """Return the next node on the way from every node: a row for each end, or one for the `nearest` end.

    A node that is an end, or has no way to one, is its own.
    """
    from scipy.sparse.csgraph import dijkstra

    hops = dijkstra(links, indices=ends, min_only=nearest, return_predecessors=True)[1]
    return np.where(hops < 0, np.arange(hops.shape[-1], dtype=hops.dtype), hops)


@kernel
def cheapest_path(
    links: tuple[Array, Array, Array], costs: Array, slowness: Array, ends: Array, home: int
) -> Array:
    """Return the nodes of the path whose cost, with that of the node where it `ends`, is least.

    `links` are compressed rows, and each costs its length times the `slowness` of the node at its end.
    A path may start wherever `costs` is finite; with no such node it stays at `home`. Unlike SciPy's search,
    this one stops early.
    """
    starts, others, lengths = links
    before = np.full(costs.size, -1)
    best = home
    least = math.inf
    lowest = ends.min()
    heap = [(costs[node], node) for node in range(costs.size) if costs[node] < math.inf]
    heapq.heapify(heap)
    while heap and heap[0][0] + lowest < least:
        cost, node = heapq.heappop(heap)
        if cost <= costs[node]:
            if cost + ends[node] < least:
                best = node
                least = cost + ends[node]
            for link in range(starts[node], starts[node + 1]):
                other = others[link]
                total = cost + lengths[link] * slowness[other]
                if total < costs[other] and total + lowest < least:
                    costs[other] = total
                    before[other] = node
                    heapq.heappush(heap, (total, other))
    path = [best]
    while before[path[-1]] >= 0:
        path.append(before[path[-1]])
    return np.array(path[::-1])
