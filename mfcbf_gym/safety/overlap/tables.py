"""Tables of G(x) = ∫_O exp(−|x − y|²/2σ²) dy, for one disk and for any shape.

For a disk of radius a at distance r, with z = r·a/σ² and e = exp(−(r − a)²/2σ²):

    G  = 2πσ² · F(a²/σ²; 2, r²/σ²)        F: the noncentral chi-square distribution function
    ΔG = (2πa/σ²) · e · (r·i1e(z) − a·i0e(z))

These are tabulated as cubics in r², which keeps their relative accuracy far into the tail. Any other
shape is rastered, smoothed, and stored as a periodic quintic B-spline.
"""

import functools
import math

import numpy as np
from scipy import special

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined
from mfcbf_gym.compiled.vectors import Vector, in_row
from mfcbf_gym.geometry.domain import Frame, travel

REACH = 9.0  # in bandwidths from the boundary; G is below 1e-18 of its peak there, and counts as zero beyond
INTERVALS = 1024
PIXELS_PER_BANDWIDTH = 8  # a spline's nodes are every second pixel
MOST_PIXELS = 4096

LEVEL, SLOPE_X, SLOPE_Y, LAPLACIAN, CHANGE = range(5)  # the rows of an evaluation: C, ∇C, ΔC and ∂C/∂t
VALUE, GRADIENT, EVERYTHING = 1, 3, 5  # how many of them to fill

# The columns of a potential's disks and layers. Each vector takes two.
CENTER, VELOCITY, RADIUS, TABLE = 0, 2, 4, 5
MIRRORED, NODE = 4, 5  # whether a layer holds its mirror images, and its first node's offset


class Potential(Record):
    frame: Frame
    bandwidth: float
    reach: float  # disks further than this many bandwidths from a point are skipped
    scale: float  # C over the tables' G: one over the hazards' area, unless C is blurred
    disks: Array  # a row a disk
    disk_tables: Array
    layers: Array  # a row a spline
    splines: Array


@functools.lru_cache(maxsize=256)
def disk_table(radius: float, bandwidth: float) -> Array:
    """Return (2, INTERVALS, 4): the cubics of G and of ΔG on equal intervals of r², out to the reach."""
    nodes = np.linspace(0, 1, 4)
    r = (radius + REACH * bandwidth) * np.sqrt((np.arange(INTERVALS)[:, None] + nodes) / INTERVALS)
    variance = bandwidth**2
    z = r * radius / variance
    fall = np.exp(-((r - radius) ** 2) / (2 * variance))
    value = 2 * math.pi * variance * special.chndtr(radius**2 / variance, 2, r**2 / variance)
    laplacian = 2 * math.pi * radius / variance * fall * (r * special.i1e(z) - radius * special.i0e(z))
    return np.stack([value, laplacian]) @ np.linalg.inv(np.vander(nodes, increasing=True)).T


def smooth_raster(share: Array, pixel: Array, bandwidth: float) -> Array:
    """Return G at every second pixel's centre, from the covered share of each pixel of a period."""
    from scipy import ndimage

    widths = np.sqrt((bandwidth / pixel) ** 2 - 1 / 12)  # a pixel's own extent blurs by the rest
    for axis in range(2):
        share = ndimage.gaussian_filter1d(share, widths[axis], axis=axis, mode="wrap", truncate=REACH)
        share = share[::2] if axis == 0 else share[:, ::2]
    return 2 * math.pi * bandwidth**2 * share


def spline(values: Array) -> Array:
    """Return the periodic spline's coefficients, padded so that a point's 6 × 6 stencil never wraps."""
    from scipy import ndimage

    return np.pad(ndimage.spline_filter(values, order=5, mode="grid-wrap"), (2, 4), mode="wrap")


@inlined
def motion_in(potential: Potential, table: Array, k: int, t: float) -> tuple[Vector, Vector]:
    """Return the centre and the velocity at time t of one of a potential's disks or layers."""
    return travel(potential.frame, in_row(table, k, CENTER), in_row(table, k, VELOCITY), t)
