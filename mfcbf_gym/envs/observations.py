"""What a policy sees. The kernels write one flat row; this gives it its space and its parts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.safety.assembly import tile
from mfcbf_gym.scenario import Scenario, ShepherdingScenario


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
        elif scenario.version > 1:
            shapes["map"] = map_shape(scenario)
        # Single precision cannot hold a site's coordinates where its origin is far from 0.
        self._dtype: Any = np.float64 if "map" in shapes else np.float32
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
        self._parts = [
            (name, end - math.prod(shape), end, shape)
            for (name, shape), end in zip(shapes.items(), ends, strict=True)
        ]
        self.size: int = ends[-1]
        self.layout = shapes, None if self._cells else scenario.domain._corners.tolist()  # decides the space

    def space(self) -> spaces.Space[Any]:
        if self._cells:
            flat: Any = spaces.Box(0.0, 1.0, (self.size,), np.float32)
            flat.grid_cells = self._cells  # tells `TorusPolicy` that no wrapper has stacked frames
            return flat
        low, high = np.c_[self._scenario.domain._corners, [0, 10 * max(self._scenario.size)]].astype(
            self._dtype
        )
        return spaces.Dict(
            {
                name: spaces.Box(0.0, 1.0, (rows, columns), self._dtype)
                if name == "map"
                else spaces.Box(
                    np.tile(low[:columns], (rows, 1)), np.tile(high[:columns], (rows, 1)), dtype=self._dtype
                )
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

    def checked(self, observation: Any) -> dict[str, Array]:
        """Return the named parts of an observation, or of a batch, that came from outside."""
        if self._cells and np.ndim(observation) in (1, 2) and np.shape(observation)[-1] == self.size:
            return self.parts(np.asarray(observation))
        if not self._cells and isinstance(observation, Mapping):
            name, _, _, shape = self._parts[0]
            if np.shape(observation.get(name, ()))[-2:] == shape:
                return dict(observation)
        raise ValueError(f"observation must be one of the task's own, or a batch of them: {self.space()}")

    def present(self, flat: Array) -> Any:
        """Return a copy of the kernels' row, or of a batch of rows, as the space has it."""
        flat = flat.astype(self._dtype)
        return flat if self._cells else self.parts(flat)


def hazard_centers(shapes: region.Region, t: float) -> Array:
    centers = region.centers_at(shapes, t)
    within = np.abs(centers - shapes.frame[3:]) < np.divide(shapes.frame[:2], 2)
    return np.where(within, centers, folded(shapes.frame, centers.T).T)


def farthest(scenario: Scenario) -> float:
    """Return the largest distance between two points of the domain."""
    return math.hypot(*tile(scenario.domain)[:2]) / 2


def map_shape(scenario: Scenario) -> grids.Shape:
    return grids.shape_for(
        scenario.domain._frame, max(scenario.size) / scenario.map_grid, low=2, high=scenario.map_grid
    )


def masses(channel: Array) -> Array:
    """Undo a density channel's squashing d/(1 + d), and return each cell's mass."""
    density = channel.astype(np.float64) / np.maximum(1 - channel, 1e-7)
    return density / max(density.sum(), 1e-300)
