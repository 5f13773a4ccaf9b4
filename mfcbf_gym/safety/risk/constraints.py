"""The constraints of a step: one for each agent and each convex obstacle, wall and other robot near it.

A constraint's gap d is that of the steered point, less the room that the body takes round it. Holding its
φ = exp(AT_REST − GAIN·n·v) at a level is the half-plane n·v ≥ LOWER_BOUND. A pair has one for each robot.

With inertia, n is taken where the body will be after this step, and the steered point must stay beyond that
half-plane. The body then follows it without crossing.

A flow counts as the opposite motion of the hazards.

Where positions are estimates, their `Errors` narrow each gap, and lower k to the value that suits them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import X_AXIS, ZERO, Vector, at, in_row, norm, put_in_row
from mfcbf_gym.geometry import obstacles, region
from mfcbf_gym.geometry.domain import gap_to_walls, into_domain, shortest
from mfcbf_gym.geometry.obstacles import ObstacleGrid
from mfcbf_gym.safety.risk.look_ahead import NO_LOOK_AHEAD, LookAhead, keep_escapable
from mfcbf_gym.safety.risk.tuning import drift_in_a_step, steepness_with_error
from mfcbf_gym.swarm.dynamics.limits import Limits, limited
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.exponential import exp, exponentiate
from mfcbf_gym.swarm.interaction.contacts import least_distance
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, sort_found, sort_into_cells
from mfcbf_gym.swarm.particles import Population, flow_at, longest

# A constraint's columns: n, which takes two, k·dt, log φ at v = 0, d, and the least n·v.
NORMAL, GAIN, AT_REST, GAP, LOWER_BOUND, COLUMNS = 0, 2, 3, 4, 5, 6
# With errors, three more: the estimated gap of the body, that of the point at rest a step later, and their
# variance.
GAP_BEFORE, GAP_AFTER, VARIANCE = range(COLUMNS, COLUMNS + 3)
NEIGHBOURS_PLACE = COLUMNS  # or in the local filter's rows for a neighbour, two that say where it is
_INWARD = Vector(1.0, 0.0), Vector(-1.0, 0.0), Vector(0.0, 1.0), Vector(0.0, -1.0)  # from the four walls
HAZARD = -1  # a constraint's partner, unless that is a robot that the filter steers
WALL = -2
NEIGHBOUR = -3  # a robot that the local filter senses
UNCONSTRAINED = -1e300  # the lower bound of a constraint that is to be left out
# An agent's role. One that has not been seen for long is stopped. So is one whose place is disputed, since
# its readings keep showing another. One that is returning to the filter's control is stopped too, but may
# have moved by itself since its last reading.
STEERED, STOPPED, DISPUTED, RETURNING, UNCONTROLLED = range(5)
_WAY_BACK = 0.95  # of the speed that an agent has in every direction: the fastest that it undoes a push
_OUTRUN = 1.5  # times a disturbance: the speed at which two drives part, to regain room for braking
MOST_CONSTRAINTS = 20_000_000  # in a step; they take 2 GB
TOO_MANY = (
    "too many agents are within a step, or within their readings' errors, of each other; spread them, or "
    "lower dt, position_noise or delay"
)


class Errors(NamedTuple):
    """How each agent may differ from its estimate. The arrays are empty if the states are exact."""

    variances: Array = np.empty(0)  # of each coordinate
    padding: Array = np.empty(0)  # added to its radius
    roles: Array = np.empty(0, np.int8)
    spare: Array = np.empty(0)  # more room that the solver keeps round it, and that the bound does not need
    pushes: Array = np.empty((2, 0))  # how far a disturbance has taken it from its planned place
    disputes: Array = np.empty((2, 0))  # from its estimate to its last reading that was not believed
    usual_bias: float = 0.0  # of an estimate. As with the variance, the solver allows for no less
    room_to_dodge: float = 0.0  # that others keep from one that is uncontrolled
    usual_variance: float = 0.0  # the solver allows for no less, so that it need not retreat as errors grow
    uncontrolled_speed: float = 0.0
    command_delay: float = 0.0  # at most: moving hazards may be this much further on when a command has acted


class _Allowance(NamedTuple):
    """What the errors of one constraint come to."""

    k: float
    noise: float  # D·dt
    variance: float
    padding: float
    margin: float  # taken off the gap that the solver sees, but not off that of the bound
    drift: float  # by which the disturbance can close the gap in the step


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
    look_ahead: LookAhead = NO_LOOK_AHEAD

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


class _Geometry(NamedTuple):
    """How an agent stands to the partner of a constraint."""

    normal: Vector  # n
    gap: float  # d
    approach: float  # the speed at which a hazard comes closer, or the flow carries the agent there
    ahead: float  # momentum's part of d


@inlined
def normal_of(constraints: Constraints, row: int) -> Vector:
    return in_row(constraints.table, row, NORMAL)


@inlined
def phi(constraints: Constraints, row: int, velocity: Vector) -> float:
    return exp(_log_phi(constraints, row, velocity))


@inlined
def _log_phi(constraints: Constraints, row: int, velocity: Vector) -> float:
    table = constraints.table
    return table[row, AT_REST] - table[row, GAIN] * (normal_of(constraints, row) @ velocity)


@inlined
def _relative(constraints: Constraints, row: int, velocities: Array, i: int) -> Vector:
    """Return agent i's velocity, less that of the row's partner if the filter steers it."""
    j = constraints.partners[row]
    return at(velocities, i) if j < 0 else at(velocities, i) - at(velocities, j)


@inlined
def violation(constraints: Constraints, row: int, velocities: Array, i: int) -> float:
    """Return by how much agent i's velocity, relative to its partner's, falls short of the lower bound."""
    relative = _relative(constraints, row, velocities, i)
    return constraints.table[row, LOWER_BOUND] - normal_of(constraints, row) @ relative


@inlined
def entry_of(constraints: Constraints, row: int, size: int) -> int:
    """Return a row's entry in the bound of so many robots. Those for collisions follow those for hazards."""
    return constraints.agents[row] + size * (constraints.partners[row] >= 0)


