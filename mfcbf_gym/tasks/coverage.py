"""The coverage task."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, in_python, inlined, kernel, on_demand
from mfcbf_gym.geometry import grids, mesh, region
from mfcbf_gym.geometry.shapes import Disk, Hazard, moves
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.settings import AGENT_KEYS, UNSET, Scenario
from mfcbf_gym.swarm.interaction.drift import NoFollowers
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, measure, write_own_rewards

BANDWIDTH = 0.5  # of `coverage_error`, in the paper's unit of length


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoverageScenario(Scenario):
    task: ClassVar[str] = "coverage"
    paper: ClassVar[dict[str, Any]] = defaults.PAPER_SWARM | {"start": Disk((0.0, 0.0), 1.0)}
    tables: ClassVar[dict[str, dict[str, str]]] = {"agents": AGENT_KEYS}
    starts: ClassVar[tuple[str, ...]] = ("start",)

    n_agents: int = 720
    start: Hazard | None = UNSET  # agents start uniformly in this shape; None is everywhere


class Coverage(BuiltInTask):
    """Spread a noisy swarm evenly over the area that is free of hazards. See `CoverageEnv`."""

    scenario_type = CoverageScenario
    compiled_measures = ("coverage_error",)
    reward_slope = -1.0
    table_columns = (Column("coverage_error_mean", "coverage error, time mean"),)
    report_curves: ClassVar[Mapping[str, tuple[str, float]]] = {"coverage_error": ("coverage error", 1)}

    def build_stages(self, world: World, form: str) -> tuple[Any, Any]:
        """Version 1 smooths over the whole domain, and version 2 on the floor."""
        scenario, moving = self.scenario, [hazard for hazard in self.hazards if moves(hazard)]
        if not scenario.conventions.has_floor:
            shape = grids.shape_for(world.frame, defaults.PAPER_CELL)
            cells = 0 if form == "agents" else scenario.observation_grid
            raster = region.fine_raster(world.hazards, shape, cells, bool(moving))
            points = grids.centers(world.frame, (raster.x.shape[1], raster.y.shape[1]))
            everywhere = grids.deposit(world.frame, points, np.ones(points.shape[1]), shape)
            along, across = grids.smoothers(world.frame, shape, BANDWIDTH)
            exact = along.astype(float), across.astype(float)
            free = bool(moving), raster, points, everywhere
            metric: Any = _OnDomain(along, across, np.empty(shape), *free, exact)
            in_python(_aim_on_domain)(metric, 0.0)
        else:  # at a bandwidth no less than the spacing of evenly spread agents
            spacing = math.sqrt(scenario.floor.area / scenario.n_agents)
            bandwidth = max(BANDWIDTH * scenario.units.length, spacing)
            graph, smoother = mesh.smoothing_on(scenario.floor_among(self.hazards), bandwidth)
            shapes = region.pack(world.frame, moving)
            metric = _OnFloor(smoother, np.empty(graph.shares.size), shapes, graph.centers, graph.shares)
            in_python(_aim_on_floor)(metric, 0.0)
        return NoFollowers(), metric


class _OnDomain(Record):
    along: Array  # the matrices that smooth a grid
    across: Array
    target: Array  # the uniform masses on the free area, smoothed
    moving: bool
    raster: region.Raster  # of the hazards, on a finer grid
    points: Array  # that grid's centres
    everywhere: Array  # a mass of 1 at each, deposited
    exact: tuple[Array, Array]  # the matrices in double precision


@kernel
def _free_masses(metric: _OnDomain, t: float) -> Array:
    """Return the uniform masses on the free area. Only the fine cells that are covered need a deposit."""
    danger, found = region.covered_at(metric.raster, t).ravel(), 0
    taken = np.empty(danger.size + 1, np.uint32)
    for cell in range(danger.size):
        taken[np.uint64(found)] = cell
        found += danger[cell] > 0
    points, shares, total = np.empty((2, found)), np.empty(found), float(danger.size)
    for k in range(found):
        points[0, k], points[1, k] = metric.points[0, taken[k]], metric.points[1, taken[k]]
        shares[k] = danger[taken[k]]
        total -= shares[k]
    if total < 1e-6:
        raise ValueError("hazards cover the whole domain, which leaves the agents no place")
    free = grids.deposit(metric.raster.region.frame, points, shares, metric.target.shape)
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
    smooth, total = _smooth_masses(metric, world), 0.0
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
    target: Array  # the uniform masses on the nodes that no moving hazard covers
    moving: region.Region
    centers: Array  # of the nodes
    shares: Array


@on_demand
def _aim_on_floor(metric: _OnFloor, t: float) -> None:
    free = metric.shares * ~region.inside(metric.moving, metric.centers, t)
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
        total, held[node] = total - held[node], held[node] - metric.target[node]
    for surplus in mesh.smooth(metric.smoother, held):
        total += abs(surplus)
    out[1] = min(max(total / 2, 0.0), 1.0)
    out[0] = 1 - out[1]


@write_own_rewards.register(_OnFloor)
@kernel
def _own_on_floor(metric: _OnFloor, world: World, out: Array) -> None:
    nodes, target = mesh.nodes_at(world.frame, metric.smoother.nodes, world.agents.positions), metric.target
    mass = mesh.smooth(metric.smoother, mesh.deposit(nodes, world.agents.weights, target.size))
    for i, node in enumerate(nodes):
        out[i] = target[node] / (target[node] + max(mass[node], 1e-300)) if node >= 0 else 0.0
