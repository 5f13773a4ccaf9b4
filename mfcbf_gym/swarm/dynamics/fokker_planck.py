"""One step of ∂ρ/∂t + ∇·(ρv) = DΔρ, as a Markov chain on the cells.

Along each axis a cell's mass goes to the three cells round x + v·dt, in shares that have the mean and
the variance 2·D·dt of an agent's step. The shares are non-negative and sum to one, so the scheme
conserves mass and keeps it non-negative at any dt. It is second order in the cell size h with dt ∝ h².
Where |v|·h > 2D, three cells cannot hold so small a variance, and the scheme falls to first order.

A flow is seldom slower than that. So with one, van Leer's limited slope of the flux takes the extra variance
back, which keeps the second order where the density is smooth.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import at, clip
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.grids import neighbour

_WIDEST = 0.6  # the variance, in cells squared, that one pass may add; the shares turn negative at 0.75


@inlined
def _slope(before: float, here: float, after: float) -> float:
    """Return the central difference, but no more than makes a new extreme."""
    left = here - before
    right = after - here
    return clip((left + right) / 2, 2 * min(abs(left), abs(right))) if left * right > 0 else 0.0


@inlined
def _shares(shift: float, variance: float, slope: float) -> tuple[int, tuple[float, float, float]]:
    """Return the nearest whole shift, and the shares of the three cells round it.

    `slope` is that of the flux along the axis, for each cell and as a share of this cell's flux.
    """
    nearest = np.floor(shift + 0.5)
    rest = shift - nearest
    moment = max(variance + rest * rest, abs(rest))
    back = (moment - variance - rest * rest) * clip(slope, 2.0) / 2
    left = (moment - rest) / 2 - back * (rest < 0)
    right = (moment + rest) / 2 + back * (rest > 0)
    return int(nearest), (left, 1 - left - right, right)


@kernel
def _slopes_of_the_flux(frame: Frame, mass: Array, velocities: Array) -> Array:
    """Return them along both axes, (2, cells), each as a share of the flux."""
    columns, rows = mass.shape
    along = mass * velocities[0].reshape(mass.shape)
    across = mass * velocities[1].reshape(mass.shape)
    slopes = np.empty_like(velocities)
    for i in range(columns):
        west = neighbour(i - 1, columns, frame.periodic)
        east = neighbour(i + 1, columns, frame.periodic)
        for j in range(rows):
            south = neighbour(j - 1, rows, frame.periodic)
            north = neighbour(j + 1, rows, frame.periodic)
            slopes[0, i * rows + j] = _slope(along[west, j], along[i, j], along[east, j]) / (
                along[i, j] or 1.0
            )
            slopes[1, i * rows + j] = _slope(across[i, south], across[i, j], across[i, north]) / (
                across[i, j] or 1.0
            )
    return slopes


@kernel
def transport(
    frame: Frame, mass: Array, velocities: Array, diffusion: float, dt: float, in_flow: bool
) -> Array:
    """Return the (columns, rows) masses after dt, given each cell's velocity, (2, cells)."""
    columns, rows = mass.shape
    across = columns / frame.size.x
    up = rows / frame.size.y
    passes = max(1, math.ceil(2 * diffusion * dt * max(across, up) ** 2 / _WIDEST))
    variance = 2 * diffusion * dt / passes
    slopes = _slopes_of_the_flux(frame, mass, velocities) if in_flow else np.zeros_like(velocities)
    for done in range(passes):
        moving = dt if done == 0 else 0.0  # an agent drifts first and diffuses after
        after = np.zeros((columns, rows))
        for i in range(columns):
            for j in range(rows):
                if mass[i, j] < 1e-200:  # subnormal numbers are slow
                    continue
                step = moving * at(velocities, i * rows + j)
                slope = at(slopes, i * rows + j)
                jump_x, along_x = _shares(step.x * across, variance * across**2, slope.x)
                jump_y, along_y = _shares(step.y * up, variance * up**2, slope.y)
                for a in range(3):
                    column = neighbour(i + jump_x + a - 1, columns, frame.periodic)
                    for b in range(3):
                        row = neighbour(j + jump_y + b - 1, rows, frame.periodic)
                        after[column, row] += mass[i, j] * along_x[a] * along_y[b]
        mass = after
    return mass
