"""Agents for any task: they stand still, move at random, rush the hazards, or do as the task says."""

from typing import Any

import numpy as np

from mfcbf_gym.agents.base import Agent, Request
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.obstacles import boundary_points
from mfcbf_gym.geometry.shapes import moves


class Still(Agent):
    """The paper's coverage law, u = 0: diffusion alone spreads the swarm."""

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        self._reads_observation = self._reads_the_scenario = self._form.model is not None  # robots must brake

    def _velocities(self, seen: Parts) -> Array:
        return np.zeros((2, self._nodes.shape[1] or len(seen[self._controlled])))


class TasksOwnLaw(Agent):
    """A user's `Task.nominal`. Unlike the others, it reads each env's readings, and not the observation."""

    _reads_observation = _reads_the_scenario = False

    def __init__(self, envs: list[SwarmEnv]) -> None:
        super().__init__(envs[0])
        self._cores = [env.core for env in envs]

    def _predict(self, observation: Any, request: Request) -> tuple[Array, Any]:
        first = self._observations.checked(observation)[self._controlled]
        if (len(first) if first.ndim > 2 else 1) != len(self._cores):
            raise ValueError(
                f"observation must have an entry for each of this agent's {len(self._cores)} envs"
            )
        actions = np.stack([self._action_in(core.episode) for core in self._cores])
        return actions if first.ndim > 2 else actions[0], request.state

    def _action_in(self, episode: Episode) -> Array:
        """A field takes the mean velocity of the agents round each node."""
        self._form = episode.form
        agents = episode.sensed.agents
        velocities = episode.task.nominal()
        if cells := episode.form.action_grid:
            velocities = grids.means(self._frame, agents.positions, velocities, agents.weights, cells, 1e-15)
        return self._as_action(velocities, agents.positions, agents.state)


class Random(Agent):
    _reads_observation = _reads_the_scenario = False

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        self._rng = np.random.default_rng(None if seed is None else [seed, 1])  # not the env's stream

    def _act(self, seen: Parts) -> Array:
        if self._form.model is None or self._form.action_grid:
            return super()._act(seen)
        return self._rng.uniform(-1, 1, self._form.action_size).astype(np.float32)

    def _velocities(self, seen: Parts) -> Array:
        return self._rng.uniform(-self._form.max_speed, self._form.max_speed, self._places(seen).shape)


class Adversary(Agent):
    """Heads for the nearest hazard as fast as it can: for its centre, or on a site for its boundary.

    Bodies that have no hazard rush their common centre.
    """

    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        scenario = self._scenario
        self._boundaries = None
        still = scenario.still_hazards if scenario.conventions.has_floor else ()
        self._has_others = not still or len(still) < len(scenario.with_map(())) + scenario.n_hazards
        if still:
            points = boundary_points(still, scenario.units.length / 100)
            self._boundaries = self._domain.tree(points)

    def _velocities(self, seen: Parts) -> Array:
        places = self._places(seen)
        hazards = seen["hazards"]
        targets = []
        if self._boundaries is not None:
            corner = self._corners[0]
            targets.append(self._boundaries.data[self._boundaries.query(places.T - corner)[1]] + corner)
        if not self._form.action_grid:
            known = self._scenario.hazards if self._boundaries is not None else None
            others = hazards[[k for k, each in enumerate(known) if moves(each)]] if known else hazards
            targets += list(others[others[:, 2] > 0, :2])
        elif self._has_others or not targets:
            cells = grids.centers(self._frame, hazards.shape).T
            targets += list(cells[hazards.ravel() > 0.8 * hazards.max()])
        if not targets and self._scenario.agent_radius:
            targets.append(self._domain.center if self._form.action_grid else places.mean(axis=1))
        heading = np.zeros_like(places)
        nearest = np.full(places.shape[1], np.inf)
        for target in targets:
            offsets = self._domain.offset(target - places.T).T
            distances = offsets[0] ** 2 + offsets[1] ** 2
            heading = np.where(distances < nearest, offsets, heading)
            nearest = np.minimum(distances, nearest)
        return self._form.max_speed * (heading / np.maximum(np.abs(heading).max(axis=0), 1e-300))
