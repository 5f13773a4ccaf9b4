"""A graph of any floor, on which each node can hold a robot and each edge leads past all other nodes.

The nodes are those of a square grid that fit on the floor, and then any other places that are far enough from
all nodes, the clearest first. Two nodes are joined if the floor that is nearest to each touches, unless a
third lies between them. So the graph passes through each door that the roadmap does.
"""

import functools

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined
from mfcbf_gym.geometry import grids, paths
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.shapes import Hazards, Mask
from mfcbf_gym.planning.roadmap import Roadmap

_SHORTER = 0.87  # an edge is dropped if a third node is this much nearer to both of its ends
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


class Lattice:
    """`roadmap` is a few times finer than the `pitch`."""

    def __init__(self, roadmap: Roadmap, hazards: Hazards, pitch: float) -> None:
        from scipy import sparse
        from scipy.sparse import csgraph

        domain = roadmap.domain
        self.domain = domain
        self._roadmap = roadmap
        self.boundaries = paths.outline_for_paths(domain.frame, hazards, 0.0, 0.9 * roadmap.margin)
        counts = np.divide(domain.size, pitch).astype(int).clip(1)
        for cells in (each.pixels.shape[::-1] for each in hazards if isinstance(each, Mask)):
            counts = np.where(counts >= cells, counts // cells * cells, counts)  # nodes keep to a map's cells
        grid = grids.centers(domain.frame, tuple(counts))
        others = roadmap.centers[:, np.argsort(-roadmap.clearances(hazards, pitch), kind="stable")]
        candidates = np.hstack([grid, others])
        pitch = max(pitch, min(domain.size / counts) * (1 - 1e-6))
        points = domain.packed(candidates[:, roadmap.holds(candidates)], pitch)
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
        from scipy.sparse import csgraph, eye_array

        step = self.sides.sign() + eye_array(self.narrow.size)
        near = step[self.nodes_near(points)]
        while True:
            rows, nodes = near.nonzero()
            costs = near.copy()
            costs[rows, nodes] = (
                1
                + (self.domain.distances(points[:, rows], self.graph.points[:, nodes]) / self.graph.pitch)
                ** 2
            )
            if csgraph.maximum_bipartite_matching(costs, "column").min() >= 0:
                return csgraph.min_weight_full_bipartite_matching(costs)[1].astype(int)
            wider = (near @ step @ step).sign()
            if wider.nnz == near.nnz:
                return None
            near = wider

    def lengths_to(self, goals: Array, tolls: Array | float = 0.0) -> Array:
        """Return the (goals, nodes) lengths of the shortest ways, with a toll for entering each node."""
        from scipy.sparse.csgraph import dijkstra

        links = self._links.copy()
        links.data += np.broadcast_to(tolls, self.narrow.shape).repeat(np.diff(links.indptr))
        return dijkstra(links, indices=goals).astype(np.float32)


shared_lattice = functools.lru_cache(maxsize=2)(Lattice)
