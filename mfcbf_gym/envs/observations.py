"""What a policy sees: the layout and the space of the observation, and the stage that writes it as a row."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.compiled import Record, in_python, kernel, on_demand
from mfcbf_gym.compiled.vectors import at
from mfcbf_gym.envs.action_modes import ActionMode
from mfcbf_gym.geometry import grids, region, shapes, shares
from mfcbf_gym.geometry.domain import Frame, folded
from mfcbf_gym.geometry.floor import Floor
from mfcbf_gym.geometry.flows import at_time, moment_among, write_between
from mfcbf_gym.geometry.shapes import Disk, Hazard, Hazards, moves, placed
from mfcbf_gym.scenario import Scenario, defaults
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks import Task


class Observer(Record):
    cells: int  # a side; 0 for an observation that lists positions
    scenery: Array  # all that follows the populations: the hazards first
    moving: int  # how many of its first numbers change as hazards move
    raster: region.Raster  # of the listed hazards; on a site with grids, of those that move
    points: Array  # its cells' centres, if it is finer than the observation
    off_floor: Array  # or else the share of each cell that is not floor
    times: Array
    changing: Array  # at each of those, the numbers with which `scenery` ends; empty if they are steady


class Observations:
    """The layout of a task's observation. `extras` are the shapes of what a user's task observes."""

    def __init__(
        self, task: type[Task], scenario: Scenario, form: ActionMode, extras: dict[str, tuple[int, ...]]
    ) -> None:
        self._scenario = scenario
        self._cells = form.observation_grid
        self.extras = extras
        self._channels = dict(task.fixed_channels(scenario, self._cells)) if self._cells else {}
        grid = (self._cells,) * 2 if self._cells else _map_shape(scenario)
        if (target := scenario.target_on(grid)) is not None:
            self._channels["target"] = squashed(target * on_the_floor(scenario, grid)).ravel()
        self._times, changing = _changing_channels(scenario, grid, bool(self._cells))
        self._channels |= {name: rows[0] for name, rows in changing.items()}
        self._changing = np.hstack([np.empty((self._times.size, 0), np.float32), *changing.values()])
        shapes: dict[str, Any] = {group.name: (group.size, 2) for group in scenario.groups}
        self._state = None  # the name of the robots' state
        self._largest = 0.0  # and its bound
        if form.model is not None and not self._cells:
            self._state = form.model.observed
            self._largest = form.model.largest_state(scenario.agents.diffusion)
            trial = form.model.start(np.array([scenario.domain.center]).T, np.random.default_rng(0))
            shapes |= {self._state: (scenario.agents.count, len(trial))} if len(trial) else {}
        self.state_size: int = shapes.get(self._state or "", (0, 0))[1]
        shapes |= {"goals": (scenario.agents.count, 2)} if scenario.has_goals else {}
        self.has_speeds = form.kinematics.braking_time > 0 and not self._cells
        shapes |= {"speeds": (scenario.agents.count, 2)} if self.has_speeds else {}
        self.has_flows = bool(scenario.water) and not self._cells
        shapes |= {"flow": (scenario.agents.count, 2)} if self.has_flows else {}
        shapes["hazards"] = (_hazard_rows(scenario), 3)
        if self._cells:
            shapes = dict.fromkeys([*shapes, *self._channels, *extras], (self._cells,) * 2)
        else:
            shapes |= {"map": _map_shape(scenario)} if scenario.conventions.has_floor else {}
            shapes |= {name: (1,) if name == "time" else grid for name in self._channels}
            shapes |= {name: shape or (1,) for name, shape in extras.items()}
        # Single precision cannot hold a site's coordinates where its origin is far from 0.
        # The large pictures stay in it, so that a replay buffer of the usual size fits in memory.
        self.dtype: Any = np.float64 if "map" in shapes else np.float32
        self._dtypes = dict.fromkeys(shapes, self.dtype) | dict.fromkeys(("map", *self._channels), np.float32)
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
        self._parts = list(zip(shapes, [0, *ends[:-1]], ends, shapes.values(), strict=True))
        self.size: int = ends[-1]
        starts = {name: start for name, start, _, _ in self._parts}
        self._scenery_start = starts["hazards"]
        self.extras_start = starts.get(next(iter(extras), ""), self.size)
        self.target_start = starts.get("target", 0)
        self.target_shape: grids.Shape = shapes.get("target", (0, 0))
        self._layout = shapes, None if self._cells else (scenario.domain.corners.tolist(), self._largest)

    def __eq__(self, other: object) -> bool:
        """Whether the spaces are the same."""
        return isinstance(other, Observations) and self._layout == other._layout

    def space(self) -> spaces.Space[Any]:
        if self._cells:
            flat: Any = spaces.Box(0.0, 1.0, (self.size,), np.float32)
            flat.grid_cells = self._cells  # tells `TorusPolicy` that no wrapper has stacked frames
            flat.walls = not self._scenario.domain.periodic  # and how to pad
            return flat
        domain = self._scenario.domain
        low, high = np.c_[domain.corners, [0, 10 * max(domain.size)]].astype(self.dtype)
        boxes: dict[str, Any] = {}
        for name, _, _, shape in self._parts:
            if name == self._state or (name == "speeds" and self.has_speeds):
                boxes[name] = spaces.Box(-self._largest, self._largest, shape, self.dtype)
            elif name == "flow" and self.has_flows:
                boxes[name] = spaces.Box(-checks.LARGEST, checks.LARGEST, shape, self.dtype)
            elif name in ("map", *self._channels) or len(shape) == 1:
                boxes[name] = spaces.Box(0.0, 1.0, shape, self._dtypes[name])
            else:
                least, most = (np.tile(end[: shape[1]], (shape[0], 1)) for end in (low, high))
                boxes[name] = spaces.Box(least, most, dtype=self.dtype)
        return spaces.Dict(boxes)

    def observer(self, listed: Hazards, hazards: Hazards) -> Observer:
        """Return the stage for an episode. Its hazards are the listed ones, and any map."""
        scenario = self._scenario
        cells = self._cells
        frame = self._scenario.domain.frame
        moving = shapes.moving(listed)
        points = np.empty((2, 0))
        off_floor = np.empty(0)
        if scenario.conventions.has_floor:
            shape = (cells, cells) if cells else _map_shape(scenario)
            off_floor = _off_the_floor(scenario.floor_among(hazards), shape)
        if not cells:
            rows = np.tile((*frame.center, 0.0), (_hazard_rows(scenario), 1))  # as spare rows stay
            rows[: len(listed), 2] = [hazard.radius for hazard in listed]
            raster = region.raster(region.pack(frame, listed), (1, 1), 1)
            scenery = [rows.ravel(), off_floor, *self._channels.values()]
        else:
            scenery = [np.zeros(cells**2), *self._channels.values()]
            if scenario.conventions.has_floor:
                raster = region.raster(region.pack(frame, moving), (cells, cells))
            else:
                coarse = grids.shape_for(frame, defaults.PAPER_CELL)
                raster = region.fine_raster(region.pack(frame, listed), coarse, cells, bool(moving))
                points = grids.centers(frame, (raster.x.shape[1], raster.y.shape[1]))
        observer = Observer(
            cells=cells,
            scenery=np.concatenate(scenery),
            moving=bool(moving) * scenery[0].size,
            raster=raster,
            points=points,
            off_floor=off_floor,
            times=self._times,
            changing=self._changing,
        )
        in_python(_draw_hazards if cells else _list_hazards)(observer, 0.0)
        return observer

    def write_scenery(self, observer: Observer, flat: Array) -> None:
        """A map can be far larger than all the rest, so a row that is used again keeps it."""
        flat[self._scenery_start : self.extras_start] = observer.scenery

    def add(self, seen: Mapping[str, Array], flat: Array) -> None:
        """Write what a user's task observes. On a grid, points show as a density and a number fills it."""
        frame = self._scenario.domain.frame
        parts = self.parts(flat)
        for name, value in seen.items():
            points = folded(frame, value.T) if value.ndim else value
            if self._cells and value.ndim:
                weights = np.full(len(value), 1 / len(value))
                _show_masses(frame, points, weights, self._cells, parts[name].ravel())
            else:
                parts[name][...] = points.T

    def parts(self, flat: Array) -> Parts:
        """Split a flat observation, or a batch of them, into named views."""
        if flat.ndim == 1:
            return {name: flat[start:end].reshape(shape) for name, start, end, shape in self._parts}
        return {name: flat[:, a:b].reshape(len(flat), *shape) for name, a, b, shape in self._parts}

    def flattened(self, parts: Mapping[str, Array]) -> Array:
        """Return the kernels' row of an observation's named parts. It undoes `parts`."""
        return np.concatenate([np.ravel(parts[name]) for name, *_ in self._parts], dtype=float)

    def checked(self, observation: Any) -> Parts:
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
        if self.dtype is np.float64:
            batch = flat.shape[:-1]
            return {
                name: flat[..., start:end].astype(self._dtypes[name]).reshape(batch + shape)
                for name, start, end, shape in self._parts
            }
        flat = flat.astype(np.float32)
        return flat if self._cells else self.parts(flat)


