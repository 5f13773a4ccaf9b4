"""Who touches a hazard or another agent, anywhere along a step's straight path."""

from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, stage
from mfcbf_gym.geometry import paths, region
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.pieces import Outline
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.swarm.neighbours import AROUND, around, offset, sort_into_cells
from mfcbf_gym.swarm.particles import Population, paths_of


class Individuals(Record):
    """Agents that can be lost. `rims` holds their radius."""

    hazards: region.Region
    rims: Outline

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
def mark_contacts(kind: Any, swarm: Population, t: float, dt: float) -> None:
    """Update `touching`, `lost` and `collided` at time t, from the paths of a move that took dt."""
    raise NotImplementedError


@mark_contacts.register(Points)
@kernel
def _of_points(kind: Individuals, swarm: Population, t: float, dt: float) -> None:
    """Only those that were inside, or have touched a rim since, can be inside now."""
    touching, lost, shares, count = swarm.touching, swarm.lost, swarm.scratch[-1], 0
    for i in range(lost.size):
        shares[i] = 0.0 if touching[i] else 2.0
    starts, steps = paths_of(swarm)
    paths.first_touches(kind.rims, starts, steps, t - dt, dt, shares)
    for i in range(lost.size):
        count += shares[i] <= 1
    if count:
        points, found = np.empty((2, count)), 0
        for i in range(lost.size):
            if shares[i] <= 1:
                points[0, found], points[1, found] = swarm.positions[0, i], swarm.positions[1, i]
                found += 1
        hit, found = region.inside(kind.hazards, points, t), 0
        for i in range(lost.size):
            if shares[i] <= 1:
                touching[i], lost[i] = hit[found], lost[i] or shares[i] > 0 or hit[found]
                found += 1


@mark_contacts.register(Bodies)
@kernel
def _of_bodies(kind: Individuals, swarm: Population, t: float, dt: float) -> None:
    """A body counts as `touching` if it did at any time during the step."""
    frame, radius, (starts, steps) = kind.rims.frame, kind.rims.body, paths_of(swarm)
    touching, shares, suspects = swarm.touching, swarm.scratch[-1], False
    for i in range(touching.size):
        shares[i], suspects = 2.0, suspects or touching[i]
    paths.first_touches(kind.rims, starts, steps, t - dt, dt, shares)
    within = region.inside(kind.hazards, swarm.positions, t) if suspects else touching
    for i in range(touching.size):
        right, up = abs(starts[0, i] + steps[0, i] - frame.x), abs(starts[1, i] + steps[1, i] - frame.y)
        at_a_wall = not frame.periodic and max(right - frame.width / 2, up - frame.height / 2) > -radius
        touching[i] = shares[i] <= 1 or within[i] or at_a_wall
        swarm.lost[i] |= touching[i]
    _mark_collisions(frame, radius, swarm)


@inlined
def _chord(frame: Frame, swarm: Population, i: int) -> tuple[float, float]:
    """Return an agent's step. One that a wall has reflected counts from its start to its end."""
    starts, steps = paths_of(swarm)
    if frame.periodic:
        return steps[0, i], steps[1, i]
    return swarm.positions[0, i] - starts[0, i], swarm.positions[1, i] - starts[1, i]


@kernel
def _mark_collisions(frame: Frame, radius: float, swarm: Population) -> None:
    starts, size, longest = paths_of(swarm)[0], swarm.lost.size, 0.0
    for i in range(size):
        dx, dy = _chord(frame, swarm, i)
        longest = max(longest, dx * dx + dy * dy)
    reach = 2 * (radius + np.sqrt(longest))
    cells = sort_into_cells(frame, starts, reach)
    for i in range(size):
        own, hit = _chord(frame, swarm, i), False
        for k in range(AROUND):
            first, last = around(cells, i, k)
            while first < last and not hit:
                j, first = cells.agents[first], first + 1
                x, y = offset(frame, starts, i, j)
                if j != i and x * x + y * y < reach * reach:
                    other = _chord(frame, swarm, j)
                    dx, dy = own[0] - other[0], own[1] - other[1]
                    share = min(max(-(x * dx + y * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
                    hit = (x + share * dx) ** 2 + (y + share * dy) ** 2 < 4 * radius * radius
        swarm.touching[i] |= hit
        swarm.collided[i] |= hit


@inlined
def start_afresh(swarm: Population, i: Any) -> None:
    """Forget an agent's past, so that `mark_contacts` tests only where it stands."""
    starts, steps = paths_of(swarm)
    for axis in range(2):
        starts[axis, i], steps[axis, i] = swarm.positions[axis, i], 0.0
    swarm.touching[i], swarm.lost[i], swarm.collided[i] = True, False, False


def mark_start(kind: Individuals, swarm: Population) -> None:
    start_afresh(swarm, slice(None))
    mark_contacts(kind, swarm, 0.0, 0.0)