@kernel
def evaluate(constraints: Constraints, first: int, last: int, velocities: Array, dt: float) -> Array:
    """Return exp(−k·d) for a range of rows, and below it their φ at these velocities."""
    table = constraints.table
    values = np.empty((2, last - first))
    for k in range(last - first):
        row: Any = np.uint64(first + k)
        values[0, k] = min(-table[row, GAIN] / dt * table[row, GAP], 0.0)
        values[1, k] = _log_phi(
            constraints, row, _relative(constraints, row, velocities, constraints.agents[row])
        )
    exponentiate(values.ravel())
    return values


@kernel
def add_chances(constraints: Constraints, velocities: Array, dt: float, entries: Array) -> None:
    """Add a bound on each row's chance of a touch in this step: the Gaussian tail of its gap.

    The table must have errors. `velocities` is (2, N), and `entries` is (2·N,): hazards, then collisions.
    """
    table = constraints.table
    values = np.empty(constraints.starts[-1])
    for row in range(values.size):
        away = normal_of(constraints, row) @ _relative(constraints, row, velocities, constraints.agents[row])
        least = min(table[row, GAP_BEFORE], table[row, GAP_AFTER] + dt * away)
        values[row] = -(max(least, 0.0) ** 2) / (2 * table[row, VARIANCE])
    exponentiate(values)
    for row in range(values.size):
        entries[entry_of(constraints, row, velocities.shape[1])] += values[row]


@inlined
def _allowance_of(builder: ConstraintBuilder, k: float, noise: float, i: int, j: int) -> _Allowance:
    """Return that of agent i, with robot j unless j is negative.

    E[exp(−k·d)] is the estimate's times exp(k²·variance/2), which is a margin of k·variance/2.
    """
    if not builder.with_errors:
        return _Allowance(k, noise, 0.0, 0.0, 0.0, 0.0)
    errors = builder.errors
    variance = errors.variances[i]
    wider = max(variance, errors.usual_variance)
    padding = errors.padding[i]
    spare = errors.spare[i]
    drift = drift_in_a_step(builder.kinematics, builder.dt)
    if j >= 0:
        variance += errors.variances[j]
        wider += max(errors.variances[j], errors.usual_variance)
        padding += errors.padding[j]
        spare += errors.spare[j] + errors.room_to_dodge * (errors.roles[j] == UNCONTROLLED)
        drift *= 2
    k = steepness_with_error(k, noise + wider / 2, builder.log_level)
    return _Allowance(k, noise, variance, padding, k * wider / 2 + spare, drift)


