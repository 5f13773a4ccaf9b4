"""Keep a flock from hazards through its leaders: they withdraw where their push would drive it into one.

Leaders can only push, and beyond their range they do nothing. So the filter cannot bring a flock back from a
hazard, and must stop it while there is still room for its noise. Each follower looks along two rays:

    the flock's   the mean push on those in sight, which is how a flock moves as a body
    its own       its push and its cohesion, which can draw it over a fence that splits the flock

The room on a ray is the way to the first hazard, less what the follower would drift while the leaders
withdraw. Its risk is erfc(room/(σ·√2)), the chance that noise of spread σ then crosses that room. A leader's
load is the sum of the risks that it pushes toward, over what it is allowed. Near a load of 1 it must stop
closing in, and beyond that withdraw. It stays free to walk round, and a way through a gate has no risk.

Withdrawing leaves followers where they stand, which beside a hazard is a risk too. So a leader that is
leading such followers clear is allowed more. Otherwise a flock on both sides of a gatepost would stay there.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, pipeline
from mfcbf_gym.geometry import obstacles, paths
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.swarm.dynamics import adopt
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.interaction.flock import Flock, cohesion_at, in_sight, pushes
from mfcbf_gym.swarm.interaction.neighbours import near_point, shortest, sort_into_cells
from mfcbf_gym.swarm.particles import Population, copy_vectors

_SHARE = 0.002  # so much risk, for each follower near a leader, is a load of 1
_OWN = 5.0  # a risk on a follower's own ray counts so many times
_CREDIT = 0.2  # of the risk at rest of those that are led clear, which is allowed on top
_PRESSED = 0.6  # sights beyond a leader's range, within which those behind press followers on
_SPREADING = 0.4  # of its radius, by which a flock widens once it is left alone
_SIGMAS = 4.0  # a ray's length, beyond the drift
_FULL = 3.0  # the load at which a leader withdraws at full speed; at its inverse, it may close in at that
_OPPOSED = -0.3  # the cosine between a push and a ray below which the leader is helping
_SLACK = 0.5  # of full speed: a leader that violates its constraint by so much makes the step infeasible
_AWAY_X, _AWAY_Y, _BOUND = range(3)


class Lookout(Record):
    """What the leaders know of their flock and its hazards."""

    followers: Population
    flock: Flock
    boundaries: Outline  # for rays
    nearby: Outline  # for gaps
    speed: float  # at which a leader can leave in any direction
    anticipation: float  # so far beyond its range a leader counts already, so that it can stop in time
    coasting: float  # the drift while the leaders withdraw is the present one for this time, at most
    spreads: tuple[float, float]  # σ on the flock's ray, and on a follower's own


class FlockFilter(Record):
    """The leaders' stage, in one episode. Their `inner` filter runs after it."""

    inner: object
    dynamics: object
    lookout: Lookout


def new_flock_filter(
    inner: object,
    dynamics: object,
    kinematics: Kinematics,
    flock: Flock,
    followers: Population,
    hazards: tuple[Hazard, ...],
    dt: float,
    horizon: float,
) -> FlockFilter:
    """σ is capped, since a wider one would close every way that bends."""
    speed = kinematics.agility
    reach = flock.range
    noise = 2 * followers.diffusion
    delay = 2 * (dt + kinematics.lag) + kinematics.offset / speed
    coasting = reach / (2 * speed) + delay
    spreading = max(reach / 10, _SPREADING * flock.radius_of(followers.lost.size))
    on_own_ray = math.sqrt(noise * coasting) + reach / 40
    spreads = min(math.sqrt(noise * horizon + spreading**2), reach / 3), on_own_ray
    boundaries = paths.outline_for_paths(flock.frame, hazards, dt)
    nearby = obstacles.outline(flock.frame, hazards, 3 * spreads[0], False)
    anticipation = delay * kinematics.fastest
    lookout = Lookout(followers, flock, boundaries, nearby, speed, anticipation, coasting, spreads)
    return FlockFilter(inner, dynamics, lookout)


@inlined
def _chance(room: float, spread: float) -> float:
    return math.erfc(room / (spread * math.sqrt(2)))


@kernel
def _risks(lookout: Lookout, drifts: Array, spread: float, t: float, dt: float) -> Array:
    """Return each follower's risk, as a (2, n) vector along its drift."""
    size = drifts.shape[1]
    lost = lookout.followers.lost
    rays = np.zeros((2, size))
    shares = np.zeros(size)
    risks = np.zeros((2, size))
    for i in range(size):
        speed = np.sqrt(drifts[0, i] ** 2 + drifts[1, i] ** 2)
        if speed > 0 and not lost[i]:
            scale = (lookout.coasting * min(speed, lookout.flock.limits.speed) + _SIGMAS * spread) / speed
            rays[0, i], rays[1, i], shares[i] = scale * drifts[0, i], scale * drifts[1, i], 2.0
    paths.first_touches(lookout.boundaries, lookout.followers.positions, rays, t, dt, shares)
    for i in range(size):
        length = np.sqrt(rays[0, i] ** 2 + rays[1, i] ** 2)
        if length > 0 and shares[i] <= 1:
            room = _SIGMAS * spread - (1 - shares[i]) * length
            scale = _chance(room, spread) / length
            risks[0, i], risks[1, i] = scale * rays[0, i], scale * rays[1, i]
    return risks


@inlined
def _risk_from(risks: Array, i: int, x: float, y: float) -> float:
    """Return a follower's risk, unless a push along the unit vector (x, y) works against it."""
    risk = np.sqrt(risks[0, i] ** 2 + risks[1, i] ** 2)
    return risk * (x * risks[0, i] + y * risks[1, i] > _OPPOSED * risk)


