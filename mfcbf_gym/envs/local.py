"""Each controlled agent's own view of an episode: what it sees nearby, what it earns and what it costs."""

import numpy as np
from gymnasium import spaces

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.core import Core
from mfcbf_gym.geometry import grids, mesh, pieces, region
from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.geometry.shapes import moves
from mfcbf_gym.scenario import defaults
from mfcbf_gym.swarm.neighbours import nearest

WINDOW = 5  # points a side
SPACING = 0.4  # between them, in the scenario's unit of length
_BLUR = 0.25
NEIGHBOURS = 6  # that a body sees
_SIGHT = 8.0  # how far, in radii
_OWN_LENGTH = 5.0  # radii. With goals of their own, robots see the same in a room of any size


class LocalViews:
    def __init__(self, core: Core) -> None:
        self._core, self._scenario = core, core.setup.scenario
        self._frame, self._length = self._scenario.domain.frame, self._scenario.units.length
        self._shape = grids.shape_for(self._frame, defaults.PAPER_CELL * self._length)
        if self._scenario.has_goals:
            self._length = _OWN_LENGTH * self._scenario.agent_radius
        self._window = (np.indices((WINDOW, WINDOW)).reshape(2, 1, -1) - WINDOW // 2) * SPACING * self._length
        self._hazards: tuple[object, Array] = None, np.empty(0)

    def space(self) -> spaces.Box:
        scenario, observations = self._scenario, self._core.setup.observations
        extras = sum(WINDOW**2 if shape else 1 for shape in observations.extras.values())
        windows = 1 if scenario.has_goals else len(scenario.groups) + 1
        robots = observations.state_size + 5 * NEIGHBOURS * (scenario.agent_radius > 0)
        return spaces.Box(-1.0, 1.0, (windows * WINDOW**2 + 2 + extras + robots,), np.float32)

    def observations(self) -> Array:
        """Return a row an agent. docs/tasks.md lists its parts, and docs/robots.md those of robots."""
        episode, domain = self._core.episode, self._scenario.domain
        positions = episode.world.agents.positions
        points = positions[:, :, None] + self._window
        if self._scenario.has_goals:
            left = domain.offset((episode.world.goals - positions).T)
            parts = [self._danger(points), left / (np.linalg.norm(left, axis=1)[:, None] + self._length)]
        else:
            parts = [self._crowding(swarm.positions, points) for swarm in episode.swarms]
            parts += [self._danger(points), domain.offset(positions.T - self._scenario.focus) / domain.size]
        seen = episode.task.observe() if episode.observations.extras else {}
        for value in map(seen.__getitem__, episode.observations.extras):
            parts.append(
                self._crowding(folded(self._frame, value.T), points)
                if value.ndim
                else np.full((len(positions.T), 1), value)
            )
        parts += [self._own_state(), *([self._neighbours()] if self._scenario.agent_radius else [])]
        return np.hstack(parts).clip(-1, 1).astype(np.float32)

    def rewards(self, shared: float) -> Array:
        """Return each agent's reward: the mean of the task's and of the agent's own part, if it has one."""
        own = self._core.episode.task.own_rewards()
        return np.full(self._scenario.groups[0].size, shared) if own is None else (shared + own) / 2

    def costs(self) -> Array:
        episode = self._core.episode
        return episode.inside(episode.world.agents).astype(float)

    def _own_state(self) -> Array:
        form, state = self._core.episode.form, self._core.episode.world.agents.state.T
        if form.handling.lag:
            return state / form.max_speed
        return state if form.handling.sideways else state / (1 + np.abs(state))

    def _neighbours(self) -> Array:
        """Return 1, the offset and the velocity of each of the nearest; zeros where there are fewer."""
        form, agents = self._core.episode.form, self._core.episode.world.agents
        sight, velocities = (
            _SIGHT * form.handling.radius,
            agents.state if form.handling.lag else agents.velocities,
        )
        others = nearest(self._frame, agents.positions, sight, NEIGHBOURS)
        offsets = self._scenario.domain.offset(agents.positions.T[others] - agents.positions.T[:, None])
        rows = np.dstack([np.ones(others.shape), offsets / sight, velocities.T[others] / form.max_speed])
        return (rows * (others >= 0)[..., None]).reshape(len(others), -1)

    def _crowding(self, others: Array, points: Array) -> Array:
        """Return d/(1 + d) at (2, ...) points, with d the others' density as a multiple of a uniform one."""
        frame, weights = self._frame, np.full(others.shape[1], 1 / others.shape[1])
        if self._scenario.version == 1:
            mass = grids.smooth(frame, grids.deposit(frame, others, weights, self._shape), _BLUR)
            return grids.read(frame, mass / (mass + 1 / mass.size), points)
        graph, smoothing = mesh.smoothing_on(
            self._scenario.floor_among(self._core.episode.hazards), _BLUR * self._length
        )
        mass = mesh.smooth(
            smoothing, mesh.deposit(mesh.nodes_at(frame, graph.nodes, others), weights, graph.shares.size)
        )
        nodes = mesh.nodes_at(frame, graph.nodes, folded(frame, points.reshape(2, -1)))
        return np.where(nodes >= 0, (mass / (mass + graph.shares))[nodes], 0.0).reshape(points.shape[1:])

    def _danger(self, points: Array) -> Array:
        """Return the covered share; on a site, the nearness to a hazard, so that the thinnest post shows."""
        episode = self._core.episode
        if self._scenario.version == 1:
            if self._hazards[0] is not episode or any(map(moves, episode.hazards)):
                self._hazards = episode, region.covered(episode.world.hazards, self._shape, episode.time, 5)
            return grids.read(self._frame, self._hazards[1], points)
        flat, reach = folded(self._frame, points.reshape(2, -1)), SPACING * self._length
        gaps = pieces.gaps_at(pieces.outline(self._frame, episode.hazards, reach, False), flat, episode.time)
        nearness = np.where(region.inside(episode.world.hazards, flat, episode.time), 1.0, 1 - gaps / reach)
        if self._scenario.agent_radius and not self._frame.periodic:
            domain = self._scenario.domain
            beyond = np.abs(points.reshape(2, -1).T - domain.center) - np.divide(domain.size, 2)
            nearness = np.maximum(nearness, 1 + beyond.max(axis=1) / reach)
        return nearness.reshape(points.shape[1:])
