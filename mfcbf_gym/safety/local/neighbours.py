"""A robot's constraints for its neighbours.

The offset between two bodies, or with inertia between the segments from each body to its steered point, lies
in a disk of radius ρ round the sensed one. The directions into that disk form a cone of half-angle θ. With g
the least gap less the safety margin, both of the cone's edges n get the constraint

    n·v ≥ −max(g, 0)·cos θ/(2·dt).

Standing still meets them all. Only noise can then close a gap that is within the margin, so a robot's risk
depends on how long it has been unable to see that all its gaps are wider.

Noise also pushes a robot toward a hazard, and it can step back only into a gap that its neighbours leave. So
each robot aims to keep a reserve beyond the margin, and retreats to restore it:

    n·v ≥ (reserve − g)·cos θ/(2·dt),      as far as the constraints allow.

For a unicycle v is the body's own velocity, since it can turn on the spot. A user's dynamics is a disk round
its steered point.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.safety.estimation.estimator import Estimator
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import RETURNING, Constraints, rows_of, violation
from mfcbf_gym.swarm.interaction.neighbours import near_point, shortest, sort_found, sort_into_cells
from mfcbf_gym.swarm.particles import Population

NEIGHBOUR = -3  # a constraint's partner
WITH_RESERVE = cs.AT_REST  # the column of such a constraint's least n·v that keeps the reserve
MOST_NEIGHBOURS = 30  # that the bound allows for, within the distance at which a constraint can matter
_LIKELY = 0.05  # a robot with this chance in one step counts as collided, which adds 1 only once
_NEGLIGIBLE = 12.0  # standard deviations
_ROUNDING = 1e-7  # of the speed limit
_TOLERANCE = 1e-3  # of the speed limit: a user's dynamics that misses by more tries other commands


class Neighbourhood(Record):
    estimator: Estimator
    readings: Array  # (2, N): of the bodies
    others: Array  # (3, M): the readings of robots that run filters of their own, and their steps missed
    other_count: Array  # (1,): how many of those are in use
    sensing_range: float
    sigmas: float  # the standard deviations that a disk holds
    speed: float  # of a steered point, at most
    body_speed: float  # at most
    step_variance: float  # 2·D·dt
    margin: float
    reserve: float  # beyond the margin; 0 with no diffusion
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
def _offset(neighbourhood: Neighbourhood) -> float:
    kinematics = neighbourhood.estimator.kinematics
    return 0.0 if kinematics.sideways else kinematics.offset


@inlined
def _steps_moving(neighbourhood: Neighbourhood, j: Any, missed: float) -> float:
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
    return (
        neighbourhood.sigmas * math.sqrt(variance) + neighbourhood.body_speed * time + _offset(neighbourhood)
    )


@inlined
def _gap_then(neighbourhood: Neighbourhood, i: int, x: float, y: float) -> float:
    """Return the least that robot i's distance from a neighbour was at the time of the latter's reading."""
    estimator = neighbourhood.estimator
    past = neighbourhood.estimator.past.positions
    dx, dy = shortest(estimator.frame, past[0, i] - x, past[1, i] - y)
    noise = neighbourhood.sigmas * math.sqrt(estimator.covariances[0, i] + estimator.noise.reading)
    return (
        math.sqrt(dx * dx + dy * dy)
        - noise
        - 2 * (estimator.kinematics.lag * neighbourhood.body_speed + _offset(neighbourhood))
    )


@inlined
def _cosine(distance: float, radius: float, room: float) -> float:
    """Return cos θ. The two robots do not overlap, which cuts off the near side of a large disk."""
    tangent = distance * distance - radius * radius
    if tangent >= room * room:
        return math.sqrt(tangent) / distance
    return min((tangent + room * room) / (2 * distance * room), 1.0)


@inlined
def _write(table: Array, row: int, nx: float, ny: float, bounds: tuple[float, float]) -> int:
    """`bounds` holds the least n·v that is safe, and the least that keeps the reserve."""
    if row < len(table):
        at = np.uint64(row)
        table[at, cs.NX], table[at, cs.NY] = nx, ny
        table[at, cs.LOWER_BOUND], table[at, WITH_RESERVE] = bounds
    return row + 1


@inlined
def _write_cone(
    table: Array, row: int, normal: tuple[float, float], cosine: float, bounds: tuple[float, float]
) -> int:
    nx, ny = normal
    sine = math.sqrt(1 - cosine * cosine)
    row = _write(table, row, cosine * nx + sine * ny, cosine * ny - sine * nx, bounds)
    if sine > 1e-9:
        row = _write(table, row, cosine * nx - sine * ny, cosine * ny + sine * nx, bounds)
    if cosine == 0:  # the neighbour may be on any side
        row = _write(table, row, nx, ny, bounds)
        row = _write(table, row, -nx, -ny, bounds)
    return row


@kernel
def _bodies(neighbourhood: Neighbourhood) -> tuple[Array, Array, float]:
    """Return all readings and their steps missed, and a distance beyond which none can matter."""
    estimator = neighbourhood.estimator
    kinematics = neighbourhood.estimator.kinematics
    size = neighbourhood.readings.shape[1]
    bodies = np.empty((2, size + neighbourhood.other_count[0]))
    missed = np.empty(size + neighbourhood.other_count[0])
    variance = longest = 0.0
    for j in range(size):
        bodies[0, j], bodies[1, j], missed[j] = (
            neighbourhood.readings[0, j],
            neighbourhood.readings[1, j],
            estimator.missed_for[j],
        )
        variance = max(variance, estimator.errors.variances[j])
        longest = max(longest, missed[j])
    for k in range(neighbourhood.other_count[0]):
        bodies[0, size + k], bodies[1, size + k] = neighbourhood.others[0, k], neighbourhood.others[1, k]
        missed[size + k], longest = neighbourhood.others[2, k], max(longest, neighbourhood.others[2, k])
    moving = 0.0
    for j in range(missed.size):
        moving = max(moving, _steps_moving(neighbourhood, j, missed[j]))
    reach = 2 * (kinematics.radius + _offset(neighbourhood)) + _disk_radius(
        neighbourhood, variance, longest, moving
    )
    reach += kinematics.lag * neighbourhood.body_speed + neighbourhood.margin
    reach += max(neighbourhood.backing_gap, 2 * estimator.dt * neighbourhood.speed + neighbourhood.reserve)
    return bodies, missed, 1.01 * reach


@kernel
def _disks(neighbourhood: Neighbourhood, swarm: Population, points: Array) -> Array:
    """Return each robot's centre, its own part of ρ, the whole ρ for a fresh reading, and its body."""
    kinematics = neighbourhood.estimator.kinematics
    variances = neighbourhood.estimator.errors.variances
    disks = np.empty((6, points.shape[1]))
    centers = swarm.positions if kinematics.sideways else points
    for i in range(variances.size):
        disks[0, i], disks[1, i], disks[2, i] = centers[0, i], centers[1, i], 0.0
        disks[3, i] = _disk_radius(neighbourhood, variances[i], 0.0, 0.0)
    for i in range(variances.size if kinematics.lag else 0):
        ux, uy = kinematics.lag / 2 * swarm.state[0, i], kinematics.lag / 2 * swarm.state[1, i]
        disks[0, i], disks[1, i], disks[2, i] = (
            disks[0, i] + ux,
            disks[1, i] + uy,
            math.sqrt(ux * ux + uy * uy),
        )
        disks[3, i], disks[4, i], disks[5, i] = disks[3, i] + disks[2, i], centers[0, i], centers[1, i]
    return disks


