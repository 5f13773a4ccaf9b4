"""Each controlled agent's own view of an episode: what it sees nearby.

A view holds nothing that the task's observation does not, so a shared policy can be given either.
docs/multi-agent.md lists its parts.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel, on_demand
from mfcbf_gym.envs import windows
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.lidar import MOST_RAYS, new_lidar
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.envs.windows import SPACING, WINDOW, density_at, points_round, surroundings_of
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, fold_all
from mfcbf_gym.geometry.shapes import Hazard, Layout
from mfcbf_gym.swarm.dynamics.limits import clip
from mfcbf_gym.swarm.interaction.neighbours import nearest, offset, shortest

NEIGHBOURS = 6  # that a body sees by default
_MOST_NEIGHBOURS = 1024
SIGHT = 8.0  # how far, in radii, without a `sensing_range`
_OWN_LENGTH = 5.0  # radii. With goals of their own, robots see the same in a room of any size
_POINTS = WINDOW**2


class ViewSettings(NamedTuple):
    lidar: int | None = None  # the number of rays, in place of the hazards' window
    neighbours: int | None = None  # of the nearest; by default 6 for bodies, and none for points

    def checked(self) -> "ViewSettings":
        lidar, others = self
        return ViewSettings(
            None if lidar is None else checks.count("lidar", lidar, high=MOST_RAYS),
            None if others is None else checks.count("neighbours", others, low=0, high=_MOST_NEIGHBOURS),
        )


class Seen(NamedTuple):
    """The readings. Vectors are (2, n), and a part that the task lacks is empty."""

    positions: Array
    state: Array
    goals: Array
    followers: Array
    extras: Array  # what a user's task observes, flat


class ViewWriter(Constant):
    """All that the views of one episode depend on, but the readings."""

    frame: Frame
    density: object
    surroundings: object  # a window on the hazards, or a lidar
    target: Array  # as it is observed; empty if there is none
    window: Array
    in_range: Array  # whether each of its points is within `sensing_range`
    length: float  # the view's unit
    focus: tuple[float, float]
    extras: Array  # the number of points of each; 0 for a number
    turns: bool  # whether `state` is a heading, with which the view turns
    motion_scale: float  # what makes `state` a heading or a share of `max_speed`; 0 if it is neither
    neighbours: int
    sight: float


class LocalViews:
    """Of one env."""

    def __init__(self, setup: Setup, settings: ViewSettings | None = None) -> None:
        self._scenario = setup.scenario
        self._form = setup.form
        self._layout = setup.observations
        scenario = self._scenario
        self._rays, neighbours = settings or ViewSettings()
        self._neighbours = NEIGHBOURS * (scenario.agent_radius > 0) if neighbours is None else neighbours
        self._last: tuple[tuple[Hazard, ...], ViewWriter] | None = None
        densities = 0 if scenario.has_goals else len(scenario.groups) + (self._layout.target is not None)
        extras = sum(_POINTS if shape else 1 for shape in self._layout.extras.values())
        own = 2 + extras + self._layout.state_size
        self.size: int = densities * _POINTS + (self._rays or _POINTS) + own + 5 * self._neighbours

    def space(self) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (self.size,), np.float32)

    def writer(self, hazards: tuple[Hazard, ...]) -> ViewWriter:
        scenario = self._scenario
        kinematics = self._form.kinematics
        frame = self._scenario.domain.frame
        length = _OWN_LENGTH * scenario.agent_radius if scenario.has_goals else scenario.units.length
        sight = scenario.sensing_range or SIGHT * kinematics.radius or WINDOW // 2 * SPACING * length
        window = windows.window_of(length)
        extras = [shape and shape[0] for shape in self._layout.extras.values()]
        needs_density = any(extras) or not scenario.has_goals
        return ViewWriter(
            frame=frame,
            density=windows.density_estimate(scenario, hazards, length)
            if needs_density
            else windows.NoDensity(),
            surroundings=new_lidar(frame, hazards, self._rays, sight, kinematics.radius)
            if self._rays
            else windows.hazard_window(scenario, hazards, length),
            target=np.empty((0, 0)) if self._layout.target is None else self._layout.target,
            window=window,
            in_range=np.hypot(*window) <= (scenario.sensing_range or math.inf),
            length=length,
            focus=(float(scenario.focus[0]), float(scenario.focus[1])),
            extras=np.array([count or 0 for count in extras], np.int64),
            turns=bool(kinematics.sideways),
            motion_scale=1 / self._form.max_speed if kinematics.lag else float(bool(kinematics.sideways)),
            neighbours=self._neighbours,
            sight=sight,
        )

    def of_observation(self, parts: Mapping[str, Array]) -> Array:
        """Return a row an agent. Observed hazards that the scenario lacks count as disks."""
        scenario = self._scenario
        model = self._form.model
        if scenario.layout and scenario.map is None and np.any(blocked := parts["map"] > 0.5):
            scenario = scenario.with_layout(
                Layout(blocked.T[::-1], center=scenario.domain.center, size=scenario.size)
            )
        hazards = scenario.with_map(tuple(observed_hazards(scenario, parts["hazards"])))
        if self._last is None or self._last[0] != hazards:
            self._last = hazards, self.writer(hazards)
        names = (
            scenario.groups[0].name,
            model.observed if model else "",
            ("goals" if scenario.has_goals else ""),
            "followers",
        )
        positions, state, goals, followers = (
            np.array(parts.get(name, np.empty((0, 0))).T, float, order="C") for name in names
        )
        extras = np.concatenate([np.empty(0), *(np.ravel(parts[name]) for name in self._layout.extras)])
        views = np.empty((positions.shape[1], self.size), np.float32)
        write_views(self._last[1], Seen(positions, state, goals, followers, extras), 0.0, views)
        return views


@inlined
def _seen_along(headings: Array, i: int, x: float, y: float) -> tuple[float, float]:
    """Return a vector as ahead of agent i and to its left, if agents have headings."""
    if not headings.size:
        return x, y
    return headings[0, i] * x + headings[1, i] * y, headings[0, i] * y - headings[1, i] * x


@inlined
def _put(values: Array, views: Array, column: int) -> int:
    """Write each agent's equal share of flat values from a column on, and return the next column."""
    count = values.size // len(views)
    for i in range(len(views)):
        for k in range(count):
            views[i, np.uint64(column + k)] = clip(values[np.uint64(i * count + k)], 1.0)
    return column + count


