"""The windows of an agent's view: a density, or the hazards, at 5 × 5 points round it."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel, on_demand, stage
from mfcbf_gym.geometry import grids, mesh, obstacles, region
from mfcbf_gym.geometry.domain import Frame, fold_all
from mfcbf_gym.geometry.shapes import Hazard, moves
from mfcbf_gym.scenario import Scenario, defaults

WINDOW = 5  # points a side
SPACING = 0.4  # between them, in the view's unit of length
_BANDWIDTH = 0.25  # of a density, likewise


def window_of(length: float) -> Array:
    """Return the (2, 25) offsets of a window's points."""
    return (np.indices((WINDOW, WINDOW)).reshape(2, -1) - WINDOW // 2) * SPACING * length


@kernel
def points_round(offsets: Array, positions: Array, headings: Array) -> Array:
    """Return (2, N·K) points: the (2, K) offsets from each agent, turned with it if there are headings."""
    count = offsets.shape[1]
    points = np.empty((2, positions.shape[1] * count))
    for i in range(positions.shape[1]):
        cosine, sine = (headings[0, i], headings[1, i]) if headings.size else (1.0, 0.0)
        x = positions[0, i]
        y = positions[1, i]
        first = np.uint64(i * count)
        for k in range(np.uint64(count)):
            points[0, first + k] = x + cosine * offsets[0, k] - sine * offsets[1, k]
            points[1, first + k] = y + sine * offsets[0, k] + cosine * offsets[1, k]
    return points


@inlined
def _in_domain(frame: Frame, points: Array) -> Array:
    folded = points.copy()
    fold_all(frame, folded)
    return folded


@stage
def density_at(estimate: object, others: Array, points: Array) -> Array:
    """Return d/(1 + d) at (2, n) points, with d the others' density as a multiple of a uniform one."""
    raise NotImplementedError


@stage
def surroundings_of(sensor: object, positions: Array, headings: Array, t: float) -> Array:
    """Return what each agent sees of the hazards, flat. `headings` is empty unless views turn."""
    raise NotImplementedError


class NoDensity(Constant):
    pass


class _DensityOnDomain(Constant):
    frame: Frame
    along: Array  # the matrices that smooth a grid
    across: Array


class _DensityOnFloor(Constant):
    frame: Frame
    smoother: mesh.Smoother
    shares: Array  # of the floor, for each node


def density_estimate(scenario: Scenario, hazards: tuple[Hazard, ...], length: float) -> Constant:
    frame = scenario.domain.frame
    if not scenario.conventions.has_floor:
        return _DensityOnDomain(frame, *grids.smoothers(frame, _paper_grid(scenario), _BANDWIDTH))
    graph, smoother = mesh.smoothing_on(scenario.floor_among(hazards), _BANDWIDTH * length)
    return _DensityOnFloor(frame, smoother, graph.shares)


def _paper_grid(scenario: Scenario) -> grids.Shape:
    return grids.shape_for(scenario.domain.frame, defaults.PAPER_CELL)


@density_at.register(NoDensity)
@kernel
def _nothing(estimate: NoDensity, others: Array, points: Array) -> Array:
    return np.zeros(points.shape[1])


@density_at.register(_DensityOnDomain)
@kernel
def _on_domain(estimate: _DensityOnDomain, others: Array, points: Array) -> Array:
    weights = np.full(others.shape[1], 1 / others.shape[1])
    shape = (len(estimate.along), len(estimate.across))
    mass = grids.smoothed(
        estimate.along, grids.deposit(estimate.frame, others, weights, shape), estimate.across
    )
    return grids.read(estimate.frame, mass / (mass + 1 / mass.size), points)


@density_at.register(_DensityOnFloor)
@kernel
def _on_floor(estimate: _DensityOnFloor, others: Array, points: Array) -> Array:
    frame = estimate.frame
    smoother = estimate.smoother
    shares = estimate.shares
    weights = np.full(others.shape[1], 1 / others.shape[1])
    values = np.empty(points.shape[1])
    mass = mesh.smooth(
        smoother, mesh.deposit(mesh.nodes_at(frame, smoother.nodes, others), weights, shares.size)
    )
    for k, node in enumerate(mesh.nodes_at(frame, smoother.nodes, _in_domain(frame, points))):
        values[k] = mass[node] / (mass[node] + shares[node]) if node >= 0 else 0.0
    return values


class _CoveredShare(Constant):
    window: Array
    raster: region.Raster
    still: Array  # the share of each cell that is covered; empty if hazards move


class _Nearness(Constant):
    """1 − distance/reach to the nearest hazard, so that the thinnest one shows. For bodies, walls count."""

    window: Array
    hazards: region.Region
    boundaries: obstacles.Outline
    walls: bool


def hazard_window(scenario: Scenario, hazards: tuple[Hazard, ...], length: float) -> Constant:
    frame = scenario.domain.frame
    window = window_of(length)
    packed = region.pack(scenario.domain.frame, hazards)
    if scenario.conventions.has_floor:
        boundaries = obstacles.outline(frame, hazards, SPACING * length, False)
        return _Nearness(window, packed, boundaries, bool(scenario.agent_radius) and not frame.periodic)
    raster = region.raster(packed, _paper_grid(scenario), 5)
    still = np.empty((0, 0)) if any(map(moves, hazards)) else region.covered_at(raster, 0.0)
    return _CoveredShare(window, raster, still)


@surroundings_of.register(_CoveredShare)
@kernel
def _covered_share(sensor: _CoveredShare, positions: Array, headings: Array, t: float) -> Array:
    covered = sensor.still if sensor.still.size else region.covered_at(sensor.raster, t)
    return grids.read(sensor.raster.region.frame, covered, points_round(sensor.window, positions, headings))


@on_demand
def _near_hazards(sensor: _Nearness, points: Array, t: float, nearness: Array) -> None:
    points = _in_domain(sensor.boundaries.frame, points)
    reach = sensor.boundaries.reach
    gaps = obstacles.gaps_at(sensor.boundaries, points, t)
    inside = region.inside(sensor.hazards, points, t)
    for k in range(gaps.size):
        nearness[k] = 1.0 if inside[k] else max(reach - gaps[k], 0.0) / reach


@surroundings_of.register(_Nearness)
@kernel
def _nearness(sensor: _Nearness, positions: Array, headings: Array, t: float) -> Array:
    frame = sensor.boundaries.frame
    reach = sensor.boundaries.reach
    points = points_round(sensor.window, positions, headings)
    nearness = np.zeros(points.shape[1])
    if len(sensor.hazards.boxes):
        _near_hazards(sensor, points, t, nearness)
    for k in range(nearness.size if sensor.walls else 0):
        gap = min(
            frame.width / 2 - abs(points[0, k] - frame.x), frame.height / 2 - abs(points[1, k] - frame.y)
        )
        nearness[k] = max(nearness[k], 1 - gap / reach)
    return nearness
