"""List a step's constraints for robots: for each, the hazards, walls and other robots that are near it.

A constraint's gap is that of the steered point, less the room that the body takes round it. With inertia, the
normal is taken where the body will be after this step, and the point must stay beyond that half-plane:
the body then trails it without crossing. Each pair has two constraints, one for each robot.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry import pieces, region
from mfcbf_gym.geometry.domain import fold
from mfcbf_gym.geometry.grids import cell_of
from mfcbf_gym.safety.risk.points.terms import AT_REST, GAIN, NX, NY, Scale, at_rest
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.interaction.neighbours import AROUND, around, offset, sort_into_cells
from mfcbf_gym.swarm.particles import Population

GAP, LOWER_BOUND = 4, 5  # the columns after a constraint's own. NEED is the least n·v that holds it
HAZARD, WALL = -1, -2  # a constraint's partner, unless that is a robot
_MOST_CONSTRAINTS = 20_000_000


class ConstraintBuilder(Record):
    """What turns a population's places into constraints."""

    hazards: region.Region
    boundaries: pieces.Outline
    scale: Scale
    kinematics: Kinematics
    faintest: float  # constraints that cannot rise above the exponential of this are left out
    log_level: float  # constraints are held at this level
    log_kept: float  # or if they are above it, at this share of what they are


class Constraints(NamedTuple):
    table: Array
    partners: Array
    starts: Array  # robot i has the constraints from starts[i] to starts[i + 1]


@inlined
def _write(
    builder: ConstraintBuilder,
    constraints: Constraints,
    row: int,
    partner: int,
    geometry: tuple[float, float, float, float],
    k: float,
    noise: float,
) -> None:
    """`geometry` holds the normal, the gap and the speed at which the piece comes closer."""
    if row < len(constraints.table):
        (nx, ny, gap, approach), terms, dt = geometry, constraints.table, builder.scale.dt
        terms[row, NX], terms[row, NY], terms[row, GAIN], terms[row, GAP] = nx, ny, k * dt, gap
        closer = dt * approach + builder.scale.rounding * (1 + (partner >= 0))
        terms[row, AT_REST], constraints.partners[row] = at_rest(k, noise, closer, gap), partner
        level = max(builder.log_level, builder.log_kept * (gap > 0) - k * gap)
        terms[row, LOWER_BOUND] = (terms[row, AT_REST] - level) / (k * dt)


@inlined
def _normal_and_gap(
    dx: float, dy: float, ux: float, uy: float, lead: float, room: float
) -> tuple[float, float, float]:
    distance = np.sqrt(dx * dx + dy * dy)
    nx, ny = dx / (distance + 1e-150) + (distance == 0), dy / (distance + 1e-150)
    return nx, ny, distance - room + lead * (nx * ux + ny * uy)


@inlined
def _momentum(builder: ConstraintBuilder, swarm: Population, i: int) -> tuple[float, float]:
    return (swarm.state[0, i], swarm.state[1, i]) if builder.kinematics.lag else (0.0, 0.0)


@inlined
def _visible(builder: ConstraintBuilder, k: float, noise: float) -> float:
    """Return the gap beyond which a step's end leaves a constraint too faint to list."""
    return k * noise + 2 * builder.scale.rounding - builder.faintest / k


@inlined
def _add_pieces(
    builder: ConstraintBuilder,
    grid: pieces.PieceGrid,
    k: float,
    swarm: Population,
    points: Array,
    i: int,
    constraints: Constraints,
    row: int,
) -> int:
    frame, kinematics, dt, shapes = (
        builder.boundaries.frame,
        builder.kinematics,
        builder.scale.dt,
        grid.pieces,
    )
    x, y, own, noise = points[0, i], points[1, i], _momentum(builder, swarm, i), swarm.diffusion * dt
    if frame.periodic:
        x, y = fold(x, frame.width, True, frame.x), fold(y, frame.height, True, frame.y)
    cell, coast = cell_of(frame, grid.columns, grid.rows, x, y), min(kinematics.lag, dt)
    for entry in range(grid.starts[cell], grid.starts[cell + 1]):
        piece = grid.listed[entry]
        wx, wy = shapes[piece, pieces.VX], shapes[piece, pieces.VY]
        ux, uy, room = (
            own[0] - wx,
            own[1] - wy,
            shapes[piece, pieces.RADIUS] + kinematics.radius + kinematics.offset,
        )
        dx, dy = pieces.offset_from(shapes, piece, x + coast * ux, y + coast * uy)
        nx, ny, gap = _normal_and_gap(dx, dy, ux, uy, kinematics.lag - coast, room)
        worst_x, worst_y = pieces.fastest_toward(shapes, piece, nx, ny)
        approach = nx * worst_x + ny * worst_y
        if kinematics.lag:  # look τ ahead along the hazard's path too, where it may have bounced
            turned = nx * (wx if worst_x == wx else -wx) + ny * (wy if worst_y == wy else -wy)
            gap -= max(
                approach * (kinematics.lag + dt) - turned * dt - kinematics.lag * (nx * wx + ny * wy), 0.0
            )
            approach = turned
        if gap - dt * (kinematics.fastest + approach) < _visible(builder, k, noise):
            _write(builder, constraints, row, HAZARD, (nx, ny, gap, approach), k, noise)
            row += 1
    return row


