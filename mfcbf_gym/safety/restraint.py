"""Guard a flock through its leaders: a barrier on where the flock is heading, and withdrawal as the backup.

Leaders can only push, and beyond their range they do nothing. So the filter cannot bring a flock back from a
bank, and must stop it while there is still room for its noise. Each follower looks along two rays:

    the flock's   the mean push on those in sight, which is how a flock moves as a body
    its own       its push and its cohesion, which can draw it over a fence that splits the flock

The room on a ray is the way to the first hazard, less what the follower would drift while the leaders
withdraw. Its threat is erfc(room/(σ·√2)), the chance that noise of spread σ then crosses that room. A leader
is blamed for the threats that it pushes toward. As its blame nears 1 it must stop closing in, and beyond
that withdraw. It stays free to walk round, and a flock that heads through a gate meets no threat.

Withdrawing leaves followers where they stand, which beside a hazard is a threat too. So a leader that is
leading such followers clear may take more blame. Otherwise a flock astride a gatepost would be left there.
"""

import math
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, pipeline
from mfcbf_gym.geometry import paths, pieces
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.pieces import Outline
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.swarm.dynamics import adopt
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.interaction.flock import Flock, huddle, in_sight, pushes
from mfcbf_gym.swarm.interaction.neighbours import AROUND, around_point, shortest, sort_into_cells
from mfcbf_gym.swarm.particles import Population, copy_vectors

_SHARE = 0.002  # so much threat, for each follower near a leader, is a blame of 1
_OWN = 5.0  # a threat on a follower's own ray counts so many times
_CREDIT = 0.2  # of the threat at rest of those that are led clear, which is allowed on top
_PRESSED = 0.6  # sights beyond a leader's range, within which those behind press followers on
_SWELL = 0.4  # of its radius, by which a flock widens once it is left alone
_SIGMAS = 4.0  # a ray's length, beyond the drift
_FULL = 3.0  # the blame at which a leader withdraws at full speed; at its inverse, it may close in at that
_OPPOSED = -0.3  # the cosine between a push and a ray below which the leader is helping
_SLACK = 0.5  # of full speed: a leader that falls so far short of its need makes the step infeasible
_AWAY_X, _AWAY_Y, _NEED = range(3)


class Restraint(Record):
    """The leaders' stage, in one episode. Their `own` filter has the last word."""

    own: Any
    dynamics: Any
    followers: Population
    flock: Flock
    boundaries: Outline  # for rays
    banks: Outline  # for gaps
    speed: float  # at which a leader can leave in any direction
    warning: float  # so far beyond its range a leader counts already, so that it can stop in time
    coasting: float  # the drift while the leaders withdraw is the present one for this time, at most
    spreads: tuple[float, float]  # σ on the flock's ray, and on a follower's own


def restrain(
    own: Any,
    dynamics: Any,
    kinematics: Kinematics,
    flock: Flock,
    followers: Population,
    hazards: tuple[Hazard, ...],
    dt: float,
    horizon: float,
) -> Restraint:
    """σ is capped, since a wider one would close every way that bends."""
    speed, reach, noise = kinematics.agility, flock.range, 2 * followers.diffusion
    delay = 2 * (dt + kinematics.lag) + kinematics.offset / speed
    coasting = reach / (2 * speed) + delay
    swell = max(reach / 10, _SWELL * flock.radius_of(followers.lost.size))
    spreads = (
        min(math.sqrt(noise * horizon + swell**2), reach / 3),
        math.sqrt(noise * coasting) + reach / 40,
    )
    boundaries = paths.outline_for_paths(flock.frame, hazards, dt)
    banks = pieces.outline(flock.frame, hazards, 3 * spreads[0], False)
    warning = delay * kinematics.fastest
    return Restraint(own, dynamics, followers, flock, boundaries, banks, speed, warning, coasting, spreads)


@inlined
def _chance(room: float, spread: float) -> float:
    return math.erfc(room / (spread * math.sqrt(2)))


@kernel
def _threats(rules: Restraint, drifts: Array, spread: float, t: float, dt: float) -> Array:
    """Return each follower's threat, as a (2, n) vector along its drift."""
    size, lost = drifts.shape[1], rules.followers.lost
    rays, shares, threats = np.zeros((2, size)), np.zeros(size), np.zeros((2, size))
    for i in range(size):
        speed = np.sqrt(drifts[0, i] ** 2 + drifts[1, i] ** 2)
        if speed > 0 and not lost[i]:
            scale = (rules.coasting * min(speed, rules.flock.limits.speed) + _SIGMAS * spread) / speed
            rays[0, i], rays[1, i], shares[i] = scale * drifts[0, i], scale * drifts[1, i], 2.0
    paths.first_touches(rules.boundaries, rules.followers.positions, rays, t, dt, shares)
    for i in range(size):
        length = np.sqrt(rays[0, i] ** 2 + rays[1, i] ** 2)
        if length > 0 and shares[i] <= 1:
            room = _SIGMAS * spread - (1 - shares[i]) * length
            scale = _chance(room, spread) / length
            threats[0, i], threats[1, i] = scale * rays[0, i], scale * rays[1, i]
    return threats


@inlined
def _blame(threats: Array, i: int, x: float, y: float) -> float:
    """Return a follower's threat, unless a push along the unit vector (x, y) works against it."""
    threat = np.sqrt(threats[0, i] ** 2 + threats[1, i] ** 2)
    return threat * (x * threats[0, i] + y * threats[1, i] > _OPPOSED * threat)


