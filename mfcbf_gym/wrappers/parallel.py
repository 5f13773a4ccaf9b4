"""A task with one velocity an agent, behind PettingZoo's parallel protocol."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Info, ResetOptions
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.assignment import RefusesSettings
from mfcbf_gym.envs.local import ViewSettings
from mfcbf_gym.envs.per_agent import AgentArrays, PerAgentBatch
from mfcbf_gym.wrappers.multiagent import AgentActions
from mfcbf_gym.wrappers.rewards import RewardWrappers

MOST_AGENTS = 100_000  # each has its own entry in five dicts at every step


class ParallelSwarmEnv(RefusesSettings, ParallelEnv):
    """Each controlled agent is a PettingZoo agent. docs/multi-agent.md gives what it sees and earns."""

    def __init__(self, env: gym.Env[Any, Any], settings: ViewSettings | None = None) -> None:
        task = getattr(env, "unwrapped", None)
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("to_pettingzoo needs a single env from gym.make, and not a vector env")
        if not isinstance(task, SwarmEnv) or task.core.setup.form.name != "agents":
            raise TypeError(f"env must have one action an agent, as mfcbf/Coverage-v0 has, got {env!r}")
        label = task.scenario.groups[0].label
        size = task.scenario.agents.count
        checks.count(f"n_{label}", size, high=MOST_AGENTS)
        self._env = env
        self._task = task
        self._actions = AgentActions(env, "to_pettingzoo")
        self._reward_wrappers = RewardWrappers(env, "to_pettingzoo")
        self._batch = PerAgentBatch(task.core.setup, 1, settings or ViewSettings())
        name = f"mfcbf_{task.core.setup.task.__name__.lower()}_v0"
        self.metadata = env.metadata | {"name": name, "is_parallelizable": True}
        self.render_mode = env.render_mode
        self.possible_agents = [f"{label[:-1]}_{k}" for k in range(size)]
        self.agents: list[str] = []
        self.observation_spaces = self._one_each(self._batch.view_space)
        self.action_spaces = self._one_each(self._actions.space)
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

    def reset(self, seed: int | None = None, options: ResetOptions = None) -> tuple[Any, Any]:
        """PettingZoo's own test of the protocol passes an option that is named "options"."""
        known = {name: value for name, value in (options or {}).items() if name != "options"}
        _, info = self._env.reset(seed=seed, options=known)
        self.agents = list(self.possible_agents)
        own = self._described()
        return self._by_agent(own.views[0]), self._infos(info, own)

    def step(self, actions: dict[str, Array]) -> tuple[Any, Any, Any, Any, Any]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first")
        if odd := actions.keys() ^ self.action_spaces.keys():
            raise ValueError(f"actions must have one entry for each agent; check {min(map(str, odd))!r}")
        joint = checks.real_array("actions", [actions[agent] for agent in self.agents])
        if joint.shape[1:] != (2,):
            raise ValueError(f"each agent's action must have shape (2,), got {joint.shape[1:]}")
        core = self._task.core
        of_task = np.zeros(1)
        earned = np.zeros((1, len(joint)))

        def add_rewards(shared: float) -> None:
            """A wrapper may take several of the task's steps, and add their rewards."""
            of_task[0] += shared
            earned[0] += self._batch.present_rewards(0, core.episode, shared)

        core.on_step = add_rewards
        try:
            _, reward, terminated, truncated, info = self._env.step(joint.ravel())
        finally:
            core.on_step = None
        self.agents = [] if terminated or truncated else self.agents
        own = self._described()
        changed = self._reward_wrappers.of_agents(earned, of_task, np.array([float(reward)]))
        rewards = self._by_agent(changed[0].tolist())
        ends = (dict.fromkeys(self.possible_agents, bool(each)) for each in (terminated, truncated))
        return self._by_agent(own.views[0]), rewards, next(ends), next(ends), self._infos(info, own)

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

    def _described(self) -> AgentArrays:
        self._batch.renew()
        self._batch.write_one(0, self._task.core.episode)
        return self._batch.arrays

    def _infos(self, info: Info, stage: AgentArrays) -> dict[str, Info]:
        shared = info | {"swarm_cost": info["cost"]}
        infos = [shared | {"cost": cost} for cost in stage.costs[0].tolist()]
        if "correction" in info:
            actions = self._actions.from_task(
                stage.safe_actions[0]
            ).tolist()  # a list, so that `info` stays JSON
            for each, correction, action in zip(infos, stage.corrections[0].tolist(), actions, strict=True):
                each["own_correction"] = correction
                each["safe_action"] = action
        return self._by_agent(infos)
