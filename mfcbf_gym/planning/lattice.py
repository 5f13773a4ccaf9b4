"""A graph of any floor, on which each node can hold a robot and each edge leads past all other nodes.

Nodes lie where rows and columns cross. Those follow the cells of a map if a cell can hold a robot.
Otherwise they are placed where they have most floor, so that they run along aisles.
More nodes fill what is left.

Two nodes are joined if the floor that is nearest to each touches, unless a third lies between them.
So the graph passes through each door that the roadmap does.
"""

import collections
import functools

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined
from mfcbf_gym.geometry import grids, paths
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.shapes import Hazards, Mask
from mfcbf_gym.planning.roadmap import Roadmap

_SHORTER = 0.87  # an edge is dropped if a third node is this much nearer to both of its ends
_CENTRED = 0.05  # the weight of the floor beside a row or a column, which breaks ties
_DIAGONAL = 0.71  # of the two sides of a square, since a robot cuts the corner between them


class Graph(Constant):
    """Node v has the edges from `starts[v]` up to `starts[v + 1]`."""

    frame: Frame
    pitch: float  # the least distance between two nodes
    points: Array  # (2, nodes)
    starts: Array
    others: Array  # the node that each edge leads to
    middles: Array  # (2, edges): a point on the floor halfway along each


@inlined
def neighbours(graph: Graph, node: int) -> Array:
    return graph.others[graph.starts[node] : graph.starts[node + 1]]


def _lines(floor: Array, gap: int) -> list[int]:
    """Return the indices, at least a gap apart, at which the amounts of `floor` have the largest sum."""
    from scipy import ndimage

    worth = floor + _CENTRED * ndimage.gaussian_filter1d(floor, gap / 2, mode="constant") * (floor > 0)
    best = np.zeros(floor.size + gap)  # the largest sum from each index on
    for k in reversed(range(floor.size)):
        best[k] = max(best[k + 1], worth[k] + best[k + gap])
    lines = [-gap]
    for k in range(floor.size):
        if k >= lines[-1] + gap and best[k] > best[k + 1]:
            lines.append(k)
    return lines[1:]


