"""Draw places for bodies: apart from each other, clear of hazards and walls, and where a body can get to.

They are first put on a hexagonal lattice, which holds the densest crowd that fits, and then moved at random.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.geometry import clearance, floor, grids, obstacles, region
from mfcbf_gym.geometry.domain import Domain, Frame, folded
from mfcbf_gym.geometry.shapes import Hazard, Hazards, Layout, moves
from mfcbf_gym.scenario import layouts
from mfcbf_gym.scenario.settings import Scenario
from mfcbf_gym.swarm.interaction.neighbours import near_agent, nearest, offset, sort_into_cells

_JITTERS = 24
_EPSILON = 1 + 1e-6
_MOST_SITES = 20_000_000
Motion = tuple[float, float]  # dt and max_speed


class _Sites(NamedTuple):
    lattice: Array  # (2, n), with room for all
    pitch: float
    allowed: Callable[[Array], Array]  # the test of (2, n) places
    wanted: float  # between two bodies


class NoRoomError(ValueError):
    pass


def draw_bodies(
    scenario: Scenario, motion: Motion, hazards: Hazards, rng: Generator, goals: bool = False
) -> Array:
    """Return (2, N) starts or goals. Where there is room, they are as far apart as the filter keeps them."""
    size = scenario.groups[0].size
    frame = scenario.domain.frame
    sites, pitch, allowed, wanted = _sites(scenario, motion, hazards, goals)
    points = np.ascontiguousarray(sites[:, rng.choice(sites.shape[1], size, replace=False)])
    for number in range(_JITTERS):
        step = pitch / 2 ** (number % 3)
        moved = points + rng.uniform(-step, step, (2, size))
        moved = folded(frame, moved) if frame.periodic else moved
        _jitter(frame, points, moved, allowed(moved), min(pitch, wanted) / math.sqrt(_EPSILON), step)
    return points


def draw_places(scenario: Scenario, motion: Motion, hazards: Hazards, rng: Generator, count: int) -> Array:
    """Return at most so many (2, n) goals, which are uniform and may overlap."""
    sites, pitch, allowed, _ = _sites(scenario, motion, hazards, True)
    tries = rng.uniform(sites.min(axis=1) - pitch, sites.max(axis=1) + pitch, (4 * count, 2)).T
    tries = folded(scenario.domain.frame, tries) if scenario.domain.periodic else tries
    return np.ascontiguousarray(np.hstack([tries[:, allowed(tries)], sites])[:, :count])


def check_room(scenario: Scenario, motion: Motion) -> None:
    """Refuse a crowd that cannot fit, even without the hazards that are drawn."""
    for goals in (False, True)[: 1 + scenario.has_goals]:
        _sites(scenario, motion, scenario.fixed_hazards, goals)


def draw_site(scenario: Scenario, motion: Motion, rng: Generator, tries: int = 100) -> Scenario:
    """Return the scenario with a drawn layout as its map. One with no room for the bodies is drawn again."""
    for tried in itertools.count(1):
        site = scenario.with_layout(layouts.draw_layout(scenario, rng))
        try:
            for goals in (False, True)[: bool(scenario.agent_radius) + scenario.has_goals]:
                _sites(scenario, motion, site.fixed_hazards, goals)
            break
        except NoRoomError as error:
            if tried == tries:
                raise ValueError(f"layout {scenario.layout}: {error}") from None
    return site


def refuse_overlap(name: str, domain: Domain, points: Array, radius: float) -> None:
    others = nearest(domain.frame, folded(domain.frame, points), 2 * radius, 1) if radius else np.empty(0)
    if (others >= 0).any():
        first = int(np.argmax(others >= 0))
        raise ValueError(f"{name} must be two radii apart, but rows {first} and {others[first, 0]} overlap")


def warn_of_unreachable(scenario: Scenario, hazards: tuple[Hazard, ...], starts: Array, goals: Array) -> None:
    """Name the (2, N) goals at which a body has no room, or which hazards part from its start."""
    domain = scenario.domain
    frame = scenario.domain.frame
    radius = scenario.agent_radius
    bad = domain.to_walls(goals).min(axis=0) < radius
    if still := tuple(hazard for hazard in hazards if not moves(hazard)):
        bad |= obstacles.gaps_from(frame, still, goals, radius) < radius
        parts = clearance.parts_for_bodies(frame, still, radius)
        here, there = (parts.ravel()[floor.pixels_at(frame, parts.shape, each)] for each in (starts, goals))
        bad |= (here != there) & (here > 0) & (there > 0)
    if rows := np.flatnonzero(bad).tolist():
        named = ", ".join(f"goals[{k}] at ({goals[0, k]:.6g}, {goals[1, k]:.6g})" for k in rows[:5])
        if len(rows) > 5:
            named += f" and {len(rows) - 5:,} more"
        checks.warn(
            f"{named} cannot be reached: in a hazard, "
            "within agent_radius of one or of a wall, or cut off from the start"
        )


@functools.lru_cache(maxsize=4)
def _sites(scenario: Scenario, motion: Motion, hazards: Hazards, goals: bool) -> _Sites:
    """Places lie beyond tight passages, and then in them, only if there is no room otherwise."""
    dt, speed = motion
    usual = scenario.safety_margins(dt, speed, usual=True)[0]
    gap = usual if scenario.start_clearance is None else scenario.start_clearance
    try:
        return _sites_apart(scenario, motion, hazards, goals, gap, gap)
    except NoRoomError:
        if not scenario.is_tight:
            raise
    tight = min(scenario.safety_margins(dt, speed)[0] - scenario.robots(dt, speed)[1].offset, gap)
    try:
        return _sites_apart(scenario, motion, hazards, goals, gap, tight)
    except NoRoomError:
        if gap != usual:
            raise
    return _sites_apart(scenario, motion, hazards, goals, tight, tight)


def _sites_apart(
    scenario: Scenario, motion: Motion, hazards: Hazards, goals: bool, gap: float, gap_on_the_way: float
) -> _Sites:
    """The gaps are from a body to the hazards and walls."""
    group = scenario.groups[0]
    domain = scenario.domain
    radius = scenario.agent_radius
    dt, speed = motion
    least = scenario.spacing * radius * _EPSILON
    offset = scenario.robots(dt, speed, usual=True)[1].offset
    wanted = max(least, 2 * (radius + offset) + scenario.safety_margins(dt, speed, usual=True)[0])
    shape = scenario.goal_shape if goals else group.start
    margin = radius * _EPSILON + gap
    allowed = _test_of_places(scenario, hazards, shape, margin, radius * _EPSILON + gap_on_the_way)
    low, high = domain.corners + (0 if domain.periodic else [[margin], [-margin]])
    if shape is not None and not domain.periodic:
        low, high = np.clip(shape.center + np.outer((-0.5, 0.5), shape.size), low, high)
    area = np.prod(shape.size if shape is not None and domain.periodic else (high - low).clip(0))
    pitch = max(math.sqrt(area / (2 * group.size)), wanted)
    sites = np.empty((2, 0))
    while (high >= low).all() and np.prod((high - low) / pitch) < _MOST_SITES:
        sites = _lattice(low, high, pitch, domain.periodic)
        sites = sites[:, allowed(sites)]
        if sites.shape[1] >= group.size:
            return _Sites(sites, pitch, allowed, wanted)
        if pitch == least:
            break
        pitch = max(0.9 * pitch, wanted if pitch > wanted else least)
    if scenario.has_goals and not scenario.layout and scenario.still_hazards:  # a lattice can miss a corridor
        candidates = grids.centers(domain.frame, floor.raster_shape(domain.frame, floor.PIXELS))
        packed = _packed(
            domain,
            np.random.default_rng(0).permutation(candidates[:, allowed(candidates)], axis=1),
            least,
            group.size,
        )
        if packed.shape[1] == group.size:
            return _Sites(packed, least, allowed, wanted)
    raise NoRoomError(
        f"cannot place {group.size:,} {'goals' if goals else group.label} of agent_radius {radius:g}: "
        f"{'the goal' if goals else 'their start'} has room for about {sites.shape[1]:,}, "
        f"{scenario.spacing:g} radii apart and {margin - radius:.3g} (start_clearance) from hazards and walls"
    )


def _packed(domain: Domain, candidates: Array, spacing: float, most: int) -> Array:
    """Return at most so many of the (2, n) candidates: in turn, each that is apart from those before it."""
    tree = domain.tree(candidates.T)
    free = np.ones(candidates.shape[1], bool)
    chosen = list[int]()
    while len(chosen) < most and free.any():
        chosen.append(int(free.argmax()))
        free[tree.query_ball_point(tree.data[chosen[-1]], spacing)] = False
    return candidates[:, chosen]


def _lattice(low: Array, high: Array, pitch: float, periodic: bool) -> Array:
    """Return (2, n) points at least a pitch apart, across a torus's seams too."""
    span = high - low
    steps = pitch * np.array([1, math.sqrt(0.75)])
    if periodic:
        counts = np.maximum(np.floor(span / steps / (1, 2)) * (1, 2), 1)
        steps = span / counts
    else:
        counts = np.floor(span / steps) + 1
        low = low + (span - steps * (counts - 1)) / 2 * (counts[0] == 1, 1)
    column, row = np.indices(counts.astype(int)).reshape(2, -1)
    return low[:, None] + steps[:, None] * np.array([column + row % 2 / 2, row]) + pitch * 1e-9