@inlined
def _add_walls(
    builder: ConstraintBuilder, swarm: Population, points: Array, i: int, constraints: Constraints, row: int
) -> int:
    frame, kinematics, k, dt = (
        builder.boundaries.frame,
        builder.kinematics,
        builder.scale.still,
        builder.scale.dt,
    )
    (ux, uy), noise = _momentum(builder, swarm, i), swarm.diffusion * dt
    x, y = points[0, i] + kinematics.lag * ux - frame.x, points[1, i] + kinematics.lag * uy - frame.y
    for nx, ny in ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0)):
        gap = (
            (frame.width if nx else frame.height) / 2
            + nx * x
            + ny * y
            - kinematics.radius
            - kinematics.offset
        )
        if gap - dt * kinematics.fastest < _visible(builder, k, noise):
            _write(builder, constraints, row, WALL, (nx, ny, gap, 0.0), k, noise)
            row += 1
    return row


@kernel
def _fill(
    builder: ConstraintBuilder,
    swarm: Population,
    points: Array,
    speed: float,
    t: float,
    constraints: Constraints,
) -> int:
    """Write as many constraints as fit, and return the number of all. No point is faster than `speed`."""
    frame, kinematics, scale, size = (
        builder.boundaries.frame,
        builder.kinematics,
        builder.scale,
        points.shape[1],
    )
    k, dt, noise, room = (
        scale.still,
        scale.dt,
        2 * swarm.diffusion * scale.dt,
        2 * (kinematics.radius + kinematics.offset),
    )
    coast, inside, momentum = min(kinematics.lag, dt), swarm.touching, 0.0
    for i in range(size if kinematics.lag else 0):
        momentum = max(momentum, swarm.state[0, i] ** 2 + swarm.state[1, i] ** 2)
    if inside.any():
        inside = region.inside(builder.hazards, swarm.positions, t)
    furthest = _visible(builder, k, noise) + 2 * dt * speed
    reach = room + furthest + 2 * kinematics.lag * np.sqrt(momentum)
    cells, row = sort_into_cells(frame, points, reach), 0
    moving = (
        pieces.moving_grid(builder.boundaries, t, dt + kinematics.lag)
        if len(builder.boundaries.moving)
        else builder.boundaries.still
    )
    for i in range(size):
        constraints.starts[i], own = row, _momentum(builder, swarm, i)
        if (
            len(builder.boundaries.still.pieces) and not inside[i]
        ):  # within a hazard, the normals would hold it in
            row = _add_pieces(builder, builder.boundaries.still, k, swarm, points, i, constraints, row)
        if len(builder.boundaries.moving) and not inside[i]:
            row = _add_pieces(builder, moving, scale.moving, swarm, points, i, constraints, row)
        if kinematics.radius and not frame.periodic:
            row = _add_walls(builder, swarm, points, i, constraints, row)
        for cell in range(AROUND if kinematics.radius else 0):
            first, last = around(cells, i, cell)
            for entry in range(first, last):
                j = cells.agents[entry]
                dx, dy = offset(frame, points, i, j)
                if dx * dx + dy * dy < reach * reach and j != i:
                    other = _momentum(builder, swarm, j)
                    ux, uy = own[0] - other[0], own[1] - other[1]
                    dx, dy = dx + coast * ux + math.copysign(1e-140, i - j), dy + coast * uy
                    nx, ny, gap = _normal_and_gap(dx, dy, ux, uy, kinematics.lag - coast, room)
                    if gap < furthest:
                        _write(builder, constraints, row, j, (nx, ny, gap, 0.0), k, noise)
                        row += 1
    constraints.starts[size] = row
    return row


@kernel
def list_constraints(
    builder: ConstraintBuilder, swarm: Population, points: Array, speed: float, t: float
) -> Constraints:
    """Return the constraints at time t. No point may then be given a velocity beyond `speed` or its nominal one."""
    for i in range(points.shape[1]):
        speed = max(
            speed,
            min(np.sqrt(swarm.nominal[0, i] ** 2 + swarm.nominal[1, i] ** 2), builder.kinematics.fastest),
        )
    room = 8 * points.shape[1] + 32
    while True:
        constraints = Constraints(
            np.empty((room, LOWER_BOUND + 1)),
            np.empty(room, np.int64),
            np.empty(points.shape[1] + 1, np.int64),
        )
        found = _fill(builder, swarm, points, speed, t, constraints)
        if found <= room:
            return constraints
        if found > _MOST_CONSTRAINTS:
            raise ValueError(
                "too many agents are within a step of each other; shorten dt, or spread them out"
            )
        room = found


@inlined
def violation(constraints: Constraints, row: int, velocities: Array, i: int) -> float:
    """Return by how much a robot's velocity, beside its partner's, falls short of a constraint's need."""
    vx, vy = relative(constraints, row, velocities, i)
    return (
        constraints.table[row, LOWER_BOUND]
        - constraints.table[row, NX] * vx
        - constraints.table[row, NY] * vy
    )


@inlined
def relative(constraints: Constraints, row: int, velocities: Array, i: int) -> tuple[float, float]:
    j = constraints.partners[row]
    if j < 0:
        return velocities[0, i], velocities[1, i]
    return velocities[0, i] - velocities[0, j], velocities[1, i] - velocities[1, j]
