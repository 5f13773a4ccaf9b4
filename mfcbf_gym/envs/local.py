"""Each controlled agent's own view: what it sees nearby. docs/multi-agent.md lists its parts.

Views are made from the task's observation alone, for the multi-agent adapters and for a shared policy alike.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, clip, clipped, norm, put_in_row, seen_along
from mfcbf_gym.envs import windows
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.lidar import MOST_RAYS, new_lidar
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.envs.routes import Routes, has_routes, routes_among, write_routes
from mfcbf_gym.envs.windows import (
    SPACING,
    WINDOW,
    Surroundings,
    density_at,
    heading_of,
    points_round,
    surroundings_of,
)
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, shortest, wrapped_copy
from mfcbf_gym.geometry.shapes import Hazards, Layout, still
from mfcbf_gym.geometry.smoothing import Smoothing, over_domain
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.swarm.interaction.neighbours import nearest, offset

NEIGHBOURS = 6  # that a body sees by default
_MOST_NEIGHBOURS = 1024
SIGHT = 8.0  # how far, in radii, without a `sensing_range`
_OWN_LENGTH = 5.0  # radii. With goals of their own, robots see the same in a room of any size
_POINTS = WINDOW**2
_BANDWIDTH = 0.25  # of a density, in the view's unit of length


@kernel
def _taken(flat: Array, size: int, count: int) -> tuple[Array, Array]:
    """Return so many rows of some size from the start of a flat array, as (size, count), and the rest."""
    vectors = np.empty((size, count))
    for k in range(size):
        for i in range(count):
            vectors[k, i] = flat[np.uint64(size * i + k)]
    return vectors, flat[vectors.size :]


@kernel
def _in_single_precision(values: Array) -> Array:
    rounded = np.empty(values.size)
    for k in range(values.size):
        rounded[k] = np.float32(values[k])
    return rounded


class ViewSettings(NamedTuple):
    lidar: int | None = None  # the number of rays, in place of the hazards' window
    neighbours: int | None = None  # of the nearest; by default 6 for bodies, and none for points
    route: bool = False  # whether the direction of the agent's shortest path ends the view

    def checked(self) -> "ViewSettings":
        lidar, others, route = self
        return ViewSettings(
            None if lidar is None else checks.count("lidar", lidar, high=MOST_RAYS),
            None if others is None else checks.count("neighbours", others, low=0, high=_MOST_NEIGHBOURS),
            checks.switch("route", route),
        )


def windows_in_a_view(scenario: Scenario) -> int:
    """Return the number of those that begin it: any densities, and then the hazards."""
    return 1 if scenario.has_goals else len(scenario.groups) + bool(getattr(scenario, "target", None)) + 1


class ViewWriter(Record):
    """All that the views of one episode depend on, but the readings."""

    frame: Frame
    size: int  # of a view, without the route
    is_single: bool  # whether the observation that agents get has single precision
    agents: int
    followers: int
    state_size: int
    has_goals: bool
    has_speeds: bool
    flow_scale: float  # the speed of a flow that shows as a half; 0 in still water
    extras_start: int  # in the flat observation
    smoothing: Smoothing
    surroundings: Surroundings
    target_start: int  # in the flat observation
    target_shape: grids.Shape  # (0, 0) if there is none
    window: Array
    in_range: Array  # whether each of its points is within `sensing_range`
    length: float  # the view's unit
    focus: Vector
    extra_counts: Array  # the points in each thing that a user's task observes; 0 for one number
    turns: bool  # whether `state` is a heading, with which the view turns
    motion_scale: float  # what makes `state` a heading or a share of `max_speed`; 0 if it is neither
    neighbours: int
    sight: float
    routes: Routes


class LocalViews:
    """Of one env."""

    def __init__(self, setup: Setup, settings: ViewSettings | None = None) -> None:
        self._scenario = setup.scenario
        self._form = setup.form
        self._layout = setup.observations
        scenario = self._scenario
        self._setup = setup
        self._rays, neighbours, self._has_route = settings or ViewSettings()
        if self._has_route and not has_routes(scenario):
            checks.refuse_idle("route", f"in {scenario.task}, with no flock and no goal for each agent")
        self.neighbours = NEIGHBOURS * (scenario.agent_radius > 0) if neighbours is None else neighbours
        self._last: tuple[Hazards, ViewWriter] | None = None
        densities = windows_in_a_view(scenario) - 1
        extras = sum(_POINTS if shape else 1 for shape in self._layout.extras.values())
        own = 2 + extras + 2 * (self._layout.has_flows + self._layout.has_speeds) + self._layout.state_size
        self.length = _OWN_LENGTH * scenario.agent_radius if scenario.has_goals else scenario.units.length
        self.sight = (
            scenario.sensing_range or SIGHT * scenario.agent_radius or WINDOW // 2 * SPACING * self.length
        )
        self._written = densities * _POINTS + (self._rays or _POINTS) + own + 5 * self.neighbours
        self.size: int = self._written + 2 * self._has_route

    def space(self) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (self.size,), np.float32)

    def writer(self, hazards: Hazards) -> ViewWriter:
        scenario = self._scenario
        kinematics = self._form.kinematics
        frame = self._scenario.domain.frame
        length = self.length
        window = windows.window_of(length)
        extras = [shape and shape[0] for shape in self._layout.extras.values()]
        needs_density = any(extras) or not scenario.has_goals
        return ViewWriter(
            frame=frame,
            size=self._written,
            is_single=self._layout.dtype is np.float32,
            agents=scenario.agents.count,
            followers=sum(group.size for group in scenario.groups[1:]),
            state_size=self._layout.state_size,
            has_goals=scenario.has_goals,
            has_speeds=self._layout.has_speeds,
            flow_scale=self._form.max_speed * self._layout.has_flows,
            extras_start=self._layout.extras_start,
            smoothing=scenario.smoothing(hazards, _BANDWIDTH * length)
            if needs_density
            else over_domain(frame, math.inf, length),
            surroundings=new_lidar(frame, hazards, self._rays, self.sight, kinematics.radius)
            if self._rays
            else windows.hazard_window(scenario, hazards, length),
            target_start=self._layout.target_start,
            target_shape=self._layout.target_shape,
            window=window,
            in_range=np.hypot(*window) <= (scenario.sensing_range or math.inf),
            length=length,
            focus=Vector(*scenario.focus),
            extra_counts=np.array([count or 0 for count in extras], np.int64),
            turns=bool(kinematics.sideways),
            motion_scale=1 / self._form.max_speed if kinematics.lag else float(bool(kinematics.sideways)),
            neighbours=self.neighbours,
            sight=self.sight,
            routes=self._routes_among(still(hazards)) if self._has_route else Routes(),
        )

    def _routes_among(self, hazards: Hazards) -> Routes:
        """Their searches are kept while only other hazards move."""
        if self._last is not None and still(self._last[0]) == hazards:
            return self._last[1].routes
        return routes_among(self._setup, hazards)

    def of_observation(self, parts: Mapping[str, Array]) -> Array:
        """Return a row an agent. Observed hazards that the scenario lacks count as disks."""
        scenario = self._scenario
        if scenario.layout and scenario.map is None and np.any(blocked := parts["map"] > 0.5):
            scenario = scenario.with_values(
                map=Layout(blocked.T[::-1], center=scenario.domain.center, size=scenario.size)
            )
        hazards = scenario.with_map(tuple(observed_hazards(scenario, parts["hazards"])))
        if self._last is None or self._last[0] != hazards:
            self._last = hazards, self.writer(hazards)
        views = np.empty((scenario.agents.count, self.size), np.float32)
        others = np.empty((len(views), self.neighbours), np.int64)
        write_views(self._last[1], self._layout.flattened(parts), 0.0, views, others)
        return views


@inlined
def _put(values: Array, views: Array, column: int) -> int:
    """Write each agent's equal share of flat values from a column on, and return the next column."""
    count = values.size // len(views)
    for i in range(len(views)):
        for k in range(count):
            views[i, np.uint64(column + k)] = clip(values[np.uint64(i * count + k)], 1.0)
    return column + count


