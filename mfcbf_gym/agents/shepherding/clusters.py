"""The followers on one node of the floor form a cluster, and those in its sight are its group."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.swarm.interaction.flock import Flock
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, shortest, sort_into_cells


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
    frame = flock.frame
    cluster = np.full(centers.shape[1], -1)
    found = 0
    own = np.empty(nodes.size, np.int64)
    sums = np.zeros((3, nodes.size))
    for i, node in enumerate(nodes):
        if cluster[node] < 0:
            cluster[node] = found
            own[found] = node
            found = found + 1
        dx, dy = shortest(frame, followers[0, i] - centers[0, node], followers[1, i] - centers[1, node])
        p = cluster[node]
        sums[0, p], sums[1, p], sums[2, p] = sums[0, p] + dx, sums[1, p] + dy, sums[2, p] + 1
    places = np.empty((2, found))
    counts = sums[2, :found]
    middles = np.empty((2, found))
    sizes = np.zeros(found)
    for axis in range(2):
        for p in range(found):
            places[axis, p] = centers[axis, own[p]] + sums[axis, p] / counts[p]
    cells = sort_into_cells(frame, places, flock.sight)
    for p in range(found):
        x = y = 0.0
        for entry in range(near_agent(cells, p)):
            other = cells.found[entry]
            dx, dy = offset(frame, places, other, p)
            count = counts[other] * (dx * dx + dy * dy <= flock.sight**2)
            x = x + count * dx
            y = y + count * dy
            sizes[p] = sizes[p] + count
        middles[0, p], middles[1, p] = places[0, p] + x / sizes[p], places[1, p] + y / sizes[p]
    return Clusters(own[:found], places, counts, middles, sizes)
