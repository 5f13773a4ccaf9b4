"""A task with one velocity an agent, behind PettingZoo's parallel protocol."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.layers import changes_observations, layers, refuse_other_arrays
from mfcbf_gym.envs.local import LocalViews, own_corrections, own_costs, own_rewards

MOST_AGENTS = 100_000  # each has its own entry in five dicts at every step


def _own_actions(env: gym.Env[Any, Any], agents: int) -> spaces.Box:
    """Return one agent's part of the action space, as the wrappers have made it."""
    space = env.action_space
    if isinstance(space, spaces.Box) and space.shape == (2 * agents,):
        low, high = space.low.reshape(-1, 2), space.high.reshape(-1, 2)
        if np.all(low == low[0]) and np.all(high == high[0]):
            return spaces.Box(low[0], high[0], dtype=space.dtype)
    raise ValueError(f"to_pettingzoo needs the same two numbers from each agent; the action space is {space}")


class ParallelSwarmEnv(ParallelEnv):
    """Each controlled agent is a PettingZoo agent. docs/tasks.md gives its observation, reward and cost."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        task = getattr(env, "unwrapped", None)
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("to_pettingzoo needs a single env from gym.make, and not a vector env")
        if not isinstance(task, SwarmEnv) or task.core.setup.form.name != "agents":
            raise TypeError(f"env must have one action an agent, as mfcbf/Coverage-v0 has, got {env!r}")
        label, size = task.scenario.groups[0].label, task.scenario.groups[0].size
        checks.count(f"n_{label}", size, high=MOST_AGENTS)
        self._env, self._task, self._views = env, task, LocalViews(task.core.setup)
        name = f"mfcbf_{task.core.setup.task.__name__.lower()}_v0"
        self.metadata = env.metadata | {"name": name, "is_parallelizable": True}
        self.render_mode = env.render_mode
        self.possible_agents = [f"{label[:-1]}_{k}" for k in range(size)]
        self.agents: list[str] = []
        self.observation_spaces = self._one_each(self._views.space())
        self.action_spaces = self._one_each(_own_actions(env, size))
        refuse_other_arrays(env, "to_pettingzoo")
        for layer in filter(changes_observations, layers(env)):
            checks.no_effect(type(layer).__name__, "under to_pettingzoo, where each agent has its own view")
        self._options = set(task.scenario.reset_options)
        self.state_space = spaces.flatten_space(task.observation_space)

    @property
    def scenario(self) -> Any:
        return self._task.scenario

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        self._env.set_wrapper_attr("scenario", scenario)

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Box:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """PettingZoo's protocol has envs accept any options, so an unknown one is only warned of."""
        if unknown := sorted((options or {}).keys() - self._options):
            gym.logger.warn(f"reset ignores the option {unknown[0]!r}; it takes {sorted(self._options)}")
        known = {name: value for name, value in (options or {}).items() if name in self._options}
        _, info = self._env.reset(seed=seed, options=known)
        self.agents, self._views = list(self.possible_agents), LocalViews(self._task.core.setup)
        return self._observations(), self._infos(info)

    def step(self, actions: dict[str, Array]) -> tuple[Any, Any, Any, Any, Any]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first")
        if odd := actions.keys() ^ self.action_spaces.keys():
            raise ValueError(f"actions must have one entry for each agent; check {min(map(str, odd))!r}")
        joint = checks.real_array("actions", [actions[agent] for agent in self.agents])
        if joint.shape[1:] != (2,):
            raise ValueError(f"each agent's action must have shape (2,), got {joint.shape[1:]}")
        _, reward, terminated, truncated, info = self._env.step(joint.ravel())
        self.agents = [] if terminated or truncated else self.agents
        rewards = self._by_agent(own_rewards(self._task.core.episode, float(reward)).tolist())
        ends = (dict.fromkeys(self.possible_agents, bool(each)) for each in (terminated, truncated))
        return self._observations(), rewards, next(ends), next(ends), self._infos(info)

    def state(self) -> Array:
        """Return the whole task's observation, flat, as a centralised critic takes it."""
        observation = self._task.core.setup.observations.present(self._task.core.episode.look()[1])
        return np.asarray(spaces.flatten(self._task.observation_space, observation))

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _one_each(self, space: spaces.Box) -> dict[str, spaces.Box]:
        return {agent: copy.copy(space) for agent in self.possible_agents}

    def _by_agent(self, rows: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, rows, strict=True))

    def _observations(self) -> dict[str, Array]:
        return self._by_agent(self._views.of_episode(self._task.core.episode))

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        shared = info | {"swarm_cost": info["cost"]}
        episode = self._task.core.episode
        infos = [shared | {"cost": cost} for cost in own_costs(episode).tolist()]
        if "correction" in info:
            for own, correction in zip(infos, own_corrections(episode).tolist(), strict=True):
                own["own_correction"] = correction
        return self._by_agent(infos)
