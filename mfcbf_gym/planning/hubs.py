"""Ways from anywhere to anywhere on a roadmap, at a cost that does not depend on how many are asked for.

Some nodes are *hubs*, to which all shortest paths are known. The way to a place leads toward a hub that sees
it, until the place itself is in sight.
"""

import functools
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import obstacles, paths
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.roadmap import Roadmap

_FEWEST_HUBS = 32  # their distances are a node's coordinates
_MOST_HUBS = 1024
_LONGER = 1.1  # than a straight line, a way along the links is at most
_LAST_RESORT = 20.0  # what a unit of length counts for on a link that cuts into a margin


def halved(coordinates: Array, parts: int) -> Array:
    """Return an order of the rows in which each of so many equal runs is compact, as in a k-d tree.

    Each run of several parts is sorted along the coordinate in which it spreads most, and cut in the middle.
    """
    each = len(coordinates) // parts
    order = np.arange(each * parts)
    cuts = np.array([0, parts])
    while cuts.size <= parts:
        rows = coordinates[order]
        counts = each * np.diff(cuts)
        runs = np.arange(counts.size).repeat(counts)
        offsets = rows - (np.add.reduceat(rows, each * cuts[:-1]) / counts[:, None])[runs]
        axes = np.add.reduceat(offsets**2, each * cuts[:-1]).argmax(axis=1)
        order = order[np.lexsort((rows[np.arange(runs.size), axes[runs]], runs))]
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2)
    return order


class Places(NamedTuple):
    points: Array  # (2, n)
    hubs: Array  # one that sees each

    def take(self, chosen: Array) -> "Places":
        return Places(self.points[:, chosen], self.hubs[chosen])


class Hubs:
    """Among still hazards. Each hub is the node that is furthest from those before it, or out of their sight.

    Attributes:
        coordinates: (nodes, K), in which nodes are near only if they are near along the floor.
        order: of the nodes, in which near ones come together.
    """

    def __init__(self, roadmap: Roadmap, hazards: Hazards) -> None:
        from scipy.sparse.csgraph import dijkstra

        self._map = roadmap
        self._domain = roadmap.domain
        frame = self._domain.frame
        centers = roadmap.centers
        self._boundaries = paths.outline_for_paths(frame, hazards, 0.0, 0.8 * roadmap.margin)
        clear = obstacles.gaps_from(frame, hazards, centers, roadmap.margin) > 0.9 * roadmap.margin
        links = roadmap.links()
        seen = self._sees(centers.repeat(np.diff(links.indptr), axis=1), centers[:, links.indices])
        self._unit = roadmap.spacing / 64  # with whole numbers of it, ties fall alike in any units
        links.data = np.round(links.data / self._unit) + 1
        links.data[~(seen & clear[links.indices])] *= _LAST_RESORT
        hubs: list[np.intp] = []
        searches = []
        nearest = np.full(clear.size, np.inf)
        self._hub_of = np.zeros(clear.size, int)
        hidden = clear.copy()
        while len(hubs) < _FEWEST_HUBS or (hidden.any() and len(hubs) < _MOST_HUBS):
            hubs.append(np.where(clear if len(hubs) < _FEWEST_HUBS else hidden, nearest, 0).argmax())
            searches.append(dijkstra(links, indices=hubs[-1], return_predecessors=True))
            won = np.flatnonzero(searches[-1][0] < nearest)
            nearest[won] = searches[-1][0][won]
            self._hub_of[won] = len(hubs) - 1
            hidden[won] = clear[won] & ~self._sees(centers[:, won], centers[:, hubs[-1:]])
        lengths, hops = map(np.array, zip(*searches, strict=True))
        self._nodes = np.array(hubs)
        self._lengths = np.minimum(lengths, links.sum()).astype(np.float32)
        self._hops = np.where(hops < 0, np.arange(clear.size, dtype=np.int32), hops)
        self.coordinates = self._lengths[:_FEWEST_HUBS].T.copy()
        self.order = halved(self.coordinates, clear.size)

    def places(self, nodes: Array, offsets: Array) -> Places:
        """Return those at (2, n) offsets from nodes. One that its hub cannot see is moved toward it."""
        hubs = self._hub_of[nodes]
        centers = self._map.centers
        points = centers[:, nodes] + offsets
        hidden = np.arange(nodes.size)
        while (hidden := hidden[~self._will_do(points[:, hidden], hubs[hidden])]).size:
            points[:, hidden] = centers[:, nodes[hidden]]
            hidden = hidden[self._hops[hubs[hidden], nodes[hidden]] != nodes[hidden]]
            nodes = self._hops[hubs, nodes]
        return Places(points, hubs)

    def moved(self, places: Places, points: Array) -> Places:
        """Return the places at other (2, n) points. One that its hub would not see there stays."""
        return Places(np.where(self._will_do(points, places.hubs), points, places.points), places.hubs)

    def lengths(self, starts: Array, places: Places) -> Array:
        """Return a close lower bound on those of the ways from (2, m) starts to n places, as (m, n)."""
        straight = np.linalg.norm(self._domain.offset(places.points.T - starts.T[:, None]), axis=2)
        here, there = map(self._map.nodes_near, (starts, places.points))
        beyond = self._lengths[places.hubs, there]
        along = self._unit * (self._lengths[places.hubs, here[:, None]] - beyond)
        return np.maximum(straight, along / _LONGER - 2 * self._map.spacing)

    def ways(self, starts: Array, places: Places) -> tuple[Array, Array]:
        """Return the (2, n) offsets to head along, and how far off each agent stops."""
        ends = places.points.copy()
        hidden = np.flatnonzero(~self._sees(starts, ends))
        if hidden.size:
            ends[:, hidden] = self._waypoints(starts[:, hidden], places.take(hidden))
        ways = self._domain.between(starts, ends)
        distances = np.hypot(*ways)
        distances[hidden[(ends != places.points)[0, hidden]]] = np.inf
        return ways, distances

    def _waypoints(self, starts: Array, places: Places) -> Array:
        """Return the place, or else the second node on the way, or the first, or else the start's own."""
        eyes = np.where(self._map.holds(starts), starts, self._map.points_near(starts))  # the margin blinds
        centers = self._map.centers
        own = self._map.nodes_near(starts)
        first = self._hops[places.hubs, own]
        chosen = np.where(self._sees(centers[:, own], centers[:, first]), centers[:, own], centers[:, first])
        for ends in (centers[:, first], centers[:, self._hops[places.hubs, first]], places.points):
            chosen = np.where(self._sees(eyes, ends), ends, chosen)
        return chosen

    def _will_do(self, points: Array, hubs: Array) -> Array:
        """Return whether each point is on the usable floor, and in sight of its hub."""
        return self._map.holds(points) & self._sees(points, self._map.centers[:, self._nodes[hubs]])

    def _sees(self, starts: Array, ends: Array) -> Array:
        return paths.are_clear(self._boundaries, starts, self._domain.between(starts, ends))


shared_hubs = functools.lru_cache(maxsize=2)(Hubs)
