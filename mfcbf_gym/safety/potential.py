"""Evaluate C(x) = ∫ exp(−|x − y|²/2σ²) ρ_O(y) dy and its derivatives, from the tables.

The kernel is summed over periodic images, and between walls over mirror images too. C is then even
about each wall, so ∂C/∂n = 0 there: the wall term of the integration by parts is exactly zero, and C
at a point beyond a wall is C at its reflection.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.safety.tables import INTERVALS, REACH
from mfcbf_gym.swarm.checks import Array
from mfcbf_gym.swarm.compiled import inlined, kernel
from mfcbf_gym.swarm.domain import Frame, period, travel, wrap

# How much to evaluate. Numba would compile `evaluate` anew for each plain integer constant.
VALUE, GRADIENT, EVERYTHING = np.arange(3)
ROWS = (1, 3, 5)  # the rows that each fills, of: C, ∂C/∂x, ∂C/∂y, ΔC, ∂C/∂t
_BLOCK = 768
Six = tuple[float, float, float, float, float, float]


class _Image(NamedTuple):
    """How one image of a hazard is mirrored and moves, and how many points were measured from it."""

    flip_x: float
    flip_y: float
    speed_x: float
    speed_y: float
    size: int


class Potential(NamedTuple):
    frame: Frame
    bandwidth: float
    reach: float  # disks further than this many bandwidths from a point are skipped
    scale: float  # one over the hazards' area, in the main
    disks: Array  # a row a disk: x, y, vx, vy, radius, the index of its table
    disk_tables: Array
    layers: Array  # a row a spline: x, y, vx, vy, whether it holds its mirror images, its middle's offset
    splines: Array


@kernel
def _add_disk(
    table: Array,
    span: float,
    limit: float,
    scale: float,
    image: _Image,
    block: Array,
    out: Array,
    start: int,
    order: int,
    chosen: Array,
) -> None:
    """Add one image of a disk. `block` holds the points' offsets from it and their squared lengths."""
    flip_x, flip_y, speed_x, speed_y, size = image
    dx, dy, squared, found = block[0], block[1], block[2], np.uint32(0)
    for i in range(size):
        chosen[found] = i
        found += np.uint32(squared[i] < limit)
    value, cubics, per_unit = out[0][start:], table[0], INTERVALS / span
    if order == VALUE:
        for j in range(found):
            place = squared[chosen[j]] * per_unit
            k = np.uint32(place)
            f = place - k
            value[chosen[j]] += scale * (
                cubics[k, 0] + f * (cubics[k, 1] + f * (cubics[k, 2] + f * cubics[k, 3]))
            )
        return
    along, across = out[1][start:], out[2][start:]
    for j in range(found):
        i = chosen[j]
        k = np.uint32(squared[i] * per_unit)
        f = squared[i] * per_unit - k
        slope = 2 * scale * per_unit * (cubics[k, 1] + f * (2 * cubics[k, 2] + f * 3 * cubics[k, 3]))
        value[i] += scale * (cubics[k, 0] + f * (cubics[k, 1] + f * (cubics[k, 2] + f * cubics[k, 3])))
        along[i] += slope * dx[i] * flip_x
        across[i] += slope * dy[i] * flip_y
        if order == EVERYTHING:
            curve = table[1, k, 0] + f * (table[1, k, 1] + f * (table[1, k, 2] + f * table[1, k, 3]))
            out[3, start + i] += scale * curve
            out[4, start + i] -= slope * (dx[i] * speed_x + dy[i] * speed_y)


@inlined
def _spline_weights(f: float) -> Six:
    g = 1 - f
    return (
        g**5 / 120,
        (26 + f * (-50 + f * (20 + f * (20 + f * (-20 + 5 * f))))) / 120,
        (66 + f * f * (-60 + f * f * (30 - 10 * f))) / 120,
        (66 + g * g * (-60 + g * g * (30 - 10 * g))) / 120,
        (26 + g * (-50 + g * (20 + g * (20 + g * (-20 + 5 * g))))) / 120,
        f**5 / 120,
    )


@inlined
def _spline_slopes(f: float) -> Six:
    g = 1 - f
    return (
        -(g**4) / 24,
        (-10 + f * (8 + f * (12 + f * (-16 + 5 * f)))) / 24,
        f * (-24 + f * f * (24 - 10 * f)) / 24,
        -g * (-24 + g * g * (24 - 10 * g)) / 24,
        -(-10 + g * (8 + g * (12 + g * (-16 + 5 * g)))) / 24,
        f**4 / 24,
    )


@inlined
def _spline_curvatures(f: float) -> Six:
    g = 1 - f
    return (
        g**3 / 6,
        (2 + f * (6 + f * (-12 + 5 * f))) / 6,
        (-6 + f * f * (18 - 10 * f)) / 6,
        (-6 + g * g * (18 - 10 * g)) / 6,
        (2 + g * (6 + g * (-12 + 5 * g))) / 6,
        f**3 / 6,
    )


@inlined
def _dot(a: Six, b: Six) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4] + a[5] * b[5]


