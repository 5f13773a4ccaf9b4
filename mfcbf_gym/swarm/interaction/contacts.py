"""Who touches a hazard or another agent, anywhere along its path in a step."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, stage
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, norm, put
from mfcbf_gym.geometry import paths, region
from mfcbf_gym.geometry.domain import Frame, gap_to_walls, into_domain, shortest, steps_to_walls, travel
from mfcbf_gym.geometry.obstacles import Outline, from_segment
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, sort_into_cells
from mfcbf_gym.swarm.particles import Population, longest, paths_of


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


def individuals(frame: Frame, hazards: Hazards, dt: float, radius: float) -> Individuals:
    kind = Bodies if radius else Points
    return kind(region.pack(frame, hazards), paths.outline_for_paths(frame, hazards, dt, radius))


@stage
def mark_contacts(kind: Individuals, swarm: Population, t: float, dt: float) -> None:
    """Update `touching`, `lost` and `collided` at time t, from the paths of a move that took dt."""


@mark_contacts.register
@kernel
def _of_points(kind: Points, swarm: Population, t: float, dt: float) -> None:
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
                put(points, found, at(swarm.positions, i))
                found += 1
        hit = region.inside(kind.hazards, points, t)
        found = 0
        for i in range(lost.size):
            if shares[i] <= 1:
                touching[i] = hit[found]
                lost[i] |= shares[i] > 0 or hit[found]
                found += 1


@mark_contacts.register
@kernel
def _of_bodies(kind: Bodies, swarm: Population, t: float, dt: float) -> None:
    """A body counts as `touching` if it did at any time during the step."""
    frame = kind.boundaries.frame
    radius = kind.boundaries.body
    starts, steps = paths_of(swarm)
    touching = swarm.touching
    shares = swarm.scratch[-1]
    suspects = False
    for i in range(touching.size):
        shares[i] = 2.0
        suspects |= touching[i]
    paths.first_touches(kind.boundaries, starts, steps, t - dt, dt, shares)
    within = region.inside(kind.hazards, swarm.positions, t) if suspects else touching
    for i in range(touching.size):
        at_a_wall = gap_to_walls(frame, at(starts, i) + at(steps, i)) < radius
        touching[i] = shares[i] <= 1 or within[i] or at_a_wall
        swarm.lost[i] |= touching[i]
    _mark_collisions(frame, radius, swarm)


@inlined
def least_distance(start: Vector, step: Vector) -> float:
    """Return how near to 0 a step from a start comes."""
    return norm(from_segment(-start, step))


@on_demand
def _collide_in_legs(frame: Frame, swarm: Population, i: int, j: int, distance: float) -> bool:
    """A leg ends where a wall reflects either agent, or where another of their periodic images is nearest."""
    starts, steps = paths_of(swarm)
    done = 0.0
    for _ in range(paths.MOST_LEGS):
        point, step, leg = paths.leg_of(frame, at(starts, i), at(steps, i), done)
        other_point, other_step, other_leg = paths.leg_of(frame, at(starts, j), at(steps, j), done)
        apart = shortest(frame, point - other_point)
        leg = min(leg, other_leg, 1 - done)
        if frame.periodic:
            leg = min(leg, min(steps_to_walls(Frame(frame.size, False, ZERO), apart, step - other_step)))
        if least_distance(apart, leg * (step - other_step)) < distance:
            return True
        done += leg
        if done >= 1 - 1e-12:
            break
    return False


@kernel
def _mark_collisions(frame: Frame, radius: float, swarm: Population) -> None:
    starts, steps = paths_of(swarm)
    size = swarm.lost.size
    reach = 2 * (radius + longest(steps))
    cells = sort_into_cells(frame, starts, reach)
    straight = np.empty(size, np.bool_)
    one_image = 2 * reach < min(frame.size)
    for i in range(size):
        straight[i] = one_image if frame.periodic else gap_to_walls(frame, at(starts, i) + at(steps, i)) >= 0
    for i in range(size):
        hit = False
        for entry in range(near_agent(cells, i)):
            j = cells.found[entry]
            apart = offset(frame, starts, i, j)
            if j != i and not hit and apart @ apart < reach * reach:
                if straight[i] and straight[j]:
                    hit = least_distance(apart, at(steps, i) - at(steps, j)) < 2 * radius
                else:
                    hit = _collide_in_legs(frame, swarm, i, j, 2 * radius)
        swarm.touching[i] |= hit
        swarm.collided[i] |= hit


@kernel
def _set_leg(frame: Frame, before: Array, after: Array, swarm: Population) -> None:
    """Make the swarm's paths those between (2, N) points, as walls reflect them."""
    starts, steps = paths_of(swarm)
    for i in range(before.shape[1]):
        start, step = travel(frame, at(before, i), at(after, i) - at(before, i), 0.0)
        put(starts, i, into_domain(frame, start))
        put(steps, i, step)
        put(swarm.positions, i, into_domain(frame, at(after, i)))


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
    legs = len(waypoints) - 1
    ends = swarm.positions.copy()
    touched = np.zeros_like(swarm.touching)
    for leg in range(legs):
        _set_leg(frame, waypoints[leg], waypoints[leg + 1], swarm)
        mark_contacts(kind, swarm, t - dt * (legs - leg - 1) / legs, dt / legs)
        touched |= swarm.touching
    swarm.positions[:] = ends
    if isinstance(kind, Bodies):
        swarm.touching[:] = touched


@inlined
def start_afresh(swarm: Population, i: int) -> None:
    """Forget an agent's past, so that `mark_contacts` tests only where it stands."""
    starts, steps = paths_of(swarm)
    put(starts, i, at(swarm.positions, i))
    put(steps, i, ZERO)
    swarm.touching[i] = True
    swarm.lost[i] = False
    swarm.collided[i] = False


def mark_start(kind: Individuals, swarm: Population) -> None:
    """Mark the agents of a new population that touch anything where they stand."""
    starts, steps = paths_of(swarm)
    starts[:] = swarm.positions
    steps[:] = 0.0
    swarm.touching[:] = True
    mark_contacts(kind, swarm, 0.0, 0.0)
