"""The filters' quadratic programs: one half-space exactly, and several by dual steps or by cvxpy."""

from mfcbf_gym.safety.solvers.several import SOLVERS, solve, solve_each

__all__ = ["SOLVERS", "solve", "solve_each"]