@on_demand
def _list_hazards(observer: Observer, t: float) -> None:
    centers = region.centers_at(observer.raster.region, t)
    for k in range(len(centers)):
        observer.scenery[3 * k] = centers[k, 0]
        observer.scenery[3 * k + 1] = centers[k, 1]


@on_demand
def _draw_hazards(observer: Observer, t: float) -> None:
    danger = region.covered_at(observer.raster, t).ravel()
    cells = observer.cells
    if observer.points.size:
        frame = observer.raster.region.frame
        weights = danger * (cells**2 / danger.size)
        danger = grids.deposit(frame, observer.points, weights, (cells, cells)).ravel()
        danger = np.minimum(np.maximum(danger, 0.0), 1.0)
    else:
        danger = np.maximum(danger, observer.off_floor)
    for i in range(danger.size):
        observer.scenery[i] = danger[i]


@on_demand
def _show_masses(frame: Frame, points: Array, weights: Array, cells: int, out: Array) -> None:
    mass = grids.deposit(frame, points, weights, (cells, cells))
    for i in range(cells):
        for j in range(cells):
            out[i * cells + j] = mass[i, j] / (mass[i, j] + 1 / mass.size)


@kernel
def write_observation(observer: Observer, world: World, observation: Array) -> None:
    """Write all that changes within an episode. The rest of the row is `write_scenery`'s."""
    used = 0
    for swarm in (world.agents, world.followers):
        if observer.cells and swarm.weights.size:
            _show_masses(world.frame, swarm.positions, swarm.weights, observer.cells, observation[used:])
            used += observer.cells * observer.cells
        else:
            used += _write_rows(swarm.positions, observation[used:])
    if not observer.cells:
        used += _write_rows(world.agents.state, observation[used:])
        used += _write_rows(world.goals, observation[used:])
        used += _write_rows(world.speeds, observation[used:])
        used += _write_rows(world.agents.flows, observation[used:])
    if observer.changing.size:
        start = used + observer.scenery.size - observer.changing.shape[1]
        write_between(observer.changing, moment_among(observer.times, now(world)), observation[start:])
    if observer.moving and observer.cells:
        _draw_hazards(observer, now(world))
    elif observer.moving:
        _list_hazards(observer, now(world))
    for i in range(observer.moving):
        observation[used + i] = observer.scenery[i]


