"""The coverage task. Its error is the total-variation distance between the swarm and the target, smoothed."""

import functools
import math
from typing import ClassVar

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.flows import moment_among, write_between
from mfcbf_gym.geometry.shapes import Hazards, moving, still
from mfcbf_gym.geometry.smoothing import Smoothing, masses_of, smoothed, values_at
from mfcbf_gym.scenario.coverage import CoverageScenario
from mfcbf_gym.scenario.defaults import PAPER_CELL
from mfcbf_gym.scenario.settings import Scenario
from mfcbf_gym.swarm.interaction.drift import Drift
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, Metric, measure, write_own_rewards

BANDWIDTH = 0.5  # in the paper's unit of length. On a site it is at least the spacing of evenly spread agents
_FEWEST_CELLS = 80  # a side, on which a moving target is cut to the floor
_NO_PLACE = "hazards cover the whole domain, which leaves the agents no place"


class Coverage(BuiltInTask):
    """Spread a noisy swarm evenly, or to a target density, over the free area. See `CoverageEnv`."""

    scenario_type = CoverageScenario
    compiled_measures = ("coverage_error",)
    reward_slope = -1.0
    table_columns = (Column("coverage_error_mean", "coverage error, time mean"),)
    report_curves: ClassVar = {"coverage_error": ("coverage error", 1)}

    def build_stages(self, world: World, form: str) -> tuple[Drift, Metric]:
        scenario = self.scenario
        frame = world.frame
        bandwidth = BANDWIDTH * scenario.units.length
        if scenario.conventions.has_floor:
            bandwidth = max(bandwidth, math.sqrt(scenario.floor.area / scenario.n_agents))
            free = scenario.floor_among(self.hazards).pixels
        else:
            fine = grids.shape_for(frame, PAPER_CELL / 2, low=16, high=512)
            free = 1 - region.covered(region.pack(frame, still(self.hazards)), fine)
        smoothing = scenario.smoothing(self.hazards, bandwidth)
        wanted = smoothing.shares[None]
        if scenario.moving_target is not None:
            wanted = _in_time(scenario, smoothing, self.hazards)
        elif scenario.target or not scenario.conventions.has_floor:
            weights = free * (scenario.target_on(free.shape) if scenario.target else 1)
            wanted = masses_of(smoothing, grids.centers(frame, free.shape), weights.ravel())[None]
        if not wanted.any():
            raise ValueError(_NO_PLACE)
        wanted = wanted / wanted.sum(axis=1, keepdims=True)
        times = np.linspace(0, scenario.horizon, len(wanted))
        passing = region.raster(region.pack(frame, moving(self.hazards)), smoothing.shape)
        return Drift(), _Error(smoothing, times, wanted, passing, scenario.target is None)


@functools.lru_cache(maxsize=2)
def _in_time(scenario: Scenario, smoothing: Smoothing, hazards: Hazards) -> Array:
    """Return a moving target's masses at its times. While it is wholly in hazards, its last ones stand."""
    frames = scenario.moving_target
    assert frames is not None
    split = np.ceil(_FEWEST_CELLS / np.array(frames.shape[1:])).astype(int)
    shape = tuple((split * frames.shape[1:]).tolist())
    centers = grids.centers(smoothing.frame, shape)
    free = ~region.inside(region.pack(smoothing.frame, still(hazards)), centers, 0.0)
    rows = [smoothing.shares]
    for frame in frames:
        weights = frame.repeat(split[0], axis=0).repeat(split[1], axis=1).ravel() * free
        masses = masses_of(smoothing, centers, weights.astype(float))
        rows.append(masses if masses.any() else rows[-1])
    return np.array(rows[1:])


class _Error(Metric):
    smoothing: Smoothing
    times: Array
    wanted: Array  # the target's masses among the still hazards, at each of those
    passing: region.Raster  # of the moving ones
    uniform: bool


@on_demand
def _cut_by_moving_hazards(metric: _Error, t: float, masses: Array) -> None:
    """Cut the target's masses at time t. While hazards cover all of a given target, it counts uncut."""
    covered = grids.read(
        metric.smoothing.frame, region.covered_at(metric.passing, t), metric.smoothing.centers
    )
    free = masses * (1 - covered)
    total = free.sum()
    if total > 1e-9:
        for node in range(free.size):
            masses[node] = free[node] / total
    elif metric.uniform:
        raise ValueError(_NO_PLACE)


@inlined
def _masses(metric: _Error, world: World) -> tuple[Array, Array]:
    """Return the swarm's and the target's, before they are smoothed."""
    target = np.empty(metric.wanted.shape[1])
    write_between(metric.wanted, moment_among(metric.times, now(world)), target)
    if len(metric.passing.region.boxes):
        _cut_by_moving_hazards(metric, now(world), target)
    return masses_of(metric.smoothing, world.agents.positions, world.agents.weights), target


@measure.register
@kernel
def _measure(metric: _Error, world: World, out: Array) -> None:
    surplus, target = _masses(metric, world)
    total = 1.0  # less what is on the floor
    for node in range(surplus.size):
        total -= surplus[node]
        surplus[node] -= target[node]
    smooth = smoothed(metric.smoothing, surplus)
    for node in range(smooth.size):
        total += abs(smooth[node])
    out[1] = min(max(total / 2, 0.0), 1.0)
    out[0] = 1 - out[1]


@write_own_rewards.register
@kernel
def _share_of_the_target(metric: _Error, world: World, out: Array) -> None:
    """Each agent's part is ρ̄/(ρ̄ + ρ) where it stands."""
    held, target = _masses(metric, world)
    wanted = smoothed(metric.smoothing, target)
    shares = wanted / (wanted + smoothed(metric.smoothing, held) + 1e-12 / wanted.size)
    for i, share in enumerate(values_at(metric.smoothing, shares, world.agents.positions)):
        out[i] = min(max(share, 0.0), 1.0)
