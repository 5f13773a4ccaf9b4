"""Add disks' radial tables to the potential at some points.

Coordinates are integers that span one period, so subtraction wraps round for free. A vectorised pass
in single precision marks the points within a disk's reach, 64 to a word, and only those are looked up.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from mfcbf_gym.safety.tables import EVERYTHING, INTERVALS, REACH, VALUE
from mfcbf_gym.swarm.checks import Array
from mfcbf_gym.swarm.compiled import inlined, kernel
from mfcbf_gym.swarm.domain import Frame, fixed_point, period, travel


@inlined
def _difference(a: int, b: int) -> np.int64:
    """Unsigned, because the compiler may assume that signed integers never wrap."""
    return np.int64(np.uint64(a) - np.uint64(b))


@inlined
def _cubic(table: Array, row: int, k: np.uint32, f: float) -> float:
    return table[row, k, 0] + f * (table[row, k, 1] + f * (table[row, k, 2] + f * table[row, k, 3]))


@inlined
def _within(
    coarse: Array, start: int, center: tuple[int, int], unit: tuple[float, float], reach: float
) -> np.uint64:
    """Return a bit for each of 64 points, set if it is within reach."""
    bits, limit = np.uint64(0), np.float32(reach**2)
    for i in range(64):
        point = np.uint64(start + i)
        dx = np.float32(np.int32(coarse[0, point] - (center[0] >> 32))) * np.float32(unit[0] * 2**32)
        dy = np.float32(np.int32(coarse[1, point] - (center[1] >> 32))) * np.float32(unit[1] * 2**32)
        bits |= np.uint64(dx * dx + dy * dy < limit) << np.uint64(i)
    return bits


@kernel
def add_disks(
    frame: Frame,
    disks: Array,
    tables: Array,
    bandwidth: float,
    reach: float,
    scale: float,
    x: Array,
    y: Array,
    t: float,
    order: int,
    out: Array,
    first: int,
) -> None:
    """Add the rows of `Potential.disks`, with their images, to the columns of `out` from `first` on."""
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    unit = (width * 2.0**-64, height * 2.0**-64)
    fine = np.empty((2, x.size), np.int64)
    coarse = np.empty((2, x.size + 64), np.int32)
    for i in range(x.size):
        fine[0, i], fine[1, i] = fixed_point(x[i], width), fixed_point(y[i], height)
    for axis in range(2):
        for i in range(x.size):
            coarse[axis, i] = fine[axis, i] >> 32
    for disk in range(len(disks)):
        table, radius = tables[int(disks[disk, 5])], disks[disk, 4] + reach * bandwidth
        per_unit = INTERVALS / (disks[disk, 4] + REACH * bandwidth) ** 2
        own_x, own_speed_x = travel(disks[disk, 0], disks[disk, 2], t, frame.width, frame.periodic)
        own_y, own_speed_y = travel(disks[disk, 1], disks[disk, 3], t, frame.height, frame.periodic)
        more_x, more_y = math.ceil(radius / width - 0.5), math.ceil(radius / height - 0.5)
        for image in range((1 if frame.periodic else 4) * (2 * more_x + 1) * (2 * more_y + 1)):
            mirror, cell = divmod(image, (2 * more_x + 1) * (2 * more_y + 1))
            shift = (cell // (2 * more_y + 1) - more_x) * width, (cell % (2 * more_y + 1) - more_y) * height
            center_x, speed_x = (frame.width - own_x, -own_speed_x) if mirror & 1 else (own_x, own_speed_x)
            center_y, speed_y = (frame.height - own_y, -own_speed_y) if mirror & 2 else (own_y, own_speed_y)
            center = fixed_point(center_x, width), fixed_point(center_y, height)
            for start in range(0, x.size, 64):
                bits = ~np.uint64(0) if more_x or more_y else _within(coarse, start, center, unit, radius)
                bits &= ~np.uint64(0) >> np.uint64(max(start + 64 - x.size, 0))
                while bits:
                    point = np.uint64(start) + trailing_zeros(bits)
                    column, bits = point + np.uint64(first), bits & (bits - np.uint64(1))
                    dx = _difference(fine[0, point], center[0]) * unit[0] + shift[0]
                    dy = _difference(fine[1, point], center[1]) * unit[1] + shift[1]
                    place = (dx * dx + dy * dy) * per_unit
                    if place >= INTERVALS:
                        continue
                    k = np.uint32(place)
                    f = place - k
                    out[0, column] += scale * _cubic(table, 0, k, f)
                    if order == VALUE:
                        continue
                    slope = (
                        2
                        * scale
                        * per_unit
                        * (table[0, k, 1] + f * (2 * table[0, k, 2] + 3 * f * table[0, k, 3]))
                    )
                    out[1, column] += slope * dx
                    out[2, column] += slope * dy
                    if order == EVERYTHING:
                        out[3, column] += scale * _cubic(table, 1, k, f)
                        out[4, column] -= slope * (dx * speed_x + dy * speed_y)
