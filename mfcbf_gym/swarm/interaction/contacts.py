"""Who touches a hazard or another agent, anywhere along its path in a step."""

from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, stage
from mfcbf_gym.geometry import paths, region
from mfcbf_gym.geometry.domain import Frame, to_wall
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, shortest, sort_into_cells
from mfcbf_gym.swarm.particles import Population, paths_of


class Individuals(Record):
    """Agents that can be lost. `boundaries` holds their radius."""

    hazards: region.Region
    boundaries: Outline

    def inside(self, swarm: Population, t: float) -> Array:
        return swarm.touching


class Points(Individuals):
    """They pass through each other, and walls reflect them."""


class Bodies(Individuals):
    """Disks, which must also keep off the walls and each other."""


def individuals(frame: Frame, hazards: tuple[Hazard, ...], dt: float, radius: float) -> Individuals:
    kind = Bodies if radius else Points
    return kind(region.pack(frame, hazards), paths.outline_for_paths(frame, hazards, dt, radius))


@stage
def mark_contacts(kind: object, swarm: Population, t: float, dt: float) -> None:
    """Update `touching`, `lost` and `collided` at time t, from the paths of a move that took dt."""


@mark_contacts.register(Points)
@kernel
def _of_points(kind: Individuals, swarm: Population, t: float, dt: float) -> None:
    """Only those that were inside, or have touched a boundary since, can be inside now."""
    touching = swarm.touching
    lost = swarm.lost
    shares = swarm.scratch[-1]
    count = 0
    for i in range(lost.size):
        shares[i] = 0.0 if touching[i] else 2.0
    starts, steps = paths_of(swarm)
    paths.first_touches(kind.boundaries, starts, steps, t - dt, dt, shares)
    for i in range(lost.size):
        count += shares[i] <= 1
    if count:
        points = np.empty((2, count))
        found = 0
        for i in range(lost.size):
            if shares[i] <= 1:
                points[0, found], points[1, found] = swarm.positions[0, i], swarm.positions[1, i]
                found += 1
        hit = region.inside(kind.hazards, points, t)
        found = 0
        for i in range(lost.size):
            if shares[i] <= 1:
                touching[i], lost[i] = hit[found], lost[i] or shares[i] > 0 or hit[found]
                found += 1


@mark_contacts.register(Bodies)
@kernel
def _of_bodies(kind: Individuals, swarm: Population, t: float, dt: float) -> None:
    """A body counts as `touching` if it did at any time during the step."""
    frame = kind.boundaries.frame
    radius = kind.boundaries.body
    starts, steps = paths_of(swarm)
    touching = swarm.touching
    shares = swarm.scratch[-1]
    suspects = False
    for i in range(touching.size):
        shares[i], suspects = 2.0, suspects or touching[i]
    paths.first_touches(kind.boundaries, starts, steps, t - dt, dt, shares)
    within = region.inside(kind.hazards, swarm.positions, t) if suspects else touching
    for i in range(touching.size):
        at_a_wall = not frame.periodic and _beyond_walls(frame, swarm, i) > -radius
        touching[i] = shares[i] <= 1 or within[i] or at_a_wall
        swarm.lost[i] |= touching[i]
    _mark_collisions(frame, radius, swarm)


