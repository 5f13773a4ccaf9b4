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
from mfcbf_gym.envs.local import LocalViews

MOST_AGENTS = 100_000  # each has its own entry in five dicts at every step


class ParallelSwarmEnv(ParallelEnv):
    """Each controlled agent is a PettingZoo agent. docs/tasks.md gives its observation, reward and cost."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        task = getattr(env, "unwrapped", None)
        if not isinstance(task, SwarmEnv) or task._form.name != "agents":
            raise TypeError(f"env must be mfcbf/Coverage-v0 or mfcbf/Shepherding-v0, got {env!r}")
        herding, size = task.scenario.task == "shepherding", task.scenario._groups[0].size
        checks.count("n_leaders" if herding else "n_agents", size, high=MOST_AGENTS)
        self._env, self._task, self._views = env, task, LocalViews(task)
        self.metadata = env.metadata | {"name": f"mfcbf_{task.scenario.task}_v0", "is_parallelizable": True}
        self.render_mode = env.render_mode
        self.possible_agents = [f"{'leader' if herding else 'agent'}_{k}" for k in range(size)]
        self.agents: list[str] = []
        self.observation_spaces = self._one_each(self._views.space())
        self.action_spaces = self._one_each(spaces.Box(-1.0, 1.0, (2,), np.float32))
        self._options = {"hazards", *(group.name for group in task.scenario._groups)}
        self.state_space = spaces.flatten_space(task.observation_space)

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
        self.agents = list(self.possible_agents)
        return self._by_agent(self._views.observations()), self._infos(info)

    def step(self, actions: dict[str, Array]) -> tuple[Any, Any, Any, Any, Any]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first")
        if odd := actions.keys() ^ self.action_spaces.keys():
            raise ValueError(f"actions must have one entry for each agent; check {min(map(str, odd))!r}")
        _, reward, _, ended, info = self._env.step([actions[agent] for agent in self.agents])
        self.agents = [] if ended else self.agents
        return (
            self._by_agent(self._views.observations()),
            self._by_agent(self._views.rewards(float(reward)).tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, ended),
            self._infos(info),
        )

    def state(self) -> Array:
        """Return the whole task's observation, flat, as a centralised critic takes it."""
        observation = self._task._observations.present(self._task._episode.look()[1])
        return np.asarray(spaces.flatten(self._task.observation_space, observation))

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _one_each(self, space: spaces.Box) -> dict[str, spaces.Box]:
        return {agent: copy.copy(space) for agent in self.possible_agents}

    def _by_agent(self, rows: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, rows, strict=True))

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        shared = info | {"swarm_cost": info["cost"]}
        return self._by_agent([shared | {"cost": cost} for cost in self._views.costs().tolist()])