@inlined
def _rows(c: Array, first: np.uint64, stride: np.uint64, weights: Six) -> Six:
    """Combine the six rows of the stencil that starts at `first` in the flat coefficients."""
    a = b = d = e = f = g = 0.0
    for row in range(6):
        k, w, one = first + np.uint64(row) * stride, weights[row], np.uint64(1)
        a, b, d = a + w * c[k], b + w * c[k + one], d + w * c[k + np.uint64(2)]
        e, f, g = e + w * c[k + np.uint64(3)], f + w * c[k + np.uint64(4)], g + w * c[k + np.uint64(5)]
    return a, b, d, e, f, g


@kernel
def _add_layer(
    spline: Array,
    width: float,
    height: float,
    scale: float,
    image: _Image,
    block: Array,
    out: Array,
    start: int,
    order: int,
) -> None:
    """Add one image of a spline, whose first node lies half a period before its middle."""
    flip_x, flip_y, speed_x, speed_y, size = image
    per_x, per_y = (spline.shape[0] - 6) / width, (spline.shape[1] - 6) / height
    flat, stride, first = spline.ravel(), np.uint64(spline.shape[1]), np.uint64(start)
    for i in range(np.uint64(size)):
        x, y = abs(block[0, i] + width / 2) * per_x, abs(block[1, i] + height / 2) * per_y
        column, row = np.uint32(x), np.uint32(y)
        corner, fx, fy = np.uint64(column * stride + row), x - column, y - row
        level, up = _rows(flat, corner, stride, _spline_weights(fx)), _spline_weights(fy)
        out[0, first + i] += scale * max(_dot(level, up), 0.0)
        if order == VALUE:
            continue
        along = scale * per_x * _dot(_rows(flat, corner, stride, _spline_slopes(fx)), up)
        across = scale * per_y * _dot(level, _spline_slopes(fy))
        out[1, first + i] += along * flip_x
        out[2, first + i] += across * flip_y
        if order == EVERYTHING:
            bend = per_x**2 * _dot(_rows(flat, corner, stride, _spline_curvatures(fx)), up)
            out[3, first + i] += scale * (bend + per_y**2 * _dot(level, _spline_curvatures(fy)))
            out[4, first + i] -= along * speed_x + across * speed_y


@kernel
def _measure_from(
    frame: Frame,
    x: Array,
    y: Array,
    anchor: Array,
    t: float,
    mirror: int,
    offset: tuple[float, float],
    shift: tuple[int, int],
    block: Array,
) -> _Image:
    """Fill `block` with the points' offsets from one image of a moving anchor, and describe that image."""
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    center_x, speed_x = travel(anchor[0], anchor[2], t, frame.width, frame.periodic)
    center_y, speed_y = travel(anchor[1], anchor[3], t, frame.height, frame.periodic)
    flip_x, flip_y = 1.0 - 2 * (mirror & 1), 1.0 - (mirror & 2)
    center_x += offset[0] + (mirror & 1) * frame.width
    center_y += offset[1] + (mirror >> 1) * frame.height
    dx, dy, squared = block[0], block[1], block[2]
    for i in range(x.size):
        along = wrap(flip_x * x[i] - center_x, width) + shift[0] * width
        across = wrap(flip_y * y[i] - center_y, height) + shift[1] * height
        dx[i], dy[i], squared[i] = along, across, along * along + across * across
    return _Image(flip_x, flip_y, speed_x, speed_y, x.size)


@kernel
def evaluate(potential: Potential, x: Array, y: Array, t: float, order: int, out: Array) -> None:
    """Write C at the points into out[0], and as many derivatives as `order` asks for below it."""
    frame, disks, layers = potential.frame, potential.disks, potential.layers
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    mirrors = 1 if frame.periodic else 4
    block, chosen = np.empty((3, _BLOCK)), np.empty(_BLOCK + 1, np.uint32)
    for start in range(0, x.size, _BLOCK):
        some_x, some_y = x[start : start + _BLOCK], y[start : start + _BLOCK]
        for row in range(ROWS[order]):
            out[row][start : start + some_x.size] = 0.0
        for k in range(len(disks)):
            table, span = (
                potential.disk_tables[int(disks[k, 5])],
                (disks[k, 4] + REACH * potential.bandwidth) ** 2,
            )
            reach = (disks[k, 4] + potential.reach * potential.bandwidth) * (1 - 1e-9)
            more_x, more_y = math.ceil(reach / width - 0.5), math.ceil(reach / height - 0.5)
            for mirror in range(mirrors):
                for shift_x in range(-more_x, more_x + 1):
                    for shift_y in range(-more_y, more_y + 1):
                        image = _measure_from(
                            frame, some_x, some_y, disks[k], t, mirror, (0.0, 0.0), (shift_x, shift_y), block
                        )
                        _add_disk(
                            table, span, reach**2, potential.scale, image, block, out, start, order, chosen
                        )
        for k in range(len(layers)):
            for mirror in range(1 if layers[k, 4] else mirrors):
                middle = (layers[k, 5], layers[k, 6])
                image = _measure_from(frame, some_x, some_y, layers[k], t, mirror, middle, (0, 0), block)
                _add_layer(
                    potential.splines[k], width, height, potential.scale, image, block, out, start, order
                )


def values(potential: Potential, points: Array, t: float, order: int = VALUE) -> Array:
    """Return the rows that `evaluate` fills, for (2, n) points."""
    out = np.empty((ROWS[order], points.shape[1]))
    evaluate(potential, points[0], points[1], float(t), order, out)
    return out
