"""One agent's exact projection: the velocity nearest to u, within its limit, with each of its φ ≤ τ.

Each term is a half-plane. They are added one at a time, and when one cuts the best point off, the new
best lies on that half-plane's line (Seidel, 1991).
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined
from mfcbf_gym.safety.risk.points.terms import AT_REST, GAIN, NX, NY
from mfcbf_gym.swarm.dynamics.limits import Limits, limited, most_along

_ROUNDING = 1e-9  # of the speed limit


@inlined
def _need(terms: Array, j: int, log_level: float) -> float:
    """Return the least n·v that holds a term at the level."""
    return (terms[j, AT_REST] - log_level) / terms[j, GAIN]


@inlined
def _narrowed(low: float, high: float, slope: float, need: float, slack: float) -> tuple[float, float]:
    """Return the part of [low, high] in which slope·s ≥ need."""
    if abs(slope) < 1e-12:
        return (low, high) if need <= slack else (math.inf, -math.inf)
    return (max(low, need / slope), high) if slope > 0 else (low, min(high, need / slope))


@inlined
def _nearest(
    terms: Array, first: int, last: int, log_level: float, relief: float, ux: float, uy: float, limits: Limits
) -> tuple[float, float, bool]:
    """Return the projection with every need lowered by `relief`, and whether there is one."""
    vx, vy, speed, slack = ux, uy, limits.speed, _ROUNDING * limits.speed
    for j in range(first, last):
        nx, ny, need = terms[j, NX], terms[j, NY], _need(terms, j, log_level) - relief
        if nx * vx + ny * vy >= need - slack:
            continue
        if limits.round:  # the line is need·n + s·(−ny, nx)
            high = np.sqrt(speed**2 - need**2) if need <= speed else -math.inf
            low = -high
        else:
            low, high = -math.inf, math.inf
            for side in (-1.0, 1.0):
                low, high = _narrowed(low, high, -side * ny, -speed - side * need * nx, slack)
                low, high = _narrowed(low, high, side * nx, -speed - side * need * ny, slack)
        for other in range(first, j):
            mx, my = terms[other, NX], terms[other, NY]
            lack = _need(terms, other, log_level) - relief - need * (mx * nx + my * ny)
            low, high = _narrowed(low, high, my * nx - mx * ny, lack, slack)
        if low > high:
            return vx, vy, False
        along = min(max(nx * uy - ny * ux, low), high)
        vx, vy = need * nx - along * ny, need * ny + along * nx
    return vx, vy, True


@inlined
def project(
    terms: Array, first: int, last: int, log_level: float, ux: float, uy: float, limits: Limits
) -> tuple[float, float]:
    """Project a u that is within the limit. Conflicting terms are relieved by the least equal amount."""
    low = high = 0.0  # the relief that full speed needs, and the one at which u itself would do
    for j in range(first, last):
        need = _need(terms, j, log_level)
        low = max(low, need - limits.speed * (most_along(terms[j, NX], terms[j, NY], limits) - _ROUNDING))
        high = max(high, need - terms[j, NX] * ux - terms[j, NY] * uy)
    best_x, best_y, relief = ux, uy, low
    while high - low > _ROUNDING * (limits.speed + high) * (1 if relief == low else 1e5):
        vx, vy, found = _nearest(terms, first, last, log_level, relief, ux, uy, limits)
        if found:
            best_x, best_y = limited(vx, vy, limits)
            high = relief
        else:
            low = relief
        relief = (low + high) / 2
    return best_x, best_y
