"""The last word for differential drives, which cannot take the solver's velocities at once.

The solver treats a drive as a unicycle, and keeps a disk of its braking distance clear round it. This stage
then cuts the speeds so that no such disk advances by more than its share of any gap. Braking always does
that, since it leaves the new disk within the old one.
"""

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, pipeline, stage
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, put
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder, Constraints, normal_of, rows_of
from mfcbf_gym.swarm.dynamics import Motors
from mfcbf_gym.swarm.dynamics.differential_drive import Drives, braking_distance, braking_time, reached
from mfcbf_gym.swarm.dynamics.unicycle import point_velocity
from mfcbf_gym.swarm.particles import Population

_BISECTIONS = 8


@stage
@pipeline
def add_braking_distances(motors: Motors, disturbance: float, spare: Array) -> None:
    """Add each drive's, and its drift meanwhile, to the room that the solver keeps round it."""


@add_braking_distances.register
@kernel
def _add(drives: Drives, disturbance: float, spare: Array) -> None:
    for i in range(spare.size):
        speeds = at(drives.speeds, i)
        spare[i] += braking_distance(drives.model, speeds) + disturbance * braking_time(drives.model, speeds)


@stage
@pipeline
def brake(motors: Motors, builder: ConstraintBuilder, swarm: Population, constraints: Constraints) -> Array:
    """Cut the commands to speeds that are safe and within reach. Return the (2, N) velocities they give."""
    return swarm.velocities


@inlined
def _share_of_gap(builder: ConstraintBuilder, constraints: Constraints, row: int) -> float:
    """Return how far a robot's disk may advance toward a constraint's partner in this step."""
    table = constraints.table
    partner = constraints.partners[row]
    if partner == cs.NEIGHBOUR:
        return max(-table[row, cs.LOWER_BOUND] * builder.dt, 0.0)
    gap = (builder.log_level - table[row, cs.AT_REST]) * builder.dt / table[row, cs.GAIN]
    return max(gap / (1 + (partner >= 0)) + builder.kinematics.starting_room, 0.0)


@inlined
def _is_safe(
    drives: Drives,
    builder: ConstraintBuilder,
    swarm: Population,
    constraints: Constraints,
    i: int,
    speeds: Vector,
) -> bool:
    model = drives.model
    step = model.dt * point_velocity(model, at(swarm.state, i), speeds)
    growth = braking_distance(model, speeds) - braking_distance(model, at(drives.speeds, i))
    for row in rows_of(constraints, i):
        if growth - normal_of(constraints, row) @ step > _share_of_gap(builder, constraints, row):
            return False
    return True


@brake.register
@kernel
def _brake(drives: Drives, builder: ConstraintBuilder, swarm: Population, constraints: Constraints) -> Array:
    """From braking, go as far toward the command as is safe: first in the turn rate, then in the speed."""
    model = drives.model
    for i in range(drives.speeds.shape[1]):
        speeds = reached(model, at(drives.speeds, i), at(drives.commands, i))
        if not _is_safe(drives, builder, swarm, constraints, i, speeds):
            wanted = speeds
            speeds = reached(model, at(drives.speeds, i), ZERO)
            for change in (Vector(0.0, wanted.y - speeds.y), Vector(wanted.x - speeds.x, 0.0)):
                for _ in range(_BISECTIONS):
                    change /= 2
                    if _is_safe(drives, builder, swarm, constraints, i, speeds + change):
                        speeds += change
            put(swarm.velocities, i, point_velocity(model, at(swarm.state, i), speeds))
        put(drives.commands, i, speeds)
        put(drives.planned, i, point_velocity(model, at(swarm.state, i), speeds))
    return drives.planned
