"""The coverage task."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, in_python, inlined, kernel, on_demand
from mfcbf_gym.geometry import grids, mesh, region, shares, targets
from mfcbf_gym.geometry.shapes import Disk, Hazard, moves
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.settings import AGENT_KEYS, UNSET, Scenario
from mfcbf_gym.swarm.interaction.drift import NoFollowers
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, measure, write_own_rewards

BANDWIDTH = 0.5  # of `coverage_error`, in the paper's unit of length
_CHECKED_CELLS = 256
_COVERED = "target lies wholly in hazards, or off the floor, which leaves the agents no place"


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoverageScenario(Scenario):
    task: ClassVar[str] = "coverage"
    paper: ClassVar[dict[str, Any]] = defaults.PAPER_SWARM | {"start": Disk((0.0, 0.0), 1.0)}
    tables: ClassVar[dict[str, dict[str, str]]] = {"agents": AGENT_KEYS}
    starts: ClassVar[tuple[str, ...]] = ("start",)
    loose_keys: ClassVar[tuple[str, ...]] = ("target",)

    n_agents: int = 720
    start: Hazard | None = UNSET  # agents start uniformly in this shape; None is everywhere
    target: Any = (
        None  # the density to reach: an array indexed [x, y], a picture or shapes; uniform by default
    )

    def check(self) -> None:
        super().check()
        if self.target is not None:
            self.settle("target", targets.as_target(self.target, self.domain))
            self.target_among(self.still_hazards, (_CHECKED_CELLS,) * 2)

    def checked_hazards(self, given: object) -> tuple[Hazard, ...]:
        hazards = super().checked_hazards(given)
        if isinstance(self.target, (targets.Weights, tuple)) and "derived" in vars(self):  # those of a reset
            self.target_among(self.with_map(hazards), (_CHECKED_CELLS,) * 2)
        return hazards

    def leaves_a_target(self, hazards: tuple[Hazard, ...]) -> bool:
        return self.target is None or bool(self._cut(hazards, (_CHECKED_CELLS,) * 2).any())

    def target_on(self, shape: tuple[int, int]) -> Array | None:
        return self.target and targets.on_grid(self.target, self.domain.frame, shape)

    def target_among(self, hazards: tuple[Hazard, ...], shape: tuple[int, int]) -> Array:
        """Return the target's mass in each cell, once it is cut to the floor among the still hazards."""
        if not (masses := self._cut(hazards, shape)).any():
            raise ValueError(_COVERED)
        return masses / masses.sum()

    def _cut(self, hazards: tuple[Hazard, ...], shape: tuple[int, int]) -> Array:
        hazards = tuple(hazard for hazard in hazards if not moves(hazard))
        if self.conventions.has_floor:
            floor = self.floor_among(hazards).pixels
            weights = self.target_on(floor.shape)
            masses = shares.of_pixels(floor if weights is None else weights * floor, shape)
        else:
            fine = (
                shape[0] * max(_CHECKED_CELLS // shape[0], 1),
                shape[1] * max(_CHECKED_CELLS // shape[1], 1),
            )
            free = 1 - region.covered(region.pack(self.domain.frame, hazards), fine)
            weights = self.target_on(fine)
            masses = shares.of_pixels(free if weights is None else weights * free * (free > 0.99), shape)
        return masses


class Coverage(BuiltInTask):
    """Spread a noisy swarm evenly, or to a target density, over the free area. See `CoverageEnv`."""

    scenario_type = CoverageScenario
    compiled_measures = ("coverage_error",)
    reward_slope = -1.0
    table_columns = (Column("coverage_error_mean", "coverage error, time mean"),)
    report_curves: ClassVar[Mapping[str, tuple[str, float]]] = {"coverage_error": ("coverage error", 1)}

    def build_stages(self, world: World, form: str) -> tuple[Any, Any]:
        """Version 1 smooths over the whole domain, and version 2 on the floor."""
        scenario = self.scenario
        moving = [hazard for hazard in self.hazards if moves(hazard)]
        if not scenario.conventions.has_floor:
            shape = grids.shape_for(world.frame, defaults.PAPER_CELL)
            cells = 0 if form == "agents" else scenario.observation_grid
            raster = region.fine_raster(world.hazards, shape, cells, bool(moving))
            points = grids.centers(world.frame, (raster.x.shape[1], raster.y.shape[1]))
            target = scenario.target_on((raster.x.shape[1], raster.y.shape[1]))
            weights = np.ones(points.shape[1]) if target is None else target.ravel() / target.mean()
            everywhere = grids.deposit(world.frame, points, weights, shape)
            along, across = grids.smoothers(world.frame, shape, BANDWIDTH)
            exact = along.astype(float), across.astype(float)
            free = bool(moving), raster, points, weights, everywhere
            metric: Any = _OnDomain(along, across, np.empty(shape), *free, exact)
            in_python(_aim_on_domain)(metric, 0.0)
        else:  # at a bandwidth no less than the spacing of evenly spread agents
            spacing = math.sqrt(scenario.floor.area / scenario.n_agents)
            bandwidth = max(BANDWIDTH * scenario.units.length, spacing)
            graph, smoother = mesh.smoothing_on(scenario.floor_among(self.hazards), bandwidth)
            shapes = region.pack(world.frame, moving)
            target = scenario.target_on(graph.nodes.shape)
            masses = graph.shares if target is None else mesh.summed(graph, target)
            metric = _OnFloor(smoother, np.empty(masses.size), shapes, graph.centers, masses, target is None)
            in_python(_aim_on_floor)(metric, 0.0)
        return NoFollowers(), metric


class _OnDomain(Record):
    along: Array  # the matrices that smooth a grid
    across: Array
    target: Array  # the target's masses on the free area, smoothed
    moving: bool
    raster: region.Raster  # of the hazards, on a finer grid
    points: Array  # that grid's centres
    weights: Array  # the target's at each, with a mean of 1
    everywhere: Array  # those, deposited
    exact: tuple[Array, Array]  # the matrices in double precision


@kernel
def _free_masses(metric: _OnDomain, t: float) -> Array:
    """Return the target's masses on the free area. Only the fine cells that are covered need a deposit."""
    danger = region.covered_at(metric.raster, t).ravel()
    found = 0
    taken = np.empty(danger.size + 1, np.uint32)
    for cell in range(danger.size):
        taken[np.uint64(found)] = cell
        found += danger[cell] > 0
    points = np.empty((2, found))
    covered = np.empty(found)
    total = float(danger.size)
    for k in range(found):
        points[0, k], points[1, k] = metric.points[0, taken[k]], metric.points[1, taken[k]]
        covered[k] = danger[taken[k]] * metric.weights[taken[k]]
        total -= covered[k]
    if total < 1e-6 and metric.weights.min() < metric.weights.max():  # a hazard is passing over the target
        return metric.everywhere / danger.size
    if total < 1e-6:
        raise ValueError("hazards cover the whole domain, which leaves the agents no place")
    free = grids.deposit(metric.raster.region.frame, points, covered, metric.target.shape)
    for i in range(free.shape[0]):
        for j in range(free.shape[1]):
            free[i, j] = (metric.everywhere[i, j] - free[i, j]) / total
    return free


@on_demand
def _aim_on_domain(metric: _OnDomain, t: float) -> None:
    along, across = metric.exact
    np.dot(np.dot(along, _free_masses(metric, t)), across, metric.target)


@inlined
def _smooth_masses(metric: _OnDomain, world: World) -> Array:
    mass = grids.deposit(world.frame, world.agents.positions, world.agents.weights, metric.target.shape)
    return grids.smoothed(metric.along, mass, metric.across)


@measure.register(_OnDomain)
@kernel
def _measure_on_domain(metric: _OnDomain, world: World, out: Array) -> None:
    if metric.moving:
        _aim_on_domain(metric, now(world))
    smooth = _smooth_masses(metric, world)
    total = 0.0
    for i in range(smooth.shape[0]):
        for j in range(smooth.shape[1]):
            total += abs(smooth[i, j] - metric.target[i, j])
    out[1] = min(total / 2, 1.0)
    out[0] = 1 - out[1]


@write_own_rewards.register(_OnDomain)
@kernel
def _own_on_domain(metric: _OnDomain, world: World, out: Array) -> None:
    """Each agent's part is ρ̄/(ρ̄ + ρ) where it stands."""
    target = metric.target
    shares = target / (target + _smooth_masses(metric, world) + 1e-12 / target.size)
    for i, share in enumerate(grids.read(world.frame, shares, world.agents.positions)):
        out[i] = min(max(share, 0.0), 1.0)


class _OnFloor(Record):
    smoother: mesh.Smoother
    target: Array  # the target's masses on the nodes that no moving hazard covers
    moving: region.Region
    centers: Array  # of the nodes
    shares: Array  # of the target, with no moving hazard
    uniform: bool


@on_demand
def _aim_on_floor(metric: _OnFloor, t: float) -> None:
    free = metric.shares * ~region.inside(metric.moving, metric.centers, t)
    free = free if metric.uniform or free.any() else metric.shares  # a hazard is passing over the target
    total = free.sum()
    if total == 0:
        raise ValueError("hazards cover the whole domain, which leaves the agents no place")
    metric.target[:] = free / total


@measure.register(_OnFloor)
@kernel
def _measure_on_floor(metric: _OnFloor, world: World, out: Array) -> None:
    if len(metric.moving.boxes):
        _aim_on_floor(metric, now(world))
    nodes = mesh.nodes_at(world.frame, metric.smoother.nodes, world.agents.positions)
    held = mesh.deposit(nodes, world.agents.weights, metric.target.size)
    total = 1.0  # less what is on the floor
    for node in range(held.size):
        total = total - held[node]
        held[node] = held[node] - metric.target[node]
    for surplus in mesh.smooth(metric.smoother, held):
        total += abs(surplus)
    out[1] = min(max(total / 2, 0.0), 1.0)
    out[0] = 1 - out[1]


@write_own_rewards.register(_OnFloor)
@kernel
def _own_on_floor(metric: _OnFloor, world: World, out: Array) -> None:
    nodes = mesh.nodes_at(world.frame, metric.smoother.nodes, world.agents.positions)
    target = metric.target
    mass = mesh.smooth(metric.smoother, mesh.deposit(nodes, world.agents.weights, target.size))
    target = target if metric.uniform else mesh.smooth(metric.smoother, target)
    for i, node in enumerate(nodes):
        out[i] = target[node] / (target[node] + max(mass[node], 1e-300)) if node >= 0 else 0.0