@inlined
def _braking_room(builder: ConstraintBuilder, pair: tuple[int, int]) -> float:
    """Return the spare room round two drives, beyond what they need to get going."""
    spare = builder.errors.spare
    return spare[pair[0]] + spare[pair[1]] - 2 * builder.kinematics.starting_room


@inlined
def _write(
    builder: ConstraintBuilder,
    out: Constraints,
    row: int,
    pair: tuple[int, int],
    geometry: _Geometry,
    allowance: _Allowance,
) -> None:
    """Write the constraint of an agent and its partner, which `pair` holds, if the table has such a row."""
    if row < len(out.table):
        normal, gap, approach, ahead = geometry
        k, noise, variance, _, margin, drift = allowance
        table = out.table
        dt = builder.dt
        place = np.uint64(row)
        closer = dt * approach + builder.kinematics.rounding * (1 + (pair[1] >= 0)) + drift
        at_rest = k * (k * noise + closer - gap)
        level = max(builder.log_level, builder.log_decay * (gap + margin > 0) - k * gap)
        put_in_row(table, row, NORMAL, normal)
        table[place, GAIN] = k * dt
        table[place, GAP] = gap + margin
        table[place, AT_REST] = at_rest
        table[place, LOWER_BOUND] = (at_rest - level) / (k * dt)
        out.agents[place], out.partners[place] = pair
        if builder.with_errors:
            lag = builder.kinematics.lag  # with one, "before" is the body's next place, which drifts too
            table[place, GAP_BEFORE] = gap + margin - ahead - (lag > 0) * drift * dt / (dt + lag)
            table[place, GAP_AFTER] = gap + margin - closer
            table[place, VARIANCE] = variance + 2 * noise
            if builder.kinematics.braking_time and pair[1] >= 0:  # braking will free this room, so no hurry
                bound = table[place, LOWER_BOUND]
                at_rest = bound - _braking_room(builder, pair) / dt
                table[place, LOWER_BOUND] = min(bound, max(at_rest, approach + _OUTRUN * drift / dt))
            if builder.errors.roles[pair[0]] != STEERED:
                table[place, LOWER_BOUND] = UNCONSTRAINED


@inlined
def _normal_and_gap(offset: Vector, room: float) -> tuple[Vector, float]:
    """Return the direction of an offset, or the x axis if it has none, and its length less some room."""
    distance = norm(offset)
    return offset / (distance + 1e-150) + (distance == 0) * X_AXIS, distance - room


@inlined
def _momentum(builder: ConstraintBuilder, swarm: Population, i: int) -> Vector:
    """Return the velocity over the ground of a robot with inertia, and zero for others."""
    return at(swarm.state, i) + flow_at(swarm, i) if builder.kinematics.lag else ZERO


@inlined
def _is_near(builder: ConstraintBuilder, geometry: _Geometry, allowance: _Allowance, closing: float) -> bool:
    """Return whether a constraint is listed, if its gap can close at some speed.

    With errors, the gap of a body that trails its steered point counts too.
    """
    gap = min(geometry.gap, geometry.gap - geometry.ahead) if builder.with_errors else geometry.gap
    return gap - allowance.drift <= builder.dt * closing + _negligible_gap(
        builder, allowance.k, allowance.noise
    )


