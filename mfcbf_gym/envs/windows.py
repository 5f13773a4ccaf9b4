"""The windows of an agent's view: a density, or the hazards, at 5 × 5 points round it."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel, on_demand, stage
from mfcbf_gym.compiled.vectors import X_AXIS, Vector, at, put, rotated
from mfcbf_gym.geometry import grids, obstacles, region
from mfcbf_gym.geometry.domain import gap_to_walls, wrapped_copy
from mfcbf_gym.geometry.shapes import Hazards, moves
from mfcbf_gym.geometry.smoothing import Smoothing, masses_of, smoothed, values_at
from mfcbf_gym.scenario import Scenario, defaults

WINDOW = 5  # points a side
SPACING = 0.4  # between them, in the view's unit of length


def window_of(length: float) -> Array:
    """Return the (2, 25) offsets of a window's points."""
    return (np.indices((WINDOW, WINDOW)).reshape(2, -1) - WINDOW // 2) * SPACING * length


@inlined
def heading_of(headings: Array, i: int) -> Vector:
    """Return the direction that is ahead in agent i's view. `headings` is empty unless views turn."""
    return at(headings, i) if headings.size else X_AXIS


@kernel
def points_round(offsets: Array, positions: Array, headings: Array) -> Array:
    """Return (2, N·K) points: the (2, K) offsets from each agent, turned with its view."""
    count = offsets.shape[1]
    points = np.empty((2, positions.shape[1] * count))
    for i in range(positions.shape[1]):
        position = at(positions, i)
        heading = heading_of(headings, i)
        for k in range(count):
            put(points, i * count + k, position + rotated(at(offsets, k), heading))
    return points


@kernel
def density_at(smoothing: Smoothing, others: Array, points: Array) -> Array:
    """Return d/(1 + d) at (2, n) points, with d the others' density as a multiple of a uniform one."""
    mass = smoothed(smoothing, masses_of(smoothing, others, np.full(others.shape[1], 1 / others.shape[1])))
    return values_at(smoothing, mass / (mass + smoothing.shares), points)


class Surroundings(Constant):
    """How agents see the hazards: through a window, or by lidar."""


@stage
def surroundings_of(sensor: Surroundings, positions: Array, headings: Array, t: float) -> Array:
    """Return what each agent sees of the hazards, flat."""
    raise NotImplementedError


class _CoveredShare(Surroundings):
    window: Array
    raster: region.Raster
    still: Array  # the share of each cell that is covered; empty if hazards move


class _Nearness(Surroundings):
    """1 − distance/reach to the nearest hazard, so that the thinnest one shows. For bodies, walls count."""

    window: Array
    hazards: region.Region
    boundaries: obstacles.Outline
    walls: bool


def hazard_window(scenario: Scenario, hazards: Hazards, length: float) -> Surroundings:
    frame = scenario.domain.frame
    window = window_of(length)
    packed = region.pack(scenario.domain.frame, hazards)
    if scenario.conventions.has_floor:
        boundaries = obstacles.outline(frame, hazards, SPACING * length, False)
        return _Nearness(window, packed, boundaries, bool(scenario.agent_radius) and not frame.periodic)
    raster = region.raster(packed, grids.shape_for(frame, defaults.PAPER_CELL), 5)
    still = np.empty((0, 0)) if any(map(moves, hazards)) else region.covered_at(raster, 0.0)
    return _CoveredShare(window, raster, still)


@surroundings_of.register
@kernel
def _covered_share(sensor: _CoveredShare, positions: Array, headings: Array, t: float) -> Array:
    covered = sensor.still if sensor.still.size else region.covered_at(sensor.raster, t)
    return grids.read(sensor.raster.region.frame, covered, points_round(sensor.window, positions, headings))


@on_demand
def _near_hazards(sensor: _Nearness, points: Array, t: float, nearness: Array) -> None:
    points = wrapped_copy(sensor.boundaries.frame, points)
    reach = sensor.boundaries.reach
    gaps = obstacles.gaps_at(sensor.boundaries, points, t)
    inside = region.inside(sensor.hazards, points, t)
    for k in range(gaps.size):
        nearness[k] = 1.0 if inside[k] else max(reach - gaps[k], 0.0) / reach


@surroundings_of.register
@kernel
def _nearness(sensor: _Nearness, positions: Array, headings: Array, t: float) -> Array:
    frame = sensor.boundaries.frame
    reach = sensor.boundaries.reach
    points = points_round(sensor.window, positions, headings)
    nearness = np.zeros(points.shape[1])
    if len(sensor.hazards.boxes):
        _near_hazards(sensor, points, t, nearness)
    if sensor.walls:
        for k in range(nearness.size):
            nearness[k] = max(nearness[k], 1 - gap_to_walls(frame, at(points, k)) / reach)
    return nearness