@on_demand
def _write_densities(
    writer: ViewWriter, observation: Array, positions: Array, followers: Array, headings: Array, views: Array
) -> None:
    points = points_round(writer.window, positions, headings)
    column = 0
    for others in (positions, followers):
        if others.size:
            values = density_at(writer.smoothing, others, points).reshape(-1, _POINTS) * writer.in_range
            column = _put(values.ravel(), views, column)
    if writer.target_start:
        columns, rows = writer.target_shape
        target = _in_single_precision(observation[writer.target_start :][: columns * rows])
        target = target.reshape(columns, rows)
        _put(grids.read(writer.frame, target, points), views, column)


@on_demand
def _write_extras(
    writer: ViewWriter, extras: Array, positions: Array, headings: Array, views: Array, column: int
) -> None:
    """Write what a user's task observes, which is flat: points as a density, and a number as it is."""
    for count in writer.extra_counts:
        if count:
            others, extras = _taken(extras, 2, count)
            points = points_round(writer.window, positions, headings)
            column = _put(
                density_at(writer.smoothing, wrapped_copy(writer.frame, others), points), views, column
            )
        else:
            column = _put(np.full(len(views), extras[0]), views, column)
            extras = extras[1:]


@inlined
def scaled_state(value: float, motion_scale: float) -> float:
    """Bring a number of a robot's state into [−1, 1]."""
    return clip(value * motion_scale, 1.0) if motion_scale else value / (1 + abs(value))