@inlined
def _add_obstacles(
    builder: ConstraintBuilder,
    grid: ObstacleGrid,
    k: float,
    swarm: Population,
    i: int,
    point: Vector,
    speed: float,
    out: Constraints,
    row: int,
) -> int:
    kinematics = builder.kinematics
    dt = builder.dt
    shapes = grid.obstacles
    allowance = _allowance_of(builder, k, swarm.diffusion * dt, i, -1)
    coast = min(kinematics.lag, dt)
    body = kinematics.radius + kinematics.offset + allowance.padding + allowance.margin
    for entry in obstacles.entries_at(grid, point):
        which: Any = np.uint32(grid.listed[entry])  # unsigned, which is faster as an index
        velocity = in_row(shapes, which, obstacles.VELOCITY)
        room = shapes[which, obstacles.RADIUS] + body
        if builder.with_errors and builder.errors.command_delay:
            room += builder.errors.command_delay * norm(velocity)
        relative = _momentum(builder, swarm, i) - velocity
        normal, gap = _normal_and_gap(obstacles.offset_from(shapes, which, point + coast * relative), room)
        ahead = (kinematics.lag - coast) * (normal @ relative)
        worst = obstacles.fastest_toward(shapes, which, normal)
        approach = normal @ worst
        if kinematics.lag:  # look τ ahead along the hazard's path too, where it may have bounced
            bounced = Vector(1.0 if worst.x == velocity.x else -1.0, 1.0 if worst.y == velocity.y else -1.0)
            turned = normal @ (bounced * velocity)
            gap -= max(
                approach * (kinematics.lag + dt) - turned * dt - kinematics.lag * (normal @ velocity), 0.0
            )
            approach = turned
        approach -= normal @ flow_at(swarm, i)
        geometry = _Geometry(normal, gap + ahead, approach, ahead)
        _write(builder, out, row, (i, HAZARD), geometry, allowance)
        within_reach = (
            min(gap, gap + ahead) if builder.with_errors else gap + ahead
        ) <= builder.boundaries.reach
        row += within_reach & _is_near(builder, geometry, allowance, speed + approach)
    return row


@inlined
def add_hazards(
    builder: ConstraintBuilder,
    moving: ObstacleGrid,
    swarm: Population,
    i: int,
    point: Vector,
    speed: float,
    out: Constraints,
    row: int,
) -> int:
    """Write agent i's constraints for the hazards from `row` on, and return the next row.

    Args:
        moving: the moving obstacles, from `moving_at`.
        point: the agent's steered point, or with inertia its body, within the domain.
        speed: those that the agent cannot come near at this speed are left out.
    """
    boundaries = builder.boundaries
    if len(boundaries.still.obstacles):
        row = _add_obstacles(builder, boundaries.still, builder.k, swarm, i, point, speed, out, row)
    if len(boundaries.moving):
        row = _add_obstacles(builder, moving, builder.k_moving, swarm, i, point, speed, out, row)
    return row


@inlined
def _negligible_gap(builder: ConstraintBuilder, k: float, noise: float) -> float:
    """Return the gap at a step's end beyond which a constraint is left out."""
    return k * noise + 2 * builder.kinematics.rounding - builder.log_negligible / k


@inlined
def _add_walls(
    builder: ConstraintBuilder, swarm: Population, i: int, point: Vector, out: Constraints, row: int
) -> int:
    frame = builder.boundaries.frame
    kinematics = builder.kinematics
    momentum = _momentum(builder, swarm, i)
    allowance = _allowance_of(builder, builder.k, swarm.diffusion * builder.dt, i, -1)
    body = kinematics.radius + kinematics.offset + allowance.padding + allowance.margin
    for normal in _INWARD:
        gap = (
            abs(normal) @ frame.size / 2 + normal @ (point + kinematics.lag * momentum - frame.center) - body
        )
        approach = -(normal @ flow_at(swarm, i))
        ahead = max(kinematics.lag - builder.dt, 0.0) * (normal @ momentum)
        geometry = _Geometry(normal, gap, approach, ahead)
        if _is_near(builder, geometry, allowance, kinematics.fastest + approach):
            _write(builder, out, row, (i, WALL), geometry, allowance)
            row += 1
    return row


