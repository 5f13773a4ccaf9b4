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
def _narrowed(low: float, high: float, slope: float, lower_bound: float, slack: float) -> tuple[float, float]:
    """Return the part of [low, high] in which slope·s ≥ need."""
    if abs(slope) < 1e-12:
        return (low, high) if lower_bound <= slack else (math.inf, -math.inf)
    return (max(low, lower_bound / slope), high) if slope > 0 else (low, min(high, lower_bound / slope))


@inlined
def _nearest(
    terms: Array, first: int, last: int, log_level: float, relief: float, ux: float, uy: float, limits: Limits
) -> tuple[float, float, bool]:
    """Return the projection with every need lowered by `relief`, and whether there is one."""
    vx, vy, speed, slack = ux, uy, limits.speed, _ROUNDING * limits.speed
    for j in range(first, last):
        nx, ny, lower_bound = terms[j, NX], terms[j, NY], _need(terms, j, log_level) - relief
        if nx * vx + ny * vy >= lower_bound - slack:
            continue
        if limits.round:  # the line is need·n + s·(−ny, nx)
            high = np.sqrt(speed**2 - lower_bound**2) if lower_bound <= speed else -math.inf
            low = -high
        else:
            low, high = -math.inf, math.inf
            for side in (-1.0, 1.0):
                low, high = _narrowed(low, high, -side * ny, -speed - side * lower_bound * nx, slack)
                low, high = _narrowed(low, high, side * nx, -speed - side * lower_bound * ny, slack)
        for other in range(first, j):
            mx, my = terms[other, NX], terms[other, NY]
            violation = _need(terms, other, log_level) - relief - lower_bound * (mx * nx + my * ny)
            low, high = _narrowed(low, high, my * nx - mx * ny, violation, slack)
        if low > high:
            return vx, vy, False
        along = min(max(nx * uy - ny * ux, low), high)
        vx, vy = lower_bound * nx - along * ny, lower_bound * ny + along * nx
    return vx, vy, True


@inlined
def project(
    terms: Array, first: int, last: int, log_level: float, ux: float, uy: float, limits: Limits
) -> tuple[float, float]:
    """Project a u that is within the limit. Conflicting terms are relieved by the least equal amount."""
    low = high = 0.0  # the relief that full speed needs, and the one at which u itself would do
    for j in range(first, last):
        lower_bound = _need(terms, j, log_level)
        low = max(
            low, lower_bound - limits.speed * (most_along(terms[j, NX], terms[j, NY], limits) - _ROUNDING)
        )
        high = max(high, lower_bound - terms[j, NX] * ux - terms[j, NY] * uy)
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
