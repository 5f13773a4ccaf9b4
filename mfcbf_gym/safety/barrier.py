"""What the filter needs to know of a barrier functional H(t, ρ). The safe set is H ≥ 0.

By Theorem 1, with δH the first variation of H in ρ,

    dH/dt = Σ_i w_i · (∇δH(x_i)·v_i + D·ΔδH(x_i)) + ∂H/∂t.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, runtime_checkable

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


Barriers = Barrier | Sequence[Barrier]
ClassK = Callable[[float], float]  # α


class GivenBarriers(NamedTuple):
    """The barriers and the class-K function that a user gave to a filter."""

    barriers: tuple[Barrier, ...]
    alpha: ClassK | None

    def __deepcopy__(self, memo: object) -> Self:
        """Episodes share a user's barriers, which may count their calls or be steered from outside."""
        return self

    @classmethod
    def checked(cls, barriers: Barriers, alpha: ClassK | None, name: str = "barriers") -> Self:
        """`name` is the argument that held the barriers."""
        listed = tuple(barriers) if isinstance(barriers, Sequence) else (barriers,)
        if any(isinstance(each, type) or not callable(getattr(each, "evaluate", None)) for each in listed):
            raise ValueError(
                f"{name} must be objects, and not classes, with a method evaluate(positions, weights, t)"
            )
        if alpha is not None and not (callable(alpha) and _is_class_k(alpha)):
            raise ValueError("alpha must be a function that increases, for negative H too, with alpha(0) = 0")
        return cls(listed, alpha)


def _is_class_k(alpha: ClassK) -> bool:
    samples = np.array([alpha(h) for h in (-1e-3, 0.0, 1e-3, 1e-2)])
    return samples.dtype.kind in "fi" and samples[1] == 0 and bool(np.all(np.diff(samples) > 0))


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


def share_domain(barriers: Sequence[Barrier], domain: Domain | None = None) -> None:
    """Give the barriers that have no domain that of the others and of the filter, which must agree."""
    ours = [each for each in barriers if isinstance(each, BarrierOnDomain)]
    given = [each.domain for each in ours if each._has_domain]
    if domain is not None:
        given.insert(0, domain)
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