@kernel
def _write_rows(vectors: Array, out: Array) -> int:
    """Write (K, N) vectors as N rows, flat, and return how many numbers that is."""
    if len(vectors) == 2:  # this loop vectorises
        for i in range(vectors.shape[1]):
            out[2 * i], out[2 * i + 1] = at(vectors, i)
    else:
        for (k, i), value in np.ndenumerate(vectors):
            out[len(vectors) * i + k] = value
    return vectors.size


@functools.lru_cache(maxsize=2)
def _changing_channels(scenario: Scenario, grid: grids.Shape, as_grids: bool) -> tuple[Array, Parts]:
    """Return some times, and the channels that change, each with a flat row for each time."""
    if scenario.is_steady:
        return np.empty(0), {}
    flow = scenario.water
    frames = scenario.moving_target
    count = max(flow.times.size * as_grids, 0 if frames is None else len(frames), 2)
    times = np.linspace(0, scenario.horizon, count)
    channels = {}
    if frames is not None:
        floor = on_the_floor(scenario, grid)
        targets = shares.of_frames(frames, grid)
        channels["target"] = np.array(
            [squashed(at_time(targets, scenario.horizon, t) * floor) for t in times]
        )
    if flow and as_grids:
        centers = grids.centers(flow.frame, grid)
        velocities = np.array([flow.mean_over(centers, t, 0.0) for t in times]) / (flow.bounds.speed or 1.0)
        channels["flow_x"], channels["flow_y"] = (velocities.swapaxes(0, 1).clip(-1, 1) + 1) / 2
    channels["time"] = np.outer(times / scenario.horizon, np.ones(grid if as_grids else 1))
    return times, {name: rows.reshape(count, -1).astype(np.float32) for name, rows in channels.items()}


