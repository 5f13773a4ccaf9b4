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
from mfcbf_gym.compiled.vectors import (
    ZERO,
    Vector,
    at,
    clip,
    cross,
    in_row,
    norm,
    put,
    put_in_row,
    rotated,
    unit,
)
from mfcbf_gym.geometry import obstacles, paths
from mfcbf_gym.geometry.domain import Frame, mirroring, shortest
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.safety.protection import FilterStatus, Protection, protect, protect_changed
from mfcbf_gym.swarm.dynamics import Motors
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.interaction.flock import Flock, cohesion_at, in_sight, pushes
from mfcbf_gym.swarm.interaction.neighbours import near_point, sort_into_cells
from mfcbf_gym.swarm.particles import Population, copy_vectors, with_flow

_SHARE = 0.002  # so much risk, for each follower near a leader, is a load of 1
_OWN = 5.0  # a risk on a follower's own ray counts so many times
_CREDIT = 0.2  # of the risk at rest of those that are led clear, which is allowed on top
_PRESSED = 0.6  # sights beyond a leader's range, within which those behind press followers on
_SPREADING = 0.4  # of its radius, by which a flock widens once it is left alone
_SIGMAS = 4.0  # a ray's length, beyond the drift
_FULL = 3.0  # the load at which a leader withdraws at full speed; at its inverse, it may close in at that
_OPPOSED = -0.3  # the cosine between a push and a ray below which the leader is helping
_SLACK = 0.5  # of full speed: a leader that violates its constraint by so much makes the step infeasible
_AWAY, _BOUND = 0, 2  # a constraint's columns; its normal takes two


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


class FlockFilter(Protection):
    """The leaders' stage, in one episode. Their `inner` filter runs after it."""

    inner: Protection
    motors: Motors
    lookout: Lookout


def new_flock_filter(
    inner: Protection,
    motors: Motors,
    kinematics: Kinematics,
    flock: Flock,
    followers: Population,
    hazards: Hazards,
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
    return FlockFilter(inner, motors, lookout)


@inlined
def _chance(room: float, spread: float) -> float:
    return math.erfc(room / (spread * math.sqrt(2)))


@kernel
def _risks(lookout: Lookout, drifts: Array, spread: float, t: float, dt: float) -> Array:
    """Return each follower's risk, as a (2, n) vector along its drift."""
    size = drifts.shape[1]
    rays = np.zeros((2, size))
    shares = np.zeros(size)
    risks = np.zeros((2, size))
    for i in range(size):
        speed = norm(at(drifts, i))
        if speed > 0 and not lookout.followers.lost[i]:
            length = lookout.coasting * min(speed, lookout.flock.limits.speed) + _SIGMAS * spread
            put(rays, i, length / speed * at(drifts, i))
            shares[i] = 2.0
    paths.first_touches(lookout.boundaries, lookout.followers.positions, rays, t, dt, shares)
    for i in range(size):
        if 0 < shares[i] <= 1:
            room = _SIGMAS * spread - (1 - shares[i]) * norm(at(rays, i))
            put(risks, i, _chance(room, spread) * unit(at(rays, i)))
    return risks


@inlined
def _risk_from(risk: Vector, push: Vector) -> float:
    """Return the size of a follower's risk, unless a push along a unit vector works against it."""
    return norm(risk) if push @ risk > _OPPOSED * norm(risk) else 0.0


@inlined
def _along_walls(frame: Frame, point: Vector, way: Vector, step: float) -> Vector:
    """Return the direction of a way from a point, turned along any wall that a step would meet."""
    return unit(way * (mirroring(frame, point + step * unit(way)) + 1))


@kernel
def _look_ahead(lookout: Lookout, leaders: Array, t: float, dt: float) -> tuple[Array, Array]:
    """Return the risks on the flock's rays, and those on each follower's."""
    flock = lookout.flock
    points = lookout.followers.positions
    push = pushes(flock, flock.range + lookout.anticipation, leaders, points)
    alone = together = push[:2]
    if flock.cohesion and push[2].any():
        to_means, together = in_sight(flock, points, alone, np.ones(points.shape[1]))
        for i in range(points.shape[1]):
            put(alone, i, at(alone, i) + cohesion_at(flock, push[2, i], at(to_means, i)))
    far = _risks(lookout, with_flow(lookout.followers, together), lookout.spreads[0], t, dt)
    return far, _risks(lookout, with_flow(lookout.followers, alone), lookout.spreads[1], t, dt)


@kernel
def _constraints(lookout: Lookout, leaders: Array, t: float, dt: float) -> Array:
    """Return a row for each leader: the unit vector away from its risks, and its least speed along it."""
    frame = lookout.flock.frame
    points = lookout.followers.positions
    constraints = np.zeros((leaders.shape[1], _BOUND + 1))
    far, near = _look_ahead(lookout, leaders, t, dt)
    if not (far.any() or near.any()):
        return constraints
    reach = lookout.flock.range + lookout.anticipation
    gaps = obstacles.gaps_at(lookout.nearby, points, t)
    furthest = reach + _PRESSED * lookout.flock.sight
    cells = sort_into_cells(frame, points, furthest)
    for j in range(len(constraints)):
        pushing = False
        load = allowed = 0.0
        away = ZERO
        for entry in range(near_point(cells, at(leaders, j))):
            i = cells.found[entry]
            offset = shortest(frame, at(points, i) - at(leaders, j))
            in_reach = norm(offset) < reach
            pushing |= in_reach
            if norm(offset) < furthest and not lookout.followers.lost[i]:
                push = unit(offset)
                part = _risk_from(at(far, i), push) + _OWN * in_reach * _risk_from(at(near, i), push)
                load += part
                away -= part * push
                allowed += _SHARE + (
                    _CREDIT * _chance(gaps[i], lookout.spreads[0]) if at(far, i) == ZERO else 0.0
                )
        if pushing and _FULL * load > allowed:
            put_in_row(constraints, j, _AWAY, _along_walls(frame, at(leaders, j), away, lookout.speed * dt))
            constraints[j, _BOUND] = lookout.speed * min(math.log(load / allowed) / math.log(_FULL), 1.0)
    return constraints


@inlined
def _violation(constraints: Array, velocities: Array, j: int) -> float:
    return constraints[j, _BOUND] - in_row(constraints, j, _AWAY) @ at(velocities, j)


@kernel
def _withdraw(constraints: Array, speed: float, leaders: Population) -> None:
    """Write the velocities nearest to the nominal ones that meet the constraints."""
    copy_vectors(leaders.nominal, leaders.velocities)
    for j in range(len(constraints)):
        if _violation(constraints, leaders.nominal, j) > 0:
            away = in_row(constraints, j, _AWAY)
            bound = constraints[j, _BOUND]
            across = clip(cross(away, at(leaders.nominal, j)), np.sqrt(max(speed**2 - bound**2, 0.0)))
            put(leaders.velocities, j, rotated(Vector(bound, across), away))


@protect.register
@pipeline
def _filter(shield: FlockFilter, leaders: Population, t: float, dt: float) -> FilterStatus:
    constraints = _constraints(shield.lookout, leaders.positions, t, dt)
    speed = shield.lookout.speed
    _withdraw(constraints, speed, leaders)
    barrier, feasible, bound, holds = protect_changed(shield.inner, shield.motors, leaders, t, dt)
    for j in range(len(constraints)):
        feasible &= _violation(constraints, leaders.velocities, j) <= _SLACK * speed
    return FilterStatus(barrier, feasible, bound, holds)
