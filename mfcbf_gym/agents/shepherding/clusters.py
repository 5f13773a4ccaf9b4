"""The followers on one node of the floor form a cluster, and those in its sight are its group."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.compiled.vectors import ZERO, at, put
from mfcbf_gym.geometry.domain import shortest
from mfcbf_gym.swarm.interaction.flock import Flock
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, sort_into_cells


class Routes(NamedTuple):
    """The way to the goal from each node."""

    headings: Array  # (2, nodes): unit vectors, or zero in the goal's core
    lengths: Array  # of the way from each node to the core
    depths: Array  # how far each lies within the goal
    danger: Array  # 1 beside a hazard, and 0 well clear of it


class Clusters(NamedTuple):
    nodes: Array
    places: Array  # (2, n)
    counts: Array
    middles: Array  # (2, n): of each one's group
    sizes: Array  # of each one's group


@kernel
def clusters_of(flock: Flock, centers: Array, followers: Array, nodes: Array) -> Clusters:
    """Gather (2, n) followers by their `nodes`, which lie at `centers`."""
    cluster = np.full(centers.shape[1], -1)  # of each node
    found = 0
    occupied = np.empty(nodes.size, np.int64)
    offsets = np.zeros(followers.shape)
    counts = np.zeros(nodes.size)
    for i, node in enumerate(nodes):
        if cluster[node] < 0:
            cluster[node] = found
            occupied[found] = node
            found += 1
        k = cluster[node]
        put(offsets, k, at(offsets, k) + shortest(flock.frame, at(followers, i) - at(centers, node)))
        counts[k] += 1
    places, middles = np.empty((2, 2, found))
    sizes = np.zeros(found)
    for k in range(found):
        put(places, k, at(centers, occupied[k]) + at(offsets, k) / counts[k])
    cells = sort_into_cells(flock.frame, places, flock.sight)
    for k in range(found):
        total = ZERO
        for entry in range(near_agent(cells, k)):
            other = cells.found[entry]
            apart = offset(flock.frame, places, other, k)
            if apart @ apart <= flock.sight**2:
                total += counts[other] * apart
                sizes[k] += counts[other]
        put(middles, k, at(places, k) + total / sizes[k])
    return Clusters(occupied[:found], places, counts[:found], middles, sizes)
