"""Navigation: head for the goal, or where a still hazard hides it, along the shortest way round.

Neither law looks at the other robots. Getting past them is the filter's job.
"""

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import paths
from mfcbf_gym.planning.shortest_paths import next_nodes
from mfcbf_gym.tasks.navigation import approach

_MOST_NODES, _FEWEST_NODES, _MOST_ENTRIES = 20_000, 1000, 30_000_000
_NODES_AHEAD = (1, 2, 4, 8, 16)  # the points on its way that a robot tries to head straight for


class Straight(Agent):
    def _velocities(self, seen: dict[str, Array]) -> Array:
        places, goals = self._places(seen), np.array(seen["goals"].T, float, order="C")
        return approach(self._scenario, *self._way(places, goals))

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        """Return the (2, N) offsets to the points that the robots head for, and how far off they stop."""
        left = self._domain.between(places, goals)
        return left, np.hypot(*left)


class Navigator(Straight):
    """It knows the still hazards. The filter leads it round those that are drawn, or move."""

    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        self._still, radius = self._scenario.still_hazards, self._scenario.agent_radius
        self._tables: dict[bytes, tuple[Array, Array]] = {}
        if self._still:
            most = min(_MOST_NODES, _MOST_ENTRIES / self._scenario.groups[0].size)
            self._map = self._roadmap(radius, _FEWEST_NODES, most)
            self._boundaries = paths.outline_for_paths(self._frame, self._still, self._form.timing.dt, radius)
            self._links = self._map.links()

    def _routes(self, goals: Array) -> tuple[Array, Array]:
        """Return each robot's row in a table of the next node on the way, from every node."""
        if (key := goals.tobytes()) not in self._tables:
            ends, rows = np.unique(self._map.nodes_near(goals), return_inverse=True)
            hops = next_nodes(self._links, ends)
            while self._tables and hops.size * (len(self._tables) + 1) > 4 * _MOST_ENTRIES:
                del self._tables[next(iter(self._tables))]
            self._tables[key] = rows, hops
        return self._tables[key]

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        """A goal that is too near to a hazard is approached by way of the nearest point that is not."""
        left, distance = super()._way(places, goals)
        hidden = np.flatnonzero(~paths.are_clear(self._boundaries, places, left) if self._still else ())
        if not hidden.size:
            return left, distance
        (rows, hops), centers, way = self._routes(goals), self._map.centers, left.copy()
        places, rows = places[:, hidden].copy(), rows[hidden]
        nodes, ahead = self._map.nodes_near(places), []
        for hop in range(1, _NODES_AHEAD[-1] + 1):
            nodes = hops[rows, nodes]
            ahead += [self._domain.between(places, centers[:, nodes])] * (hop in _NODES_AHEAD)
        ahead.append(self._domain.between(places, self._map.points_near(goals[:, hidden])))
        visible = np.array([paths.are_clear(self._boundaries, places, each) for each in ahead])
        furthest = (visible * np.arange(len(ahead))[:, None]).argmax(axis=0)
        way[:, hidden] = np.array(ahead)[furthest, :, np.arange(hidden.size)].T
        last = hidden[furthest == len(ahead) - 1]
        distance[last] = np.hypot(*way[:, last])
        return way, distance
