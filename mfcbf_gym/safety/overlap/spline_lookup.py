"""Add a periodic quintic B-spline, and its derivatives, to the potential at some points."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, in_row, put
from mfcbf_gym.geometry.domain import flips_of, mirror_image, periods
from mfcbf_gym.safety.overlap import tables
from mfcbf_gym.safety.overlap.tables import CHANGE, LAPLACIAN, LEVEL, SLOPE_X

Polynomials = tuple[tuple[float, ...], ...]

_NODES = 6  # a side, that a point depends on
# Row k, column j: the coefficient of f^k in node j's weight, where f is the point's place between two nodes.
_POWERS = np.divide(
    [
        [1, 26, 66, 26, 1, 0],
        [-5, -50, 0, 50, 5, 0],
        [10, 20, -60, 20, 10, 0],
        [-10, 20, 0, -20, 10, 0],
        [5, -20, 30, -20, 5, 0],
        [-1, 5, -10, 10, -5, 1],
    ],
    120,
)


def _derivatives(order: int) -> Polynomials:
    """Return each node's coefficients. The compiler folds tuples into the code, but would read an array."""
    powers = np.pad(np.polynomial.polynomial.polyder(_POWERS, order), ((0, order), (0, 0)))
    return tuple(map(tuple, powers.T.tolist()))


_WEIGHTS, _SLOPES, _CURVATURES = map(_derivatives, range(3))


@inlined
def _weight(polynomials: Polynomials, node: int, f: float) -> float:
    c0, c1, c2, c3, c4, c5 = polynomials[node]
    return c0 + f * (c1 + f * (c2 + f * (c3 + f * (c4 + f * c5))))


@inlined
def _combined(
    spline: Array,
    corner: np.uint64,
    stride: np.uint64,
    place: Vector,
    along: Polynomials,
    across: Polynomials,
) -> float:
    """Return the sum over a point's nodes in the flat spline, weighted by some polynomials on each axis."""
    total = 0.0
    for j in range(_NODES):
        line = 0.0
        for i in range(_NODES):
            line += _weight(along, i, place.x) * spline[corner + np.uint64(i) * stride + np.uint64(j)]
        total += _weight(across, j, place.y) * line
    return total


@on_demand
def add_layer(
    potential: tables.Potential,
    k: int,
    points: Array,
    first: int,
    count: int,
    t: float,
    order: int,
    out: Array,
) -> None:
    """Add layer k and its images to `order` rows of `out`, for so many of the points from `first` on."""
    frame = potential.frame
    layers = potential.layers
    _, columns, rows = potential.splines.shape
    spline = potential.splines[k].ravel()
    stride = np.uint64(rows)
    cells = Vector(float(columns - _NODES), float(rows - _NODES))
    per_length = cells / periods(frame)
    anchor, velocity = tables.motion_in(potential, layers, k, t)
    first_node = anchor + in_row(layers, k, tables.NODE)
    gradient = out[SLOPE_X:]
    corners = np.empty(count, np.uint64)
    places = np.empty((2, count))
    for image in range(1 if frame.periodic or layers[k, tables.MIRRORED] else 4):
        for n in range(count):  # kept apart from the sums, this loop vectorises
            turns = (mirror_image(frame, at(points, first + n), image) - first_node) / periods(frame)
            x, y = abs(turns - np.floor(turns)) * cells
            corners[n] = np.int32(x) * rows + np.int32(y)
            put(places, n, Vector(x - np.int32(x), y - np.int32(y)))
        for n in range(count):
            i = first + n
            stencil = spline, corners[n], stride, at(places, n)
            out[LEVEL, i] += potential.scale * max(_combined(*stencil, _WEIGHTS, _WEIGHTS), 0.0)
            if order == tables.VALUE:
                continue
            slope = Vector(_combined(*stencil, _SLOPES, _WEIGHTS), _combined(*stencil, _WEIGHTS, _SLOPES))
            slope *= potential.scale * per_length
            put(gradient, i, at(gradient, i) + flips_of(image) * slope)
            if order == tables.EVERYTHING:
                bends = Vector(
                    _combined(*stencil, _CURVATURES, _WEIGHTS), _combined(*stencil, _WEIGHTS, _CURVATURES)
                )
                out[LAPLACIAN, i] += potential.scale * (per_length * per_length) @ bends
                out[CHANGE, i] -= slope @ velocity
