"""The way to the goal for a flock: from every node of the floor, over floor that leaves it room."""

import numpy as np

from mfcbf_gym.agents.shepherding.clusters import Routes
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import paths, region
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.planning.roadmap import Roadmap
from mfcbf_gym.planning.shortest_paths import next_nodes
from mfcbf_gym.scenario import Scenario

_ROOM = 0.35  # of the range, that it wants beyond its radius
_WALL = 2.4  # what floor at a wall adds to the way, since no leader gets behind a flock there
_AHEAD = 3  # hops to the node that it heads for
_EPSILON = 1e-7  # breaks the lattice's ties, which rounding would break one way in metres and another in feet
_KEPT = 64  # layouts, for the envs of a batch


class FlockRoute:
    """It knows the still hazards. `routes` takes the others, and keeps off their bounding circles."""

    def __init__(self, scenario: Scenario, roadmap: Roadmap, dt: float) -> None:
        flock = scenario.flock_model
        goal = scenario.goal_shape
        domain = scenario.domain
        body = scenario.agent_radius
        assert flock is not None and goal is not None
        self._domain = domain
        self._map = roadmap
        self.block = roadmap.spacing
        self.centers = roadmap.centers
        self.boundaries = paths.outline_for_paths(domain.frame, scenario.still_hazards, dt, body)
        self.links = roadmap.links(self.boundaries)
        self.links.data *= 1 + _EPSILON * np.sin(np.arange(self.links.nnz) ** 2.0)
        self._stand_ins = self._linked_neighbours()
        self.radius = max(flock.radius_of(scenario.groups[1].size), self.block)
        self._margin = _ROOM * flock.range
        self._room = self.radius + self._margin
        self._walls = self._domain.to_walls(self.centers).min(axis=0)
        self._gaps = self._gaps_to_hazards()
        self.target_points = self.centers if body or domain.periodic else self._reaching_corners()
        self._depths = self._depths_in(goal)
        corners = np.copysign(np.divide(domain.size, 2), self.centers.T - domain.center) + domain.center
        self.cornered = np.hypot(*self._domain.to_walls(self.centers)) < flock.range
        self.cornered &= self._depths[self.nodes_at(np.ascontiguousarray(corners.T))] == 0
        self._known: dict[bytes, Routes] = {}

    def nodes_at(self, points: Array) -> Array:
        return self._stand_ins[self._map.nodes_near(points)]

    def routes(self, others: list[Hazard]) -> Routes:
        disks = np.array([(*each.center, each.radius) for each in others]).reshape(-1, 3)
        if (key := disks.tobytes()) not in self._known:
            self._known = dict(list(self._known.items())[-_KEPT:]) | {key: self._find(disks)}
        return self._known[key]

    def _reaching_corners(self) -> Array:
        """Return the centres, with those in the domain's corners moved right in, behind any follower."""
        gaps = self._domain.to_walls(self.centers)
        steps = np.ascontiguousarray(np.copysign(gaps, (self.centers.T - self._domain.center).T))
        steps *= gaps.max(axis=0) < 0.75 * self.block
        return self.centers + steps * paths.are_clear(self.boundaries, self.centers, steps)

    def _linked_neighbours(self) -> Array:
        """Return each node, or a neighbour if a pillar within it blocks the view from its centre."""
        nodes = np.arange(self.centers.shape[1])
        linked = np.diff(self.links.indptr) > 0
        for one, other in (self._map.graph.ends, self._map.graph.ends[::-1]):
            chosen = ~linked[one] & linked[other]
            nodes[one[chosen]] = other[chosen]
        return nodes

    def _gaps_to_hazards(self) -> Array:
        from scipy import ndimage

        free = self._map.usable
        if free.all():
            return np.full(self.centers.shape[1], np.inf)
        left, below = np.array(free.shape) // 4 * self._domain.periodic
        wrapped = np.pad(free, ((left, left), (below, below)), "wrap")
        gaps = ndimage.distance_transform_edt(wrapped, np.divide(self._domain.size, free.shape))
        pixels = self._map.pixels_at(self.centers + _EPSILON * self.block)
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
        others = np.linalg.norm(self._domain.offset(self.centers.T[:, None] - disks[:, :2]), axis=2)
        gaps = np.minimum(self._gaps, (others - disks[:, 2]).min(axis=1, initial=np.inf)).clip(self.block / 4)
        costs = 1 + (self._room / gaps) ** 4 + _WALL * (1 - self._walls / self._room).clip(0) ** 2
        room = np.minimum(np.minimum(self._depths, gaps), self._walls + self.radius)
        core = room >= min(0.95 * room.max(), 1.5 * self._room)
        links = self.links.tocoo()
        links.data = links.data * (costs[links.row] + costs[links.col]) / 2
        ahead = hops = next_nodes(links.tocsr(), np.flatnonzero(core), nearest=True)
        for _ in range(_AHEAD - 1):
            ahead = hops[ahead]
        ways = self._offsets(ahead)
        lengths = np.hypot(*self._offsets(hops))
        for _ in range(hops.size.bit_length()):  # each pass doubles the hops that are added up
            lengths = lengths + lengths[hops]
            hops = hops[hops]
        danger = (1.25 - gaps / self._margin).clip(0, 1)
        return Routes(ways / np.maximum(np.hypot(*ways), 1e-150), lengths, self._depths, danger)

    def _offsets(self, targets: Array) -> Array:
        return self._domain.between(self.centers, self.centers[:, targets])
