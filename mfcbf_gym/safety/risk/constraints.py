"""The constraints of a step: one for each agent and each convex obstacle, wall and other robot near it.

A constraint's gap d is that of the steered point, less the room that the body takes round it. Holding its
φ = exp(AT_REST − GAIN·n·v) at a level is the half-plane n·v ≥ LOWER_BOUND. A pair has one for each robot.

With inertia, n is taken where the body will be after this step, and the steered point must stay beyond that
half-plane. The body then follows it without crossing.

Where positions are estimates, their `Errors` narrow each gap, and lower k to the value that suits them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry import obstacles, region
from mfcbf_gym.geometry.domain import fold
from mfcbf_gym.geometry.grids import cell_of
from mfcbf_gym.geometry.obstacles import ObstacleGrid
from mfcbf_gym.safety.risk.tuning import steepness_with_error
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.exponential import exp
from mfcbf_gym.swarm.interaction.contacts import least_distance
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, sort_found, sort_into_cells
from mfcbf_gym.swarm.particles import Population

COLUMNS = 6
NX, NY, GAIN, AT_REST, GAP, LOWER_BOUND = range(COLUMNS)  # n, k·dt, log φ at v = 0, d, and the least n·v
# With errors, three more: the estimated gap of the body, that of the point at rest a step later, and their
# variance.
GAP_BEFORE, GAP_AFTER, VARIANCE = range(COLUMNS, COLUMNS + 3)
HAZARD, WALL = -1, -2  # a constraint's partner, unless that is a robot that the filter steers
UNCONSTRAINED = -1e300  # the lower bound of a constraint that is to be left out
# An agent's role. One that has not been seen for long is stopped. One that is returning to the filter's
# control is stopped too, but may have moved by itself since its last reading.
STEERED, STOPPED, RETURNING, UNCONTROLLED = range(4)
MOST_CONSTRAINTS = 20_000_000  # in a step; they take 2 GB
TOO_MANY = (
    "too many agents are within a step, or within their readings' errors, of each other; spread them, or "
    "lower dt, position_noise or delay"
)
_Agent = tuple[int, float, float, float, float]  # its index, x, y and momentum
_Layer = tuple[ObstacleGrid, float]  # the still or the moving obstacles, and their k


class Errors(NamedTuple):
    """How each agent may differ from its estimate. The arrays are empty if the states are exact."""

    variances: Array = np.empty(0)  # of each coordinate
    padding: Array = np.empty(0)  # added to its radius
    roles: Array = np.empty(0, np.int8)
    room_to_dodge: float = 0.0  # that others keep from one that is uncontrolled
    usual_variance: float = 0.0  # the solver allows for no less, so that it need not retreat as errors grow
    uncontrolled_speed: float = 0.0
    command_delay: float = 0.0  # at most: moving hazards may be this much further on when a command acts


class _Allowance(NamedTuple):
    """What the errors of one constraint come to."""

    k: float
    noise: float  # D·dt
    variance: float
    padding: float
    margin: float  # taken off the gap that the solver sees, but not off that of the bound


class ConstraintBuilder(Record):
    """All that the constraints depend on, but the state."""

    hazards: region.Region
    boundaries: obstacles.Outline
    kinematics: Kinematics
    dt: float
    k: float  # for still hazards, walls and pairs
    k_moving: float
    log_negligible: float  # a constraint whose φ cannot rise above this is left out, and counted at it
    log_level: float  # LOWER_BOUND holds φ at this level
    log_decay: float  # or if exp(−k·d) is above the level already, at this share of it
    errors: Errors = Errors()
    pairs: bool = True  # if not, robots get no constraints for each other

    with_errors = False


class BuilderWithErrors(ConstraintBuilder):
    """It has a class of its own, so that kernels for exact states compile without the code for errors."""

    with_errors = True


class Constraints(NamedTuple):
    table: Array  # a row each
    agents: Array  # whose each is
    partners: Array
    starts: Array  # the j-th agent that is listed has the rows from starts[j] to starts[j + 1]
    workspace: Array  # room for one agent's rows


@inlined
def empty_constraints(rows: int, agents: int, columns: int = COLUMNS) -> Constraints:
    table = np.empty((rows, columns))
    workspace = np.empty((rows, GAP))
    starts = np.zeros(agents + 1, np.int64)
    return Constraints(table, np.empty(rows, np.uint32), np.empty(rows, np.int64), starts, workspace)


@inlined
def rows_of(constraints: Constraints, i: int) -> range:
    return range(constraints.starts[i], constraints.starts[i + 1])


@inlined
def along(constraints: Constraints, row: int, x: float, y: float) -> float:
    """Return n·(x, y)."""
    return constraints.table[row, NX] * x + constraints.table[row, NY] * y


@inlined
def phi(constraints: Constraints, row: int, vx: float, vy: float) -> float:
    table = constraints.table
    return exp(table[row, AT_REST] - table[row, GAIN] * along(constraints, row, vx, vy))


@inlined
def _relative(constraints: Constraints, row: int, velocities: Array, i: int) -> tuple[float, float]:
    j = constraints.partners[row]
    if j < 0:
        return velocities[0, i], velocities[1, i]
    return velocities[0, i] - velocities[0, j], velocities[1, i] - velocities[1, j]


@inlined
def violation(constraints: Constraints, row: int, velocities: Array, i: int) -> float:
    """Return by how much agent i's velocity, relative to its partner's, falls short of the lower bound."""
    vx, vy = _relative(constraints, row, velocities, i)
    return constraints.table[row, LOWER_BOUND] - along(constraints, row, vx, vy)


@kernel
def evaluate(constraints: Constraints, first: int, last: int, velocities: Array, dt: float) -> Array:
    """Return exp(−k·d) for a range of rows, and below it their φ at these velocities."""
    table = constraints.table
    values = np.empty((2, last - first))
    for k in range(last - first):
        row: Any = np.uint64(first + k)
        vx, vy = _relative(constraints, row, velocities, constraints.agents[row])
        values[0, k] = min(-table[row, GAIN] / dt * table[row, GAP], 0.0)
        values[1, k] = table[row, AT_REST] - table[row, GAIN] * along(constraints, row, vx, vy)
    flat = values.ravel()
    for k in range(flat.size):  # apart from the loop above, so that it vectorises
        flat[k] = exp(flat[k])
    return values


@kernel
def add_chances(constraints: Constraints, velocities: Array, dt: float, entries: Array) -> None:
    """Add to the bound's entries each row's chance of a touch in this step: the Gaussian tail of its gap."""
    table = constraints.table
    values = np.empty(constraints.starts[-1])
    for row in range(values.size):
        vx, vy = _relative(constraints, row, velocities, constraints.agents[row])
        least = min(table[row, GAP_BEFORE], table[row, GAP_AFTER] + dt * along(constraints, row, vx, vy))
        values[row] = -(max(least, 0.0) ** 2) / (2 * table[row, VARIANCE])
    for row in range(values.size):
        values[row] = exp(values[row])
    for row in range(values.size):
        entries[constraints.agents[row] + velocities.shape[1] * (constraints.partners[row] >= 0)] += values[
            row
        ]


@inlined
def _allowance_of(builder: ConstraintBuilder, k: float, noise: float, i: int, j: int) -> _Allowance:
    """Return that of agent i, with robot j unless j is negative.

    E[exp(−k·d)] is the estimate's times exp(k²·variance/2), which is a margin of k·variance/2.
    """
    if not builder.with_errors:
        return _Allowance(k, noise, 0.0, 0.0, 0.0)
    variances, padding, roles, room_to_dodge, usual, _, _ = builder.errors
    variance = variances[i]
    wider = max(variances[i], usual)
    extra = padding[i]
    dodge = 0.0
    if j >= 0:
        variance = variance + variances[j]
        wider = wider + max(variances[j], usual)
        extra = extra + padding[j]
        dodge = room_to_dodge * (roles[j] == UNCONTROLLED)
    k = steepness_with_error(k, noise + wider / 2, builder.log_level)
    return _Allowance(k, noise, variance, extra, k * wider / 2 + dodge)


@inlined
def _write(
    builder: ConstraintBuilder,
    out: Constraints,
    row: int,
    pair: tuple[int, int],
    geometry: tuple[float, float, float, float, float],
    allowance: _Allowance,
) -> None:
    """`geometry` holds n, d, the speed at which an obstacle comes closer, and momentum's part of d."""
    if row < len(out.table):
        nx, ny, gap, approach, ahead = geometry
        table = out.table
        dt = builder.dt
        at = np.uint64(row)
        k, noise, variance, _, margin = allowance
        closer = dt * approach + builder.kinematics.rounding * (1 + (pair[1] >= 0))
        at_rest = k * (k * noise + closer - gap)
        level = max(builder.log_level, builder.log_decay * (gap + margin > 0) - k * gap)
        table[at, NX] = nx
        table[at, NY] = ny
        table[at, GAIN] = k * dt
        table[at, GAP] = gap
        table[at, AT_REST] = at_rest
        table[at, LOWER_BOUND] = (at_rest - level) / (k * dt)
        out.agents[at], out.partners[at] = pair
        if builder.with_errors:
            table[at, GAP_BEFORE] = gap + margin - ahead
            table[at, GAP_AFTER] = gap + margin - closer
            table[at, GAP] = gap + margin
            table[at, VARIANCE] = variance + 2 * noise
            if builder.errors.roles[pair[0]] != STEERED:
                table[at, LOWER_BOUND] = UNCONSTRAINED


