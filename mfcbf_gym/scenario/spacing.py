"""Draw places for bodies: apart from each other, clear of hazards and walls, and where a body can get to.

They are first put on a hexagonal lattice, which holds the densest crowd that fits, and then moved at random.
"""

import contextlib
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, kernel, on_demand
from mfcbf_gym.compiled.vectors import at, norm, put
from mfcbf_gym.geometry import clearance, floor, grids, obstacles, paths, reachability, region, shapes
from mfcbf_gym.geometry.domain import Domain, folded, gap_to_walls, into_domain, shortest
from mfcbf_gym.geometry.shapes import Hazard, Hazards, Layout
from mfcbf_gym.safety.risk.look_ahead import NO_LOOK_AHEAD, LookAhead
from mfcbf_gym.scenario import layouts
from mfcbf_gym.scenario.settings import Scenario
from mfcbf_gym.swarm.interaction.neighbours import near_agent, nearest, sort_into_cells

_JITTERS = 24
_SIZES = 3  # of a move, each half the last
_EPSILON = 1 + 1e-6
_MOST_SITES = 20_000_000


class _Places(Constant):
    """Where a body may be put."""

    margin: float  # from hazards and walls
    within: region.Region  # its shape, if it has one
    hazards: region.Region
    boundaries: obstacles.Outline
    reachable: Array  # whether each pixel is; empty if all are
    escapes: LookAhead


class _Sites(NamedTuple):
    lattice: Array  # (2, n), with room for all
    pitch: float
    places: _Places
    wanted: float  # between two bodies


class NoRoomError(ValueError):
    pass