@inlined
def _add_pair(
    builder: ConstraintBuilder,
    swarm: Population,
    apart: Vector,
    i: int,
    j: int,
    speed: float,
    out: Constraints,
    row: int,
) -> int:
    """Write robot i's constraint for robot j, from which it is so far `apart`, if they are near enough.

    Return the next row.
    """
    kinematics = builder.kinematics
    allowance = _allowance_of(builder, builder.k, 2 * swarm.diffusion * builder.dt, i, j)
    room = 2 * (kinematics.radius + kinematics.offset) + allowance.padding + allowance.margin
    relative = _momentum(builder, swarm, i) - _momentum(builder, swarm, j)
    coast = min(kinematics.lag, builder.dt)
    later = apart + coast * relative
    nudge = math.copysign(1e-140, i - j) * X_AXIS  # which parts two that are in one place
    normal, gap = _normal_and_gap(later + nudge, room)
    ahead = (kinematics.lag - coast) * (normal @ relative)
    gap += ahead
    if builder.with_errors and coast:  # the move that is under way, which a robot that joins may be in
        ahead += norm(later) - least_distance(apart, coast * relative)
    approach = builder.errors.uncontrolled_speed if _role(builder, j) == UNCONTROLLED else 0.0
    approach -= normal @ (flow_at(swarm, i) - flow_at(swarm, j))
    geometry = _Geometry(normal, gap, approach, ahead)
    if not _is_near(builder, geometry, allowance, 2 * speed + approach):
        return row
    _write(builder, out, row, (i, j if _role(builder, j) == STEERED else HAZARD), geometry, allowance)
    return row + 1


@inlined
def _add_other_places(
    builder: ConstraintBuilder,
    swarm: Population,
    points: Array,
    i: int,
    disputed: Array,
    speed: float,
    out: Constraints,
    row: int,
) -> int:
    """Keep robot i from where the readings of disputed robots lie. One on top of it is its own."""
    kinematics = builder.kinematics
    for j in disputed:
        place = at(points, j) + at(builder.errors.disputes, j)
        apart = shortest(builder.boundaries.frame, at(points, i) - place)
        if norm(apart) > 2 * (kinematics.radius + kinematics.offset):
            row = _add_pair(builder, swarm, apart, i, j, speed, out, row)
    return row


@kernel
def _reach_of_pairs(builder: ConstraintBuilder, swarm: Population, speed: float) -> float:
    """Return a distance beyond which no two steered points get a constraint."""
    kinematics = builder.kinematics
    errors = builder.errors
    k = builder.k
    noise = 2 * swarm.diffusion * builder.dt
    room = 2 * (kinematics.radius + kinematics.offset)
    variance = 0.0
    padding = 0.0
    for i in range(errors.variances.size):
        variance = max(variance, errors.variances[i])
        dodge = errors.room_to_dodge * (errors.roles[i] == UNCONTROLLED)
        padding = max(padding, errors.padding[i] + errors.spare[i] + dodge)
    if builder.with_errors:
        variance = max(variance, errors.usual_variance)
        k = steepness_with_error(k, noise + variance, builder.log_level)
        room += 2 * (padding + drift_in_a_step(kinematics, builder.dt)) + k * variance
        room += builder.dt * errors.uncontrolled_speed
    furthest = _negligible_gap(builder, k, noise) + 2 * builder.dt * speed
    reach = room + furthest + (2 * kinematics.lag * longest(swarm.state) if kinematics.lag else 0.0)
    return reach + 2 * (builder.dt + kinematics.lag) * kinematics.flow.speed