@kernel
def _write_neighbours(
    writer: ViewWriter, positions: Array, state: Array, headings: Array, views: Array, indices: Array
) -> None:
    """Write 1, the offset and the motion of each of the nearest; zeros where there are fewer."""
    column = writer.size - 5 * writer.neighbours
    others = nearest(writer.frame, positions, writer.sight, writer.neighbours)
    for i in range(len(views)):
        heading = heading_of(headings, i)
        for place in range(writer.neighbours):
            j = indices[i, place] = others[i, place]
            apart = motion = ZERO
            if j >= 0:
                apart = seen_along(offset(writer.frame, positions, j, i) / writer.sight, heading)
            if j >= 0 and writer.motion_scale:
                motion = seen_along(writer.motion_scale * at(state, j), heading)
            views[i, column + 5 * place] = j >= 0
            put_in_row(views, i, column + 5 * place + 1, clipped(apart, 1.0))
            put_in_row(views, i, column + 5 * place + 3, clipped(motion, 1.0))


@kernel
def write_views(writer: ViewWriter, observation: Array, t: float, views: Array, neighbours: Array) -> None:
    """Write a row an agent from the flat observation at time t: its view, and its neighbours' indices.

    Numbers are rounded as they are for an agent, so that the views that it makes itself are the same.
    """
    if writer.is_single:
        observation = _in_single_precision(observation)
    frame = writer.frame
    positions, rest = _taken(observation, 2, writer.agents)
    followers, rest = _taken(rest, 2, writer.followers)
    state, rest = _taken(rest, writer.state_size, writer.agents)
    goals, rest = _taken(rest, 2, writer.agents * writer.has_goals)
    headings = state if writer.turns else state[:0]
    column = 0
    if not writer.has_goals:
        _write_densities(writer, observation, positions, followers, headings, views)
        column = _POINTS * (1 + (followers.size > 0) + (writer.target_start > 0))
    column = _put(surroundings_of(writer.surroundings, positions, headings, t), views, column)
    for i in range(len(views)):
        if writer.has_goals:
            way = shortest(frame, at(goals, i) - at(positions, i))
            way /= norm(way) + writer.length
        else:
            way = shortest(frame, at(positions, i) - writer.focus) / frame.size
        put_in_row(views, i, column, clipped(seen_along(way, heading_of(headings, i)), 1.0))
    if writer.extra_counts.size:
        _write_extras(writer, observation[writer.extras_start :], positions, headings, views, column + 2)
    column = writer.size - 5 * writer.neighbours
    if writer.has_speeds:
        _put(rest[: 2 * writer.agents], views, column - len(state) - 2)
    if writer.flow_scale:
        flows = _taken(rest[2 * writer.agents * writer.has_speeds :], 2, writer.agents)[0]
        for i in range(len(views)):
            flow = seen_along(at(flows, i), heading_of(headings, i))
            place = column - len(state) - 2 * writer.has_speeds - 2
            put_in_row(views, i, place, flow / (norm(flow) + writer.flow_scale))
    for k in range(len(state)):
        for i in range(len(views)):
            views[i, column - len(state) + k] = scaled_state(state[k, i], writer.motion_scale)
    if writer.neighbours:
        _write_neighbours(writer, positions, state, headings, views, neighbours)
    write_routes(writer.routes, positions, goals, headings, views)
