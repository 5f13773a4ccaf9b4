"""Counter-based Gaussian noise: draw n of a stream depends on its key and on n alone.

SplitMix64 hashes the counter, and the Box-Muller transform turns 40 of the bits into a radius and 24
into an angle. The logarithm and the sine are polynomials, good to 1e-8, so that loops vectorise.
"""

import math

import numpy as np

from mfcbf_gym.swarm.compiled import inlined
from mfcbf_gym.swarm.harmonics import unit_circle


@inlined
def _hash(key: int, counter: int) -> np.uint64:
    z = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _log(x: float) -> float:
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa in [√½, √2)
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    return exponent * math.log(2) + 2 * s * (1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q / 9))))


@inlined
def normal_pair(key: int, counter: int) -> tuple[float, float]:
    """Return two independent standard normal numbers."""
    bits = _hash(key, counter)
    radius = math.sqrt(abs(2 * _log((np.int64(bits >> np.uint64(24)) + 0.5) * 2.0**-40)))
    cosine, sine = unit_circle((np.int64(bits & np.uint64(0xFFFFFF)) + 0.5) * 2.0**-24 - 0.5)
    return radius * cosine, radius * sine
