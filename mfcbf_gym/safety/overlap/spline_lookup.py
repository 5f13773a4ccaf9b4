"""Add a periodic quintic B-spline, and its derivatives, to the potential at some points."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, on_demand
from mfcbf_gym.geometry.domain import period, travel
from mfcbf_gym.safety.overlap import tables
from mfcbf_gym.safety.overlap.tables import CHANGE, LAPLACIAN, LEVEL, SLOPE_X, SLOPE_Y, VX, VY, X, Y

Six = tuple[float, float, float, float, float, float]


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
        k = first + np.uint64(row) * stride
        w = weights[row]
        one = np.uint64(1)
        a = a + w * c[k]
        b = b + w * c[k + one]
        d = d + w * c[k + np.uint64(2)]
        e = e + w * c[k + np.uint64(3)]
        f = f + w * c[k + np.uint64(4)]
        g = g + w * c[k + np.uint64(5)]
    return a, b, d, e, f, g


@on_demand
def add_layer(
    potential: tables.Potential, k: int, x: Array, y: Array, t: float, order: int, out: Array, first: int
) -> None:
    """Add a row of `Potential.layers`, with its mirror images, to the columns of `out` from `first` on."""
    frame = potential.frame
    layer = potential.layers[k]
    spline = potential.splines[k]
    scale = potential.scale
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    anchor_x, speed_x = travel(layer[X], layer[VX], t, frame.width, frame.periodic, frame.x)
    anchor_y, speed_y = travel(layer[Y], layer[VY], t, frame.height, frame.periodic, frame.y)
    columns, rows = spline.shape[0] - 6, spline.shape[1] - 6
    per_x = columns / width
    per_y = rows / height
    flat = spline.ravel()
    stride = np.uint64(spline.shape[1])
    corners = np.empty(x.size, np.uint64)
    within = np.empty((2, x.size))
    for mirror in range(1 if frame.periodic or layer[tables.MIRRORED] else 4):
        flip_x, flip_y = 1.0 - 2 * (mirror & 1), 1.0 - (mirror & 2)
        node_x = anchor_x + layer[tables.NODE_X] + (mirror & 1) * (frame.width - 2 * frame.x)
        node_y = anchor_y + layer[tables.NODE_Y] + (mirror >> 1) * (frame.height - 2 * frame.y)
        for i in range(x.size):
            along = (flip_x * x[i] - node_x) / width
            across = (flip_y * y[i] - node_y) / height
            along = abs(along - np.floor(along)) * columns
            across = abs(across - np.floor(across)) * rows
            corners[i] = np.int32(along) * spline.shape[1] + np.int32(across)
            within[0, i], within[1, i] = along - np.int32(along), across - np.int32(across)
        for i in range(x.size):
            fx = within[0, i]
            fy = within[1, i]
            column = np.uint64(first + i)
            level = _rows(flat, corners[i], stride, _spline_weights(fx))
            up = _spline_weights(fy)
            out[LEVEL, column] += scale * max(_dot(level, up), 0.0)
            if order == tables.VALUE:
                continue
            along = scale * per_x * _dot(_rows(flat, corners[i], stride, _spline_slopes(fx)), up)
            across = scale * per_y * _dot(level, _spline_slopes(fy))
            out[SLOPE_X, column] += along * flip_x
            out[SLOPE_Y, column] += across * flip_y
            if order == tables.EVERYTHING:
                bend = per_x**2 * _dot(_rows(flat, corners[i], stride, _spline_curvatures(fx)), up)
                out[LAPLACIAN, column] += scale * (bend + per_y**2 * _dot(level, _spline_curvatures(fy)))
                out[CHANGE, column] -= along * speed_x + across * speed_y
