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
from mfcbf_gym.swarm.interaction.flock import Flock, repel
from mfcbf_gym.swarm.interaction.neighbours import offset, shortest

SHEEP = 8
FEATURES = 28
OF_A_PUSH, OF_A_WAY = np.radians([0, -30, 30]), np.radians([-45, 45, -90, 90])  # the rays' angles
RAYS = OF_A_PUSH.size + OF_A_WAY.size
_AHEAD = 2  # hops to the node that a dog heads for, where it cannot go straight


@kernel
def way_to(flock: Flock, centers: Array, hops: Array, node: int, dog: Array, ways: Array, pair: int) -> None:
    """Write the way from a dog to a node, if there is one. `hops` lead from every node to the dog's."""
    path = [node]
    length = 0.0
    while hops[path[-1]] != path[-1]:
        x, y = offset(flock.frame, centers, path[-1], hops[path[-1]])
        length += math.hypot(x, y)
        path.append(hops[path[-1]])
    if length:
        ahead = path[max(len(path) - 1 - _AHEAD, 0)]
        x, y = shortest(flock.frame, centers[0, ahead] - dog[0], centers[1, ahead] - dog[1])
        scale = length / (math.hypot(x, y) + 1e-300)
        ways[0, pair], ways[1, pair] = scale * x, scale * y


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
            x, y = offset(flock.frame, sheep, i, chosen[k])
            if x * x + y * y < gaps[i]:
                gaps[i] = x * x + y * y
                owners[i] = k
    for owner in owners:
        shares[owner] += 1 / owners.size
    return chosen, shares


@inlined
def _put(row: Array, column: int, x: float, y: float, unit: float) -> None:
    """Write a vector as along the row's way and to its left, with its length d brought to d/(d + unit)."""
    scale = 1 / (math.hypot(x, y) + unit)
    row[column], row[column + 1] = scale * (row[0] * x + row[1] * y), scale * (row[0] * y - row[1] * x)


@kernel
def describe(
    flock: Flock, dogs: Array, sheep: Array, routes: Routes, chosen: Array, shares: Array, ways: Array
) -> Array:
    """Return all but the rays. `routes` have an entry a sheep, and `ways` one a dog and a `chosen`."""
    frame = flock.frame
    reach = flock.range
    size = sheep.shape[1]
    rows = np.zeros((dogs.shape[1], SHEEP, FEATURES - RAYS), np.float32)
    outside = np.mean(routes.depths == 0)
    mean_length = routes.lengths.mean()
    for k, i in enumerate(chosen):
        sums = np.zeros((2, 5))  # of all sheep, and of those in sight: offsets, headings and the count
        for j in range(size):
            x, y = offset(frame, sheep, j, i)
            for part in range(1 + (x * x + y * y < flock.sight**2 + 1e-300)):
                for column, value in enumerate((x, y, routes.headings[0, j], routes.headings[1, j], 1.0)):
                    sums[part, column] += value
        for dog in range(len(rows)):
            row = rows[dog, k]
            distance = math.hypot(ways[0, dog, k], ways[1, dog, k])
            row[0], row[1] = routes.headings[0, i], routes.headings[1, i]
            if not routes.lengths[i]:  # it has arrived, so any direction will do
                row[0] = 1.0
            _put(row, 2, ways[0, dog, k], ways[1, dog, k], reach / 2)
            _put(row, 4, sums[0, 0] / size, sums[0, 1] / size, reach)
            _put(row, 6, sums[1, 0] / sums[1, 4], sums[1, 1] / sums[1, 4], reach / 4)
            _put(row, 8, sums[1, 2], sums[1, 3], sums[1, 4])
            push_x = 0.0
            push_y = 0.0
            nearest = 1e300
            for other in range(len(rows)):
                if other != dog:
                    x, y = shortest(frame, sheep[0, i] - dogs[0, other], sheep[1, i] - dogs[1, other])
                    x, y, _ = repel(1.0, reach, x, y)
                    push_x, push_y = push_x + x, push_y + y
                    nearest = min(nearest, math.hypot(ways[0, other, k], ways[1, other, k]))
            _put(row, 10, push_x, push_y, 0.5)
            row[12], row[13] = distance / (distance + reach), math.tanh(2 * (nearest - distance) / reach)
            row[14], row[15] = math.sqrt(shares[k]), sums[1, 4] / size
            row[16] = math.tanh((routes.lengths[i] - mean_length) / reach)
            row[17] = routes.lengths[i] / (routes.lengths[i] + reach)
            row[18], row[19], row[20] = math.tanh(4 * routes.depths[i] / reach), routes.danger[i], outside
    return rows
