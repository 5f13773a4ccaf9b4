"""The leaders' repulsion of the followers: v(x) = κ · Σ_j w_j · g(x − y_j), g(d) = d/|d| · exp(−|d|/L).

On a torus g is summed over all periodic images; between walls it has none, or if it is `mirrored`, those in
the walls. Small swarms use `pairs`. Large swarms, densities and domains that the fit cannot follow use the
convolution on a mesh that is here.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame

MESH = (128, 128)


class Repulsion(NamedTuple):
    strength: float  # κ
    length: float  # L, or a flock's range
    mirrored: bool = False


def repulsion(frame: Frame, length: float, offsets: Array) -> Array:
    """Return g at (2, n) offsets, by the direct sum over images."""
    reach = [math.ceil(14 * length / side) if frame.periodic else 0 for side in frame.size]
    shifts = np.arange(-reach[1], reach[1] + 1)[:, None] * frame.size.y
    total = np.zeros_like(offsets)
    for image in range(-reach[0], reach[0] + 1):
        dx = offsets[0] + image * frame.size.x
        dy = offsets[1] + shifts
        distance = np.sqrt(dx * dx + dy * dy + 1e-200)
        size = np.exp(-distance / length) / distance
        total += (dx * size).sum(axis=0), (dy * size).sum(axis=0)
    return total


def potential_spectrum(wavenumber_squared: Array, length: float) -> Array:
    """Return the Fourier transform of φ, where g = −∇φ."""
    return 2 * math.pi * length**3 / (1 + wavenumber_squared * length**2) ** 1.5


def tile_of(frame: Frame) -> Frame:
    """Return the torus that a room and its mirror images make."""
    return Frame(2 * frame.size, True, frame.center)


def with_mirror_images(grid: Array) -> Array:
    """Return a room's grid as one of its tile."""
    return np.pad(grid, [(0, cells) for cells in grid.shape], "symmetric")


def _on_mesh(frame: Frame, length: float, shape: grids.Shape, mirrored: bool) -> Array:
    """Return g at each offset between two cells, in the order of a discrete Fourier transform."""
    repeat = [cells if frame.periodic else 2 * cells for cells in shape]  # padding keeps a room's sides apart
    axes = [
        fft.fftfreq(n) * n * side / cells for n, side, cells in zip(repeat, frame.size, shape, strict=True)
    ]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"))
    frame = tile_of(frame) if mirrored else frame
    return repulsion(frame, length, offsets.reshape(2, -1)).reshape(offsets.shape)


@functools.lru_cache(maxsize=8)
def _mesh_spectrum(frame: Frame, length: float, shape: grids.Shape, mirrored: bool) -> Array:
    return fft.rfft2(_on_mesh(frame, length, shape, mirrored))


@functools.lru_cache(maxsize=4)
def response_table(frame: Frame, length: float, shape: grids.Shape, mirrored: bool) -> Array:
    """Return g for `response_at`: two periods a side, so that the offsets from any cell lie together."""
    return np.tile(_on_mesh(frame, length, shape, mirrored), (2, 2)).astype(np.float32)


def mesh_field(frame: Frame, length: float, mass: Array, mirrored: bool = False) -> Array:
    """Return g convolved with a grid of masses, (2, columns, rows)."""
    columns, rows = mass.shape
    padded = mass.shape if frame.periodic else (2 * columns, 2 * rows)
    sources = fft.rfft2(with_mirror_images(mass) if mirrored else mass, padded)
    spectrum = _mesh_spectrum(frame, length, (columns, rows), mirrored) * sources
    return np.ascontiguousarray(fft.irfft2(spectrum, padded)[:, :columns, :rows])


def mesh_response(frame: Frame, length: float, vectors: Array, mirrored: bool = False) -> Array:
    """Return Σ_x a(x)·g(x − y) at each cell y, for a (2, columns, rows) field a: `mesh_field`'s adjoint."""
    columns, rows = vectors.shape[1:]
    padded = (columns, rows) if frame.periodic else (2 * columns, 2 * rows)
    spectrum = _mesh_spectrum(frame, length, (columns, rows), mirrored).conj() * fft.rfft2(vectors, padded)
    response = fft.irfft2(spectrum[0] + spectrum[1], padded)
    if mirrored:
        response = response + response[::-1]
        response = response + response[:, ::-1]
    return np.ascontiguousarray(response[:columns, :rows])


@kernel
def response_at(table: Array, vectors: Array, mirrored: bool, column: int, row: int) -> float:
    """Return one cell of `mesh_response` by the direct sum, since a kernel has no Fourier transform."""
    wide = table.shape[1] // 2
    high = table.shape[2] // 2
    total = np.float32(0)
    for image in range(4 if mirrored else 1):
        left = column + 1 if image & 1 else wide - column
        bottom = row + 1 if image & 2 else high - row
        for axis in range(2):
            for i in range(vectors.shape[1]):
                for j in range(vectors.shape[2]):
                    total += vectors[axis, i, j] * table[axis, np.uint64(left + i), np.uint64(bottom + j)]
    return float(total)
