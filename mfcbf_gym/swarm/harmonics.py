"""Sines and cosines that vectorise, and the Fourier features built from them.

`real` is np.float64, or np.float32, which is twice as fast.
"""

import math
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel

_TAYLOR = tuple((1 / math.factorial(n), 1 / math.factorial(n + 1)) for n in range(14, -1, -2))


@inlined
def unit_circle(turns: Any, real: Any) -> tuple[float, float]:
    """Return the cosine and sine of 2π·turns, for |turns| ≤ ½, from the half angle's Taylor series."""
    half = real(math.pi) * real(turns)
    q = half * half
    one = real(1)
    sine = cosine = real(0)
    for even, odd in _TAYLOR:
        cosine = real(even) - q * cosine
        sine = real(odd) - q * sine
    sine *= half
    return one - (sine + sine) * sine, (sine + sine) * cosine


@kernel
def harmonics(coordinates: Array, repeat: float, modes: int, real: Any) -> Array:
    """Return the (2·modes, n) rows cos(0), sin(0), cos(θ), sin(θ), cos(2θ), …, with θ = 2π·x/repeat."""
    rows = np.empty((2 * modes, coordinates.size), real)
    cosine = rows[2]
    sine = rows[3]
    for i in range(coordinates.size):
        rows[0, i] = 1.0
        rows[1, i] = 0.0
    for i in range(coordinates.size):
        turns = coordinates[i] / repeat
        cosine[i] = turns - np.floor(turns + 0.5)
    for i in range(coordinates.size):
        cosine[i], sine[i] = unit_circle(cosine[i], real)
    for row in range(4, 2 * modes):
        last = rows[row - 2]
        before = rows[row - 4]
        this = rows[row]
        for i in range(coordinates.size):
            this[i] = real(2) * cosine[i] * last[i] - before[i]
    return rows