@on_demand
def _write_densities(writer: ViewWriter, seen: Seen, headings: Array, views: Array) -> None:
    points = points_round(writer.window, seen.positions, headings)
    column = 0
    for others in (seen.positions, seen.followers):
        if others.size:
            values = density_at(writer.density, others, points)
            for i in range(len(views)):
                for k in range(_POINTS):
                    values[i * _POINTS + k] *= writer.in_range[k]
            column = _put(values, views, column)
    if writer.target.size:
        _put(grids.read(writer.frame, writer.target, points), views, column)


@on_demand
def _write_extras(writer: ViewWriter, seen: Seen, headings: Array, views: Array, column: int) -> None:
    used = 0
    for count in writer.extras:
        values = np.full(len(views), seen.extras[used])
        if count:
            others = seen.extras[used : used + 2 * count].reshape(count, 2).T.copy()
            fold_all(writer.frame, others)
            values = density_at(writer.density, others, points_round(writer.window, seen.positions, headings))
        column = _put(values, views, column)
        used = used + max(2 * count, 1)


@inlined
def _write_direction(writer: ViewWriter, seen: Seen, headings: Array, views: Array, column: int) -> None:
    """Write the way to each agent's own goal, or with none its offset from the focus."""
    frame = writer.frame
    positions = seen.positions
    goals = seen.goals
    for i in range(len(views)):
        if goals.size:
            x, y = shortest(frame, goals[0, i] - positions[0, i], goals[1, i] - positions[1, i])
            scale = 1 / (math.sqrt(x * x + y * y) + writer.length)
            x, y = x * scale, y * scale
        else:
            x, y = shortest(frame, positions[0, i] - writer.focus[0], positions[1, i] - writer.focus[1])
            x, y = x / frame.width, y / frame.height
        x, y = _seen_along(headings, i, x, y)
        views[i, column], views[i, column + 1] = clip(x, 1.0), clip(y, 1.0)


@inlined
def scaled_state(value: float, motion_scale: float) -> float:
    """Bring a number of a robot's state into [−1, 1]."""
    return clip(value * motion_scale, 1.0) if motion_scale else value / (1 + abs(value))


@kernel
def _write_neighbours(writer: ViewWriter, seen: Seen, headings: Array, views: Array, column: int) -> None:
    """Write 1, the offset and the motion of each of the nearest; zeros where there are fewer."""
    frame = writer.frame
    positions = seen.positions
    state = seen.state
    scale = writer.motion_scale
    others = nearest(frame, positions, writer.sight, writer.neighbours)
    for i in range(len(views)):
        row = views[i, column:]
        for k in range(row.size):
            row[k] = 0.0
        for place in range(writer.neighbours):
            j = others[i, place]
            at = 5 * place
            if j < 0:
                break
            x, y = offset(frame, positions, j, i)
            x, y = _seen_along(headings, i, x / writer.sight, y / writer.sight)
            row[at], row[at + 1], row[at + 2] = 1.0, clip(x, 1.0), clip(y, 1.0)
            if scale:
                x, y = _seen_along(headings, i, scale * state[0, j], scale * state[1, j])
                row[at + 3], row[at + 4] = clip(x, 1.0), clip(y, 1.0)


@kernel
def write_views(writer: ViewWriter, seen: Seen, t: float, views: Array) -> None:
    """Write a row an agent."""
    state = seen.state
    column = 0
    headings = state if writer.turns else state[:0]
    if not seen.goals.size:
        _write_densities(writer, seen, headings, views)
        column = _POINTS * (1 + (seen.followers.size > 0) + (writer.target.size > 0))
    column = _put(surroundings_of(writer.surroundings, seen.positions, headings, t), views, column)
    _write_direction(writer, seen, headings, views, column)
    if writer.extras.size:
        _write_extras(writer, seen, headings, views, column + 2)
    column = views.shape[1] - 5 * writer.neighbours
    for k in range(len(state)):
        for i in range(len(views)):
            views[i, column - len(state) + k] = scaled_state(state[k, i], writer.motion_scale)
    if writer.neighbours:
        _write_neighbours(writer, seen, headings, views, column)