@inlined
def _normal_and_gap(
    dx: float, dy: float, ux: float, uy: float, lead: float, room: float
) -> tuple[float, float, float]:
    """From an offset, and the relative velocity u that carries the steered point on for the time `lead`."""
    distance = np.sqrt(dx * dx + dy * dy)
    nx, ny = dx / (distance + 1e-150) + (distance == 0), dy / (distance + 1e-150)
    return nx, ny, distance - room + lead * (nx * ux + ny * uy)


@inlined
def _momentum(builder: ConstraintBuilder, swarm: Population, i: int) -> tuple[float, float]:
    return (swarm.state[0, i], swarm.state[1, i]) if builder.kinematics.lag else (0.0, 0.0)


@inlined
def _negligible_gap(builder: ConstraintBuilder, k: float, noise: float) -> float:
    """Return the gap at a step's end beyond which a constraint is left out."""
    return k * noise + 2 * builder.kinematics.rounding - builder.log_negligible / k


@inlined
def _nearest_gap(builder: ConstraintBuilder, gap: float, ahead: float) -> float:
    """Return the gap by which a constraint is listed. With errors, that of a body which trails counts too."""
    return min(gap, gap - ahead) if builder.with_errors else gap


@inlined
def add_obstacles(
    builder: ConstraintBuilder,
    grid: ObstacleGrid,
    cell: np.uint32,
    k: float,
    agent: _Agent,
    speed: float,
    noise: float,
    out: Constraints,
    row: int,
) -> int:
    """Write the constraints of an agent from `row` on, and return the next row."""
    i, x, y, own_x, own_y = agent
    kinematics = builder.kinematics
    dt = builder.dt
    shapes = grid.obstacles
    allowance = _allowance_of(builder, k, noise, i, -1)
    coast = min(kinematics.lag, dt)
    body = kinematics.radius + kinematics.offset + allowance.padding + allowance.margin
    for entry in range(np.uint64(grid.starts[cell]), np.uint64(grid.starts[cell + np.uint32(1)])):
        which = np.uint32(grid.listed[entry])
        wx, wy = shapes[which, obstacles.VX], shapes[which, obstacles.VY]
        room = shapes[which, obstacles.RADIUS]
        if builder.with_errors and builder.errors.command_delay:
            room += builder.errors.command_delay * np.sqrt(wx * wx + wy * wy)
        ux, uy = own_x - wx, own_y - wy
        dx, dy = obstacles.offset_from(shapes, which, x + coast * ux, y + coast * uy)
        nx, ny, gap = _normal_and_gap(dx, dy, ux, uy, kinematics.lag - coast, room + body)
        worst_x, worst_y = obstacles.fastest_toward(shapes, which, nx, ny)
        approach = nx * worst_x + ny * worst_y
        if kinematics.lag:  # look τ ahead along the hazard's path too, where it may have bounced
            turned = nx * (wx if worst_x == wx else -wx) + ny * (wy if worst_y == wy else -wy)
            sooner = approach * (kinematics.lag + dt) - turned * dt - kinematics.lag * (nx * wx + ny * wy)
            gap = gap - max(sooner, 0.0)
            approach = turned
        ahead = (kinematics.lag - coast) * (nx * ux + ny * uy)
        _write(builder, out, row, (i, HAZARD), (nx, ny, gap, approach, ahead), allowance)
        furthest = dt * (speed + approach) + _negligible_gap(builder, allowance.k, noise)
        row += _nearest_gap(builder, gap, ahead) <= min(furthest, builder.boundaries.reach)
    return row