def _test_of_places(
    scenario: Scenario, hazards: Hazards, shape: Hazard | None, margin: float, on_the_way: float
) -> Callable[[Array], Array]:
    domain = scenario.domain
    frame = scenario.domain.frame
    within = shape and region.pack(frame, [shape])
    still = tuple(each for each in hazards if not moves(each))
    packed = region.pack(frame, hazards)
    boundaries = obstacles.outline(frame, hazards, margin, False)
    reachable = None
    if scenario.conventions.has_floor and not all(isinstance(each, Layout) for each in still):
        start = scenario.groups[0].start
        reachable = clearance.floor_for_bodies(scenario.floor_among(still), still, on_the_way, start)

    def allowed(points: Array) -> Array:
        points = np.ascontiguousarray(points)
        fits = domain.to_walls(points).min(axis=0) >= margin
        if within:
            fits &= region.inside(within, points, 0.0)
        if hazards:
            fits &= ~region.inside(packed, points, 0.0) & (
                obstacles.gaps_at(boundaries, points, 0.0) >= margin
            )
        return fits if reachable is None else fits & reachable.holds(points)

    return allowed


@kernel
def _jitter(frame: Frame, points: Array, moved: Array, allowed: Array, spacing: float, step: float) -> None:
    """Move each point in turn, unless that brings it too near another. A move is within ±stride an axis."""
    cells = sort_into_cells(frame, points, spacing + 2 * step)
    for i in range(allowed.size):
        x = points[0, i]
        y = points[1, i]
        free = allowed[i]
        points[0, i], points[1, i] = moved[0, i], moved[1, i]
        for entry in range(near_agent(cells, i) if free else 0):
            dx, dy = offset(frame, points, i, cells.found[entry])
            free &= dx * dx + dy * dy >= spacing * spacing or cells.found[entry] == i
        if not free:
            points[0, i], points[1, i] = x, y