@inlined
def least_distance(x: float, y: float, dx: float, dy: float) -> float:
    """Return how near to 0 the segment from (x, y), along (dx, dy), comes."""
    share = min(max(-(x * dx + y * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
    return np.sqrt((x + share * dx) ** 2 + (y + share * dy) ** 2)


@on_demand
def _collide_in_legs(frame: Frame, swarm: Population, i: int, j: int, distance: float) -> bool:
    """A leg ends where a wall reflects either agent, or where another of their periodic images is nearest."""
    starts, steps = paths_of(swarm)
    done = 0.0
    for _ in range(paths.MOST_LEGS):
        one = paths.leg_of(frame, starts, steps, i, done)
        other = paths.leg_of(frame, starts, steps, j, done)
        x, y = shortest(frame, one[0] - other[0], one[1] - other[1])
        dx = one[2] - other[2]
        dy = one[3] - other[3]
        leg = min(one[4], other[4], 1 - done)
        if frame.periodic:
            leg = min(leg, to_wall(x, dx, frame.width, False, 0.0), to_wall(y, dy, frame.height, False, 0.0))
        if least_distance(x, y, leg * dx, leg * dy) < distance:
            return True
        done += leg
        if done >= 1 - 1e-12:
            break
    return False


@inlined
def _beyond_walls(frame: Frame, swarm: Population, i: int) -> float:
    """Return how far beyond the walls an agent's step would end if they did not reflect it."""
    starts, steps = paths_of(swarm)
    right = abs(starts[0, i] + steps[0, i] - frame.x)
    up = abs(starts[1, i] + steps[1, i] - frame.y)
    return max(right - frame.width / 2, up - frame.height / 2)


@kernel
def _mark_collisions(frame: Frame, radius: float, swarm: Population) -> None:
    starts, steps = paths_of(swarm)
    size = swarm.lost.size
    longest = 0.0
    for i in range(size):
        longest = max(longest, steps[0, i] ** 2 + steps[1, i] ** 2)
    reach = 2 * (radius + np.sqrt(longest))
    cells = sort_into_cells(frame, starts, reach)
    straight = np.empty(size, np.bool_)
    one_image = 2 * reach < min(frame.width, frame.height)
    for i in range(size):
        straight[i] = one_image if frame.periodic else _beyond_walls(frame, swarm, i) <= 0
    for i in range(size):
        hit = False
        for entry in range(near_agent(cells, i)):
            j = cells.found[entry]
            x, y = offset(frame, starts, i, j)
            if j != i and not hit and x * x + y * y < reach * reach:
                if straight[i] and straight[j]:
                    dx, dy = steps[0, i] - steps[0, j], steps[1, i] - steps[1, j]
                    hit = least_distance(x, y, dx, dy) < 2 * radius
                else:
                    hit = _collide_in_legs(frame, swarm, i, j, 2 * radius)
        swarm.touching[i] |= hit
        swarm.collided[i] |= hit


@inlined
def count_touches(swarm: Population) -> tuple[int, int, int]:
    """Return how many agents are touching anything, are lost, and have collided."""
    touching = lost = collided = 0
    for i in range(swarm.lost.size):
        touching += swarm.touching[i]
        lost += swarm.lost[i]
        collided += swarm.collided[i]
    return touching, lost, collided


def mark_contacts_along(kind: Individuals, swarm: Population, waypoints: Array, t: float, dt: float) -> None:
    """As `mark_contacts`, for paths through (K, 2, N) points, evenly spaced in time and before any wall."""
    frame = kind.boundaries.frame
    starts, steps = paths_of(swarm)
    legs = len(waypoints) - 1
    ends = swarm.positions.copy()
    touched = np.zeros_like(swarm.touching)
    for leg in range(legs):
        _set_leg(frame, waypoints[leg], waypoints[leg + 1], starts, steps, swarm.positions)
        mark_contacts(kind, swarm, t - dt * (legs - leg - 1) / legs, dt / legs)
        touched |= swarm.touching
    swarm.positions[:] = ends
    if isinstance(kind, Bodies):
        swarm.touching[:] = touched


@kernel
def _set_leg(frame: Frame, before: Array, after: Array, starts: Array, steps: Array, ends: Array) -> None:
    whole = after - before
    for i in range(whole.shape[1]):
        starts[0, i], starts[1, i], steps[0, i], steps[1, i], _ = paths.leg_of(frame, before, whole, i, 0.0)
        ends[0, i], ends[1, i] = paths.leg_of(frame, before, whole, i, 1.0)[:2]


@inlined
def start_afresh(swarm: Population, i: Any) -> None:
    """Forget an agent's past, so that `mark_contacts` tests only where it stands."""
    starts, steps = paths_of(swarm)
    for axis in range(2):
        starts[axis, i] = swarm.positions[axis, i]
        steps[axis, i] = 0.0
    swarm.touching[i] = True
    swarm.lost[i] = False
    swarm.collided[i] = False


def mark_start(kind: Individuals, swarm: Population) -> None:
    start_afresh(swarm, slice(None))
    mark_contacts(kind, swarm, 0.0, 0.0)