@inlined
def _add_walls(
    builder: ConstraintBuilder, swarm: Population, points: Array, i: int, out: Constraints, row: int
) -> int:
    frame = builder.boundaries.frame
    kinematics = builder.kinematics
    noise = swarm.diffusion * builder.dt
    ux, uy = _momentum(builder, swarm, i)
    x, y = points[0, i] + kinematics.lag * ux - frame.x, points[1, i] + kinematics.lag * uy - frame.y
    allowance = _allowance_of(builder, builder.k, noise, i, -1)
    lead = max(kinematics.lag - builder.dt, 0.0)
    for nx, ny in ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0)):
        half = (frame.width if nx else frame.height) / 2 - allowance.padding - allowance.margin
        gap = half + nx * x + ny * y - kinematics.radius - kinematics.offset
        ahead = lead * (nx * ux + ny * uy)
        nearest = _nearest_gap(builder, gap, ahead) - builder.dt * kinematics.fastest
        if nearest < _negligible_gap(builder, allowance.k, noise):
            _write(builder, out, row, (i, WALL), (nx, ny, gap, 0.0, ahead), allowance)
            row += 1
    return row


@inlined
def _add_pair(
    builder: ConstraintBuilder,
    swarm: Population,
    pair: tuple[int, int, int],
    apart: tuple[float, float],
    speed: float,
    out: Constraints,
    row: int,
) -> int:
    """`pair` holds the two robots, and the partner that the constraint names."""
    i, j, partner = pair
    kinematics = builder.kinematics
    dt = builder.dt
    allowance = _allowance_of(builder, builder.k, 2 * swarm.diffusion * dt, i, j)
    room = 2 * (kinematics.radius + kinematics.offset) + allowance.padding + allowance.margin
    own = _momentum(builder, swarm, i)
    other = _momentum(builder, swarm, j)
    coast = min(kinematics.lag, dt)
    ux = own[0] - other[0]
    uy = own[1] - other[1]
    lead = kinematics.lag - coast
    dx, dy = apart[0] + coast * ux + math.copysign(1e-140, i - j), apart[1] + coast * uy
    nx, ny, gap = _normal_and_gap(dx, dy, ux, uy, lead, room)
    approach = 0.0
    if builder.with_errors and builder.errors.roles[j] == UNCONTROLLED:
        approach = builder.errors.uncontrolled_speed
    ahead = lead * (nx * ux + ny * uy)
    if builder.with_errors and coast:  # the move that is under way, which a robot that joins may be in
        ahead += math.sqrt(dx * dx + dy * dy) - least_distance(apart[0], apart[1], coast * ux, coast * uy)
    furthest = _negligible_gap(builder, allowance.k, allowance.noise) + dt * (2 * speed + approach)
    if _nearest_gap(builder, gap, ahead) >= furthest:
        return row
    _write(builder, out, row, (i, partner), (nx, ny, gap, approach, ahead), allowance)
    return row + 1