@kernel
def _fill(
    builder: ConstraintBuilder, swarm: Population, points: Array, speed: float, t: float, out: Constraints
) -> int:
    """Write as many constraints as fit into `out`, and return the number of all.

    Args:
        points: (2, N), the steered points, or with inertia the bodies.
        speed: no steered point is faster than this.

    A robot that the filter cannot count on to give way is a hazard to the others, and its pairs name the
    partner `HAZARD`. One whose place is disputed is one at both places. Each agent's rows are in the order:
    hazards, walls, such robots, and steered robots.
    """
    kinematics = builder.kinematics
    frame = builder.boundaries.frame
    size = points.shape[1]
    inside = region.inside(builder.hazards, swarm.positions, t) if swarm.touching.any() else swarm.touching
    some_are_hazards = False
    for i in range(size):
        some_are_hazards |= _is_a_hazard(builder, i)
    has_pairs = kinematics.radius > 0 and (builder.pairs or some_are_hazards)
    reach = _reach_of_pairs(builder, swarm, speed)
    cells = sort_into_cells(frame, points if has_pairs else np.empty((2, 0)), reach)
    moving = obstacles.moving_at(builder.boundaries, t, builder.dt + kinematics.lag)
    near = cells.found
    disputed = np.flatnonzero(builder.errors.roles == DISPUTED) if builder.with_errors else near[:0]
    row = 0
    for i in range(size):
        out.starts[i] = row
        if row > MOST_CONSTRAINTS:
            raise ValueError(TOO_MANY)
        if _role(builder, i) == UNCONTROLLED:
            continue
        point = into_domain(frame, at(points, i)) if frame.periodic else at(points, i)
        if not inside[i]:  # within a hazard, the normals would hold a robot in
            row = add_hazards(builder, moving, swarm, i, point, kinematics.fastest, out, row)
        if kinematics.radius and gap_to_walls(frame, point) < reach + builder.dt * kinematics.fastest:
            row = _add_walls(builder, swarm, i, point, out, row)
        if builder.with_errors and kinematics.radius and _role(builder, i) == STEERED:
            row = _add_other_places(builder, swarm, points, i, disputed, speed, out, row)
        if not has_pairs:
            continue
        found = 0  # the other robots within reach, which are moved to the start of `near`
        for entry in range(near_agent(cells, i)):
            j = near[found] = near[entry]
            apart = offset(frame, points, i, j)
            found += (apart @ apart < reach * reach) & (j != i)  # with no branch, which is faster
        if builder.with_errors and not builder.pairs:
            sort_found(cells, found)  # so that a robot's rows do not depend on robots that it cannot see
        if builder.with_errors and some_are_hazards:
            for entry in range(found):
                j = near[entry]
                if _is_a_hazard(builder, j):
                    row = _add_pair(builder, swarm, offset(frame, points, i, j), i, j, speed, out, row)
        if builder.pairs and _role(builder, i) == STEERED:
            for entry in range(found):
                j = near[entry]
                if not _is_a_hazard(builder, j):
                    row = _add_pair(builder, swarm, offset(frame, points, i, j), i, j, speed, out, row)
    out.starts[size] = row
    return row


@inlined
def way_back(errors: Errors, kinematics: Kinematics, dt: float, i: int) -> Vector:
    """Return the velocity that takes agent i back to its planned place. All can take theirs at once.

    Without a disturbance that is standing still.
    """
    if not kinematics.disturbance or errors.roles[i] != STEERED:
        return ZERO
    most = _WAY_BACK * kinematics.limits.speed * min(kinematics.sideways or 1.0, 1.0)
    return limited(-at(errors.pushes, i) / dt, Limits(most, most, True))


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
def look_ahead(
    builder: ConstraintBuilder, swarm: Population, points: Array, t: float, preferred: Array
) -> bool:
    """Keep the (2, N) preferred velocities from leading into a trap. Return whether any has changed."""
    if not builder.look_ahead.values.slices.size:
        return False
    return keep_escapable(builder.look_ahead, swarm, points, builder.kinematics.limits, t, preferred)


@kernel
def list_constraints(
    builder: ConstraintBuilder, swarm: Population, points: Array, speed: float, t: float
) -> Constraints:
    """Return every agent's at time t. They hold for velocities up to `speed`, and for the nominal ones."""
    speed = max(speed, min(longest(swarm.nominal), builder.kinematics.fastest))
    room = 8 * points.shape[1] + 32
    while True:
        constraints = empty_constraints(room, points.shape[1], COLUMNS + 3 * builder.with_errors)
        found = _fill(builder, swarm, points, speed, t, constraints)
        if found <= room:
            return constraints
        room = found
