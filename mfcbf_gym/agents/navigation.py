"""Navigation: head for the goal, or where a still hazard hides it, along the shortest way round.

Neither law looks at the other robots. Getting past them is the filter's job.
"""

import math

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.roadmap import ground
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.shapes import moves
from mfcbf_gym.tasks.navigation import approach

_BLOCK = 1.0  # of the graph, in radii
_MOST_NODES, _FEWEST_NODES, _MOST_ENTRIES = 20_000, 1000, 30_000_000
_LOOKS = (1, 2, 4, 8, 16)  # so many hops ahead


class Straight(Agent):
    def _velocities(self, seen: dict[str, Array]) -> Array:
        places, goals = self._places(seen), np.array(seen["goals"].T, float, order="C")
        return approach(self._scenario, *self._way(places, goals))

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        """Return the (2, N) offsets to the points that the robots head for, and how far off they stop."""
        left = self._domain.offset((goals - places).T).T
        return left, np.hypot(*left)


class Navigator(Straight):
    """It knows the still hazards. The filter leads it round those that are drawn, or move."""

    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        scenario, dt, floor = self._scenario, self._form.timing.dt, self._scenario.floor
        self._still = tuple(hazard for hazard in scenario.fixed_hazards if not moves(hazard))
        self._tables: dict[bytes, tuple[Array, Array]] = {}
        if self._still:
            radius, most = scenario.agent_radius, min(_MOST_NODES, _MOST_ENTRIES / scenario.groups[0].size)
            block = math.sqrt(min(max((_BLOCK * radius) ** 2, floor.area / most), floor.area / _FEWEST_NODES))
            margin = radius + scenario.safety_margins(dt, self._form.max_speed)[0]
            self._ground = ground(self._domain, floor, self._still, margin, block, True)
            self._boundaries = paths.outline_for_paths(self._frame, self._still, dt, radius)
            self._links = self._ground.links(self._domain)

    def _routes(self, goals: Array) -> tuple[Array, Array]:
        """Return each robot's row in a table of the next node on the way, from every node."""
        from scipy import sparse

        if (key := goals.tobytes()) not in self._tables:
            ends, rows = np.unique(self._ground.nodes_near(self._domain, goals), return_inverse=True)
            hops = sparse.csgraph.dijkstra(self._links, indices=ends, return_predecessors=True)[1]
            hops = np.where(hops < 0, np.arange(hops.shape[1], dtype=hops.dtype), hops)
            while self._tables and hops.size * (len(self._tables) + 1) > 4 * _MOST_ENTRIES:
                del self._tables[next(iter(self._tables))]
            self._tables[key] = rows, hops
        return self._tables[key]

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        """A goal that is too near to a hazard is approached by way of the nearest point that is not."""
        left, distance = super()._way(places, goals)
        if (
            not self._still
            or (hidden := np.flatnonzero(~paths.are_clear(self._boundaries, places, left))).size == 0
        ):
            return left, distance
        (rows, hops), centers, way = self._routes(goals), self._ground.graph.centers, left.copy()
        places, rows = places[:, hidden].copy(), rows[hidden]
        nodes, ahead = self._ground.nodes_near(self._domain, places), []
        for hop in range(1, _LOOKS[-1] + 1):
            nodes = hops[rows, nodes]
            ahead += [self._domain.offset((centers[:, nodes] - places).T).T] * (hop in _LOOKS)
        ends = self._ground.points_near(self._domain, goals[:, hidden])
        ahead.append(self._domain.offset((ends - places).T).T)
        visible = paths.are_clear(self._boundaries, np.tile(places, len(ahead)), np.hstack(ahead)).reshape(
            len(ahead), -1
        )
        furthest = (visible * np.arange(len(ahead))[:, None]).argmax(axis=0)
        way[:, hidden] = np.array(ahead)[furthest, :, np.arange(hidden.size)].T
        last = hidden[furthest == len(ahead) - 1]
        distance[last] = np.hypot(*way[:, last])
        return way, distance
