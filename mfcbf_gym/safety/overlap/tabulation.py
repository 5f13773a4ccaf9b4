"""Turn hazards into a `Potential`: a few separate disks keep their own tables, and the rest become splines.

Hazards that move as one form a group, and overlaps within a group count once. Where groups cross, the
overlap counts twice, which can only raise C and so errs on the safe side.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Disk, Hazard, Hazards, moves, placed
from mfcbf_gym.safety.overlap import tables
from mfcbf_gym.safety.overlap.potential import values
from mfcbf_gym.safety.overlap.tables import Potential

MOST_SEPARATE_DISKS = 8  # beyond this a spline is faster, as its cost does not depend on the count
Group = Hazards


class _Raster(NamedTuple):
    share: Array  # of each pixel of a whole period
    area: float


def groups(hazards: Group, domain: Domain) -> list[Group]:
    """Between walls each moving hazard bounces on its own, so it is a group of one."""
    grouped: dict[object, list[Hazard]] = {}
    for index, hazard in enumerate(hazards):
        key = index if moves(hazard) and not domain.periodic else hazard.velocity
        grouped.setdefault(key, []).append(hazard)
    return [tuple(group) for group in grouped.values()]


@functools.lru_cache(maxsize=8)
def tabulate(hazards: Group, domain: Domain, bandwidth: float, blur: float = 0.0) -> Potential:
    """Return C's mean over a Gaussian step of variance `blur`: C at σ² + blur, times σ²/(σ² + blur)."""
    if bandwidth > min(domain.size):
        raise ValueError(
            f"bandwidth must be at most the domain's size, {min(domain.size):g}, got {bandwidth}"
        )
    width = math.sqrt(bandwidth**2 + blur)
    shape = _pixels(domain, bandwidth)
    fits = max(shape) <= tables.MOST_PIXELS
    pixel = np.divide(domain.tile.size, shape)
    first_node = domain.corners[0] + pixel / 2
    disks: list[Hazard] = []
    layers = []
    splines = []
    area = 0.0
    for group in groups(hazards, domain):
        if _are_separate_disks(group, domain):
            area += sum(math.pi * disk.radius**2 for disk in group)
            if len(group) <= MOST_SEPARATE_DISKS or not fits:
                disks += group
                continue
            steps = 2 * np.indices((shape[0] // 2, shape[1] // 2)).reshape(2, -1)
            nodes = steps * pixel[:, None] + first_node[:, None]
            smooth = values(_potential(domain, width, group), nodes, 0.0).reshape(shape[0] // 2, -1)
        elif fits:
            raster = _raster(group, domain, shape)
            area += raster.area
            smooth = tables.smooth_raster(raster.share, pixel, width)
        else:
            raise ValueError(
                f"bandwidth {bandwidth} is too small for polygons, masks or overlapping hazards in this "
                f"domain: the raster would be {shape}, and the limit is {tables.MOST_PIXELS} a side"
            )
        first = group[0]
        layers.append((*first.center, *first.velocity, not moves(first), *(first_node - first.center)))
        splines.append(tables.spline(smooth))
    if hazards and area == 0:
        raise ValueError(f"hazards are too small to resolve at bandwidth {bandwidth}; use disks, or lower it")
    return _potential(domain, width, tuple(disks)).replace(
        scale=(bandwidth / width) ** 2 / (area or 1.0),
        layers=np.array(layers, float).reshape(-1, 7),
        splines=np.array(splines) if splines else np.empty((0, 0, 0)),
    )


def _potential(domain: Domain, bandwidth: float, disks: Group) -> Potential:
    radii = sorted({disk.radius for disk in disks})
    rows = np.array([(*d.center, *d.velocity, d.radius, radii.index(d.radius)) for d in disks]).reshape(-1, 6)
    cubics = np.reshape([tables.disk_table(r, bandwidth) for r in radii], (-1, 2, tables.INTERVALS, 4))
    no_splines = np.empty((0, 7)), np.empty((0, 0, 0))
    return Potential(domain.frame, bandwidth, tables.REACH, 1.0, rows, cubics, *no_splines)


def _pixels(domain: Domain, bandwidth: float) -> grids.Shape:
    columns, rows = (2 * grids.enough(s * tables.PIXELS_PER_BANDWIDTH / bandwidth / 2) for s in domain.size)
    return (columns, rows) if domain.periodic else (2 * columns, 2 * rows)


def _are_separate_disks(group: Group, domain: Domain) -> bool:
    """Whether these are whole disks that overlap neither each other nor a wall."""
    if not all(isinstance(hazard, Disk) for hazard in group):
        return False
    centers = np.array([disk.center for disk in group])
    radii = np.array([disk.radius for disk in group])
    anywhere = domain.periodic or moves(group[0])  # such a disk need only fit the domain's size
    room = np.divide(domain.size, 2) - (0 if anywhere else np.abs(centers - domain.center))
    gaps = np.linalg.norm(domain.offset(centers[:, None] - centers), axis=2) - radii - radii[:, None]
    np.fill_diagonal(gaps, 0)
    rounding = 1e-6 * radii.min()
    return bool(gaps.min() > -rounding and np.all(radii[:, None] <= room + rounding))


@functools.lru_cache(maxsize=2)
def _raster(group: Group, domain: Domain, shape: grids.Shape) -> _Raster:
    still = [placed(hazard, hazard.center) for hazard in group]
    columns = shape[0] // 2
    rows = shape[1] // 2
    pixel_area = domain.tile.area / (shape[0] * shape[1])
    if domain.periodic or moves(group[0]):
        share = region.covered(region.pack(domain.tile, still), shape, samples=55)
        share = share if domain.periodic else np.roll(share, (-columns // 2, -rows // 2), axis=(0, 1))
        return _Raster(share, float(share.sum() * pixel_area))
    share = region.covered(region.pack(domain.frame, still), (columns, rows), samples=55)
    mirrored = np.pad(share, ((0, columns), (0, rows)), mode="symmetric")
    return _Raster(mirrored, float(share.sum() * pixel_area))