@functools.lru_cache(maxsize=4)
def _off_the_floor(floor: Floor, shape: grids.Shape) -> Array:
    off = 1 - shares.of_pixels(floor.pixels, shape)
    return np.where(off > 1e-5, off, 0.0).ravel()


def on_the_floor(scenario: Scenario, shape: Any) -> Array:
    """Return the share of each cell that is free in every episode."""
    if scenario.conventions.has_floor:
        return 1 - _off_the_floor(scenario.floor, shape).reshape(shape)
    return 1 - shares.covered(scenario.domain.frame, scenario.still_hazards, shape)


def squashed(weights: Array) -> Array:
    """Return d/(1 + d), with d the weights as a multiple of their mean."""
    return weights / (weights + weights.mean() + 1e-30)


def _hazard_rows(scenario: Scenario) -> int:
    """There is always one, since learners and datasets cannot reshape an empty array."""
    return max(scenario.n_hazards, 1)


def _map_shape(scenario: Scenario) -> grids.Shape:
    cells = scenario.grids.map
    return grids.shape_for(scenario.domain.frame, max(scenario.size) / cells, low=2, high=cells)


def observed_hazards(scenario: Scenario, rows: Array, *, unknown_only: bool = False) -> list[Hazard]:
    """Turn the observed rows (x, y, radius) into shapes. A row gives only a bounding circle, so a shape that
    the scenario fixes is moved to its place. `unknown_only` leaves out its `still_hazards`.
    """
    found: list[Hazard] = []
    for k, (x, y, radius) in enumerate(rows.tolist()):
        known = scenario.hazards[k] if scenario.hazards else None
        if known and unknown_only and not moves(known):
            continue
        if known and math.isclose(known.radius, radius, rel_tol=1e-6):
            moved = np.hypot(*scenario.domain.offset(np.subtract((x, y), known.center))) > 1e-5 * radius
            found.append(replace(placed(known, (x, y)), velocity=known.velocity) if moved else known)
        elif radius:
            found.append(Disk((x, y), radius, velocity=(scenario.hazard_speed, 0)))
    return found


def masses(channel: Array) -> Array:
    """Undo a density channel's squashing d/(1 + d), and return each cell's mass."""
    density = channel.astype(np.float64) / np.maximum(1 - channel, 1e-7)
    return density / max(density.sum(), 1e-300)