@kernel
def _reach_of_pairs(builder: ConstraintBuilder, swarm: Population, speed: float) -> float:
    """Return a distance beyond which no two steered points get a constraint."""
    kinematics = builder.kinematics
    errors = builder.errors
    k = builder.k
    noise = 2 * swarm.diffusion * builder.dt
    room = 2 * (kinematics.radius + kinematics.offset)
    momentum = 0.0
    variance = 0.0
    padding = 0.0
    for i in range(swarm.lost.size if kinematics.lag else 0):
        momentum = max(momentum, swarm.state[0, i] ** 2 + swarm.state[1, i] ** 2)
    for i in range(errors.variances.size):
        variance = max(variance, errors.variances[i])
        padding = max(padding, errors.padding[i] + errors.room_to_dodge * (errors.roles[i] == UNCONTROLLED))
    if builder.with_errors:
        variance = max(variance, errors.usual_variance)
        k = steepness_with_error(k, noise + variance, builder.log_level)
        room += 2 * padding + k * variance + builder.dt * errors.uncontrolled_speed
    furthest = _negligible_gap(builder, k, noise) + 2 * builder.dt * speed
    return room + furthest + 2 * kinematics.lag * np.sqrt(momentum)


@kernel
def _fill(
    builder: ConstraintBuilder, swarm: Population, points: Array, speed: float, t: float, out: Constraints
) -> int:
    """Write as many constraints as fit into `out`, and return the number of all.

    Args:
        points: (2, N), the steered points, or with inertia the bodies.
        speed: no steered point is faster than this.

    A robot that the filter cannot count on to give way is a hazard to the others, and its pairs name the
    partner `HAZARD`. Each agent's rows are in the order: hazards, walls, such robots, and steered robots.
    """
    boundaries = builder.boundaries
    kinematics = builder.kinematics
    frame = boundaries.frame
    dt = builder.dt
    size = points.shape[1]
    noise = swarm.diffusion * dt
    inside = region.inside(builder.hazards, swarm.positions, t) if swarm.touching.any() else swarm.touching
    some_are_hazards = False
    for i in range(size):
        some_are_hazards |= _is_a_hazard(builder, i)
    has_pairs = kinematics.radius > 0 and (builder.pairs or some_are_hazards)
    reach = _reach_of_pairs(builder, swarm, speed)
    reach_of_walls = reach + dt * kinematics.fastest
    cells = sort_into_cells(frame, points if has_pairs else np.empty((2, 0)), reach)
    still = boundaries.still, builder.k
    moving = obstacles.moving_at(boundaries, t, dt + kinematics.lag), builder.k_moving
    near = cells.found
    row = 0
    for i in range(size):
        out.starts[i] = row
        if row > MOST_CONSTRAINTS:
            raise ValueError(TOO_MANY)
        if _role(builder, i) == UNCONTROLLED:
            continue
        x, y = points[0, i], points[1, i]
        if frame.periodic:
            x, y = fold(x, frame.width, True, frame.x), fold(y, frame.height, True, frame.y)
        ux, uy = _momentum(builder, swarm, i)
        if not inside[i]:  # within a hazard, the normals would hold a robot in
            if len(boundaries.still.obstacles):
                row = _add_layer(builder, still, (i, x, y, ux, uy), noise, out, row)
            if len(boundaries.moving):
                row = _add_layer(builder, moving, (i, x, y, ux, uy), noise, out, row)
        to_wall = min(frame.width / 2 - abs(x - frame.x), frame.height / 2 - abs(y - frame.y))
        if kinematics.radius and not frame.periodic and to_wall < reach_of_walls:
            row = _add_walls(builder, swarm, points, i, out, row)
        if not has_pairs:
            continue
        found = 0  # the other robots within reach, which are moved to the start of `near`
        for entry in range(near_agent(cells, i)):
            j = near[found] = near[entry]
            dx, dy = offset(frame, points, i, j)
            found += (dx * dx + dy * dy < reach * reach) & (j != i)  # with no branch, which is faster
        if builder.with_errors and not builder.pairs:
            sort_found(cells, found)  # so that a robot's rows do not depend on robots that it cannot see
        if builder.with_errors and some_are_hazards:
            for entry in range(found):
                j = near[entry]
                if _is_a_hazard(builder, j):
                    row = _add_pair(
                        builder, swarm, (i, j, HAZARD), offset(frame, points, i, j), speed, out, row
                    )
        if builder.pairs and _role(builder, i) == STEERED:
            for entry in range(found):
                j = near[entry]
                if not _is_a_hazard(builder, j):
                    row = _add_pair(builder, swarm, (i, j, j), offset(frame, points, i, j), speed, out, row)
    out.starts[size] = row
    return row


