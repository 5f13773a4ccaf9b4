"""Theorem 2, checked after the fact: V = ½‖ρ̄ − ρ‖² obeys dV/dt ≤ −a·V + b·√V, where

    a = 2D/P − ‖∇·w‖_∞,      b = √2·(‖∇·(ρ̄w)‖₂ + D·‖Δρ̄‖₂),

w is the filtered drift and P the domain's Poincaré constant. The paper has P = 1, as on its torus, and
its b lacks the factor D that its own bound on the diffusion term carries.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain


@dataclass(frozen=True)
class StabilityCheck:
    decay: float  # a, at its smallest over the rollout
    forcing: float  # b, at its largest
    holds: bool  # whether the theorem's hypothesis, a > 0, does
    bound: float  # (b/a)², which V cannot exceed in the long run; infinite if the hypothesis fails
    errors: Array  # V at each sample of the rollout


def check_stability(
    densities: Array, velocities: Array, target: Array, *, diffusion: float, domain: Domain | None = None
) -> StabilityCheck:
    """Check Theorem 2 on a rollout of a Density task.

    Args:
        densities: ρ at each sample, (T, columns, rows), such as the env's `density` after each step.
        velocities: the applied drift w, (T, columns, rows, 2), such as its `velocity_field`.
        target: ρ̄, (columns, rows), with integral 1.
    """
    domain = domain or Domain()
    densities = checks.real_array("densities", densities)
    velocities = checks.real_array("velocities", velocities)
    target = checks.real_array("target", target)
    diffusion = checks.number("diffusion", diffusion)
    if target.ndim != 2 or densities.shape[1:] != target.shape or velocities.shape != (*densities.shape, 2):
        shapes = f"{densities.shape}, {velocities.shape} and {target.shape}"
        wanted = "(T, X, Y), (T, X, Y, 2) and (X, Y)"
        raise ValueError(f"densities, velocities and target must be {wanted}, got {shapes}")
    spacing = np.divide(domain.size, target.shape)

    def neighbours(grid: Array, axis: int, sign: int) -> tuple[Array, Array]:
        """Beyond a wall lies the grid's mirror image, times `sign`."""
        before = np.roll(grid, 1, axis)
        after = np.roll(grid, -1, axis)
        if not domain.periodic:
            np.moveaxis(before, axis, 0)[0] = sign * np.moveaxis(grid, axis, 0)[0]
            np.moveaxis(after, axis, 0)[-1] = sign * np.moveaxis(grid, axis, 0)[-1]
        return before, after

    def divergence(field: Array) -> Array:
        pairs = [neighbours(field[..., axis], axis, -1) for axis in (-2, -1)]
        return (pairs[0][1] - pairs[0][0]) / (2 * spacing[0]) + (pairs[1][1] - pairs[1][0]) / (2 * spacing[1])

    def norm(grid: Array) -> Array:
        return np.sqrt((grid**2).sum(axis=(-2, -1)) * spacing.prod())

    laplacian = np.add(*((sum(neighbours(target, k, 1)) - 2 * target) / spacing[k] ** 2 for k in (0, 1)))
    poincare = (max(domain.tile.size) / (2 * math.pi)) ** 2
    decay = float(2 * diffusion / poincare - np.abs(divergence(velocities)).max())
    transport = norm(divergence(target[..., None] * velocities)).max()
    forcing = float(math.sqrt(2) * (transport + diffusion * norm(laplacian)))
    bound = (forcing / decay) ** 2 if decay > 0 else math.inf
    return StabilityCheck(decay, forcing, decay > 0, bound, norm(densities - target) ** 2 / 2)
