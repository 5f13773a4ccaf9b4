"""Each controlled agent's own view of an episode: what it sees nearby, what it earns and what it costs.

A view holds nothing that the task's observation does not, so a shared policy can be given either.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode, Setup
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry import grids, mesh, obstacles, region
from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.geometry.shapes import Hazard, moves
from mfcbf_gym.scenario import Scenario, defaults
from mfcbf_gym.swarm.interaction.neighbours import nearest

WINDOW = 5  # points a side
SPACING = 0.4  # between them, in the scenario's unit of length
_BLUR = 0.25
NEIGHBOURS = 6  # that a body sees
_SIGHT = 8.0  # how far, in radii, without a `sensing_range`
_OWN_LENGTH = 5.0  # radii. With goals of their own, robots see the same in a room of any size


class LocalViews:
    """Of one env. docs/tasks.md lists a view's parts, and docs/robots.md those of robots."""

    def __init__(self, setup: Setup) -> None:
        self._scenario, self._form, self._layout = setup.scenario, setup.form, setup.observations
        scenario = self._scenario
        self._length = _OWN_LENGTH * scenario.agent_radius if scenario.has_goals else scenario.units.length
        self._window = (np.indices((WINDOW, WINDOW)).reshape(2, 1, -1) - WINDOW // 2) * SPACING * self._length
        self._surroundings = _Surroundings(scenario, (), self._length)

    def space(self) -> spaces.Box:
        scenario, extras = self._scenario, self._layout.extras.values()
        windows = 1 if scenario.has_goals else len(scenario.groups) + 1
        robots = self._layout.state_size + 5 * NEIGHBOURS * (scenario.agent_radius > 0)
        size = windows * WINDOW**2 + 2 + sum(WINDOW**2 if shape else 1 for shape in extras) + robots
        return spaces.Box(-1.0, 1.0, (size,), np.float32)

    def of_episode(self, episode: Episode) -> Array:
        """Return a row an agent."""
        extras = episode.task.observe() if self._layout.extras else {}
        swarms, world = [swarm.positions for swarm in episode.readings], episode.sensed
        return self._rows(swarms, world.agents.state.T, world.goals.T, extras, episode.hazards, episode.time)

    def of_observation(self, seen: Mapping[str, Array]) -> Array:
        """Return the same from an observation's parts. Hazards that the scenario lacks count as disks."""
        scenario, model = self._scenario, self._form.model
        swarms = [np.array(seen[group.name].T, float, order="C") for group in scenario.groups]
        state = seen[model.observed] if model and self._layout.state_size else np.empty((len(swarms[0].T), 0))
        listed = observed_hazards(scenario, seen["hazards"])
        return self._rows(swarms, state, seen.get("goals"), seen, scenario.with_map(tuple(listed)), 0.0)

    def _rows(
        self,
        swarms: list[Array],
        state: Array,
        goals: Any,
        extras: Any,
        hazards: tuple[Hazard, ...],
        t: float,
    ) -> Array:
        scenario, domain, positions = self._scenario, self._scenario.domain, swarms[0]
        if hazards != self._surroundings.hazards:
            self._surroundings = _Surroundings(scenario, hazards, self._length)
        surroundings, kinematics = self._surroundings, self._form.kinematics
        ahead = state if kinematics.sideways else None  # a unicycle sees in the frame of its commands
        window = self._window if ahead is None else _turned(self._window, ahead.T[..., None])
        points, size = positions[:, :, None] + window, positions.shape[1]
        if scenario.has_goals:
            left = _seen_along(ahead, domain.offset(goals - positions.T))
            toward = left / (np.linalg.norm(left, axis=1)[:, None] + self._length)
            parts = [surroundings.danger(points, t), toward]
        else:
            parts = [surroundings.crowding(swarm, points) for swarm in swarms]
            if scenario.sensing_range:
                parts = [part * (np.hypot(*self._window) <= scenario.sensing_range) for part in parts]
            offsets = domain.offset(positions.T - scenario.focus) / domain.size
            parts += [surroundings.danger(points, t), _seen_along(ahead, offsets)]
        for name, shape in self._layout.extras.items():
            seen = folded(domain.frame, extras[name].T) if shape else np.full((size, 1), extras[name])
            parts.append(surroundings.crowding(seen, points) if shape else seen)
        if kinematics.lag or kinematics.sideways:
            motion = state = state / self._form.max_speed if kinematics.lag else state
        else:
            motion, state = np.zeros(positions.T.shape), state / (1 + np.abs(state))
        parts += [state, *([self._neighbours(positions, motion, ahead)] if scenario.agent_radius else [])]
        return np.hstack(parts, dtype=np.float32).clip(-1, 1)

    def _neighbours(self, positions: Array, motion: Array, ahead: Array | None) -> Array:
        """Return 1, the offset and the motion of each of the nearest; zeros where there are fewer."""
        domain, sight = self._scenario.domain, self._scenario.sensing_range
        sight = sight or _SIGHT * self._form.kinematics.radius
        others = nearest(domain.frame, positions, sight, NEIGHBOURS)
        offsets = domain.offset(positions.T[others] - positions.T[:, None])
        seen = (_seen_along(ahead, vectors) for vectors in (offsets / sight, motion[others]))
        rows = np.dstack([np.ones(others.shape), *seen])
        return (rows * (others >= 0)[..., None]).reshape(len(others), -1)


def _turned(vectors: Array, headings: Array) -> Array:
    """Turn by the angles of unit vectors. The first axis of both is x and y."""
    (x, y), (cosine, sine) = vectors, headings
    return np.array([cosine * x - sine * y, sine * x + cosine * y])


def _seen_along(headings: Array | None, vectors: Array) -> Array:
    """Return (agents, ..., 2) vectors as ahead of each agent and to its left, if agents have headings."""
    return vectors if headings is None else _turned(vectors.T, (headings * (1, -1)).T).T


class _Surroundings:
    """What windows show among one set of hazards. Points are (2, agents, window)."""

    def __init__(self, scenario: Scenario, hazards: tuple[Hazard, ...], length: float) -> None:
        self.hazards, self._scenario, self._length = hazards, scenario, length
        self._frame = scenario.domain.frame
        self._shape = grids.shape_for(self._frame, defaults.PAPER_CELL * scenario.units.length)
        self._covered: Array | None = None

    def crowding(self, others: Array, points: Array) -> Array:
        """Return d/(1 + d), with d the others' density as a multiple of a uniform one."""
        frame, weights = self._frame, np.full(others.shape[1], 1 / others.shape[1])
        if not self._scenario.conventions.has_floor:
            mass = grids.smooth(frame, grids.deposit(frame, others, weights, self._shape), _BLUR)
            return grids.read(frame, mass / (mass + 1 / mass.size), points)
        graph, smoothing = self._smoothing
        held = mesh.deposit(mesh.nodes_at(frame, graph.nodes, others), weights, graph.shares.size)
        mass = mesh.smooth(smoothing, held)
        nodes = mesh.nodes_at(frame, graph.nodes, folded(frame, points.reshape(2, -1)))
        return np.where(nodes >= 0, (mass / (mass + graph.shares))[nodes], 0.0).reshape(points.shape[1:])

    def danger(self, points: Array, t: float) -> Array:
        """Return the covered share; on a site, the nearness to a hazard, so that the thinnest one shows."""
        if not self._scenario.conventions.has_floor:
            if self._covered is None or any(map(moves, self.hazards)):
                self._covered = region.covered(self._packed, self._shape, t, 5)
            return grids.read(self._frame, self._covered, points)
        nearness, reach = np.zeros(points.shape[1:]), SPACING * self._length
        if self.hazards:
            flat = folded(self._frame, points.reshape(2, -1))
            gaps = obstacles.gaps_at(self._boundaries, flat, t) * ~region.inside(self._packed, flat, t)
            nearness = 1 - gaps.reshape(nearness.shape) / reach
        if self._scenario.agent_radius:
            walls = self._scenario.domain.to_walls(points.reshape(2, -1)).min(axis=0)
            nearness = np.maximum(nearness, 1 - walls.reshape(nearness.shape) / reach)
        return nearness

    @cached_property
    def _packed(self) -> region.Region:
        return region.pack(self._frame, self.hazards)

    @cached_property
    def _boundaries(self) -> obstacles.Outline:
        return obstacles.outline(self._frame, self.hazards, SPACING * self._length, False)

    @cached_property
    def _smoothing(self) -> tuple[mesh.Mesh, mesh.Smoother]:
        return mesh.smoothing_on(self._scenario.floor_among(self.hazards), _BLUR * self._length)


def own_rewards(episode: Episode, shared: float) -> Array:
    """Return each agent's reward: the mean of the task's and of the agent's own part, if it has one."""
    own = episode.task.own_rewards()
    return np.full(episode.world.agents.weights.size, shared) if own is None else (shared + own) / 2


def own_costs(episode: Episode) -> Array:
    return episode.inside(episode.world.agents).astype(float)


def own_corrections(episode: Episode) -> Array:
    """Return the size of the filter's change to each agent's velocity, in the last physics step."""
    return np.hypot(*(episode.world.agents.velocities - episode.world.agents.nominal))
