"""Each controlled agent's own view of an episode: what it sees nearby, what it earns and what it costs."""

import numpy as np
from gymnasium import spaces
from scipy import ndimage

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.envs.observations import COVERAGE_BANDWIDTH, coverage_grid
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.scenario import ShepherdingScenario
from mfcbf_gym.swarm import interaction

WINDOW = 5  # points a side
SPACING = 0.4  # between them
_BLUR = 0.25


class LocalViews:
    def __init__(self, env: SwarmEnv) -> None:
        self._env, self._scenario = env, env.scenario
        self._frame = env.scenario.domain._frame
        self._shape = coverage_grid(self._frame)
        self._window = (np.indices((WINDOW, WINDOW)).reshape(2, 1, -1) - WINDOW // 2) * SPACING
        self._hazards: tuple[object, Array] = None, np.empty(0)

    def space(self) -> spaces.Box:
        size = (len(self._scenario._groups) + 1) * WINDOW**2 + 2
        return spaces.Box(-1.0, 1.0, (size,), np.float32)

    def observations(self) -> Array:
        """Return a row an agent: a window on each population and on the hazards, and then its place."""
        episode, domain = self._env._episode, self._scenario.domain
        positions = episode.world.agents.positions
        densities = [self._density(swarm.positions, swarm.weights, _BLUR) for swarm in episode.swarms]
        if episode.moving or self._hazards[0] is not episode:
            self._hazards = episode, region.covered(episode.world.hazards, self._shape, episode.time, 5)
        maps = [*(density / (density + 1) for density in densities), self._hazards[1]]
        windows = [self._read(grid, positions[:, :, None] + self._window) for grid in maps]
        place = domain.offset(positions.T - self._origin) / domain.size
        return np.hstack([*windows, place]).clip(-1, 1).astype(np.float32)

    def rewards(self, shared: float) -> Array:
        """Return each agent's reward, in [0, 1]: the mean of the task's own and of the agent's part in it."""
        state, scenario = self._env._episode.world, self._scenario
        if isinstance(scenario, ShepherdingScenario):
            goalward = scenario.domain.offset(scenario.goal_center - state.followers.positions.T).T
            goalward *= state.followers.weights / np.maximum(np.hypot(*goalward), 1e-12)
            wishes = np.array(
                [grids.deposit(self._frame, state.followers.positions, w, self._shape) for w in goalward]
            )
            own = (1 + interaction.mesh_response(self._frame, scenario.repulsion_length, wishes)) / 2
        else:
            density = self._density(state.agents.positions, state.agents.weights, COVERAGE_BANDWIDTH)
            target = state.gauges.target * density.size
            own = target / (target + density + 1e-12)
        return (shared + self._read(own, state.agents.positions).clip(0, 1)) / 2

    def costs(self) -> Array:
        episode = self._env._episode
        return region.inside(episode.world.hazards, episode.world.agents.positions, episode.time).astype(
            float
        )

    @property
    def _origin(self) -> tuple[float, float]:
        return self._scenario.goal_center if isinstance(self._scenario, ShepherdingScenario) else (0.0, 0.0)

    def _density(self, positions: Array, weights: Array, bandwidth: float) -> Array:
        """Return the smoothed density as a multiple of a uniform one."""
        along, across = grids.smoothers(self._frame, self._shape, bandwidth)
        mass = grids.deposit(self._frame, positions, weights, self._shape)
        return along @ mass @ across * mass.size

    def _read(self, grid: Array, points: Array) -> Array:
        """Interpolate at (2, ...) points. Beyond a wall lies the room's mirror image."""
        cells = [
            (x / side + 0.5) * n - 0.5
            for x, side, n in zip(points, self._scenario.size, self._shape, strict=True)
        ]
        return ndimage.map_coordinates(
            grid, cells, order=1, mode="grid-wrap" if self._frame.periodic else "reflect"
        )
