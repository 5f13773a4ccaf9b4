"""The direction of each robot's shortest path on a map, which knows no other robot."""

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.roadmap import Roadmap
from mfcbf_gym.planning.shortest_paths import next_nodes

_AHEAD = 64  # nodes of a path, of which a robot heads for the furthest that it can reach in a line


class PathDirections:
    """For one fleet on one site. Its results depend on its arguments alone, but it keeps its searches."""

    def __init__(self, roadmap: Roadmap, hazards: Hazards, robots: int) -> None:
        self._roadmap = roadmap
        self._boundaries = paths.outline_for_paths(roadmap.domain.frame, hazards, 0.0, 0.9 * roadmap.margin)
        self._links = roadmap.links()
        nodes = roadmap.centers.shape[1]
        checks.memory("route with so many robots", 4 * robots * nodes)
        self._ends = np.full(robots, -1)  # the node of each robot's goal
        self._next = np.empty((robots, nodes), np.int32)  # the next node toward it, from every other

    def at(self, points: Array, goals: Array) -> Array:
        """Return the (2, N) offsets to head along, from (2, N) points to their goals."""
        roadmap = self._roadmap
        between = roadmap.domain.between
        path = self._paths(roadmap.nodes_near(points), roadmap.nodes_near(goals))
        robots = np.arange(points.shape[1])
        place = np.ones(robots.size, int)  # on each path, which a bisection moves to the last node in sight
        stride = _AHEAD // 2
        while stride:
            further = place + stride
            ways = between(points, roadmap.centers[:, path[further, robots]])
            place = np.where(paths.are_clear(self._boundaries, points, ways), further, place)
            stride //= 2
        straight = between(points, goals)
        is_last_leg = (path[1] == self._ends) | paths.are_clear(self._boundaries, points, straight)
        return np.where(is_last_leg, straight, between(points, roadmap.centers[:, path[place, robots]]))

    def _paths(self, starts: Array, ends: Array) -> Array:
        """Return a column for each robot, with its node and the next ones on its path."""
        for robot in np.flatnonzero(ends != self._ends):
            self._next[robot] = next_nodes(self._links, ends[robot])
        self._ends = ends
        robots = np.arange(starts.size)
        path = [starts]
        for _ in range(_AHEAD):
            path.append(self._next[robots, path[-1]])
        return np.array(path)
