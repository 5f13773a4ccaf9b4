"""The exact share of each cell that hazards cover, which no sliver escapes as it does a sample."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.shapes import Disk, Hazard, Mask, moving, placed, still


def covered(frame: Frame, hazards: Sequence[Hazard], shape: grids.Shape, t: float = 0.0) -> Array:
    """Return the shares at time t. Within a cell, masks and moving hazards count as unrelated to the rest."""
    free = 1 - _shares_of_still(frame, still(hazards), shape)
    if others := moving(hazards):
        centers = region.centers_at(region.pack(frame, others), t).tolist()
        there = [placed(hazard, (x, y)) for hazard, (x, y) in zip(others, centers, strict=True)]
        free *= 1 - _shares(frame, there, shape)
    return 1 - free


def _shares(frame: Frame, hazards: Sequence[Hazard], shape: grids.Shape) -> Array:
    free = np.ones(shape)
    if outlined := [hazard for hazard in hazards if not isinstance(hazard, Mask)]:
        free -= _outlined(frame, outlined, shape)
    for mask in hazards:
        if isinstance(mask, Mask):
            free *= 1 - _masked(frame, mask, shape)
    return np.clip(1 - free, 0, 1)


_shares_of_still = functools.lru_cache(maxsize=8)(_shares)


def _tiles(frame: Frame, hazard: Hazard, axis: int) -> Array:
    """Return the centres, from the domain's middle, of a hazard's copies along an axis."""
    center = hazard.center[axis] - frame.center[axis]
    length = frame.size[axis]
    if not frame.periodic:
        return np.array([center])
    reach = (hazard.size[axis] + length) / 2
    return center + length * np.arange(np.ceil((-reach - center) / length), (reach - center) / length)


def of_pixels(pixels: Array, shape: grids.Shape) -> Array:
    """Return the share of each cell that is true, or the mean of numbers in [0, 1], in another grid."""
    if pixels.shape == tuple(shape):
        return pixels.astype(float)
    edges = [np.linspace(0, cells, n + 1)[None] for cells, n in zip(shape, pixels.shape, strict=True)]
    return _resampled(pixels, edges, shape)


def of_frames(frames: Array, shape: grids.Shape) -> Array:
    """Return `of_pixels` of each of many small grids."""
    along, across = (
        _overlaps(np.linspace(0, cells, old + 1)[None], cells).toarray()
        for cells, old in zip(shape, frames.shape[1:], strict=True)
    )
    return along @ frames @ across.T


def _masked(frame: Frame, mask: Mask, shape: grids.Shape) -> Array:
    edges = []
    for axis, pixels in enumerate(mask.pixels.shape[::-1]):
        own = _tiles(frame, mask, axis)[:, None] + np.linspace(-0.5, 0.5, pixels + 1) * mask.size[axis]
        edges.append((own / frame.size[axis] + 0.5) * shape[axis])
    return _resampled(mask.pixels[::-1].T, edges, shape)


def _overlaps(copies: Array, cells: int) -> Any:
    """Return the sparse matrix of each cell's overlap with each pixel, along an axis."""
    from scipy import sparse

    total = sparse.csr_array((cells, copies.shape[1] - 1))
    for edges in copies:
        cuts = np.union1d(edges.clip(0, cells), np.arange(cells + 1).clip(edges[0], edges[-1]).clip(0, cells))
        places = cuts[:-1].astype(int), np.searchsorted(edges, cuts[:-1], side="right") - 1
        total += sparse.csr_array((np.diff(cuts), places), total.shape)
    return total.astype(np.float32)


def _resampled(pixels: Array, edges: list[Array], shape: grids.Shape) -> Array:
    """`edges` gives, for each axis and each copy along it, where the pixels' edges lie, in cells."""
    overlaps = [_overlaps(copies, cells) for copies, cells in zip(edges, shape, strict=True)]
    strips = np.array_split(pixels, pixels.size // 2**20 + 1, axis=1)
    along = np.hstack([overlaps[0] @ strip for strip in strips])
    return np.clip((overlaps[1] @ along.T).T, 0, 1).astype(float)


def _outlined(frame: Frame, hazards: Sequence[Hazard], shape: grids.Shape) -> Array:
    import shapely

    per_length = np.divide(shape, frame.size)
    copies = []
    for hazard in hazards:
        if isinstance(hazard, Disk):
            corners = shapely.get_coordinates(shapely.Point(0, 0).buffer(1, 32)) * hazard.radius
        else:
            corners = np.subtract(getattr(hazard, "vertices", ()), hazard.center)
        for center in itertools.product(_tiles(frame, hazard, 0), _tiles(frame, hazard, 1)):
            in_cells = (corners + center) * per_length + np.divide(shape, 2)
            copies.append(shapely.make_valid(shapely.Polygon(in_cells)))
    union = shapely.union_all(copies)
    x, y = np.indices(shape)
    shapely.prepare(union)
    cells = shapely.box(x, y, x + 1, y + 1)
    shares = shapely.contains(union, cells).astype(float)
    cut = shapely.intersects(union, cells) & (shares == 0)
    shares[cut] = shapely.area(shapely.intersection(cells[cut], union))
    return shares