def _places(roadmap: Roadmap, hazards: Hazards, pitch: float) -> tuple[Array, float]:
    """Return the (2, n) places of the nodes, and the pitch, which a map's cells may widen."""
    domain = roadmap.domain
    usable = roadmap.usable
    gaps = np.ceil(np.divide(usable.shape, domain.size) * pitch).astype(int)
    columns, rows = (_lines(usable.mean(axis=1 - axis), gaps[axis]) for axis in range(2))
    grid = (
        grids.centers(domain.frame, usable.shape)
        .reshape(2, *usable.shape)[:, columns][..., rows]
        .reshape(2, -1)
    )
    for mask in hazards:
        if isinstance(mask, Mask) and (side := mask.size[0] / mask.pixels.shape[1]) >= pitch:
            pitch = side / (side // pitch) * (1 - 1e-6)
            grid = grids.centers(domain.frame, tuple(np.divide(domain.size, pitch).round().astype(int)))
    grid = domain.packed(grid[:, roadmap.holds(grid)], pitch * (1 - 1e-9))  # apart at a torus's seams too
    others = roadmap.centers[:, np.argsort(-roadmap.clearances(hazards, pitch), kind="stable")]
    others = others[:, roadmap.holds(others)]
    far = domain.tree(grid.T).query(others.T - domain.corners[0])[0] > pitch / _SHORTER
    return np.hstack([grid, domain.packed(others[:, far], pitch / _SHORTER)]), pitch


def _without_squeezed_lanes(ends: Array, edges: Array, straight: Array) -> Array:
    """Drop, in the given order, each edge that bends round a hazard and has another edge beside it.

    It bends toward that one, so two robots could not take both at once, as in a door that is a little narrow.
    """
    joined = collections.defaultdict(set)
    for one, other in ends[:, edges].T.tolist():
        joined[one].add(other)
        joined[other].add(one)
    dropped = []
    for edge in edges[~straight[edges]]:
        one, other = ends[:, edge].tolist()
        if any(joined[beside] & (joined[other] - {one}) for beside in joined[one] - {other}):
            joined[one].remove(other)
            joined[other].remove(one)
            dropped.append(edge)
    return np.setdiff1d(edges, dropped)


class Lattice:
    """`roadmap` is a few times finer than the `pitch`."""

    def __init__(self, roadmap: Roadmap, hazards: Hazards, pitch: float) -> None:
        from scipy import sparse
        from scipy.sparse import csgraph

        domain = roadmap.domain
        self.domain = domain
        self._roadmap = roadmap
        self.boundaries = paths.outline_for_paths(domain.frame, hazards, 0.0, 0.9 * roadmap.margin)
        points, pitch = _places(roadmap, hazards, pitch)
        size = points.shape[1]

        # Each node of the roadmap belongs to the nearest of these. Where two such regions touch is an edge.
        fine = roadmap.links().tocoo()
        homes = roadmap.nodes_near(points)
        lengths, _, sources = csgraph.dijkstra(fine, indices=homes, min_only=True, return_predecessors=True)
        self._owners = np.zeros(lengths.size, int)
        self._owners[homes] = np.arange(size)
        self._owners = self._owners[sources.clip(0)]
        crossing = np.array([fine.row, fine.col])
        crossing = crossing[:, np.argsort(lengths[crossing].sum(axis=0) + fine.data, kind="stable")]
        crossing = crossing[:, np.less(*self._owners[crossing])]
        ends, shortest = np.unique(self._owners[crossing], axis=1, return_index=True)
        one, other = points[:, ends[0]], points[:, ends[1]]
        straight = paths.are_clear(self.boundaries, one, domain.between(one, other))
        middles = np.where(
            straight, one + domain.between(one, other) / 2, roadmap.centers[:, crossing[0, shortest]]
        )
        lengths = domain.distances(one, middles) + domain.distances(middles, other)

        inverses = sparse.csr_array((1 / lengths, tuple(ends)), (size, size))
        inverses = inverses + inverses.T
        by_a_third = inverses[ends[0]].minimum(inverses[ends[1]]).max(axis=1).toarray()  # 1 / its longer edge
        kept = np.flatnonzero(_SHORTER * lengths * by_a_third < 1)
        kept = _without_squeezed_lanes(ends, kept[np.argsort(-lengths[kept], kind="stable")], straight)
        edges = sparse.csr_array((kept + 1, tuple(ends[:, kept])), (size, size))
        edges = edges + edges.T  # each holds its number, from 1
        columns = (
            edges.indptr.astype(int),
            edges.indices.astype(int),
            np.ascontiguousarray(middles[:, edges.data - 1]),
        )
        self.graph = Graph(domain.frame, pitch, np.ascontiguousarray(points), *columns)
        self.narrow = np.diff(edges.indptr) <= 2  # whether robots go through each node in single file
        self.sides = sparse.csr_array((lengths[edges.data - 1], edges.indices, edges.indptr), edges.shape)
        self.parts = csgraph.connected_components(self.sides)[1]  # of each node
        joined = self.sides.sign()
        ways = joined @ joined  # the number of ways of two edges between each two nodes
        squares = (ways > 1).astype(float).multiply(ways.power(-1))
        diagonals = _DIAGONAL * (self.sides @ joined + joined @ self.sides).multiply(squares)
        self._links = (self.sides + diagonals - diagonals.multiply(joined)).tocsr()

    def nodes_near(self, points: Array) -> Array:
        return self._owners[self._roadmap.nodes_near(points)]

    def distinct_nodes(self, points: Array) -> Array | None:
        """Return a node for each of (2, n) points, by the least sum of squared distances; None if too few."""
        from scipy.optimize import linear_sum_assignment

        nearest = self.nodes_near(points)
        if (
            np.bincount(self.parts[nearest]) > np.bincount(self.parts)[: self.parts[nearest].max() + 1]
        ).any():
            return None
        along = self.lengths_to(nearest)
        straight = np.linalg.norm(self.domain.offset(self.graph.points.T - points.T[:, None]), axis=2)
        return linear_sum_assignment(np.maximum(straight, along - self.graph.pitch) ** 2)[1]

    def lengths_to(self, goals: Array, tolls: Array | float = 0.0) -> Array:
        """Return the (goals, nodes) lengths of the shortest ways, with a toll for entering each node."""
        from scipy.sparse.csgraph import dijkstra

        links = self._links.copy()
        links.data += np.broadcast_to(tolls, self.narrow.shape).repeat(np.diff(links.indptr))
        return dijkstra(links, indices=goals).astype(np.float32)


shared_lattice = functools.lru_cache(maxsize=2)(Lattice)
