"""One agent's QP: the velocity nearest to u, within its limits, with n·v ≥ b for each of its constraints.

The half-planes are added one at a time. When one cuts the best point off, the new best lies on that
half-plane's line (Seidel, 1991).
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.safety.risk.constraints import AT_REST, GAIN, NX, NY, Constraints, along, rows_of
from mfcbf_gym.swarm.dynamics.limits import Limits, limited, most_along
from mfcbf_gym.swarm.dynamics.robots import Kinematics

_ROUNDING = 1e-9  # of the speed limit


@inlined
def _lower_bound(table: Array, row: int, log_level: float) -> float:
    """Return the least n·v that holds a constraint's φ at the level."""
    return (table[row, AT_REST] - log_level) / table[row, GAIN]


@inlined
def _narrowed(low: float, high: float, slope: float, least: float, slack: float) -> tuple[float, float]:
    """Return the part of [low, high] in which slope·s ≥ least."""
    if abs(slope) < 1e-12:
        return (low, high) if least <= slack else (math.inf, -math.inf)
    return (max(low, least / slope), high) if slope > 0 else (low, min(high, least / slope))


@inlined
def _solve_relaxed(
    table: Array, first: int, last: int, log_level: float, relax: float, ux: float, uy: float, limits: Limits
) -> tuple[float, float, bool]:
    """Return the projection with every b lowered by `relax`, and whether there is one."""
    vx = ux
    vy = uy
    speed = limits.speed
    slack = _ROUNDING * limits.speed
    for row in range(first, last):
        nx = table[row, NX]
        ny = table[row, NY]
        b = _lower_bound(table, row, log_level) - relax
        if nx * vx + ny * vy >= b - slack:
            continue
        if limits.round:  # the line is b·n + s·(−ny, nx)
            high = np.sqrt(speed**2 - b**2) if b <= speed else -math.inf
            low = -high
        else:
            low, high = -math.inf, math.inf
            for side in (-1.0, 1.0):
                low, high = _narrowed(low, high, -side * ny, -speed - side * b * nx, slack)
                low, high = _narrowed(low, high, side * nx, -speed - side * b * ny, slack)
        for other in range(first, row):
            mx, my = table[other, NX], table[other, NY]
            least = _lower_bound(table, other, log_level) - relax - b * (mx * nx + my * ny)
            low, high = _narrowed(low, high, my * nx - mx * ny, least, slack)
        if low > high:
            return vx, vy, False
        s = min(max(nx * uy - ny * ux, low), high)
        vx, vy = b * nx - s * ny, b * ny + s * nx
    return vx, vy, True


@inlined
def project(
    table: Array, first: int, last: int, log_level: float, ux: float, uy: float, limits: Limits
) -> tuple[float, float]:
    """Project a u that is within the limit. Conflicting constraints are relaxed by the least equal amount."""
    low = high = 0.0  # the relaxation that full speed needs, and the one at which u itself would do
    for row in range(first, last):
        nx = table[row, NX]
        ny = table[row, NY]
        b = _lower_bound(table, row, log_level)
        low = max(low, b - limits.speed * (most_along(nx, ny, limits) - _ROUNDING))
        high = max(high, b - nx * ux - ny * uy)
    best_x = ux
    best_y = uy
    relax = low
    while high - low > _ROUNDING * (limits.speed + high) * (1 if relax == low else 1e5):
        vx, vy, found = _solve_relaxed(table, first, last, log_level, relax, ux, uy, limits)
        if found:
            best_x, best_y = limited(vx, vy, limits)
            high = relax
        else:
            low = relax
        relax = (low + high) / 2
    return best_x, best_y


@inlined
def worst_violation(constraints: Constraints, bounds: Array, i: int, x: float, y: float) -> float:
    worst = 0.0
    for row in rows_of(constraints, i):
        worst = max(worst, bounds[row] - along(constraints, row, x, y))
    return worst


@inlined
def _axes(kinematics: Kinematics, state: Array, i: int) -> tuple[float, float, float]:
    """Return a robot's forward axis, and the scale across it at which its limits are `kinematics.limits`."""
    return (state[0, i], state[1, i], kinematics.sideways) if kinematics.sideways else (1.0, 0.0, 1.0)


@inlined
def within_limits(kinematics: Kinematics, state: Array, i: int, x: float, y: float) -> tuple[float, float]:
    c, s, scale = _axes(kinematics, state, i)
    ahead, left = limited(c * x + s * y, (c * y - s * x) / scale, kinematics.limits)
    return c * ahead - s * scale * left, s * ahead + c * scale * left


@kernel
def nearest(
    kinematics: Kinematics, state: Array, constraints: Constraints, bounds: Array, i: int, x: float, y: float
) -> tuple[float, float]:
    """Solve robot i's QP for u = (x, y), along its own axes. `bounds` has the b that the caller chose."""
    c, s, scale = _axes(kinematics, state, i)
    planes = constraints.workspace
    count = 0
    for row in rows_of(constraints, i):
        if bounds[row] > -kinematics.fastest:
            ahead = along(constraints, row, c, s)
            left = scale * along(constraints, row, -s, c)
            length = np.sqrt(ahead * ahead + left * left)
            planes[count, NX], planes[count, NY] = ahead / length, left / length
            planes[count, GAIN], planes[count, AT_REST] = length, bounds[row]
            count += 1
    ahead, left = limited(c * x + s * y, (c * y - s * x) / scale, kinematics.limits)
    ahead, left = project(planes, 0, count, 0.0, ahead, left, kinematics.limits)
    return c * ahead - s * scale * left, s * ahead + c * scale * left
