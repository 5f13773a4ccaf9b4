"""Add disks' radial tables to the potential at some points.

For each disk, a vectorised pass measures all the offsets, a pass with no branch lists the points within
reach, and only those are looked up.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, on_demand
from mfcbf_gym.geometry.domain import period, travel, wrap
from mfcbf_gym.safety.overlap import tables
from mfcbf_gym.safety.overlap.tables import CHANGE, LAPLACIAN, LEVEL, SLOPE_X, SLOPE_Y, VX, VY, X, Y


@inlined
def _cubic(table: Array, first: np.uint32, f: float) -> tuple[float, float]:
    """Return the value and the slope of the cubic whose coefficients start at `first`."""
    a = table[first]
    b = table[first + np.uint32(1)]
    c = table[first + np.uint32(2)]
    d = table[first + np.uint32(3)]
    return a + f * (b + f * (c + f * d)), b + f * (2 * c + 3 * f * d)


@on_demand
def add_disks(
    potential: tables.Potential, x: Array, y: Array, t: float, order: int, out: Array, first: int
) -> None:
    """Add the rows of `Potential.disks`, with their images, to the columns of `out` from `first` on."""
    frame = potential.frame
    disks = potential.disks
    bandwidth = potential.bandwidth
    scale = potential.scale
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    work = np.empty((3, x.size))
    indices = np.empty((2, x.size), np.uint32)
    dx = work[0]
    dy = work[1]
    places = work[2]
    starts = indices[0]
    near = indices[1]
    level = out[LEVEL][first:]
    twice_right = 2 * frame.x + frame.width
    twice_top = 2 * frame.y + frame.height
    for disk in range(len(disks)):
        table = potential.disk_tables[int(disks[disk, tables.TABLE])].ravel()
        radius = disks[disk, tables.RADIUS] + potential.reach * bandwidth
        per_unit = tables.INTERVALS / (disks[disk, tables.RADIUS] + tables.REACH * bandwidth) ** 2
        last = np.uint32(4 * min(radius**2 * per_unit, tables.INTERVALS - 1))
        own_x, own_speed_x = travel(disks[disk, X], disks[disk, VX], t, frame.width, frame.periodic, frame.x)
        own_y, own_speed_y = travel(disks[disk, Y], disks[disk, VY], t, frame.height, frame.periodic, frame.y)
        more_x, more_y = math.ceil(radius / width - 0.5), math.ceil(radius / height - 0.5)
        for image in range((1 if frame.periodic else 4) * (2 * more_x + 1) * (2 * more_y + 1)):
            mirror, cell = divmod(image, (2 * more_x + 1) * (2 * more_y + 1))
            shift_x = (cell // (2 * more_y + 1) - more_x) * width
            shift_y = (cell % (2 * more_y + 1) - more_y) * height
            center_x, speed_x = (twice_right - own_x, -own_speed_x) if mirror & 1 else (own_x, own_speed_x)
            center_y, speed_y = (twice_top - own_y, -own_speed_y) if mirror & 2 else (own_y, own_speed_y)
            for i in range(x.size):
                along = wrap(x[i] - center_x, width) + shift_x
                across = wrap(y[i] - center_y, height) + shift_y
                place = min((along * along + across * across) * per_unit, tables.INTERVALS)
                dx[i], dy[i] = along, across
                places[i], starts[i] = place - np.floor(place), 4 * np.int32(place)
            found = np.uint64(0)
            for i in range(x.size):
                near[found] = i
                found += np.uint64(starts[i] <= last)
            if order == tables.VALUE:
                for i in near[:found]:
                    level[i] += scale * _cubic(table, starts[i], places[i])[0]
                continue
            slope_x, slope_y = out[SLOPE_X][first:], out[SLOPE_Y][first:]
            for i in near[:found]:
                value, slope = _cubic(table, starts[i], places[i])
                slope *= 2 * scale * per_unit
                level[i] += scale * value
                slope_x[i] += slope * dx[i]
                slope_y[i] += slope * dy[i]
                if order == tables.EVERYTHING:
                    second = np.uint32(starts[i] + 4 * tables.INTERVALS)
                    out[LAPLACIAN, first + i] += scale * _cubic(table, second, places[i])[0]
                    out[CHANGE, first + i] -= slope * (dx[i] * speed_x + dy[i] * speed_y)
