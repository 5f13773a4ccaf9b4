"""The leaders' repulsion of the followers: v(x) = κ · Σ_j w_j · g(x − y_j), g(d) = d/|d| · exp(−|d|/L).

On a torus g is summed over all periodic images; between walls it has none. Small swarms split g into a radial
part, summed over pairs with no table and no exponential, and a smooth rest, summed in Fourier space.
Large swarms, densities and domains that the fit cannot follow use a convolution on a mesh.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from mfcbf_gym.swarm import grids
from mfcbf_gym.swarm.checks import Array
from mfcbf_gym.swarm.compiled import finite_kernel, kernel
from mfcbf_gym.swarm.domain import Frame, fixed_point, period
from mfcbf_gym.swarm.harmonics import harmonics

MOST_PAIRS = 4_000_000  # the mesh takes over beyond this, given enough leaders to average its error out
FEWEST_MESH_LEADERS = 200
FIT_TOLERANCE = 5e-4
MESH = (128, 128)
_BLOCK = 1024


def repulsion(frame: Frame, length: float, offsets: Array) -> Array:
    """Return g at (2, n) offsets, by the direct sum over images."""
    reach = [math.ceil(14 * length / side) if frame.periodic else 0 for side in frame[:2]]
    shifts = np.arange(-reach[1], reach[1] + 1)[:, None] * frame.height
    total = np.zeros_like(offsets)
    for image in range(-reach[0], reach[0] + 1):
        dx, dy = offsets[0] + image * frame.width, offsets[1] + shifts
        distance = np.sqrt(dx * dx + dy * dy + 1e-200)
        size = np.exp(-distance / length) / distance
        total += (dx * size).sum(axis=0), (dy * size).sum(axis=0)
    return total


def potential_spectrum(wavenumber_squared: Array, length: float) -> Array:
    """Return the Fourier transform of φ, where g = −∇φ."""
    return 2 * math.pi * length**3 / (1 + wavenumber_squared * length**2) ** 1.5


class PairKernel(NamedTuple):
    """g(d) ≈ d·s²·(P(s)/|d| + Q(s)) + a short Fourier series, where s = max(0, 1 − |d|²/reach²)."""

    reach: float
    radial: Array  # the coefficients of the quadratics P and Q, for d in units of `reach`
    series: Array  # maps the leaders' Fourier moments to the drift's Fourier coefficients
    modes: int
    error: float  # the fit's largest error in g


@functools.lru_cache(maxsize=16)
def fit_pairs(frame: Frame, length: float) -> PairKernel:
    """Fit g with as few modes as meet the tolerance. Between walls it is radial, and needs none."""
    half = np.array([period(frame.width, frame.periodic), period(frame.height, frame.periodic)]) / 2
    reach = float(half.min() if frame.periodic else 2 * np.hypot(*half))
    nodes = np.linspace(0.001, 1, 28)
    offsets = np.stack(np.meshgrid(nodes * half[0], nodes * half[1])).reshape(2, -1)
    exact, distance = repulsion(frame, length, offsets).ravel(), np.hypot(*offsets)
    s = np.maximum(1 - (distance / reach) ** 2, 0)
    radial = np.array([s**power / size for size in (distance, reach) for power in (2, 3, 4)])
    for modes in range(3, 9) if frame.periodic else (0,):
        angles = np.arange(modes)[:, None, None] * offsets / half[:, None] * math.pi
        series = np.zeros((2, modes, modes, 2, distance.size))
        for axis in range(2):
            series[axis, :, :, axis] = np.sin(angles[:, None, axis]) * np.cos(angles[None, :, 1 - axis])
        design = np.vstack([(radial[:, None] * offsets).reshape(6, -1), series.reshape(-1, exact.size)]).T
        fit, error = _minimax(design, exact)
        if error <= FIT_TOLERANCE:
            break
    return PairKernel(
        reach, fit[:6].astype(np.float32), _separate(fit[6:].reshape(2, modes, modes)), modes, error
    )


def _minimax(design: Array, exact: Array) -> tuple[Array, float]:
    """Lawson's reweighted least squares, which tends to the fit with the smallest largest error."""
    emphasis = np.ones(exact.size)
    for _ in range(5):
        root = np.sqrt(emphasis / emphasis.max())
        fit = np.linalg.lstsq(design * root[:, None], exact * root, rcond=1e-7)[0]
        errors = np.abs(design @ fit - exact)
        emphasis *= errors + 1e-12
    return fit, float(errors.max() + 1e-7 * np.abs(fit).sum())  # the sum over pairs is in single precision


def _separate(series: Array) -> Array:
    """Expand sin(m(x − x'))·cos(n(y − y')) into products of the two points' own harmonics."""
    modes = series.shape[1]
    select = np.eye(modes)[:, :, None] * np.eye(modes)
    sine, cosine = np.kron(select, [[0.0, -1.0], [1.0, 0.0]]), np.kron(select, np.eye(2))
    along = np.einsum("mn,map,nbq->abpq", series[0], sine, cosine)
    across = np.einsum("nm,map,nbq->abpq", series[1], cosine, sine)
    return np.ascontiguousarray(np.stack([along, across]).reshape(8 * modes**2, 4 * modes**2))


