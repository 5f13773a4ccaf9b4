"""The leaders' repulsion, summed over pairs with no table and no exponential.

g is split into a radial part with a finite reach, and a smooth rest that is summed in Fourier space.
"""

import functools
import math
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, finite_kernel, kernel, on_demand
from mfcbf_gym.geometry.domain import Frame, fixed_point, periods
from mfcbf_gym.swarm.harmonics import harmonics
from mfcbf_gym.swarm.interaction.leader_repulsion import repulsion

MOST_PAIRS = 4_000_000  # the mesh takes over beyond this, given enough leaders to average its error out
FEWEST_MESH_LEADERS = 200
FIT_TOLERANCE = 5e-4
_BLOCK = 1024


class PairKernel(Record):
    """g(d) ≈ d/|d|·P(|d|/reach) + a short Fourier series. The quintic P flattens to zero at the reach."""

    reach: float
    radial: tuple[np.float32, ...]  # P's six coefficients, from the constant up
    series: Array  # maps the leaders' Fourier moments to the drift's Fourier coefficients
    modes: int
    error: float  # the fit's largest error in g


@functools.lru_cache(maxsize=16)
def fit_pairs(frame: Frame, length: float) -> PairKernel:
    """Fit g with as few modes as meet the tolerance. Between walls it is radial, and needs none."""
    half = np.divide(periods(frame), 2)
    reach = float(half.min() if frame.periodic else np.hypot(*half))
    nodes = np.linspace(0.001, 1, 28)
    offsets = np.stack(np.meshgrid(nodes * half[0], nodes * half[1])).reshape(2, -1)
    exact = repulsion(frame, length, offsets).ravel()
    distance = np.hypot(*offsets)
    powers = range(2 if frame.periodic else 0, 6)  # of 1 − |d|/reach; in a room no pair is out of reach
    radial = np.array([np.maximum(1 - distance / reach, 0) ** power / distance for power in powers])
    for modes in range(3, 9) if frame.periodic else (0,):
        angles = np.arange(modes)[:, None, None] * offsets / half[:, None] * math.pi
        series = np.zeros((2, modes, modes, 2, distance.size))
        for axis in range(2):
            series[axis, :, :, axis] = np.sin(angles[:, None, axis]) * np.cos(angles[None, :, 1 - axis])
        design = np.vstack([part.reshape(-1, exact.size) for part in (radial[:, None] * offsets, series)]).T
        fit, error = _minimax(design, exact)
        if error <= FIT_TOLERANCE:
            break
    binomials = np.array([[(-1) ** k * math.comb(power, k) for power in powers] for k in range(6)])
    quintic = binomials @ fit[: len(powers)]
    rest = _separate(fit[len(powers) :].reshape(2, modes, modes))
    return PairKernel(reach, tuple(quintic.astype(np.float32)), rest, modes, error)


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
    sine = np.kron(select, [[0.0, -1.0], [1.0, 0.0]])
    cosine = np.kron(select, np.eye(2))
    along = np.einsum("mn,map,nbq->abpq", series[0], sine, cosine)
    across = np.einsum("nm,map,nbq->abpq", series[1], cosine, sine)
    return np.ascontiguousarray(np.stack([along, across]).reshape(8 * modes**2, 4 * modes**2), np.float32)


def pairs_suit(frame: Frame, length: float, leaders: int, followers: int) -> bool:
    small = leaders * followers <= MOST_PAIRS or leaders < FEWEST_MESH_LEADERS
    return small and fit_pairs(frame, length).error <= FIT_TOLERANCE


@finite_kernel
def _sum_radial(frame: Frame, fit: PairKernel, leaders: Array, x: Array, y: Array) -> tuple[Array, Array]:
    width, height = periods(frame)
    unit_x = np.float32(2.0**-32 * width / fit.reach)
    unit_y = np.float32(2.0**-32 * height / fit.reach)
    p0, p1, p2, p3, p4, p5 = fit.radial
    size, count = (x.size + 15) // 16 * 16, leaders.shape[1]  # whole vectors
    fixed_x = np.empty(size, np.int32)
    fixed_y = np.empty(size, np.int32)
    sum_x = np.empty(size, np.float32)
    sum_y = np.empty(size, np.float32)
    for i in range(size):
        fixed_x[i] = fixed_y[i] = sum_x[i] = sum_y[i] = 0
    for i in range(x.size):
        fixed_x[i] = fixed_point(x[i], width)
        fixed_y[i] = fixed_point(y[i], height)

    def push(i: int, leader: tuple[np.int32, np.int32]) -> tuple[Any, Any]:
        dx = np.float32(np.int32(fixed_x[i] - leader[0])) * unit_x
        dy = np.float32(np.int32(fixed_y[i] - leader[1])) * unit_y
        q: Any = min(dx * dx + dy * dy + np.float32(1e-30), np.float32(1))
        factor = (p0 + q * (p2 + q * p4)) / np.sqrt(q) + p1 + q * (p3 + q * p5)
        return dx * factor, dy * factor

    for j in range(0, count, 2):  # two leaders at a time keep the processor's pipelines full
        first = fixed_point(leaders[0, j], width), fixed_point(leaders[1, j], height)
        k = min(j + 1, count - 1)
        second_counts = np.float32(j + 1 < count)
        second = fixed_point(leaders[0, k], width), fixed_point(leaders[1, k], height)
        for i in range(size):
            one = push(i, first)
            other = push(i, second)
            sum_x[i] += one[0] + second_counts * other[0]
            sum_y[i] += one[1] + second_counts * other[1]
    return sum_x, sum_y


@on_demand
def _add_series(
    frame: Frame, fit: PairKernel, leaders: Array, x: Array, y: Array, sum_x: Array, sum_y: Array
) -> None:
    rows = 2 * fit.modes
    single = np.float32
    along = harmonics(leaders[0], frame.size.x, fit.modes, single)
    across = harmonics(leaders[1], frame.size.y, fit.modes, single)
    moments = np.empty((rows, rows), single)
    coefficients = np.empty((2 * rows, rows), single)
    np.dot(fit.series, np.dot(along, across.T, moments).ravel(), coefficients.ravel())
    along = harmonics(x, frame.size.x, fit.modes, single)
    across = harmonics(y, frame.size.y, fit.modes, single)
    for row in range(rows):
        for column in range(0, rows if row != 1 else 0, 2):  # row 1 is sin(0)
            a = coefficients[row, column]
            b = coefficients[row, column + 1]
            c = coefficients[rows + row, column]
            d = coefficients[rows + row, column + 1]
            factor = along[row]
            cosine = across[column]
            sine = across[column + 1]
            for i in range(x.size):
                sum_x[i] += factor[i] * (a * cosine[i] + b * sine[i])
                sum_y[i] += factor[i] * (c * cosine[i] + d * sine[i])


@kernel
def pair_drift(
    frame: Frame, fit: PairKernel, strength: float, leaders: Array, points: Array, out: Array
) -> None:
    """Write the drift at (2, n) points, from leaders of equal weight, into `out`."""
    share = strength / leaders.shape[1]
    for start in range(0, points.shape[1], _BLOCK):
        x = points[0][start : start + _BLOCK]
        y = points[1][start : start + _BLOCK]
        out_x = out[0][start : start + _BLOCK]
        out_y = out[1][start : start + _BLOCK]
        sum_x, sum_y = _sum_radial(frame, fit, leaders, x, y)
        if fit.modes:
            _add_series(frame, fit, leaders, x, y, sum_x, sum_y)
        for i in range(x.size):
            out_x[i] = share * sum_x[i]
            out_y[i] = share * sum_y[i]
