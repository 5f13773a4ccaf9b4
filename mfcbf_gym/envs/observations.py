"""What a policy sees. The kernels write one flat row; this gives it its space and its parts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.envs.world import Gauges
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.domain import Frame, fold_all
from mfcbf_gym.geometry.shapes import Hazard, moves
from mfcbf_gym.safety.assembly import tile
from mfcbf_gym.scenario import Scenario, ShepherdingScenario

COVERAGE_BANDWIDTH = 0.5


class Observations:
    """The layout of a task's observation."""

    def __init__(self, scenario: Scenario, form: Form) -> None:
        self._scenario, self._cells = scenario, form.observation_grid
        shapes = {group.name: (group.size, 2) for group in scenario._groups} | {
            "hazards": (scenario.n_hazards, 3)
        }
        if self._cells:
            shapes = dict.fromkeys(
                [*shapes, *["goal"] * isinstance(scenario, ShepherdingScenario)], (self._cells,) * 2
            )
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
        self._parts = [
            (name, end - math.prod(shape), end, shape)
            for (name, shape), end in zip(shapes.items(), ends, strict=True)
        ]
        self.size: int = ends[-1]

    def space(self) -> spaces.Space[Any]:
        if self._cells:
            return spaces.Box(0.0, 1.0, (self.size,), np.float32)
        width, height = self._scenario.size
        high = np.array([width / 2, height / 2, 10 * max(width, height)], np.float32)
        low = high * np.array([-1, -1, 0], np.float32)
        return spaces.Dict(
            {
                name: spaces.Box(np.tile(low[:columns], (rows, 1)), np.tile(high[:columns], (rows, 1)))
                for name, _, _, (rows, columns) in self._parts
            }
        )

    def parts(self, flat: Array) -> dict[str, Array]:
        """Split a flat observation, or a batch of them, into named views."""
        if flat.ndim == 1:
            return {name: flat[start:end].reshape(shape) for name, start, end, shape in self._parts}
        return {
            name: flat[:, start:end].reshape(len(flat), *shape) for name, start, end, shape in self._parts
        }

    def present(self, flat: Array) -> Any:
        return flat if self._cells else self.parts(flat)

    def gauges(self, hazards: Sequence[Hazard], shapes: region.Region, t: float) -> Gauges:
        """Return all that depends on where the hazards are at time t."""
        scenario, frame = self._scenario, shapes.frame
        herding = isinstance(scenario, ShepherdingScenario)
        goal = (
            (*scenario.goal_center, scenario.goal_radius)
            if isinstance(scenario, ShepherdingScenario)
            else (0.0,) * 3
        )
        shape, target = coverage_grid(frame), np.empty((0, 0))
        if self._cells or not herding:
            fine = (2 * max(shape[0], self._cells), 2 * max(shape[1], self._cells))
            points = grids.centers(frame, fine)
            danger = region.covered(shapes, fine, t, samples=3 if any(map(moves, hazards)) else 13).ravel()
        if not herding:
            target = coverage_target(frame, points, 1 - danger, shape)
        if self._cells:
            channels = [
                grids.deposit(frame, points, danger / danger.size, (self._cells,) * 2).ravel()
                * self._cells**2
            ]
            if herding:
                offsets = scenario.domain.offset(grids.centers(frame, (self._cells,) * 2).T - goal[:2])
                channels.append(1 - np.linalg.norm(offsets, axis=1) / farthest(scenario))
            scenery = np.clip(np.concatenate(channels), 0, 1)
        else:
            scenery = np.zeros((scenario.n_hazards, 3))  # spare rows keep radius 0
            scenery[: len(hazards), :2] = hazard_centers(shapes, t)
            scenery[: len(hazards), 2] = [hazard.radius for hazard in hazards]
        smooth_x, smooth_y = grids.smoothers(frame, shape, COVERAGE_BANDWIDTH)
        return Gauges(smooth_x, smooth_y, target, goal, self._cells, scenery.ravel().astype(np.float32))


def hazard_centers(shapes: region.Region, t: float) -> Array:
    centers = region.centers_at(shapes, t)
    folded = np.ascontiguousarray(centers.T)
    fold_all(shapes.frame, folded)
    return np.where(np.abs(centers) < np.divide(shapes.frame[:2], 2), centers, folded.T)


def farthest(scenario: Scenario) -> float:
    """Return the largest distance between two points of the domain."""
    return math.hypot(*tile(scenario.domain)[:2]) / 2


def coverage_grid(frame: Frame) -> grids.Shape:
    return grids.shape_for(frame, 0.4 * COVERAGE_BANDWIDTH)


def coverage_target(frame: Frame, points: Array, free: Array, shape: grids.Shape) -> Array:
    """Return the smoothed masses of the uniform density on the free area, given each point's free share."""
    if not free.any():
        raise ValueError("hazards cover the whole domain, which leaves the agents no place")
    smooth_x, smooth_y = grids.smoothers(frame, shape, COVERAGE_BANDWIDTH)
    return smooth_x @ grids.deposit(frame, points, free / free.sum(), shape) @ smooth_y


def masses(channel: Array) -> Array:
    """Undo a density channel's squashing d/(1 + d), and return each cell's mass."""
    density = channel.astype(np.float64) / np.maximum(1 - channel, 1e-7)
    return density / max(density.sum(), 1e-300)
