"""One agent's QP: the velocity nearest to u, within its limits, with n·v ≥ b for each of its constraints.

The half-planes are added one at a time. When one cuts the best point off, the new best lies on that
half-plane's line (Seidel, 1991).

A `table` has a row a constraint, with the columns of constraints.py: the unit normal n, and the two numbers
that give the constraint's share of the risk, φ = exp(AT_REST − GAIN·n·v). At `log_level` they give b.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import (
    X_AXIS,
    Vector,
    at,
    in_row,
    left_of,
    norm,
    put_in_row,
    rotated,
    seen_along,
)
from mfcbf_gym.safety.risk.constraints import AT_REST, GAIN, NORMAL, Constraints, normal_of, rows_of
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
    table: Array, rows: range, log_level: float, relax: float, nominal: Vector, limits: Limits
) -> tuple[Vector, bool]:
    """Return the projection of a nominal velocity within the limits, and whether there is one.

    It holds the given `rows`, with every b lowered by the speed `relax`.
    """
    best = nominal
    speed = limits.speed
    slack = _ROUNDING * speed
    for row in rows:
        normal = in_row(table, row, NORMAL)
        b = _lower_bound(table, row, log_level) - relax
        if normal @ best >= b - slack:
            continue
        tangent = left_of(normal)  # the line is b·normal + s·tangent, and s must lie in [low, high]
        if limits.round:
            high = np.sqrt(speed**2 - b**2) if b <= speed else -math.inf
            low = -high
        else:
            low = -math.inf
            high = math.inf
            for side in (-1.0, 1.0):
                low, high = _narrowed(low, high, side * tangent.x, -speed - side * b * normal.x, slack)
                low, high = _narrowed(low, high, side * tangent.y, -speed - side * b * normal.y, slack)
        for earlier in range(rows.start, row):
            other = in_row(table, earlier, NORMAL)
            least = _lower_bound(table, earlier, log_level) - relax - b * (other @ normal)
            low, high = _narrowed(low, high, other @ tangent, least, slack)
        if low > high:
            return best, False
        best = b * normal + min(max(nominal @ tangent, low), high) * tangent
    return best, True


@inlined
def project(table: Array, rows: range, log_level: float, nominal: Vector, limits: Limits) -> Vector:
    """Return the velocity nearest to a nominal one, itself within the limit, that holds some rows at a level.

    Conflicting constraints are relaxed by the least equal amount, which is found by bisection.
    """
    low = 0.0  # the relaxation that full speed needs
    high = 0.0  # and the one at which the nominal velocity would do
    for row in rows:
        normal = in_row(table, row, NORMAL)
        b = _lower_bound(table, row, log_level)
        low = max(low, b - limits.speed * (most_along(normal, limits) - _ROUNDING))
        high = max(high, b - normal @ nominal)
    best = nominal
    relax = low
    while high - low > _ROUNDING * (limits.speed + high) * (1 if relax == low else 1e5):
        velocity, found = _solve_relaxed(table, rows, log_level, relax, nominal, limits)
        if found:
            best = limited(velocity, limits)
            high = relax
        else:
            low = relax
        relax = (low + high) / 2
    return best


@inlined
def worst_violation(constraints: Constraints, bounds: Array, i: int, velocity: Vector) -> float:
    """Return the most by which a velocity falls short of the `bounds` of agent i's rows, or 0."""
    worst = 0.0
    for row in rows_of(constraints, i):
        worst = max(worst, bounds[row] - normal_of(constraints, row) @ velocity)
    return worst


@inlined
def _axes(kinematics: Kinematics, state: Array, i: int) -> tuple[Vector, Vector]:
    """Return a robot's forward axis, and the scales along and across it at which its limits are the usual."""
    return (
        (at(state, i), Vector(1.0, kinematics.sideways))
        if kinematics.sideways
        else (X_AXIS, Vector(1.0, 1.0))
    )


@inlined
def within_limits(kinematics: Kinematics, state: Array, i: int, velocity: Vector) -> Vector:
    """Return the nearest velocity that robot i can take, measured along its own axes."""
    heading, scales = _axes(kinematics, state, i)
    return rotated(scales * limited(seen_along(velocity, heading) / scales, kinematics.limits), heading)


@kernel
def nearest(
    kinematics: Kinematics, state: Array, constraints: Constraints, bounds: Array, i: int, nominal: Vector
) -> Vector:
    """Solve robot i's QP along its own axes. `bounds` has the b that the caller chose for each row."""
    heading, scales = _axes(kinematics, state, i)
    planes = constraints.workspace
    count = 0
    for row in rows_of(constraints, i):
        if bounds[row] > -kinematics.fastest:
            normal = scales * seen_along(normal_of(constraints, row), heading)
            planes[count, GAIN] = norm(normal)
            planes[count, AT_REST] = bounds[row]
            put_in_row(planes, count, NORMAL, normal / planes[count, GAIN])
            count += 1
    start = limited(seen_along(nominal, heading) / scales, kinematics.limits)
    return rotated(scales * project(planes, range(count), 0.0, start, kinematics.limits), heading)
