"""All that an episode measures and shows which depends on where the hazards are, and not on the agents."""

import functools

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.envs.observations import farthest, hazard_centers, map_shape
from mfcbf_gym.envs.world import Gauges, Goal
from mfcbf_gym.geometry import grids, mesh, pieces, region, shares
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.floor import Floor
from mfcbf_gym.geometry.shapes import Disk, Hazard, moves
from mfcbf_gym.scenario import Scenario, ShepherdingScenario, defaults

_BLOCKS_A_BANDWIDTH = 3
_NO_MATRIX = np.empty((0, 0), np.float32)


class Survey:
    """One episode's. Version 1 smooths over the whole domain, and version 2 on the floor."""

    def __init__(self, scenario: Scenario, form: Form, listed: tuple[Hazard, ...]) -> None:
        self._scenario, self._cells, self._listed = scenario, form.observation_grid, listed
        self._frame, self.bandwidth = scenario.domain._frame, defaults.coverage_bandwidth(scenario)
        self._herding = isinstance(scenario, ShepherdingScenario)
        self.floor = scenario._floor_among(scenario._with_map(listed)) if scenario.version > 1 else None
        self._shapes = region.pack(self._frame, listed)
        self._moving = region.pack(self._frame, [hazard for hazard in listed if moves(hazard)])
        self._goal = _goal(scenario)

    def gauges(self, t: float) -> Gauges:
        scenario, frame, cells = self._scenario, self._frame, self._cells
        matrices, smoothing, target = (_NO_MATRIX, _NO_MATRIX), mesh.NO_SMOOTHER, np.empty((0, 0))
        if self.floor is None:
            target, danger = self._on_the_domain(t)
            matrices = grids.smoothers(frame, coverage_grid(frame, self.bandwidth), self.bandwidth)
        else:
            danger = _off_the_floor(self.floor, (cells, cells) if cells else map_shape(scenario))
            if cells and len(self._moving.boxes):
                danger = np.maximum(danger, region.covered(self._moving, (cells, cells), t))
            if not self._herding:
                graph, smoothing = smoothing_on(self.floor, self.bandwidth)
                target = _normalised(graph.shares * ~region.inside(self._moving, graph.centers, t))[None]
        scenery = [danger.ravel()]
        if not cells:
            rows = np.zeros((scenario.n_hazards, 3))  # spare rows keep radius 0
            rows[: len(self._listed), :2] = hazard_centers(self._shapes, t)
            rows[: len(self._listed), 2] = [hazard.radius for hazard in self._listed]
            scenery.insert(0, rows.ravel())
        elif self._herding:
            offsets = scenario.domain.offset(grids.centers(frame, (cells, cells)).T - scenario._focus)
            scenery.append(np.clip(1 - np.linalg.norm(offsets, axis=1) / farthest(scenario), 0, 1))
        return Gauges(*matrices, smoothing, target, self._goal, cells, np.concatenate(scenery))

    def _on_the_domain(self, t: float) -> tuple[Array, Array]:
        """Return the smoothed coverage target and the hazards' channel. One that is not needed is empty."""
        frame, cells, target, channel = self._frame, self._cells, np.empty((0, 0)), np.empty(0)
        if self._herding and not cells:
            return target, channel
        shape = coverage_grid(frame, self.bandwidth)
        fine = (2 * max(shape[0], cells), 2 * max(shape[1], cells))
        points = grids.centers(frame, fine)
        danger = region.covered(self._shapes, fine, t, samples=3 if len(self._moving.boxes) else 13).ravel()
        if not self._herding:
            smooth_x, smooth_y = grids.smoothers(frame, shape, self.bandwidth)
            target = smooth_x @ grids.deposit(frame, points, _normalised(1 - danger), shape) @ smooth_y
        if cells:
            channel = np.clip(
                grids.deposit(frame, points, danger / danger.size, (cells, cells)) * cells**2, 0, 1
            )
        return target, channel


def coverage_grid(frame: Frame, bandwidth: float) -> grids.Shape:
    return grids.shape_for(frame, 0.4 * bandwidth)


def _normalised(free: Array) -> Array:
    if not free.any():
        raise ValueError("hazards cover the whole domain, which leaves the agents no place")
    return free / free.sum()


@functools.lru_cache(maxsize=4)
def smoothing_on(floor: Floor, bandwidth: float) -> tuple[mesh.Mesh, mesh.Smoother]:
    graph = mesh.build(floor.frame, floor.pixels, bandwidth / _BLOCKS_A_BANDWIDTH)
    return graph, mesh.smoother(graph, floor.area, bandwidth)


@functools.lru_cache(maxsize=4)
def _off_the_floor(floor: Floor, shape: grids.Shape) -> Array:
    off = 1 - shares.of_pixels(floor.pixels, shape)
    return np.where(off > 1e-5, off, 0.0)


def _goal(scenario: Scenario) -> Goal:
    shape = scenario._goal if isinstance(scenario, ShepherdingScenario) else Disk((0, 0), 1)
    rim = np.empty((0, pieces.COLUMNS)) if isinstance(shape, Disk) else pieces.still_pieces([shape])
    return Goal(
        *shape.center, shape.radius, farthest(scenario), rim, region.pack(scenario.domain._frame, [shape])
    )
