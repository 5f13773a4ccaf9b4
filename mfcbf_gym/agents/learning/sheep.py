"""What a dog is shown of a flock: a few sheep that it might drive, each with its way to the goal.

They are the one with the longest way, and then each time the one furthest from those before. Each stands for
the sheep that are nearest to it. Vectors are given as along that sheep's way and to its left. A sheep has:

    0–1    the direction of its way, as x and y
    2–3    the dog's way to it, along the floor
    4–7    its offsets to the middle of the flock, and of the sheep in its sight
    8–9    the mean direction of those sheep's ways
    10–11  the other dogs' push on it
    12–13  the dog's distance from it, and how much nearer that is than the nearest other dog's
    14–15  the shares of the flock that it stands for, and that it sees
    16–17  the length of its way, against the flock's mean and by itself
    18–20  its depth in the goal, its nearness to a hazard, and the share of the flock outside the goal
    21–23  the nearness of a hazard along the dog's push on it, and along that push turned right and left
    24–27  the same along its way, turned right and left by an eighth and by a quarter of a turn
"""

import math

import numpy as np

from mfcbf_gym.agents.shepherding.clusters import Routes
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, norm, put, seen_along, unit
from mfcbf_gym.geometry.domain import shortest
from mfcbf_gym.swarm.interaction.flock import Flock, repel
from mfcbf_gym.swarm.interaction.neighbours import offset

SHEEP = 8
FEATURES = 28
OF_A_PUSH, OF_A_WAY = np.radians([0, -30, 30]), np.radians([-45, 45, -90, 90])  # the rays' angles
RAYS = OF_A_PUSH.size + OF_A_WAY.size
_AHEAD = 2  # hops to the node that a dog heads for, where it cannot go straight


@kernel
def way_to(flock: Flock, centers: Array, hops: Array, node: int, dogs: Array, ways: Array, pair: int) -> None:
    """Write the way from a pair's dog to a node, if any. `hops` lead from every node to the dog's."""
    path = [node]
    length = 0.0
    while hops[path[-1]] != path[-1]:
        length += norm(offset(flock.frame, centers, path[-1], hops[path[-1]]))
        path.append(hops[path[-1]])
    if length:
        ahead = path[max(len(path) - 1 - _AHEAD, 0)]
        put(ways, pair, length * unit(shortest(flock.frame, at(centers, ahead) - at(dogs, pair))))


@kernel
def spread_out(flock: Flock, sheep: Array, lengths: Array) -> tuple[Array, Array]:
    """Return the sheep that a dog is shown, and the share of the flock that is nearest to each."""
    chosen = np.empty(SHEEP, np.int64)
    shares = np.zeros(SHEEP)
    gaps = np.full(lengths.size, np.inf)
    owners = np.zeros(lengths.size, np.int64)
    for k in range(SHEEP):
        chosen[k] = gaps.argmax() if k else lengths.argmax()
        for i in range(gaps.size):
            gap = norm(offset(flock.frame, sheep, i, chosen[k]))
            if gap < gaps[i]:
                gaps[i] = gap
                owners[i] = k
    for owner in owners:
        shares[owner] += 1 / owners.size
    return chosen, shares


@inlined
def _put(row: Array, column: int, vector: Vector, scale: float) -> None:
    """Write a vector as along the row's way and to its left, with its length d brought to d/(d + scale)."""
    way = Vector(np.float64(row[0]), np.float64(row[1]))
    row[column], row[column + 1] = seen_along(vector, way) / (norm(vector) + scale)


@kernel
def describe(
    flock: Flock, dogs: Array, sheep: Array, routes: Routes, chosen: Array, shares: Array, ways: Array
) -> Array:
    """Return all but the rays. `routes` have an entry a sheep, and `ways` one for each dog and `chosen`."""
    reach = flock.range
    size = sheep.shape[1]
    rows = np.zeros((dogs.shape[1], SHEEP, FEATURES - RAYS), np.float32)
    outside = np.mean(routes.depths == 0)
    mean_length = routes.lengths.mean()
    for k, i in enumerate(chosen):
        to_all = to_seen = headings = ZERO  # sums over all sheep, and over those in sight
        seen = 0.0
        for j in range(size):
            apart = offset(flock.frame, sheep, j, i)
            to_all += apart
            if apart @ apart < flock.sight**2 + 1e-300:
                to_seen += apart
                headings += at(routes.headings, j)
                seen += 1
        for dog in range(len(rows)):
            push = ZERO
            nearest = 1e300
            for other in range(len(rows)):
                if other != dog:
                    push += repel(1.0, reach, shortest(flock.frame, at(sheep, i) - at(dogs, other)))[0]
                    nearest = min(nearest, norm(at(ways, other * SHEEP + k)))
            way = at(ways, dog * SHEEP + k)
            row = rows[dog, k]
            row[0], row[1] = at(routes.headings, i)
            if not routes.lengths[i]:  # it has arrived, so any direction will do
                row[0] = 1.0
            _put(row, 2, way, reach / 2)
            _put(row, 4, to_all / size, reach)
            _put(row, 6, to_seen / seen, reach / 4)
            _put(row, 8, headings, seen)
            _put(row, 10, push, 0.5)
            row[12] = norm(way) / (norm(way) + reach)
            row[13] = math.tanh(2 * (nearest - norm(way)) / reach)
            row[14] = math.sqrt(shares[k])
            row[15] = seen / size
            row[16] = math.tanh((routes.lengths[i] - mean_length) / reach)
            row[17] = routes.lengths[i] / (routes.lengths[i] + reach)
            row[18] = math.tanh(4 * routes.depths[i] / reach)
            row[19] = routes.danger[i]
            row[20] = outside
    return rows
