"""Counter-based Gaussian noise: draw n of a stream depends on its key and on n alone.

SplitMix64 hashes the counter, and the Box-Muller transform turns 31 of the bits into a radius, of up to
6.6, and 32 into an angle. The logarithm and the sine are polynomials in single precision, so loops vectorise.
"""

import math

import numpy as np

from mfcbf_gym.compiled import inlined
from mfcbf_gym.compiled.vectors import Vector
from mfcbf_gym.swarm.harmonics import unit_circle

LARGEST_DRAW = 6.7


@inlined
def _hash(key: int, counter: int) -> np.uint64:
    z = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _log(x: np.float32) -> np.float32:
    single = np.float32
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # leaves a mantissa in [√½, √2)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (mantissa - single(1)) / (mantissa + single(1))
    q = s * s
    series = single(2) + q * (single(2 / 3) + q * (single(2 / 5) + q * single(2 / 7)))
    return single(exponent) * single(math.log(2)) + s * series


@inlined
def uniform_draw(key: int, counter: int) -> float:
    """Return a number in [0, 1)."""
    return np.int64(_hash(key, counter) >> np.uint64(11)) * 2.0**-53


@inlined
def normal_pair(key: int, counter: int) -> Vector:
    """Return two independent standard normal numbers."""
    bits = _hash(key, counter)
    uniform = (np.float32(np.int32(bits >> np.uint64(33))) + np.float32(0.5)) * np.float32(2.0**-31)
    radius = np.sqrt(abs(np.float32(2) * _log(uniform)))
    cosine, sine = unit_circle(np.float32(np.int32(bits)) * np.float32(2.0**-32), np.float32)
    return Vector(np.float64(radius * cosine), np.float64(radius * sine))
