import numpy as np
import pytest

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.compiled.vectors import (
    at,
    cross,
    heading_at,
    in_row,
    norm,
    put,
    put_in_row,
    rotated,
    seen_along,
    unit,
)


@kernel
def _formulas(points: Array, table: Array, out: Array) -> float:
    one = at(points, 1)
    other = in_row(table, 2, 1)
    total = one
    total += 2 * other
    put(out, 0, total - one / other + -abs(other) * 0.5)
    put(out, 1, rotated(one, heading_at(0.3)))
    put(out, 2, seen_along(one, unit(other)))
    put_in_row(table, 0, 1, np.floor(3 * one))
    return one @ other + cross(one, other) * norm(one)


def test_vectors_in_kernels_agree_with_complex_numbers(rng):
    points = rng.normal(size=(2, 3))
    table = rng.normal(size=(3, 4))
    out = np.empty((2, 3))
    one = points[:, 1]
    other = table[2, 1:3].copy()
    first = complex(*one)
    second = complex(*other)
    product = first.conjugate() * second
    assert _formulas(points, table, out) == pytest.approx(product.real + product.imag * abs(first))
    assert out[:, 0] == pytest.approx(one + 2 * other - one / other - abs(other) / 2)
    assert complex(*out[:, 1]) == pytest.approx(first * np.exp(0.3j))
    assert complex(*out[:, 2]) == pytest.approx(first / second * abs(second))
    assert table[0, 1:3].tolist() == np.floor(3 * one).tolist()
