import cvxpy
import numba
import numpy as np
import pytest

from mfcbf_gym.compiled.vectors import Vector
from mfcbf_gym.safety.risk.projection import project
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.exponential import exp


@pytest.mark.parametrize("round", [True, False])
def test_the_projection_is_cvxpys_after_the_least_equal_relief(round, rng):
    reliefs = []
    for size in rng.integers(1, 7, 40):
        angles, needs, u = (
            rng.uniform(0, 2 * np.pi, size),
            rng.uniform(-1.5, 1.1, size),
            rng.uniform(-0.7, 0.7, 2),
        )
        normals, v, relief = (
            np.c_[np.cos(angles), np.sin(angles)],
            cvxpy.Variable(2),
            cvxpy.Variable(nonneg=True),
        )
        limit = cvxpy.norm(v, 2 if round else "inf") <= 1
        reliefs.append(
            cvxpy.Problem(cvxpy.Minimize(relief), [normals @ v + relief >= needs, limit]).solve("CLARABEL")
        )
        found = project(
            np.c_[normals, np.full(size, 3), 3 * needs - 2, needs],
            range(size),
            -2.0,
            Vector(*u),
            Limits(1.0, 1.0, round),
        )
        assert np.linalg.norm(found, 2 if round else np.inf) <= 1 + 1e-12
        assert max((needs - normals @ found).max(), 0) == pytest.approx(reliefs[-1], abs=5e-4)
        if reliefs[-1] < 1e-7:
            cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(v - u)), [normals @ v >= needs, limit]).solve(
                "CLARABEL"
            )
            assert found == pytest.approx(v.value, abs=2e-4)
    assert 5 < np.count_nonzero(np.greater(reliefs, 1e-3)) < 35


def test_the_exponential_is_numpys():
    exponents = np.linspace(-299, 299, 1001)
    exponential = numba.njit(lambda x: exp(x))
    assert [exponential(x) for x in exponents] == pytest.approx(np.exp(exponents), rel=2e-11, abs=0)
