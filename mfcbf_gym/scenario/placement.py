"""Draw the start of an episode: where the hazards are, and where the agents are."""

import math

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids, obstacles, region
from mfcbf_gym.geometry.domain import folded, transposed
from mfcbf_gym.geometry.shapes import Disk, Hazards
from mfcbf_gym.safety.risk.look_ahead import NO_LOOK_AHEAD, LookAhead, can_escape
from mfcbf_gym.scenario.settings import Group, Scenario

_CANDIDATES = 32
_DRAWS = 100  # of all disks, until they leave some of a target
_MISSES = 2000  # batches of candidates that may fail in all, which bounds the time to an error


def draw_hazards(scenario: Scenario, rng: Generator) -> Hazards:
    if scenario.hazards is not None:
        return scenario.hazards
    for _ in range(_DRAWS):
        if not (disks := _draw_disks(scenario, rng)) or scenario.leaves_a_target(scenario.with_map(disks)):
            return disks
    raise ValueError("the drawn hazards cover all of the target; lower n_hazards or hazard_radius")


def _draw_disks(scenario: Scenario, rng: Generator) -> Hazards:
    """Place disks one at a time, each uniformly where it fits, and start afresh if one finds no room."""
    domain = scenario.domain
    number, radius, distance, gap, speed = scenario.random_hazards
    half = np.divide(domain.size, 2) - (0 if domain.periodic else radius)
    kept_clear = scenario.goal_shape or scenario.agents.start or domain
    centers = np.array([kept_clear.center])
    misses = 0
    work = 0
    while len(centers) <= number:
        if half.min() < 0 or misses >= _MISSES or work > 4e6 + _CANDIDATES * number**2:
            settings = "n_hazards, hazard_radius, hazard_gap or hazard_distance"
            raise ValueError(f"cannot place {number} hazards; lower {settings}")
        candidates = domain.center + rng.uniform(-half, half, (_CANDIDATES, 2))
        distances = np.linalg.norm(domain.offset(candidates[:, None] - centers), axis=2)
        clear = distances[:, 1:].min(axis=1, initial=np.inf) >= 2 * radius + gap
        if scenario.map is not None:
            clear &= scenario.floor.holds(candidates.T)
        fitting = candidates[clear & (distances[:, 0] >= distance)]
        centers = np.vstack([centers, fitting[:1]])
        work = work + distances.size
        if not len(fitting):
            misses += 1
            centers = centers[:1] if misses % 100 == 0 else centers
    headings = rng.uniform(0, 2 * math.pi, number)
    velocities = speed * np.stack([np.cos(headings), np.sin(headings)], axis=1)
    return tuple(Disk(center, radius, velocity=v) for center, v in zip(centers[1:], velocities, strict=True))


def _allowed(scenario: Scenario, group: Group, hazards: Hazards, points: Array) -> Array:
    frame = scenario.domain.frame
    clearance = scenario.start_clearance
    allowed = np.ones(points.shape[1], bool)
    if group.start is not None:
        allowed &= region.inside(region.pack(frame, [group.start]), points, 0.0)
    if scenario.conventions.has_floor:
        allowed &= scenario.floor_among(hazards).holds(points)
    if clearance is not None:
        allowed &= obstacles.gaps_from(frame, hazards, folded(frame, points), clearance) >= clearance
    return allowed


def _no_room(group: Group) -> ValueError:
    return ValueError(
        f"cannot place the {group.label}: their start has no room outside the hazards and start_clearance"
    )


def draw_agents(scenario: Scenario, form: str, group: Group, hazards: Hazards, rng: Generator) -> Array:
    """Return (2, N) positions, uniform over the allowed part of the start.

    That is where agents can stay safe, unless there is no such place. The risk filter then names them.
    """
    for escapes in (scenario.escapes(form, hazards, scenario.groups.index(group)), NO_LOOK_AHEAD):
        if (points := _drawn(scenario, group, hazards, escapes, rng)) is not None:
            return points
    raise _no_room(group)


def _drawn(
    scenario: Scenario, group: Group, hazards: Hazards, escapes: LookAhead, rng: Generator
) -> Array | None:
    low, high = scenario.domain.corners
    if group.start is not None:
        most = (high - low) / 2 if scenario.domain.periodic else np.inf
        reach = np.minimum(np.divide(group.start.size, 2), most)
        corners = group.start.center + np.array([-reach, reach])
        low, high = corners if scenario.domain.periodic else np.clip(corners, low, high)
    batches = []
    found = 0
    tried = 0
    while found < group.size:
        if tried >= 30_000 and found < tried / 1000:
            return None
        points = transposed(rng.uniform(low, high, (min(max(2 * group.size, 256), 32_768), 2)))
        batches.append(
            points[:, _allowed(scenario, group, hazards, points) & can_escape(escapes, points, 0.0)]
        )
        found = found + batches[-1].shape[1]
        tried = tried + points.shape[1]
    return np.ascontiguousarray(np.hstack(batches)[:, : group.size])


def start_masses(scenario: Scenario, group: Group, hazards: Hazards) -> Array:
    """Return the same start as the masses of a density's cells."""
    cells = scenario.grids.density
    fine = max(512 // cells, 2)
    points = grids.centers(scenario.domain.frame, (cells * fine, cells * fine))
    masses = _allowed(scenario, group, hazards, points).reshape(cells, fine, cells, fine).sum(axis=(1, 3))
    if not masses.any():
        raise _no_room(group)
    return masses.ravel() / masses.sum()
