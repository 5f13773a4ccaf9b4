import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy
import numpy as np
import pytest

from mfcbf_gym.safety import solvers
from mfcbf_gym.safety.solvers.halfspace import limits_for


def problem(seed, constraints):
    """Return a random QP whose constraints a point within the unit box meets."""
    rng = np.random.default_rng(seed)
    nominal, gradients = rng.normal(0, 1.5, (2, 30)), list(rng.normal(size=(constraints, 2, 30)))
    weights, allowed = rng.dirichlet(np.full(30, 5)), np.clip(-0.5 * sum(gradients), -1, 1)
    return nominal, gradients, weights, np.array([(weights * g * allowed).sum() for g in gradients])


@pytest.mark.parametrize("solver", solvers.SOLVERS)
@pytest.mark.parametrize("box", [None, 1.0])
@pytest.mark.parametrize("constraints", [1, 3])
def test_solutions_match_the_qp_as_written(solver, box, constraints):
    for seed in range(8):
        nominal, gradients, weights, bounds = problem(seed, constraints)
        v = cvxpy.Variable((2, 30))
        rows = [
            cvxpy.sum(cvxpy.multiply(weights * g, v)) <= b for g, b in zip(gradients, bounds, strict=True)
        ]
        objective = cvxpy.Minimize(cvxpy.sum(cvxpy.square(v - nominal) @ weights))
        cvxpy.Problem(objective, rows + ([v <= box, v >= -box] if box else [])).solve(
            cvxpy.OSQP, eps_abs=1e-10, eps_rel=1e-10, max_iter=100_000
        )
        found, feasible = solvers.solve(
            solver, nominal, gradients, weights, bounds, limits_for(box, 0.2, 0.01)
        )
        assert feasible
        assert found == pytest.approx(v.value, abs=1e-6)


@pytest.mark.parametrize("solver", solvers.SOLVERS)
@pytest.mark.parametrize("box", [None, 1.0])
def test_opposed_constraints_are_reported(solver, box):
    nominal, (gradient,), weights, _ = problem(0, 1)
    found, feasible = solvers.solve(
        solver, nominal, [gradient, -gradient], weights, np.full(2, -0.1), limits_for(box, 0.2, 0.01)
    )
    assert not feasible
    assert abs(found).max() <= (box or 20)


def test_a_failure_of_cvxpy_falls_back_to_the_exact_solver(monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    arguments = (*problem(0, 1), limits_for(1.0, 0.2, 0.01))
    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    with pytest.warns(UserWarning, match="cvxpy failed"):
        assert np.array_equal(solvers.solve("cvxpy", *arguments)[0], solvers.solve("exact", *arguments)[0])


def test_cvxpys_own_answer_is_the_one_returned():
    arguments = (*problem(0, 1), limits_for(1.0, 0.2, 0.01))
    own = solvers.several._with_cvxpy(*arguments)
    assert own is not None
    assert np.array_equal(solvers.solve("cvxpy", *arguments)[0], own)
    assert not np.array_equal(solvers.solve("exact", *arguments)[0], own)
    each = arguments[0], arguments[1][0], np.full(30, -0.01), arguments[-1]
    assert 0 < abs(solvers.solve_each("cvxpy", *each)[0] - solvers.solve_each("exact", *each)[0]).max() < 1e-5


def test_cvxpy_in_threads_leaves_the_warnings_as_they_were(monkeypatch):
    """The first thread to start is also the first to finish, which crosses any save and restore."""
    solve, turns = cvxpy.Problem.solve, iter([0.1, 0.3])

    def slow(*args, **kwargs):
        time.sleep(next(turns))
        return solve(*args, **kwargs)

    monkeypatch.setattr(cvxpy.Problem, "solve", slow)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda s: solvers.solve("cvxpy", *problem(s, 1), limits_for(1.0, 0.2, 0.01)), (0, 1)))
    assert warnings.filters == before