@inlined
def _along_walls(
    frame: Frame, x: float, y: float, dx: float, dy: float, stride: float
) -> tuple[float, float]:
    """Return the direction of (dx, dy) from a point, turned along any wall that a stride would meet."""
    length = np.sqrt(dx * dx + dy * dy) + 1e-150
    free_x = frame.periodic or abs(x + stride * dx / length - frame.x) <= frame.width / 2
    free_y = frame.periodic or abs(y + stride * dy / length - frame.y) <= frame.height / 2
    length = np.sqrt(free_x * dx * dx + free_y * dy * dy) + 1e-150
    return free_x * dx / length, free_y * dy / length


@kernel
def _look_ahead(rules: Restraint, leaders: Array, t: float, dt: float) -> tuple[Array, Array]:
    """Return the threats on the flock's rays, and those on the followers' own."""
    flock, points = rules.flock, rules.followers.positions
    push = pushes(flock, flock.range + rules.warning, leaders, points)
    own = together = push[:2]
    if flock.cohesion and push[2].any():
        means, own = in_sight(flock, points, own, np.ones(points.shape[1])), own.copy()
        together = means[2:]
        for i in range(points.shape[1]):
            x, y = huddle(flock, push[2, i], means[0, i], means[1, i])
            own[0, i], own[1, i] = own[0, i] + x, own[1, i] + y
    return _threats(rules, together, rules.spreads[0], t, dt), _threats(rules, own, rules.spreads[1], t, dt)


@kernel
def _needs(rules: Restraint, leaders: Array, t: float, dt: float) -> Array:
    """Return a row for each leader: the unit vector away from its threats, and its least speed along it."""
    frame, points, lost = rules.flock.frame, rules.followers.positions, rules.followers.lost
    needs, (far, near) = np.zeros((leaders.shape[1], _NEED + 1)), _look_ahead(rules, leaders, t, dt)
    if not (far.any() or near.any()):
        return needs
    reach, gaps = rules.flock.range + rules.warning, pieces.gaps_at(rules.banks, points, t)
    furthest = reach + _PRESSED * rules.flock.sight
    cells = sort_into_cells(frame, points, furthest)
    for j in range(len(needs)):
        x, y, pushing = leaders[0, j], leaders[1, j], False
        blame = allowed = away_x = away_y = 0.0
        for k in range(AROUND):
            first, last = around_point(frame, cells, x, y, k)
            for i in cells.agents[first:last]:
                dx, dy = shortest(frame, points[0, i] - x, points[1, i] - y)
                distance = np.sqrt(dx * dx + dy * dy) + 1e-150
                pushing |= distance < reach
                if distance < furthest and not lost[i]:
                    dx, dy = dx / distance, dy / distance
                    part = _blame(far, i, dx, dy) + _OWN * (distance < reach) * _blame(near, i, dx, dy)
                    blame, away_x, away_y = blame + part, away_x - part * dx, away_y - part * dy
                    clear = far[0, i] == 0 and far[1, i] == 0
                    allowed += _SHARE + (_CREDIT * _chance(gaps[i], rules.spreads[0]) if clear else 0.0)
        if pushing and _FULL * blame > allowed:
            needs[j, _AWAY_X], needs[j, _AWAY_Y] = _along_walls(frame, x, y, away_x, away_y, rules.speed * dt)
            needs[j, _NEED] = rules.speed * min(math.log(blame / allowed) / math.log(_FULL), 1.0)
    return needs


@inlined
def _lack(needs: Array, velocities: Array, j: int) -> float:
    return needs[j, _NEED] - needs[j, _AWAY_X] * velocities[0, j] - needs[j, _AWAY_Y] * velocities[1, j]


@kernel
def _withdraw(needs: Array, speed: float, leaders: Population) -> None:
    """Write the velocities nearest to the nominal ones that meet the needs."""
    copy_vectors(leaders.nominal, leaders.velocities)
    for j in range(len(needs)):
        x, y, need = needs[j, _AWAY_X], needs[j, _AWAY_Y], needs[j, _NEED]
        if _lack(needs, leaders.nominal, j) > 0:
            most = np.sqrt(max(speed * speed - need * need, 0.0))
            across = min(max(x * leaders.nominal[1, j] - y * leaders.nominal[0, j], -most), most)
            leaders.velocities[0, j], leaders.velocities[1, j] = need * x - across * y, need * y + across * x


@kernel
def _met(needs: Array, speed: float, velocities: Array) -> bool:
    met = True
    for j in range(len(needs)):
        met &= _lack(needs, velocities, j) <= _SLACK * speed
    return met


@protect.register(Restraint)
@pipeline
def _protect(rules: Restraint, leaders: Population, t: float, dt: float) -> FilterStatus:
    needs, nominal = _needs(rules, leaders.positions, t, dt), leaders.nominal.copy()
    _withdraw(needs, rules.speed, leaders)
    adopt(rules.dynamics, leaders)
    copy_vectors(leaders.velocities, leaders.nominal)
    barrier, feasible, bound = protect(rules.own, leaders, t, dt)
    copy_vectors(nominal, leaders.nominal)
    return FilterStatus(barrier, feasible and _met(needs, rules.speed, leaders.velocities), bound)