def pairs_suit(frame: Frame, length: float, leaders: int, followers: int) -> bool:
    small = leaders * followers <= MOST_PAIRS or leaders < FEWEST_MESH_LEADERS
    return small and fit_pairs(frame, length).error <= FIT_TOLERANCE


@finite_kernel
def _sum_radial(frame: Frame, fit: PairKernel, leaders: Array, x: Array, y: Array) -> tuple[Array, Array]:
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    unit_x, unit_y = np.float32(2.0**-32 * width / fit.reach), np.float32(2.0**-32 * height / fit.reach)
    p0, p1, p2 = fit.radial[0], fit.radial[1], fit.radial[2]
    q0, q1, q2 = fit.radial[3], fit.radial[4], fit.radial[5]
    size = (x.size + 15) // 16 * 16  # whole vectors
    fixed_x, fixed_y = np.zeros(size, np.int32), np.zeros(size, np.int32)
    sum_x, sum_y = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for i in range(x.size):
        fixed_x[i], fixed_y[i] = fixed_point(x[i], width) >> 32, fixed_point(y[i], height) >> 32
    for j in range(leaders.shape[1]):
        leader_x = np.int32(fixed_point(leaders[0, j], width) >> 32)
        leader_y = np.int32(fixed_point(leaders[1, j], height) >> 32)
        for i in range(size):
            dx = np.float32(np.int32(fixed_x[i] - leader_x)) * unit_x
            dy = np.float32(np.int32(fixed_y[i] - leader_y)) * unit_y
            squared = dx * dx + dy * dy + np.float32(1e-30)
            s = max(np.float32(1) - squared, np.float32(0))
            push = s * s * ((p0 + s * (p1 + s * p2)) / np.sqrt(squared) + q0 + s * (q1 + s * q2))
            sum_x[i] += dx * push
            sum_y[i] += dy * push
    return sum_x, sum_y


@kernel
def pair_drift(
    frame: Frame, fit: PairKernel, strength: float, leaders: Array, points: Array, out: Array
) -> None:
    """Write the drift at (2, n) points, from leaders of equal weight, into `out`."""
    rows, share = 2 * fit.modes, strength / leaders.shape[1]
    coefficients = np.empty((0, 0))
    if rows:
        moments = (
            harmonics(leaders[0], frame.width, fit.modes) @ harmonics(leaders[1], frame.height, fit.modes).T
        )
        coefficients = (fit.series @ moments.ravel()).reshape(2 * rows, rows)
    for start in range(0, points.shape[1], _BLOCK):
        x, y = points[0][start : start + _BLOCK], points[1][start : start + _BLOCK]
        out_x, out_y = out[0][start : start + _BLOCK], out[1][start : start + _BLOCK]
        sum_x, sum_y = _sum_radial(frame, fit, leaders, x, y)
        for i in range(x.size):
            out_x[i], out_y[i] = share * sum_x[i], share * sum_y[i]
        if rows:
            along = harmonics(x, frame.width, fit.modes)
            across = coefficients @ harmonics(y, frame.height, fit.modes)
            for row in range(rows):
                for i in range(x.size):
                    out_x[i] += share * along[row, i] * across[row, i]
                    out_y[i] += share * along[row, i] * across[rows + row, i]


@functools.lru_cache(maxsize=8)
def _mesh_spectrum(frame: Frame, length: float, shape: grids.Shape) -> Array:
    repeat = [cells if frame.periodic else 2 * cells for cells in shape]  # padding keeps a room's sides apart
    axes = [fft.fftfreq(n) * n * side / cells for n, side, cells in zip(repeat, frame, shape, strict=False)]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"))
    return fft.rfft2(repulsion(frame, length, offsets.reshape(2, -1)).reshape(offsets.shape))


def mesh_field(frame: Frame, length: float, mass: Array) -> Array:
    """Return g convolved with a grid of masses, (2, columns, rows)."""
    columns, rows = mass.shape
    padded = mass.shape if frame.periodic else (2 * columns, 2 * rows)
    spectrum = _mesh_spectrum(frame, length, (columns, rows)) * fft.rfft2(mass, padded)
    return np.ascontiguousarray(fft.irfft2(spectrum, padded)[:, :columns, :rows])


def mesh_response(frame: Frame, length: float, vectors: Array) -> Array:
    """Return Σ_x a(x)·g(x − y) at each cell y, for a (2, columns, rows) field a: `mesh_field`'s adjoint."""
    columns, rows = vectors.shape[1:]
    padded = (columns, rows) if frame.periodic else (2 * columns, 2 * rows)
    spectrum = _mesh_spectrum(frame, length, (columns, rows)).conj() * fft.rfft2(vectors, padded)
    return np.ascontiguousarray(fft.irfft2(spectrum[0] + spectrum[1], padded)[:columns, :rows])
