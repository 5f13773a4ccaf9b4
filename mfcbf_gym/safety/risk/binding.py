"""Note the constraint that limited each agent most, where that is asked for."""

import math

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, on_demand
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, in_row, put, unit
from mfcbf_gym.geometry.domain import into_domain, shortest
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder, Constraints, normal_of, rows_of, violation
from mfcbf_gym.swarm.particles import Population, flow_at

_SLACK = 10.0  # what a constraint's slack counts for, against the correction along its normal
_NOTHING = Vector(math.nan, math.nan)


@inlined
def _on_a_body(builder: ConstraintBuilder, point: Vector, center: Vector) -> Vector:
    return center + builder.kinematics.radius * unit(shortest(builder.boundaries.frame, point - center))


@inlined
def _on_a_boundary(
    builder: ConstraintBuilder, swarm: Population, constraints: Constraints, row: int, point: Vector, i: int
) -> Vector:
    """Go back from agent i's point along the normal, by the gap and the room that was taken off it."""
    kinematics = builder.kinematics
    normal = normal_of(constraints, row)
    momentum = at(swarm.state, i) + flow_at(swarm, i) if kinematics.lag else ZERO
    coast = min(kinematics.lag, builder.dt)
    distance = constraints.table[row, cs.GAP] - (kinematics.lag - coast) * (normal @ momentum)
    distance += kinematics.radius + kinematics.offset
    if builder.with_errors:
        distance += builder.errors.padding[i]
    return point + coast * momentum - distance * normal


@inlined
def _most_limiting(constraints: Constraints, rows: range, swarm: Population, i: int) -> int:
    """Return the row of agent i that has the largest multiplier, of those that its safe velocity lies on."""
    correction = at(swarm.velocities, i) - at(swarm.nominal, i)
    best = -1
    highest = -math.inf
    for row in rows:
        slack = max(-violation(constraints, row, swarm.velocities, i), 0.0)
        score = normal_of(constraints, row) @ correction - _SLACK * slack
        if score > highest:
            best = row
            highest = score
    return best


@on_demand
def note_binding(
    builder: ConstraintBuilder, swarm: Population, points: Array, constraints: Constraints, agents: Array
) -> None:
    """Write `swarm.binding`. `agents` are those that the constraints list, and `points` the steered ones."""
    for i in range(points.shape[1]):
        put(swarm.binding, i, _NOTHING)
    for listed, i in enumerate(agents):
        if at(swarm.velocities, i) == at(swarm.nominal, i):
            continue
        row = _most_limiting(constraints, rows_of(constraints, listed), swarm, i)
        if row < 0:
            continue
        partner = constraints.partners[row]
        point = at(points, i)
        if partner == cs.NEIGHBOUR:
            found = _on_a_body(builder, point, in_row(constraints.table, row, cs.NEIGHBOURS_PLACE))
        elif partner >= 0:
            found = _on_a_body(builder, point, at(swarm.positions, partner))
        else:
            found = _on_a_boundary(builder, swarm, constraints, row, point, i)
        put(swarm.binding, i, found if partner == cs.WALL else into_domain(builder.boundaries.frame, found))
