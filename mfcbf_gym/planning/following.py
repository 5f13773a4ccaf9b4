"""Follow routes: each robot heads for the furthest of its next few nodes that it can reach in a line."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.planning.roads import Roads
from mfcbf_gym.planning.traffic import Plans
from mfcbf_gym.swarm.interaction.neighbours import shortest

_AHEAD = 4  # nodes


@inlined
def _to_node(roads: Roads, points: Array, i: int, node: int) -> tuple[float, float]:
    return shortest(roads.frame, roads.centers[0, node] - points[0, i], roads.centers[1, node] - points[1, i])


@inlined
def _nearest_ahead(roads: Roads, points: Array, i: int, route: Array, first: int, end: int) -> int:
    best = first
    least = math.inf
    for k in range(first, min(first + _AHEAD + 1, end)):
        x, y = _to_node(roads, points, i, route[k])
        if x * x + y * y < least:
            best = k
            least = x * x + y * y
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
        to_stop = route[end - 1] == plans.goals[i] and not plans.aside_ends[i]
        if plans.aside_ends[i]:
            route = plans.asides[i]
            end = plans.aside_ends[i]
            place = _nearest_ahead(roads, points, i, route, 0, end)
        for k in range(_AHEAD):
            x, y = _to_node(roads, points, i, route[min(place + 1 + k, end - 1)])
            if to_stop and place + 1 + k >= end - 1:
                x, y = shortest(roads.frame, stops[0, i] - points[0, i], stops[1, i] - points[1, i])
            if plans.waited[i] and not plans.aside_ends[i]:
                x, y = 0.0, 0.0
            ray = i * _AHEAD + k
            starts[0, ray], starts[1, ray], ways[0, ray], ways[1, ray] = points[0, i], points[1, i], x, y
            final[ray] = place + 1 + k >= end - 1
    shares = np.full(final.size, 2.0)
    chosen = np.empty((2, size))
    distances = np.empty(size)
    paths.first_touches(boundaries, starts, ways, 0.0, 0.0, shares)
    for i in range(size):
        ray = i * _AHEAD + _AHEAD - 1
        while ray > i * _AHEAD and shares[ray] <= 1:
            ray -= 1
        chosen[0, i], chosen[1, i] = ways[0, ray], ways[1, ray]
        distances[i] = math.hypot(ways[0, ray], ways[1, ray]) if final[ray] else math.inf
    return chosen, distances