@inlined
def _role(builder: ConstraintBuilder, i: int) -> int:
    return builder.errors.roles[i] if builder.with_errors else STEERED


@inlined
def _is_a_hazard(builder: ConstraintBuilder, i: int) -> bool:
    """Return whether the others must do all of the avoiding of robot i.

    Under the local filter a robot that has stopped is not, since its neighbours cannot know that it has.
    """
    return _role(builder, i) >= (STOPPED if builder.pairs else RETURNING)


@inlined
def _add_layer(
    builder: ConstraintBuilder, layer: _Layer, agent: _Agent, noise: float, out: Constraints, row: int
) -> int:
    grid, k = layer
    cell = cell_of(builder.boundaries.frame, grid.columns, grid.rows, agent[1], agent[2])
    return add_obstacles(builder, grid, cell, k, agent, builder.kinematics.fastest, noise, out, row)


@kernel
def list_constraints(
    builder: ConstraintBuilder, swarm: Population, points: Array, speed: float, t: float
) -> Constraints:
    """Return every agent's at time t. They hold for velocities up to `speed`, and for the nominal ones."""
    for i in range(points.shape[1]):
        nominal = np.sqrt(swarm.nominal[0, i] ** 2 + swarm.nominal[1, i] ** 2)
        speed = max(speed, min(nominal, builder.kinematics.fastest))
    room = 8 * points.shape[1] + 32
    while True:
        constraints = empty_constraints(room, points.shape[1], COLUMNS + 3 * builder.with_errors)
        found = _fill(builder, swarm, points, speed, t, constraints)
        if found <= room:
            return constraints
        room = found