@kernel
def _fill(neighbourhood: Neighbourhood, disks: Array, given: Constraints, out: Sensed) -> int:
    """Write as many constraints as fit, and return the number of all."""
    estimator = neighbourhood.estimator
    size = disks.shape[1]
    row = 0
    (table, agents, partners, starts, _), least_gaps, away = out
    frame = estimator.frame
    kinematics = estimator.kinematics
    dt = estimator.dt
    step = 2 * estimator.dt * neighbourhood.speed + neighbourhood.reserve
    variances, padding, roles = estimator.errors[:3]
    bodies, missed, reach = _bodies(neighbourhood)
    cells = sort_into_cells(frame, bodies, reach)
    certain = neighbourhood.sigmas * math.sqrt(2 * estimator.noise.reading)
    within = (
        2 * (kinematics.radius + _offset(neighbourhood))
        + neighbourhood.margin
        + max(neighbourhood.backing_gap, step)
    )
    listed = cells.found
    for i in range(size):
        if row > cs.MOST_CONSTRAINTS:
            raise ValueError(cs.TOO_MANY)
        starts[i] = row
        least = neighbourhood.margin
        away_x = 0.0
        away_y = 0.0
        for old in rows_of(given, i):
            if row < len(table):
                agents[row], partners[row] = i, given.partners[old]
                for column in range(cs.COLUMNS):
                    table[row, column] = given.table[old, column]
            row += 1
        # The gap at the time of the readings tells of the present one only if the rule has held since.
        looks_back = neighbourhood.step_variance > 0 or neighbourhood.known_gaps[i] <= 0
        looks_back &= neighbourhood.unruly_until[i] < estimator.steps[0] - estimator.late
        x = disks[0, i]
        y = disks[1, i]
        first = row
        found = np.uint64(0)
        for entry in range(np.uint64(near_point(frame, cells, x, y) * (roles[i] < RETURNING))):
            other = np.uint64(listed[entry])
            dx, dy = shortest(frame, x - bodies[0, other], y - bodies[1, other])
            listed[found], near = other, dx * dx + dy * dy < (within + disks[3, i]) ** 2
            found += np.uint64((np.int64(other) != i) & (near | (missed[other] > 0)))
        sort_found(cells, int(np.int64(found)))
        for entry in range(found):
            j = listed[entry]
            dx, dy = shortest(frame, bodies[0, i] - bodies[0, j], bodies[1, i] - bodies[1, j])
            read = math.sqrt(dx * dx + dy * dy)
            moving = _steps_moving(neighbourhood, j, missed[j])
            since_read = (moving + _steps_moving(neighbourhood, i, missed[i])) * dt * neighbourhood.body_speed
            if read - since_read > neighbourhood.sensing_range or (j < size and roles[j] >= RETURNING):
                continue
            room = 2 * kinematics.radius + padding[i] + (padding[j] if j < size else 0.0)
            radius = disks[3, i]
            if read + certain < room and missed[i] == missed[j]:
                least = -math.inf
            if missed[j]:
                radius = disks[2, i] + _disk_radius(neighbourhood, variances[i], missed[j], moving)
            dx, dy = shortest(frame, x - bodies[0, j], y - bodies[1, j])
            room = room + 2 * _offset(neighbourhood)
            distance = math.sqrt(dx * dx + dy * dy) + 1e-150
            nx = dx / distance
            ny = dy / distance
            gap = distance - radius - room
            then = -math.inf
            if looks_back and not missed[j]:
                then = _gap_then(neighbourhood, i, bodies[0, j], bodies[1, j]) - room
            least = min(least, max(gap, then))
            gap = gap - neighbourhood.margin
            weight = max(1 - gap / neighbourhood.backing_gap, 0.0)
            away_x, away_y = away_x + weight * nx, away_y + weight * ny
            if gap < step:
                cosine = max(_cosine(distance, radius, room), 0.0)
                if kinematics.lag:  # the true normal also has the bodies' offset at least `room` along it
                    dx, dy = shortest(frame, disks[4, i] - bodies[0, j], disks[5, i] - bodies[1, j])
                    apart = math.sqrt(dx * dx + dy * dy) + 1e-150
                    other_cosine = (
                        room - radius + disks[2, i] + kinematics.lag * neighbourhood.body_speed
                    ) / apart
                    if other_cosine > cosine:
                        nx = dx / apart
                        ny = dy / apart
                        cosine = min(other_cosine, 1.0)
                if kinematics.sideways:  # the error of its heading turns a unicycle's velocity
                    turn = neighbourhood.sigmas * math.sqrt(estimator.covariances[3, i])
                    cosine = max(cosine - turn * math.sqrt(1 - cosine * cosine), 0.0) / math.sqrt(
                        1 + turn * turn
                    )
                rate = cosine / (2 * dt)
                bounds = -max(gap, 0.0) * rate, (neighbourhood.reserve - gap) * rate
                row = _write_cone(table, row, (nx, ny), cosine, bounds)
        for new in range(first, min(row, len(table))):
            agents[new] = i
            partners[new] = NEIGHBOUR
            table[new, cs.GAIN] = 0.1 / (_TOLERANCE * neighbourhood.speed)
        least_gaps[i] = least
        away[0, i] = away_x
        away[1, i] = away_y
    starts[size] = row
    return row


@kernel
def with_neighbours(
    neighbourhood: Neighbourhood, swarm: Population, points: Array, given: Constraints
) -> Sensed:
    size = points.shape[1]
    disks = _disks(neighbourhood, swarm, points)
    room = given.starts[size] + 8 * size + 32
    while True:
        out = Sensed(cs.empty_constraints(room, size), np.empty(size), np.empty((2, size)))
        found = _fill(neighbourhood, disks, given, out)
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
        missed = 0.0
        for row in rows_of(constraints, i):
            if constraints.partners[row] == NEIGHBOUR and not kinematics.sideways:  # a unicycle meets them
                missed = max(missed, violation(constraints, row, velocities, i) - least)
        known -= 2 * dt * missed
        neighbourhood.known_gaps[i] = known
        neighbourhood.known_for[i] = steps
        if known <= 0:
            out[i] += 1.0
        elif known < _NEGLIGIBLE * since:
            chance = steps * MOST_NEIGHBOURS * math.exp(-((known / since) ** 2) / 2)
            out[i] += chance if chance < _LIKELY else 1.0
