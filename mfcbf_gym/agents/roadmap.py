"""The ground that agents can use, a margin away from the hazards, and a graph of it."""

import functools
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import clearance, mesh, paths
from mfcbf_gym.geometry import floor as floors
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.pieces import Outline
from mfcbf_gym.geometry.shapes import Hazard


class Ground(NamedTuple):
    graph: mesh.Mesh
    usable: Array  # of each pixel
    nearest: Array  # each pixel's nearest usable one, as a flat index
    arms: Array  # (2 ends, 2, edges): from each end's centre to the edge's opening

    def pixels_at(self, domain: Domain, points: Array) -> Array:
        return floors.pixels_at(domain.frame, self.graph.nodes.shape, points)

    def nodes_near(self, domain: Domain, points: Array) -> Array:
        return self.graph.nodes.ravel()[self.nearest[self.pixels_at(domain, points)]]

    def points_near(self, domain: Domain, points: Array) -> Array:
        """Return the middles of the usable pixels that are nearest to (2, n) points."""
        shape = self.graph.nodes.shape
        pixels = np.transpose(np.unravel_index(self.nearest[self.pixels_at(domain, points)], shape))
        return (((pixels + 0.5) / shape - 0.5) * domain.size + domain.center).T

    def links(self, domain: Domain, boundaries: Outline | None = None) -> Any:
        """Return the distances to each node's neighbours, and to theirs, which gives the diagonals.

        With `boundaries`, they must be in plain sight.
        """
        from scipy import sparse

        graph = self.graph
        sides = sparse.coo_array(
            (np.ones(graph.axes.size), tuple(graph.ends)), shape=(graph.shares.size,) * 2
        )
        sides = (sides + sides.T).tocsr()
        links = (sides + sides @ sides).tocoo()
        starts = np.ascontiguousarray(graph.centers[:, links.row])
        steps = np.ascontiguousarray(domain.offset((graph.centers[:, links.col] - starts).T).T)
        kept = np.full(links.nnz, True)
        if boundaries is not None:
            kept = (links.row != links.col) & paths.are_clear(boundaries, starts, steps)
        return sparse.csr_array((np.hypot(*steps)[kept], (links.row[kept], links.col[kept])), links.shape)


@functools.lru_cache(maxsize=2)
def ground(
    domain: Domain, floor: floors.Floor, hazards: tuple[Hazard, ...], margin: float, block: float, walls: bool
) -> Ground:
    """`walls` says whether the margin is kept from the domain's walls too."""
    from scipy import ndimage

    frame, shape = floor.frame, clearance.working_shape(floor)
    gaps = clearance.clearance(
        floor, hazards, shape, max(margin, 0.6 * clearance.pixel_size(frame, shape)), walls
    )
    usable = gaps >= gaps.max()
    nearest = np.ravel_multi_index(
        ndimage.distance_transform_edt(~usable, return_distances=False, return_indices=True), shape
    )
    graph = mesh.build(frame, usable, block)
    arms = np.array([domain.offset((graph.openings - graph.centers[:, end]).T).T for end in graph.ends])
    return Ground(graph, usable.ravel(), nearest.ravel().astype(np.int32), arms)
