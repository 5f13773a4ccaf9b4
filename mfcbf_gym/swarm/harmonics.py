"""Sines and cosines that vectorise, and the Fourier features built from them."""

import math

import numpy as np

from mfcbf_gym.swarm.checks import Array
from mfcbf_gym.swarm.compiled import inlined, kernel


@inlined
def unit_circle(turns: float) -> tuple[float, float]:
    """Return the cosine and sine of 2π·turns, for |turns| ≤ ½, from the half angle's Taylor series."""
    half = math.pi * turns
    q = half * half
    sine = cosine = 1.0
    for order in (14, 12, 10, 8, 6, 4, 2):
        sine = 1 - q * sine * (1 / (order * (order + 1)))
        cosine = 1 - q * cosine * (1 / (order * (order - 1)))
    sine *= half
    return 1 - 2 * sine * sine, 2 * sine * cosine


@kernel
def harmonics(coordinates: Array, repeat: float, modes: int) -> Array:
    """Return the (2·modes, n) rows cos(0), sin(0), cos(θ), sin(θ), cos(2θ), …, with θ = 2π·x/repeat."""
    rows = np.empty((2 * modes, coordinates.size))
    cosine, sine = rows[2], rows[3]
    for i in range(coordinates.size):
        rows[0, i], rows[1, i] = 1.0, 0.0
    for i in range(coordinates.size):
        turns = coordinates[i] / repeat
        cosine[i], sine[i] = unit_circle(turns - np.floor(turns + 0.5))
    for row in range(4, 2 * modes):
        last, before, this = rows[row - 2], rows[row - 4], rows[row]
        for i in range(coordinates.size):
            this[i] = 2 * cosine[i] * last[i] - before[i]
    return rows
