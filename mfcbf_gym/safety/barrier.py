"""What the filter needs to know of a barrier functional H(t, ρ). The safe set is H ≥ 0.

By Theorem 1, with δH the first variation of H in ρ,

    dH/dt = Σ_i w_i · (∇δH(x_i)·v_i + D·ΔδH(x_i)) + ∂H/∂t.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain


class BarrierTerms(NamedTuple):
    value: float  # H
    gradient: Array  # ∇δH at each position, (N, 2)
    laplacian: Array  # ΔδH at each position, (N,)
    time_derivative: float = 0.0  # ∂H/∂t at fixed ρ


@runtime_checkable
class Barrier(Protocol):
    """Any differentiable functional of the swarm ρ = Σ_i w_i·δ(x − x_i).

    A barrier may also define `expected(positions, weights, t, variance)`: the exact mean of H when each
    coordinate takes Gaussian noise of that variance. Without it, the sampled filter uses
    H + variance/2 · Σ w·ΔδH, which is right to first order in the variance and in 1/N.
    """

    def evaluate(self, positions: Array, weights: Array, t: float) -> BarrierTerms:
        """Take (N, 2) positions, which may lie just outside the domain, and (N,) weights with sum 1."""


class BarrierOnDomain:
    """A barrier whose kernel depends on the domain.

    Made without one, it takes that of the env or of the other barriers that it is first held with. Until
    then it is on the paper's torus.
    """

    def __init__(self, domain: Domain | None) -> None:
        if not isinstance(domain, Domain | None):
            raise ValueError(f"domain must be a Domain, got {domain!r}")
        self._has_domain = domain is not None
        self._domain = domain or Domain()
        self._build(self._domain)

    @property
    def domain(self) -> Domain:
        return self._domain

    def _build(self, domain: Domain) -> None:
        """Compute all that depends on the domain, or raise and change nothing."""
        raise NotImplementedError


def share_domain(barriers: Sequence[Barrier]) -> None:
    """Give the barriers that have no domain that of the others, which must agree."""
    ours = [each for each in barriers if isinstance(each, BarrierOnDomain)]
    given = [each.domain for each in ours if each._has_domain]
    for other in given:
        if other.frame != given[0].frame:
            raise ValueError(
                f"barriers must have the domain of the env and of each other, {given[0]}, but one has "
                f"{other}; make a new one with no domain"
            )
    for each in ours:
        if given and not each._has_domain:
            each._build(given[0])
            each._domain = given[0]
            each._has_domain = True


def terms_of(barrier: Barrier, points: Array, weights: Array, t: float) -> BarrierTerms:
    """Evaluate any barrier at (2, N) points, check what it returns, and give the gradient as (2, N)."""
    value, gradient, laplacian, rate = BarrierTerms(*barrier.evaluate(points.T, weights, t))
    name = f"{type(barrier).__name__}.evaluate"
    if np.shape(gradient) != points.T.shape or np.shape(laplacian) != weights.shape:
        raise ValueError(
            f"{name} must return a gradient of shape {points.T.shape} and a laplacian of {weights.shape}"
        )
    if not np.isfinite(value + rate + np.sum(gradient) + np.sum(laplacian)):
        raise ValueError(f"{name} returned NaN or infinity")
    gradient = np.array(np.transpose(gradient), float, order="C")
    return BarrierTerms(float(value), gradient, np.asarray(laplacian), rate)


def expected_value(barrier: Barrier, points: Array, weights: Array, t: float, variance: float) -> float:
    if hasattr(barrier, "expected"):
        return float(barrier.expected(points.T, weights, t, variance))
    terms = terms_of(barrier, points, weights, t)
    return terms.value + variance / 2 * float(weights @ terms.laplacian)
