"""Add disks' radial tables to the potential at some points.

For each disk, a vectorised pass measures all the offsets, a pass with no branch lists the points within
reach, and only those are looked up.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, put
from mfcbf_gym.geometry.domain import flips_of, mirror_image, periods, wrap
from mfcbf_gym.safety.overlap import tables
from mfcbf_gym.safety.overlap.tables import CHANGE, LAPLACIAN, LEVEL, SLOPE_X


@inlined
def _cubic(table: Array, interval: np.uint32, f: float) -> tuple[float, float]:
    """Return the value and the slope of an interval's cubic, at the share f of the way along it."""
    a = table[interval, 0]
    b = table[interval, 1]
    c = table[interval, 2]
    d = table[interval, 3]
    return a + f * (b + f * (c + f * d)), b + f * (2 * c + 3 * f * d)


@on_demand
def add_disks(
    potential: tables.Potential, points: Array, first: int, count: int, t: float, order: int, out: Array
) -> None:
    """Add the disks and their images to `order` rows of `out`, for so many of the points from `first` on."""
    frame = potential.frame
    disks = potential.disks
    scale = potential.scale
    tile = periods(frame)
    offsets = np.empty((2, count))
    places = np.empty(count)
    intervals, near = np.empty((2, count), np.uint32)
    level = out[LEVEL][first:]
    gradient = out[SLOPE_X:]
    for disk in range(len(disks)):
        of_values, of_laplacians = potential.disk_tables[int(disks[disk, tables.TABLE])]
        radius = disks[disk, tables.RADIUS] + potential.reach * potential.bandwidth
        per_unit = tables.INTERVALS / (disks[disk, tables.RADIUS] + tables.REACH * potential.bandwidth) ** 2
        last = np.uint32(min(radius**2 * per_unit, tables.INTERVALS - 1))
        place_now, velocity = tables.motion_in(potential, disks, disk, t)
        more_x = math.ceil(radius / tile.x - 0.5)  # tiles on each side that the disk reaches
        more_y = math.ceil(radius / tile.y - 0.5)
        for image, right, up in np.ndindex(1 if frame.periodic else 4, 2 * more_x + 1, 2 * more_y + 1):
            shift = tile * Vector(float(right - more_x), float(up - more_y))
            center = mirror_image(frame, place_now, image)
            for i in range(count):
                offset = wrap(at(points, first + i) - center, tile) + shift
                place = min(offset @ offset * per_unit, tables.INTERVALS)
                put(offsets, i, offset)
                places[i] = place - np.floor(place)
                intervals[i] = np.int32(place)
            found = np.uint64(0)
            for i in range(count):
                near[found] = i
                found += np.uint64(intervals[i] <= last)
            if order == tables.VALUE:
                for i in near[:found]:
                    level[i] += scale * _cubic(of_values, intervals[i], places[i])[0]
                continue
            for i in near[:found]:
                value, slope = _cubic(of_values, intervals[i], places[i])
                added = 2 * scale * per_unit * slope * at(offsets, i)
                level[i] += scale * value
                put(gradient, first + i, at(gradient, first + i) + added)
                if order == tables.EVERYTHING:
                    out[LAPLACIAN, first + i] += scale * _cubic(of_laplacians, intervals[i], places[i])[0]
                    out[CHANGE, first + i] -= added @ (flips_of(image) * velocity)
