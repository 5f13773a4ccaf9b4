"""The lengths of the shortest paths of a body among still hazards, at any angle."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.floor import Floor
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.roadmap import Roadmap, node_spacing

_NODES = 2500
_LONGEST_LINK = 3.7  # node spacings, which gives 32 directions
_AT_ONCE = 1024  # sources


def path_lengths(
    domain: Domain, floor: Floor, hazards: Hazards, radius: float, points: Array, ends: Array
) -> Array:
    """Return the lengths between (2, m) pairs of (2, n) points. They are up to a few per cent too long."""
    from scipy import sparse

    if not hazards:
        return domain.distances(points[:, ends[0]], points[:, ends[1]])
    roadmap = Roadmap(domain, floor, hazards, radius, node_spacing(floor, 0.0, _NODES, _NODES), radius)
    everything = np.hstack([roadmap.centers, points])
    size = roadmap.centers.shape[1]
    pairs = domain.tree(everything.T).query_pairs(_LONGEST_LINK * roadmap.spacing, output_type="ndarray").T
    boundaries = paths.outline_for_paths(domain.frame, hazards, 0.0, 0.9 * radius)
    starts = everything[:, pairs[0, pairs[0] < size]]
    pairs = pairs[:, pairs[0] < size]
    clear = paths.are_clear(boundaries, starts, domain.between(starts, everything[:, pairs[1]]))
    always = roadmap.graph.ends, np.array([roadmap.nodes_near(points), size + np.arange(points.shape[1])])
    pairs = np.unique(np.sort(np.hstack([pairs[:, clear], *always]), axis=0), axis=1)
    lengths = domain.distances(everything[:, pairs[0]], everything[:, pairs[1]]) + 1e-12 * radius
    links = sparse.csr_array((lengths, tuple(pairs)), shape=(everything.shape[1],) * 2)
    found = np.empty(ends.shape[1])
    sources, rows = np.unique(ends[0], return_inverse=True)
    for first in range(0, sources.size, _AT_ONCE):
        table = sparse.csgraph.dijkstra(
            links, directed=False, indices=size + sources[first : first + _AT_ONCE]
        )
        chosen = (first <= rows) & (rows < first + _AT_ONCE)
        found[chosen] = table[rows[chosen] - first, size + ends[1, chosen]]
    return found
