"""One step of ∂ρ/∂t + ∇·(ρv) = DΔρ, as a Markov chain on the cells.

Along each axis a cell's mass goes to the three cells round x + v·dt, in shares that have the mean and
the variance 2·D·dt of an agent's step. The shares are non-negative and sum to one, so the scheme
conserves mass and keeps it non-negative at any dt. It is second order in the cell size h with dt ∝ h².
Where |v|·h > 2D, three cells cannot hold so small a variance, and the scheme falls to first order.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.grids import neighbour

_WIDEST = 0.6  # the variance, in cells squared, that one pass may add; the shares turn negative at 0.75


@inlined
def _shares(shift: float, variance: float) -> tuple[int, tuple[float, float, float]]:
    nearest = np.floor(shift + 0.5)
    rest = shift - nearest
    moment = max(variance + rest * rest, abs(rest))
    return int(nearest), ((moment - rest) / 2, 1 - moment, (moment + rest) / 2)


@kernel
def transport(frame: Frame, mass: Array, velocities: Array, diffusion: float, dt: float) -> Array:
    """Return the (columns, rows) masses after dt, given each cell's velocity, (2, cells)."""
    columns, rows = mass.shape
    across = columns / frame.size.x
    up = rows / frame.size.y
    passes = max(1, math.ceil(2 * diffusion * dt * max(across, up) ** 2 / _WIDEST))
    variance = 2 * diffusion * dt / passes
    for done in range(passes):
        moving = dt if done == 0 else 0.0  # an agent drifts first and diffuses after
        after = np.zeros((columns, rows))
        for i in range(columns):
            for j in range(rows):
                if mass[i, j] < 1e-200:  # subnormal numbers are slow
                    continue
                jump_x, along_x = _shares(velocities[0, i * rows + j] * moving * across, variance * across**2)
                jump_y, along_y = _shares(velocities[1, i * rows + j] * moving * up, variance * up**2)
                for a in range(3):
                    column = neighbour(i + jump_x + a - 1, columns, frame.periodic)
                    for b in range(3):
                        row = neighbour(j + jump_y + b - 1, rows, frame.periodic)
                        after[column, row] += mass[i, j] * along_x[a] * along_y[b]
        mass = after
    return mass
