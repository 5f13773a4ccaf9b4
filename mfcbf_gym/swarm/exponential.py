"""The exponential, to eleven digits, in a form that vectorises."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel

_LARGEST_EXPONENT = 300.0
_TAYLOR = tuple(1 / math.factorial(n) for n in range(9, -1, -1))


@inlined
def exp(x: float) -> float:
    x = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    power = np.floor(x / math.log(2) + 0.5)
    rest = x - power * math.log(2)
    total = 0.0
    for coefficient in _TAYLOR:
        total = total * rest + coefficient
    return total * np.int64(np.int64(np.int32(power) + 1023) << 52).view(np.float64)


@kernel
def exponentiate(values: Array) -> None:
    """Replace each value by its exponential, in a loop of its own so that it vectorises."""
    for k in range(values.size):
        values[k] = exp(values[k])
