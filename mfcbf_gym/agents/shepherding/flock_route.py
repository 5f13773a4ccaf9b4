"""The way to the goal for a flock: from every node of the floor, over ground that leaves it room."""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.agents.roadmap import ground
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import paths, region
from mfcbf_gym.geometry.shapes import Hazard, moves
from mfcbf_gym.scenario import Scenario

_BLOCKS_A_RANGE = 8
_MOST_NODES, _FEWEST_NODES = 30_000, 1500
_ROOM = 0.35  # of the range, that it wants beyond its radius
_WALL = 2.4  # what ground at a wall adds to the way, since no leader gets behind a flock there
_AHEAD = 3  # hops to the node that it heads for
_HAIR = 1e-7  # breaks the lattice's ties, which rounding would break one way in metres and another in feet
_KEPT = 64  # layouts, for the envs of a batch


class Routes(NamedTuple):
    headings: Array  # (2, nodes): unit vectors, or zero in the goal's core
    lengths: Array  # of the way from each node to the core
    depths: Array  # how far each lies within the goal
    perils: Array  # 1 beside a hazard, and 0 well clear of it


class FlockRoute:
    """It knows the still hazards. Others are given to `routes` as disks."""

    def __init__(self, scenario: Scenario, dt: float, speed: float) -> None:
        flock, goal, domain, floor = scenario.flock, scenario.goal_shape, scenario.domain, scenario.floor
        assert flock is not None and goal is not None
        still, body = tuple(h for h in scenario.fixed_hazards if not moves(h)), scenario.agent_radius
        area = (flock.range / _BLOCKS_A_RANGE) ** 2
        self.block = math.sqrt(np.clip(area, floor.area / _MOST_NODES, floor.area / _FEWEST_NODES))
        self._domain, margin = domain, body + scenario.safety_margins(dt, speed)[0]
        self._ground = ground(domain, floor, still, margin, self.block, body > 0)
        self.centers = np.ascontiguousarray(self._ground.graph.centers)
        self.boundaries = paths.outline_for_paths(floor.frame, still, dt, body)
        self.links = self._ground.links(domain, self.boundaries)
        self.links.data *= 1 + _HAIR * np.sin(np.arange(self.links.nnz) ** 2.0)
        self._stand_ins = self._linked_neighbours()
        self._radius = max(flock.radius_of(scenario.groups[1].size), self.block)
        self._margin = _ROOM * flock.range
        self._room = self._radius + self._margin
        self._walls, self._gaps = self.to_walls(self.centers).min(axis=0), self._gaps_to_hazards()
        self.target_points = self.centers if body or domain.periodic else self._reaching_corners()
        self._depths = self._depths_in(goal)
        corners = np.copysign(np.divide(domain.size, 2), self.centers.T - domain.center) + domain.center
        self.cornered = np.hypot(*self.to_walls(self.centers)) < flock.range
        self.cornered &= self._depths[self.nodes_at(np.ascontiguousarray(corners.T))] == 0
        self._known: dict[bytes, Routes] = {}

    def nodes_at(self, points: Array) -> Array:
        return self._stand_ins[self._ground.nodes_near(self._domain, points)]

    def to_walls(self, points: Array) -> Array:
        """Return the distances from (2, n) points to the nearer wall, along each axis."""
        gaps = np.divide(self._domain.size, 2) - np.abs(points.T - self._domain.center)
        return gaps.T + (np.inf if self._domain.periodic else 0)

    def routes(self, disks: Array) -> Routes:
        """`disks` has rows of x, y and radius."""
        if (key := disks.tobytes()) not in self._known:
            self._known = dict(list(self._known.items())[-_KEPT:]) | {key: self._find(disks[disks[:, 2] > 0])}
        return self._known[key]

    def _reaching_corners(self) -> Array:
        """Return the centres, with those in the domain's corners moved right in, behind any follower."""
        gaps = self.to_walls(self.centers)
        steps = np.ascontiguousarray(np.copysign(gaps, (self.centers.T - self._domain.center).T))
        steps *= gaps.max(axis=0) < 0.75 * self.block
        return self.centers + steps * paths.are_clear(self.boundaries, self.centers, steps)

    def _linked_neighbours(self) -> Array:
        """Return each node, or if it wraps round a target point so that its centre sees nothing, a neighbour."""
        nodes, linked = np.arange(self.centers.shape[1]), np.diff(self.links.indptr) > 0
        for one, other in (self._ground.graph.ends, self._ground.graph.ends[::-1]):
            chosen = ~linked[one] & linked[other]
            nodes[one[chosen]] = other[chosen]
        return nodes

    def _gaps_to_hazards(self) -> Array:
        from scipy import ndimage

        free = self._ground.usable.reshape(self._ground.graph.nodes.shape)
        if free.all():
            return np.full(self.centers.shape[1], np.inf)
        left, below = np.array(free.shape) // 4 * self._domain.periodic
        wrapped = np.pad(free, ((left, left), (below, below)), "wrap")
        gaps = ndimage.distance_transform_edt(wrapped, np.divide(self._domain.size, free.shape))
        pixels = self._ground.pixels_at(self._domain, self.centers + _HAIR * self.block)
        x, y = np.unravel_index(pixels, free.shape)
        return gaps[x + left, y + below]

    def _depths_in(self, goal: Hazard) -> Array:
        """Return the way from each node to one outside the goal. A goal holds at least one node."""
        from scipy import sparse

        within = region.inside(region.pack(self._domain.frame, [goal]), self.centers, 0.0)
        within[self.nodes_at(np.array([goal.center]).T)] |= not within.any()
        depths = sparse.csgraph.dijkstra(self.links, indices=np.flatnonzero(~within), min_only=True)
        return np.minimum(depths, 2 * self._room)

    def _find(self, disks: Array) -> Routes:
        from scipy import sparse

        others = np.linalg.norm(self._domain.offset(self.centers.T[:, None] - disks[:, :2]), axis=2)
        gaps = np.minimum(self._gaps, (others - disks[:, 2]).min(axis=1, initial=np.inf)).clip(self.block / 4)
        costs = 1 + (self._room / gaps) ** 4 + _WALL * (1 - self._walls / self._room).clip(0) ** 2
        shelter = np.minimum(np.minimum(self._depths, gaps), self._walls + self._radius)
        core, links = shelter >= min(0.95 * shelter.max(), 1.5 * self._room), self.links.tocoo()
        links.data = links.data * (costs[links.row] + costs[links.col]) / 2
        hops = sparse.csgraph.dijkstra(
            links.tocsr(), indices=np.flatnonzero(core), min_only=True, return_predecessors=True
        )[1]
        ahead = hops = np.where(hops < 0, np.arange(hops.size), hops)
        for _ in range(_AHEAD - 1):
            ahead = hops[ahead]
        ways, lengths = self._offsets(ahead), np.hypot(*self._offsets(hops))
        for _ in range(hops.size.bit_length()):  # each pass doubles the hops that are added up
            lengths, hops = lengths + lengths[hops], hops[hops]
        perils = (1.25 - gaps / self._margin).clip(0, 1)
        return Routes(ways / np.maximum(np.hypot(*ways), 1e-150), lengths, self._depths, perils)

    def _offsets(self, targets: Array) -> Array:
        return self._domain.offset((self.centers[:, targets] - self.centers).T).T
