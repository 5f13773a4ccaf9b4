"""A roadmap: the floor that agents can use, a margin away from the still hazards, as a graph."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import clearance, mesh, paths
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.floor import Floor, pixels_at
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Hazards

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Roadmap:
    """Its nodes are about `spacing` apart. Bodies, which have a radius, keep the margin from walls too."""

    def __init__(
        self, domain: Domain, floor: Floor, hazards: Hazards, margin: float, spacing: float, radius: float
    ) -> None:
        from scipy import ndimage

        frame = floor.frame
        shape = clearance.working_shape(floor)
        margin = max(margin, 0.6 * clearance.pixel_size(frame, shape))
        gaps = clearance.clearance(floor, hazards, shape, margin, radius > 0)
        self.domain = domain
        self.spacing = spacing
        self.margin = margin
        self.usable = gaps >= gaps.max()  # of each pixel
        nearest = ndimage.distance_transform_edt(~self.usable, return_distances=False, return_indices=True)
        self._nearest = np.ravel_multi_index(nearest, shape).ravel().astype(np.int32)  # usable pixel
        self._floor = floor
        self.graph = mesh.build(frame, self.usable, spacing)
        self.centers = np.ascontiguousarray(self.graph.centers)
        self.nearest_nodes = self.graph.nodes.ravel()[self._nearest].reshape(shape)  # to each pixel

    def pixels_at(self, points: Array) -> Array:
        return pixels_at(self.domain.frame, self.usable.shape, points)

    def holds(self, points: Array) -> Array:
        return self.usable.ravel()[self.pixels_at(points)] & (self.domain.to_walls(points).min(axis=0) >= 0)

    def nodes_near(self, points: Array) -> Array:
        return self.nearest_nodes.ravel()[self.pixels_at(points)]

    def points_near(self, points: Array) -> Array:
        """Return the middles of the usable pixels that are nearest to (2, n) points."""
        pixels = np.transpose(np.unravel_index(self._nearest[self.pixels_at(points)], self.usable.shape))
        return (((pixels + 0.5) / self.usable.shape - 0.5) * self.domain.size + self.domain.center).T

    def clearances(self, hazards: Hazards, reach: float) -> Array:
        """Return the largest gap to hazards and walls within each node, up to the reach."""
        gaps = clearance.clearance(self._floor, hazards, self.usable.shape, reach, True)
        largest = np.zeros(self.centers.shape[1])
        np.maximum.at(largest, self.graph.nodes[self.usable], gaps[self.usable])
        return largest

    def links(self, boundaries: Outline | None = None) -> "csr_array":
        """Return the distances to each node's neighbours, and to theirs, which gives the diagonals.

        With `boundaries`, they must be in plain sight.
        """
        from scipy import sparse

        size = self.graph.shares.size
        sides = sparse.coo_array((np.ones(self.graph.axes.size), tuple(self.graph.ends)), (size, size))
        sides = (sides + sides.T).tocsr()
        links = (sides + sides @ sides).tocoo()
        starts = self.centers[:, links.row]
        steps = self.domain.between(starts, self.centers[:, links.col])
        kept = links.row != links.col
        if boundaries is not None:
            kept &= paths.are_clear(boundaries, starts, steps)
        return sparse.csr_array((np.hypot(*steps)[kept], (links.row[kept], links.col[kept])), links.shape)


shared_roadmap = functools.lru_cache(maxsize=2)(Roadmap)


def compressed_rows(links: "csr_array") -> tuple[Array, Array, Array]:
    """Return links as kernels take them: each node's first, and each link's other node and length."""
    return links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data


def node_spacing(floor: Floor, wanted: float, fewest: float, most: float) -> float:
    """Return the spacing nearest to the wanted one that gives the floor between so many nodes."""
    return math.sqrt(min(max(wanted**2, floor.area / most), floor.area / fewest))