@inlined
def _along_walls(frame: Frame, x: float, y: float, dx: float, dy: float, step: float) -> tuple[float, float]:
    """Return the direction of (dx, dy) from a point, turned along any wall that a step would meet."""
    length = np.sqrt(dx * dx + dy * dy) + 1e-150
    free_x = frame.periodic or abs(x + step * dx / length - frame.x) <= frame.width / 2
    free_y = frame.periodic or abs(y + step * dy / length - frame.y) <= frame.height / 2
    length = np.sqrt(free_x * dx * dx + free_y * dy * dy) + 1e-150
    return free_x * dx / length, free_y * dy / length


@kernel
def _look_ahead(lookout: Lookout, leaders: Array, t: float, dt: float) -> tuple[Array, Array]:
    """Return the risks on the flock's rays, and those on the followers' own."""
    flock = lookout.flock
    points = lookout.followers.positions
    push = pushes(flock, flock.range + lookout.anticipation, leaders, points)
    alone = together = push[:2]
    if flock.cohesion and push[2].any():
        means = in_sight(flock, points, alone, np.ones(points.shape[1]))
        alone = alone.copy()
        together = means[2:]
        for i in range(points.shape[1]):
            x, y = cohesion_at(flock, push[2, i], means[0, i], means[1, i])
            alone[0, i], alone[1, i] = alone[0, i] + x, alone[1, i] + y
    return _risks(lookout, together, lookout.spreads[0], t, dt), _risks(
        lookout, alone, lookout.spreads[1], t, dt
    )


@kernel
def _constraints(lookout: Lookout, leaders: Array, t: float, dt: float) -> Array:
    """Return a row for each leader: the unit vector away from its risks, and its least speed along it."""
    frame = lookout.flock.frame
    points = lookout.followers.positions
    lost = lookout.followers.lost
    constraints = np.zeros((leaders.shape[1], _BOUND + 1))
    far, near = _look_ahead(lookout, leaders, t, dt)
    if not (far.any() or near.any()):
        return constraints
    reach = lookout.flock.range + lookout.anticipation
    gaps = obstacles.gaps_at(lookout.nearby, points, t)
    furthest = reach + _PRESSED * lookout.flock.sight
    cells = sort_into_cells(frame, points, furthest)
    for j in range(len(constraints)):
        x = leaders[0, j]
        y = leaders[1, j]
        pushing = False
        load = allowed = away_x = away_y = 0.0
        for entry in range(near_point(frame, cells, x, y)):
            i = cells.found[entry]
            dx, dy = shortest(frame, points[0, i] - x, points[1, i] - y)
            distance = np.sqrt(dx * dx + dy * dy) + 1e-150
            pushing |= distance < reach
            if distance < furthest and not lost[i]:
                dx, dy = dx / distance, dy / distance
                part = _risk_from(far, i, dx, dy) + _OWN * (distance < reach) * _risk_from(near, i, dx, dy)
                load = load + part
                away_x = away_x - part * dx
                away_y = away_y - part * dy
                clear = far[0, i] == 0 and far[1, i] == 0
                allowed += _SHARE + (_CREDIT * _chance(gaps[i], lookout.spreads[0]) if clear else 0.0)
        if pushing and _FULL * load > allowed:
            away = _along_walls(frame, x, y, away_x, away_y, lookout.speed * dt)
            constraints[j, _AWAY_X], constraints[j, _AWAY_Y] = away
            constraints[j, _BOUND] = lookout.speed * min(math.log(load / allowed) / math.log(_FULL), 1.0)
    return constraints


@inlined
def _violation(constraints: Array, velocities: Array, j: int) -> float:
    away = constraints[j, _AWAY_X] * velocities[0, j] + constraints[j, _AWAY_Y] * velocities[1, j]
    return constraints[j, _BOUND] - away


@kernel
def _withdraw(constraints: Array, speed: float, leaders: Population) -> None:
    """Write the velocities nearest to the nominal ones that meet the constraints."""
    copy_vectors(leaders.nominal, leaders.velocities)
    for j in range(len(constraints)):
        x = constraints[j, _AWAY_X]
        y = constraints[j, _AWAY_Y]
        bound = constraints[j, _BOUND]
        if _violation(constraints, leaders.nominal, j) > 0:
            most = np.sqrt(max(speed * speed - bound * bound, 0.0))
            across = min(max(x * leaders.nominal[1, j] - y * leaders.nominal[0, j], -most), most)
            leaders.velocities[0, j] = bound * x - across * y
            leaders.velocities[1, j] = bound * y + across * x


@kernel
def _met(constraints: Array, speed: float, velocities: Array) -> bool:
    met = True
    for j in range(len(constraints)):
        met &= _violation(constraints, velocities, j) <= _SLACK * speed
    return met


@protect.register(FlockFilter)
@pipeline
def _filter(shield: FlockFilter, leaders: Population, t: float, dt: float) -> FilterStatus:
    constraints = _constraints(shield.lookout, leaders.positions, t, dt)
    nominal = leaders.nominal.copy()
    speed = shield.lookout.speed
    _withdraw(constraints, speed, leaders)
    adopt(shield.dynamics, leaders)
    copy_vectors(leaders.velocities, leaders.nominal)
    barrier, feasible, bound, holds = protect(shield.inner, leaders, t, dt)
    copy_vectors(nominal, leaders.nominal)
    return FilterStatus(barrier, feasible and _met(constraints, speed, leaders.velocities), bound, holds)
