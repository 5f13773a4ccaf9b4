"""The QP for several constraints, Σ w·g_k·v ≤ bound_k: by exact steps on its dual, or by cvxpy."""

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.safety.solvers import halfspace
from mfcbf_gym.safety.solvers.halfspace import best_effort, largest_multiplier, project, project_each
from mfcbf_gym.swarm.dynamics.limits import Limits, within_limit

SOLVERS = ("exact", "cvxpy")
_SWEEPS = 60
_ONE_AT_A_TIME = threading.Lock()  # cvxpy keeps global state


def solve(
    solver: str, nominal: Array, gradients: Sequence[Array], weights: Array, bounds: Array, limits: Limits
) -> tuple[Array, bool]:
    """Return the (2, N) solution and True, or the best effort and False."""
    if solver == "cvxpy":
        solution = _with_cvxpy(nominal, gradients, weights, bounds, limits)
        if solution is not None:
            return solution, True
    result = np.empty_like(nominal)
    pushes = np.zeros((len(gradients), *nominal.shape))
    multipliers = np.zeros(len(gradients))
    solvable = True
    for _ in range(_SWEEPS):  # Hildreth's method: each multiplier in turn, with the others held
        before = multipliers.copy()
        for k, gradient in enumerate(gradients):
            pushes[k] = 0
            pushed = nominal - pushes.sum(axis=0)
            multipliers[k], alone = project(pushed, gradient, weights, bounds[k], limits, result)
            pushes[k] = multipliers[k] * gradient
            solvable &= alone
        if len(gradients) == 1 or (solvable and np.all(np.abs(multipliers - before) <= 1e-10 * multipliers)):
            return result, solvable
        if not solvable:
            break
    # Nearly parallel constraints converge slowly, and opposed ones never: a general solver tells them apart.
    worth_trying = solvable and solver == "exact"
    solution = _with_cvxpy(nominal, gradients, weights, bounds, limits) if worth_trying else None
    if solution is not None:
        return solution, True
    start = within_limit(nominal, limits)
    for k, gradient in enumerate(gradients):
        cap = largest_multiplier(abs((weights * gradient * start).sum() - bounds[k]), limits)
        pushes[k] = min(multipliers[k], cap) * gradient
    best_effort(nominal, pushes.sum(axis=0), 1.0, limits, result)
    return result, False


def solve_each(
    solver: str, nominal: Array, gradient: Array, bounds: Array, limits: Limits
) -> tuple[Array, bool]:
    """As `solve`, with the constraint g_i·v_i ≤ bounds[i] for each agent."""
    result = np.empty_like(nominal)
    feasible = project_each(nominal, gradient, bounds, limits, result)
    if solver == "cvxpy" and feasible:
        import cvxpy

        size = np.hypot(*gradient) + 1e-300
        velocity = cvxpy.Variable(nominal.shape)
        slack = np.minimum(bounds, size * (1 + 2 * np.abs(nominal).sum(axis=0))) / size
        rows = cvxpy.sum(cvxpy.multiply(gradient / size, velocity), axis=0) <= slack
        solution = _minimise(velocity, nominal, np.ones(len(bounds)), [rows], limits)
        result = result if solution is None else solution
    return result, feasible


def _with_cvxpy(
    nominal: Array, gradients: Sequence[Array], weights: Array, bounds: Array, limits: Limits
) -> Array | None:
    import cvxpy

    start = within_limit(nominal, limits)
    if np.all([(weights * gradient * start).sum() for gradient in gradients] <= bounds):
        return start
    velocity = cvxpy.Variable(nominal.shape)
    rows = []
    for gradient, bound in zip(gradients, bounds, strict=True):
        if not project(nominal, gradient, weights, bound, limits, start)[1]:
            return None
        size = float(np.linalg.norm(weights * gradient))  # gradients in C's tail are far below any tolerance
        if bound < 1e9 * size:
            rows.append(cvxpy.sum(cvxpy.multiply(weights * gradient / size, velocity)) <= bound / size)
    return _minimise(velocity, nominal, weights * len(weights), rows, limits)


def _minimise(
    velocity: Any, nominal: Array, weights: Array, rows: list[object], limits: Limits
) -> Array | None:
    import cvxpy

    box = [velocity <= limits.speed, velocity >= -limits.speed] if limits.speed < math.inf else []
    box = [cvxpy.norm(velocity, axis=0) <= limits.speed] if limits.round else box
    scale = np.sqrt(np.maximum(np.broadcast_to(weights, nominal.shape), 1e-9))
    change = cvxpy.sum_squares(cvxpy.multiply(scale, velocity - nominal))
    problem = cvxpy.Problem(cvxpy.Minimize(change), rows + box)
    try:
        with _ONE_AT_A_TIME:
            problem.solve(solver=cvxpy.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    except cvxpy.SolverError:
        checks.warn("cvxpy failed, so the exact solver answers in its place")
        return None
    most = math.inf if box else halfspace.LARGEST_CORRECTION * limits.full_speed
    if problem.status != cvxpy.OPTIMAL or np.abs(velocity.value - nominal).max() > most:
        return None
    return within_limit(velocity.value, limits)
