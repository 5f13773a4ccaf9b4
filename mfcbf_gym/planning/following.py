"""Follow routes: each robot heads for the furthest of its next few nodes that it can reach in a line."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import at, norm, put
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.domain import shortest
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.planning.roads import Roads
from mfcbf_gym.planning.traffic import Plans

_AHEAD = 4  # nodes


@inlined
def _nearest_ahead(roads: Roads, points: Array, i: int, route: Array, first: int, end: int) -> int:
    best = first
    least = math.inf
    for k in range(first, min(first + _AHEAD + 1, end)):
        distance = norm(shortest(roads.frame, at(roads.centers, route[k]) - at(points, i)))
        if distance < least:
            best = k
            least = distance
    return best


@kernel
def follow_routes(
    roads: Roads, plans: Plans, boundaries: Outline, points: Array, stops: Array
) -> tuple[Array, Array]:
    """Return the (2, N) offsets to head along, and how far off each robot stops. Routes end at `stops`."""
    size = points.shape[1]
    starts = np.empty((2, size * _AHEAD))
    ways = np.empty((2, size * _AHEAD))
    final = np.empty(size * _AHEAD, np.bool_)
    for i in range(size):
        route = plans.routes[i]
        end = plans.ends[i]
        place = plans.places[i] = _nearest_ahead(roads, points, i, route, plans.places[i], end)
        to_stop = route[end - 1] == plans.goals[i]
        for k in range(_AHEAD):
            ray = i * _AHEAD + k
            final[ray] = place + 1 + k >= end - 1
            aim = (
                at(stops, i)
                if to_stop and final[ray]
                else at(roads.centers, route[min(place + 1 + k, end - 1)])
            )
            put(starts, ray, at(points, i))
            put(ways, ray, shortest(roads.frame, aim - at(points, i)))
    shares = paths.clear_shares(boundaries, starts, ways, 0.0)
    chosen = np.empty((2, size))
    distances = np.empty(size)
    for i in range(size):
        ray = i * _AHEAD + _AHEAD - 1
        while ray > i * _AHEAD and shares[ray] <= 1:
            ray -= 1
        put(chosen, i, at(ways, ray))
        distances[i] = norm(at(ways, ray)) if final[ray] else math.inf
    return chosen, distances