def draw_bodies(
    scenario: Scenario, form: str, hazards: Hazards, rng: Generator, goals: bool = False
) -> Array:
    """Return (2, N) starts or goals. Where there is room, they are as far apart as the filter keeps them."""
    if (ends := scenario.fixed_ends) is not None:
        return ends[int(goals)].copy()
    size = scenario.agents.count
    sites, pitch, places, wanted = _sites(scenario, form, hazards, goals)
    points = np.ascontiguousarray(sites[:, rng.choice(sites.shape[1], size, replace=False)])
    for _ in range(_JITTERS // _SIZES):
        moves = rng.uniform(-1, 1, (_SIZES, 2, size))
        _jitter(places, points, moves, min(pitch, wanted) / math.sqrt(_EPSILON), pitch)
    return points


def draw_places(scenario: Scenario, form: str, hazards: Hazards, rng: Generator, count: int) -> Array:
    """Return at most so many (2, n) goals, which are uniform and may overlap."""
    sites, pitch, places, _ = _sites(scenario, form, hazards, True)
    tries = rng.uniform(sites.min(axis=1) - pitch, sites.max(axis=1) + pitch, (4 * count, 2)).T
    tries = folded(scenario.domain.frame, tries) if scenario.domain.periodic else tries.copy()
    return np.ascontiguousarray(np.hstack([tries[:, _allowed(places, tries)], sites])[:, :count])


def check_room(scenario: Scenario, form: str, hazards: Hazards) -> None:
    """Refuse a crowd of bodies whose starts or goals cannot fit among some hazards."""
    if (ends := scenario.fixed_ends) is not None:
        refuse_overlap("the starts of trips", scenario.domain, ends[0], scenario.agent_radius)
        return
    if scenario.agent_radius:
        _sites(scenario, form, hazards, False)
    if scenario.has_goals:
        _sites(scenario, form, hazards, True)


def draw_site(scenario: Scenario, form: str, rng: Generator, tries: int = 100) -> Scenario:
    """Return the scenario with a drawn layout as its map. One with no room for the bodies is drawn again."""
    for tried in itertools.count(1):
        site = scenario.with_values(map=layouts.draw_layout(scenario, rng))
        try:
            check_room(scenario, form, site.fixed_hazards)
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


def warn_of_unreachable(scenario: Scenario, hazards: Hazards, starts: Array, goals: Array) -> None:
    """Name the (2, N) goals at which a body has no room, or which hazards part from its start."""
    domain = scenario.domain
    frame = scenario.domain.frame
    radius = scenario.agent_radius
    bad = domain.to_walls(goals).min(axis=0) < radius
    if still := shapes.still(hazards):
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
def _usual_margin(scenario: Scenario, form: str) -> float:
    return scenario.safety_margins(form, usual=True)[0]


@functools.lru_cache(maxsize=4)
def _sites(scenario: Scenario, form: str, hazards: Hazards, goals: bool) -> _Sites:
    """Places lie in traps, beyond tight passages, and then in those, only if there is no room otherwise."""
    usual = _usual_margin(scenario, form)
    gap = usual if scenario.start_clearance is None else scenario.start_clearance
    if not goals and (escapes := scenario.escapes(form, hazards)) is not NO_LOOK_AHEAD:
        with contextlib.suppress(NoRoomError):
            return _sites_apart(scenario, form, hazards, goals, gap, gap, escapes)
    try:
        return _sites_apart(scenario, form, hazards, goals, gap, gap)
    except NoRoomError:
        if not scenario.is_tight:
            raise
    tight = min(scenario.safety_margins(form)[0] - scenario.kinematics(form)[0].offset, gap)
    try:
        return _sites_apart(scenario, form, hazards, goals, gap, tight)
    except NoRoomError:
        if gap != usual:
            raise
    return _sites_apart(scenario, form, hazards, goals, tight, tight)


def _sites_apart(
    scenario: Scenario,
    form: str,
    hazards: Hazards,
    goals: bool,
    gap: float,
    gap_on_the_way: float,
    escapes: LookAhead = NO_LOOK_AHEAD,
) -> _Sites:
    """The gaps are from a body to the hazards and walls."""
    group = scenario.groups[0]
    domain = scenario.domain
    radius = scenario.agent_radius
    least = scenario.spacing * radius * _EPSILON
    offset = scenario.kinematics(form, usual=True)[0].offset
    wanted = max(least, 2 * (radius + offset) + _usual_margin(scenario, form))
    shape = scenario.goal_shape if goals else group.start
    margin = radius * _EPSILON + gap
    places = _places(scenario, hazards, shape, margin, radius * _EPSILON + gap_on_the_way, escapes)
    low, high = domain.corners + (0 if domain.periodic else [[margin], [-margin]])
    if shape is not None and not domain.periodic:
        low, high = np.clip(shape.center + np.outer((-0.5, 0.5), shape.size), low, high)
    area = np.prod(shape.size if shape is not None and domain.periodic else (high - low).clip(0))
    pitch = max(math.sqrt(area / (2 * group.size)), wanted)
    sites = np.empty((2, 0))
    while (high >= low).all() and np.prod((high - low) / pitch) < _MOST_SITES:
        sites = _lattice(low, high, pitch, domain.periodic)
        sites = sites[:, _allowed(places, sites)]
        if sites.shape[1] >= group.size:
            return _Sites(sites, pitch, places, wanted)
        if pitch == least:
            break
        pitch = max(0.9 * pitch, wanted if pitch > wanted else least)
    if scenario.has_goals and not scenario.layout and scenario.still_hazards:  # a lattice can miss a corridor
        candidates = grids.centers(domain.frame, floor.raster_shape(domain.frame, floor.PIXELS))
        candidates = np.random.default_rng(0).permutation(candidates[:, _allowed(places, candidates)], axis=1)
        packed = domain.packed(candidates, least)[:, : group.size]
        if packed.shape[1] == group.size:
            return _Sites(packed, least, places, wanted)
    raise NoRoomError(
        f"cannot place {group.size:,} {'goals' if goals else group.label} of agent_radius {radius:g}: "
        f"{'the goal' if goals else 'their start'} has room for about {sites.shape[1]:,}, "
        f"{scenario.spacing:g} radii apart and {margin - radius:.3g} (start_clearance) from hazards and walls"
    )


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


def _places(
    scenario: Scenario,
    hazards: Hazards,
    shape: Hazard | None,
    margin: float,
    on_the_way: float,
    escapes: LookAhead,
) -> _Places:
    frame = scenario.domain.frame
    still = shapes.still(hazards)
    reachable = np.empty((0, 0), bool)
    if scenario.conventions.has_floor and not all(isinstance(each, Layout) for each in still):
        start = scenario.agents.start
        reachable = clearance.floor_for_bodies(scenario.floor_among(still), still, on_the_way, start).pixels
    within = region.pack(frame, [shape] if shape else [])
    boundaries = paths.outline_for_paths(frame, still, 0.0, scenario.agent_radius)  # as the episode will need
    if boundaries.reach < margin or still != hazards:
        boundaries = obstacles.outline(frame, hazards, margin if hazards else 0.0, False)
    return _Places(margin, within, region.pack(frame, hazards), boundaries, reachable, escapes)


@on_demand
def _keep_in_shape(within: region.Region, points: Array, fits: Array) -> None:
    for i, inside in enumerate(region.inside(within, points, 0.0)):
        fits[i] &= inside


@on_demand
def _keep_off_hazards(places: _Places, points: Array, fits: Array) -> None:
    frame = places.boundaries.frame
    gaps = obstacles.gaps_at(places.boundaries, points, 0.0)
    for i, inside in enumerate(region.inside(places.hazards, points, 0.0)):
        fits[i] &= gaps[i] >= places.margin and not inside
        if places.reachable.size:
            fits[i] &= places.reachable.ravel()[grids.cell_of(frame, places.reachable.shape, at(points, i))]


@on_demand
def _keep_out_of_traps(escapes: LookAhead, points: Array, fits: Array) -> None:
    for i, level in enumerate(reachability.values_at(escapes.values, points, 0.0)):
        fits[i] &= level >= escapes.threshold


@kernel
def _allowed(places: _Places, points: Array) -> Array:
    """Return whether a body may be put at each of the (2, n) points."""
    fits = np.empty(points.shape[1], np.bool_)
    for i in range(fits.size):
        fits[i] = gap_to_walls(places.boundaries.frame, at(points, i)) >= places.margin
    if len(places.within.boxes):
        _keep_in_shape(places.within, points, fits)
    if len(places.hazards.boxes):
        _keep_off_hazards(places, points, fits)
    if places.escapes.values.slices.size:
        _keep_out_of_traps(places.escapes, points, fits)
    return fits


@kernel
def _jitter(places: _Places, points: Array, moves: Array, spacing: float, step: float) -> None:
    """Move each point in turn, unless that brings it too near another. `moves` are shares of a step."""
    frame = places.boundaries.frame
    moved = np.empty(points.shape)
    for shares in moves:
        for i in range(points.shape[1]):
            point = at(points, i) + step * at(shares, i)
            put(moved, i, into_domain(frame, point) if frame.periodic else point)
        cells = sort_into_cells(frame, points, spacing + 2 * step)
        for i, free in enumerate(_allowed(places, moved)):
            for entry in range(near_agent(cells, i) if free else 0):
                j = cells.found[entry]
                free &= j == i or norm(shortest(frame, at(moved, i) - at(points, j))) >= spacing
            if free:
                put(points, i, at(moved, i))
        step /= 2
