"""A robot's constraints for its neighbours.

The offset between two bodies, or with inertia between the segments from each body to its steered point, lies
in a disk of radius ρ round the sensed one. The directions into that disk form a cone of half-angle θ. With g
the least gap less the safety margin, both of the cone's edges n get the constraint

    n·v ≥ −max(g, 0)·cos θ/(2·dt).

Standing still meets them all. Only noise can then close a gap that is within the margin, so a robot's risk
depends on how long it has been unable to see that all its gaps are wider.

At g = 0 a robot cannot slide past a neighbour, so two would be wedged in a door for good. Nor could it step
back from a hazard that noise pushes it toward. So it aims to keep a reserve, and retreats to restore it.
Along the cone's axis,

    n·v ≥ (reserve − g)/(2·dt),      as far as the constraints allow.

Under a disturbance, all this holds of the robot's planned place, and v is what it adds to its way back there.

In a flow, a reading is first carried on to the present, and each robot makes up for half of the difference
between the two robots' flows.

For a unicycle v is the body's own velocity, since it can turn on the spot. One that must resist a disturbance
or a shear is a disk round its steered point, as a user's dynamics is.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, norm, put, put_in_row, rotated, unit
from mfcbf_gym.geometry.domain import shortest
from mfcbf_gym.geometry.flows import write_flow
from mfcbf_gym.safety.estimation.estimator import Estimator
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import RETURNING, Constraints, rows_of, violation
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.interaction.neighbours import near_point, offset, sort_found, sort_into_cells
from mfcbf_gym.swarm.particles import Population, flow_at

WITH_RESERVE = cs.AT_REST  # the column of such a constraint's least n·v that keeps the reserve
MOST_NEIGHBOURS = 30  # that the bound allows for, within the distance at which a constraint can matter
_LIKELY = 0.05  # a robot with this chance in one step counts as collided, which adds 1 only once
_NEGLIGIBLE = 12.0  # standard deviations
_ROUNDING = 1e-7  # of the speed limit
_TOLERANCE = 1e-3  # of the speed limit: a user's dynamics that misses by more tries other commands


class Neighbourhood(Record):
    estimator: Estimator
    readings: Array  # (2, N): of the bodies, the last that were believed
    others: Array  # (3, M): the readings of robots that run filters of their own, and their steps missed
    other_count: Array  # (1,): how many of those are in use
    sensing_range: float
    sigmas: float  # the standard deviations that a disk holds
    speed: float  # of a steered point, at most
    body_speed: float  # at most
    step_variance: float  # 2·D·dt
    margin: float
    reserve: float  # beyond the margin
    drift_room: float  # for both robots' distances from their planned places
    backing_gap: float  # beyond the margin, within which a robot backs off
    known_gaps: Array  # (N,): a lower bound on each robot's gaps, up to the margin; NaN before its first step
    known_for: Array  # (N,): the steps since then
    unruly_until: Array  # (N,): the last step in which each robot did not keep the rule, or −∞


class Sensed(NamedTuple):
    constraints: Constraints  # those that were given, and after each robot's own those for its neighbours
    least_gaps: Array  # (N,): a lower bound on each robot's gaps, up to the margin; −∞ in a certain collision
    away: Array  # (2, N): the sum of the normals, each weighted by how far it is within `backing_gap`


@inlined
def slip_over(steps: float, step_variance: float, velocity_variance: float, dt: float) -> float:
    """Return the standard deviation by which noise, and the error of their velocities, move two robots."""
    return math.sqrt(2 * steps * step_variance) + steps * dt * math.sqrt(2 * velocity_variance)


@inlined
def turns_on_the_spot(kinematics: Kinematics) -> bool:
    return kinematics.sideways > 0 and not (kinematics.disturbance or kinematics.flow.shear)


@inlined
def _offset(neighbourhood: Neighbourhood) -> float:
    kinematics = neighbourhood.estimator.kinematics
    return 0.0 if turns_on_the_spot(kinematics) else kinematics.offset


@inlined
def _steps_moving(neighbourhood: Neighbourhood, j: int, missed: float) -> float:
    """Return in how many of its missed steps body j may have moved.

    This filter stops its own robots once they go unseen. A robot with another filter may still see itself.
    """
    return (
        min(missed, 2 * neighbourhood.estimator.patience) if j < neighbourhood.readings.shape[1] else missed
    )


@inlined
def _disk_radius(neighbourhood: Neighbourhood, variance: float, missed: float, moving: float) -> float:
    """Return ρ for a robot at rest whose estimate has this variance.

    The neighbour has been missed for so many steps, and may have been moving in so many of them.
    """
    estimator = neighbourhood.estimator
    kinematics = neighbourhood.estimator.kinematics
    late = min(estimator.late, estimator.steps[0])
    variance += estimator.noise.reading + (late + missed) * neighbourhood.step_variance
    time = (late + moving) * estimator.dt + kinematics.lag
    age = (late + missed) * estimator.dt + kinematics.lag
    own_way = neighbourhood.sigmas * math.sqrt(variance) + neighbourhood.body_speed * time
    by_the_flow = kinematics.flow.shear * own_way * age + kinematics.flow.acceleration * age**2 / 2
    return own_way + min(by_the_flow, 2 * kinematics.flow.speed * age) + _offset(neighbourhood)


@inlined
def _gap_then(neighbourhood: Neighbourhood, i: int, reading: Vector) -> float:
    """Return the least that robot i's distance from a neighbour was at the time of the latter's reading."""
    estimator = neighbourhood.estimator
    distance = norm(shortest(estimator.frame, at(estimator.past.positions, i) - reading))
    noise = neighbourhood.sigmas * math.sqrt(estimator.covariances[0, i] + estimator.noise.reading)
    return (
        distance - noise - 2 * (estimator.kinematics.lag * neighbourhood.body_speed + _offset(neighbourhood))
    )


@inlined
def _write(table: Array, row: int, normal: Vector, bounds: tuple[float, float]) -> int:
    """`bounds` holds the least n·v that is safe, and the least that keeps the reserve."""
    if row < len(table):
        put_in_row(table, row, cs.NORMAL, normal)
        table[row, cs.LOWER_BOUND], table[row, WITH_RESERVE] = bounds
    return row + 1


@inlined
def _cosine(distance: float, radius: float, room: float) -> float:
    """Return cos θ. The two robots do not overlap, which cuts off the near side of a large disk."""
    tangent = distance * distance - radius * radius
    if tangent >= room * room:
        return math.sqrt(tangent) / distance
    return min((tangent + room * room) / (2 * distance * room), 1.0)


@inlined
def _write_cone(
    neighbourhood: Neighbourhood, table: Array, row: int, cone: tuple[Vector, float], gap: float, back: Vector
) -> int:
    """Write the constraints of a cone of normals, given as its axis and cos θ, and return the next row.

    `gap` is g, and `back` is the velocity that keeps the robot at its planned place beside the neighbour.
    """
    axis, cosine = cone
    rate = 1 / (2 * neighbourhood.estimator.dt)
    least = -max(gap, 0.0) * rate
    sine = math.sqrt(1 - cosine * cosine)
    if sine > 1e-9:
        for side in (-1.0, 1.0):
            edge = rotated(axis, Vector(cosine, side * sine))
            bound = edge @ back + least * cosine
            row = _write(table, row, edge, (bound, bound))
    if cosine == 0:  # the neighbour may be on any side
        row = _write(table, row, -axis, (-(axis @ back), -(axis @ back)))
    return _write(table, row, axis, (axis @ back + least, axis @ back + (neighbourhood.reserve - gap) * rate))


@inlined
def _most_extra_room(neighbourhood: Neighbourhood) -> float:
    """Return the most that biases, a disturbance and braking take off any gap."""
    estimator = neighbourhood.estimator
    errors = estimator.errors
    most = 0.0
    for i in range(errors.roles.size):
        if errors.roles[i] < RETURNING:
            most = max(most, max(errors.padding[i], 0.0) + errors.spare[i] + norm(at(errors.pushes, i)))
    return 2 * most + neighbourhood.drift_room + estimator.kinematics.braking_distance


@kernel
def _bodies(neighbourhood: Neighbourhood) -> tuple[Array, Array, float]:
    """Return all (2, n) readings, their steps missed, and a distance beyond which none can matter."""
    estimator = neighbourhood.estimator
    kinematics = estimator.kinematics
    size = neighbourhood.readings.shape[1]
    bodies = np.empty((2, size + neighbourhood.other_count[0]))
    missed = np.empty(bodies.shape[1])
    moving = 0.0
    for j in range(missed.size):
        put(bodies, j, at(neighbourhood.readings, j) if j < size else at(neighbourhood.others, j - size))
        missed[j] = estimator.missed_for[j] if j < size else neighbourhood.others[2, j - size]
        moving = max(moving, _steps_moving(neighbourhood, j, missed[j]))
    reach = 2 * (kinematics.radius + _offset(neighbourhood))
    if size:
        reach += _disk_radius(neighbourhood, estimator.errors.variances.max(), max(missed.max(), 0.0), moving)
    reach += (
        kinematics.lag * neighbourhood.body_speed + neighbourhood.margin + _most_extra_room(neighbourhood)
    )
    reach += max(neighbourhood.backing_gap, 2 * estimator.dt * neighbourhood.speed + neighbourhood.reserve)
    return bodies, missed, 1.01 * reach


@kernel
def _carried_on(estimator: Estimator, readings: Array, missed: Array, t: float) -> tuple[Array, Array]:
    """Return where the flow has taken (2, n) readings by now, and its velocities there for this step."""
    flows = np.zeros_like(readings)
    if not estimator.flow.times.size:
        return readings, flows
    delay = min(estimator.late, estimator.steps[0]) * estimator.dt
    write_flow(estimator.flow, readings, t - delay, delay, flows)
    places = np.empty_like(readings)
    for j in range(missed.size):
        put(places, j, at(readings, j) + (delay + max(missed[j], 0.0) * estimator.dt) * at(flows, j))
    write_flow(estimator.flow, places, t, estimator.dt, flows)
    return places, flows


@kernel
def _fill(
    neighbourhood: Neighbourhood, swarm: Population, centers: Array, given: Constraints, t: float, out: Sensed
) -> int:
    """Write as many constraints as fit into `out`, and return the number of all.

    `centers` is (2, N): the bodies, or the steered points of a user's dynamics. `given` has the constraints
    for hazards and walls, which each robot's rows begin with.
    """
    estimator = neighbourhood.estimator
    frame = estimator.frame
    kinematics = estimator.kinematics
    dt = estimator.dt
    size = centers.shape[1]
    (table, agents, partners, starts, _), least_gaps, away = out
    variances, padding, roles = estimator.errors[:3]
    closing = 2 * dt * neighbourhood.speed + neighbourhood.reserve  # a gap beyond this needs no constraint
    within = (
        2 * (kinematics.radius + _offset(neighbourhood))
        + neighbourhood.margin
        + _most_extra_room(neighbourhood)
        + max(neighbourhood.backing_gap, closing)
    )
    certain = neighbourhood.sigmas * math.sqrt(2 * estimator.noise.reading)
    readings, missed, reach = _bodies(neighbourhood)
    bodies, flows = _carried_on(estimator, readings, missed, t)
    cells = sort_into_cells(frame, bodies, reach)
    listed = cells.found
    row = 0
    for i in range(size):
        if row > cs.MOST_CONSTRAINTS:
            raise ValueError(cs.TOO_MANY)
        starts[i] = row
        for old in rows_of(given, i):
            if row < len(table):
                agents[row] = i
                partners[row] = given.partners[old]
                for column in range(cs.COLUMNS):
                    table[row, column] = given.table[old, column]
            row += 1
        # The gap at the time of the readings tells of the present one only if the rule has held since.
        looks_back = neighbourhood.step_variance > 0 or neighbourhood.known_gaps[i] <= 0
        looks_back &= neighbourhood.unruly_until[i] < estimator.steps[0] - estimator.late
        # With inertia, the robot is the segment from its body to its steered point.
        half_segment = kinematics.lag / 2 * at(swarm.state, i) if kinematics.lag else ZERO
        center = at(centers, i) + half_segment - at(estimator.errors.pushes, i)
        back = cs.way_back(estimator.errors, kinematics, dt, i)
        # A drive needs its own braking distance twice over, so that it is within its half of the gap.
        solvers_room = neighbourhood.margin + 2 * estimator.errors.spare[i] + kinematics.braking_distance
        fresh_radius = _disk_radius(neighbourhood, variances[i], 0.0, 0.0)
        first = row
        found = 0
        for entry in range(near_point(cells, center) if roles[i] < RETURNING else 0):
            j = listed[found] = listed[entry]
            apart = shortest(frame, center - at(bodies, j))
            near = apart @ apart < (within + fresh_radius + norm(half_segment)) ** 2
            found += (j != i) & (near | (missed[j] > 0))  # with no branch, which is faster
        sort_found(cells, found)
        least_gaps[i] = neighbourhood.margin
        put(away, i, ZERO)
        for entry in range(found):
            j = listed[entry]
            read = norm(offset(frame, readings, i, j))
            moving = _steps_moving(neighbourhood, j, missed[j])
            since_read = (moving + _steps_moving(neighbourhood, i, missed[i])) * dt * neighbourhood.body_speed
            if read - since_read > neighbourhood.sensing_range or (j < size and roles[j] >= RETURNING):
                continue
            room = 2 * kinematics.radius + padding[i] + (padding[j] if j < size else 0.0)
            if read + certain < room and missed[i] == missed[j]:
                least_gaps[i] = -math.inf
            room += 2 * _offset(neighbourhood)
            unknown = (
                _disk_radius(neighbourhood, variances[i], missed[j], moving) if missed[j] else fresh_radius
            )
            radius = unknown + norm(half_segment)
            apart = shortest(frame, center - at(bodies, j))
            gap = norm(apart) - radius - room - neighbourhood.drift_room
            then = (
                _gap_then(neighbourhood, i, at(readings, j)) - room if looks_back and not missed[j] else gap
            )
            least_gaps[i] = min(least_gaps[i], max(gap, then))
            gap -= solvers_room
            put(away, i, at(away, i) + max(1 - gap / neighbourhood.backing_gap, 0.0) * unit(apart))
            if gap < closing:
                cosine = max(_cosine(norm(apart) + 1e-150, radius, room), 0.0)
                if kinematics.lag:  # the true normal also has the bodies' offset at least `room` along it
                    of_bodies = shortest(frame, at(centers, i) - at(bodies, j))
                    other_cosine = (room - unknown + kinematics.lag * neighbourhood.body_speed) / (
                        norm(of_bodies) + 1e-150
                    )
                    if other_cosine > cosine:
                        apart = of_bodies
                        cosine = min(other_cosine, 1.0)
                if turns_on_the_spot(kinematics):  # the error of its heading turns a unicycle's velocity
                    turn = neighbourhood.sigmas * math.sqrt(estimator.covariances[3, i])
                    cosine = max(cosine - turn * math.sqrt(1 - cosine**2), 0.0) / math.sqrt(1 + turn**2)
                holding = back + (at(flows, j) - flow_at(swarm, i)) / 2
                cone = row
                row = _write_cone(neighbourhood, table, row, (unit(apart), cosine), gap, holding)
                for new in range(cone, min(row, len(table))):
                    put_in_row(table, new, cs.NEIGHBOURS_PLACE, at(bodies, j))
        for new in range(first, min(row, len(table))):
            agents[new] = i
            partners[new] = cs.NEIGHBOUR
            table[new, cs.GAIN] = 0.1 / (_TOLERANCE * neighbourhood.speed)
    starts[size] = row
    return row


@kernel
def with_neighbours(
    neighbourhood: Neighbourhood, swarm: Population, points: Array, given: Constraints, t: float
) -> Sensed:
    size = points.shape[1]
    centers = swarm.positions if turns_on_the_spot(neighbourhood.estimator.kinematics) else points
    room = given.starts[size] + 8 * size + 32
    while True:
        out = Sensed(cs.empty_constraints(room, size, cs.COLUMNS + 2), np.empty(size), np.empty((2, size)))
        found = _fill(neighbourhood, swarm, centers, given, t, out)
        if found <= room:
            return out
        room = found


@kernel
def add_collisions(neighbourhood: Neighbourhood, sensed: Sensed, velocities: Array, out: Array) -> None:
    """Add each robot's chance of a collision in this step to `out`."""
    estimator = neighbourhood.estimator
    constraints = sensed.constraints
    kinematics = neighbourhood.estimator.kinematics
    dt = estimator.dt
    least = _ROUNDING * kinematics.limits.speed
    may_miss = not (turns_on_the_spot(kinematics) or kinematics.braking_time)  # whose speeds are cut to fit
    for i in range(out.size):
        if estimator.errors.roles[i] >= RETURNING:  # the others have it among their hazards
            neighbourhood.known_gaps[i] = -math.inf  # it has not kept the rule, so it must see its gaps anew
            neighbourhood.unruly_until[i] = estimator.steps[0]
            continue
        drifts = estimator.covariances[3, i] * (kinematics.lag > 0)
        gap = sensed.least_gaps[i]
        known = neighbourhood.known_gaps[i]
        steps = neighbourhood.known_for[i] + 1
        slip = slip_over(estimator.late + 1.0, neighbourhood.step_variance, drifts, dt) + 1e-150
        since = slip_over(steps, neighbourhood.step_variance, drifts, dt) + 1e-150
        if known != known:  # robots start apart
            known = max(gap, 0.0) if neighbourhood.step_variance else neighbourhood.margin
        if gap == -math.inf or gap / slip >= known / since:
            known = gap
            steps = estimator.late + 1.0
            since = slip
        if kinematics.braking_time and kinematics.disturbance:  # no rule holds, so only the readings tell
            known = gap + neighbourhood.drift_room
        missed = 0.0
        for row in rows_of(constraints, i):
            if constraints.partners[row] == cs.NEIGHBOUR and may_miss:
                missed = max(missed, violation(constraints, row, velocities, i) - least)
        known -= 2 * dt * missed
        neighbourhood.known_gaps[i] = known
        neighbourhood.known_for[i] = steps
        if known <= 0:
            out[i] += 1.0
        elif known < _NEGLIGIBLE * since:
            chance = steps * MOST_NEIGHBOURS * math.exp(-((known / since) ** 2) / 2)
            out[i] += chance if chance < _LIKELY else 1.0
