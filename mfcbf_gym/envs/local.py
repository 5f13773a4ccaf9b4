"""Each controlled agent's own view of an episode: what it sees nearby, what it earns and what it costs."""

import numpy as np
from gymnasium import spaces
from scipy import ndimage

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.envs.gauges import coverage_grid, smoothing_on
from mfcbf_gym.geometry import grids, mesh, pieces, region
from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.scenario import ShepherdingScenario
from mfcbf_gym.swarm import interaction
from mfcbf_gym.swarm.particles import Population

WINDOW = 5  # points a side
SPACING = 0.4  # between them, in the scenario's unit of length
_BLUR = 0.25


class LocalViews:
    def __init__(self, env: SwarmEnv) -> None:
        self._env, self._scenario = env, env._setup.scenario
        self._frame, self._length = self._scenario.domain._frame, self._scenario._units.length
        self._shape = coverage_grid(self._frame, 0.5 * self._length)
        self._window = (np.indices((WINDOW, WINDOW)).reshape(2, 1, -1) - WINDOW // 2) * SPACING * self._length
        self._hazards: tuple[object, Array] = None, np.empty(0)

    def space(self) -> spaces.Box:
        size = (len(self._scenario._groups) + 1) * WINDOW**2 + 2
        return spaces.Box(-1.0, 1.0, (size,), np.float32)

    def observations(self) -> Array:
        """Return a row an agent: a window on each population and on the hazards, and then its place."""
        episode, domain = self._env._episode, self._scenario.domain
        positions = episode.world.agents.positions
        points = positions[:, :, None] + self._window
        windows = [*(self._crowding(swarm, points) for swarm in episode.swarms), self._danger(points)]
        place = domain.offset(positions.T - self._origin) / domain.size
        return np.hstack([*windows, place]).clip(-1, 1).astype(np.float32)

    def rewards(self, shared: float) -> Array:
        """Return each agent's reward, in [0, 1]: the mean of the task's own and of the agent's part in it."""
        episode, scenario = self._env._episode, self._scenario
        agents, followers, gauges = episode.world.agents, episode.world.followers, episode.world.gauges
        if isinstance(scenario, ShepherdingScenario):
            goalward = scenario.domain.offset(scenario.goal_center - followers.positions.T).T
            goalward *= followers.weights / np.maximum(np.hypot(*goalward), 1e-12 * self._length)
            wishes = np.array(
                [grids.deposit(self._frame, followers.positions, w, self._shape) for w in goalward]
            )
            pushes = interaction.mesh_response(self._frame, scenario.repulsion_length, wishes)
            own = self._read((1 + pushes) / 2, agents.positions)
        elif episode.survey.floor is None:
            density = self._density(agents, episode.survey.bandwidth)
            target = gauges.target * density.size
            own = self._read(target / (target + density + 1e-12), agents.positions)
        else:
            nodes, target = mesh.nodes_at(self._frame, gauges.floor.nodes, agents.positions), gauges.target[0]
            mass = mesh.smooth(gauges.floor, mesh.deposit(nodes, agents.weights, target.size))
            own = np.where(nodes >= 0, (target / (target + mass + 1e-300))[nodes], 0.0)
        return (shared + own.clip(0, 1)) / 2

    def costs(self) -> Array:
        episode = self._env._episode
        return episode.inside(episode.world.agents).astype(float)

    @property
    def _origin(self) -> tuple[float, float]:
        scenario = self._scenario
        return scenario.goal_center if isinstance(scenario, ShepherdingScenario) else scenario.domain.center

    def _crowding(self, swarm: Population, points: Array) -> Array:
        """Return d/(1 + d) at (2, ...) points, with d the density as a multiple of a uniform one."""
        floor = self._env._episode.survey.floor
        if floor is None:
            density = self._density(swarm, _BLUR)
            return self._read(density / (density + 1), points)
        graph, smoothing = smoothing_on(floor, _BLUR * self._length)
        mass = mesh.deposit(
            mesh.nodes_at(self._frame, graph.nodes, swarm.positions), swarm.weights, graph.shares.size
        )
        mass = mesh.smooth(smoothing, mass)
        nodes = mesh.nodes_at(self._frame, graph.nodes, folded(self._frame, points.reshape(2, -1)))
        return np.where(nodes >= 0, (mass / (mass + graph.shares))[nodes], 0.0).reshape(points.shape[1:])

    def _danger(self, points: Array) -> Array:
        """Return the covered share; on a site, the nearness to a hazard, so that the thinnest post shows."""
        episode = self._env._episode
        if episode.survey.floor is None:
            if episode.moving or self._hazards[0] is not episode:
                self._hazards = episode, region.covered(episode.world.hazards, self._shape, episode.time, 5)
            return self._read(self._hazards[1], points)
        flat, reach = folded(self._frame, points.reshape(2, -1)), SPACING * self._length
        gaps = pieces.gaps_at(pieces.outline(self._frame, episode.hazards, reach, False), flat, episode.time)
        nearness = np.where(region.inside(episode.world.hazards, flat, episode.time), 1.0, 1 - gaps / reach)
        return nearness.reshape(points.shape[1:])

    def _density(self, swarm: Population, bandwidth: float) -> Array:
        """Return the smoothed density as a multiple of a uniform one."""
        along, across = grids.smoothers(self._frame, self._shape, bandwidth)
        mass = grids.deposit(self._frame, swarm.positions, swarm.weights, self._shape)
        return along @ mass @ across * mass.size

    def _read(self, grid: Array, points: Array) -> Array:
        """Interpolate at (2, ...) points. Beyond a wall lies the room's mirror image."""
        domain = self._scenario.domain
        cells = [
            ((x - middle) / side + 0.5) * n - 0.5
            for x, middle, side, n in zip(points, domain.center, domain.size, self._shape, strict=True)
        ]
        return ndimage.map_coordinates(
            grid, cells, order=1, mode="grid-wrap" if domain.periodic else "reflect"
        )
