"""A vector env as arrays of shape (envs, agents, ...), for multi-agent learners."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorActionWrapper, VectorEnv, VectorRewardWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Info, ResetOptions
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.assignment import RefusesSettings
from mfcbf_gym.envs.layers import (
    changes_actions,
    changes_observations,
    layers,
    refuse_other_arrays,
    swarm_env,
)
from mfcbf_gym.envs.local import ViewSettings
from mfcbf_gym.envs.per_agent import AgentArrays, PerAgentBatch
from mfcbf_gym.envs.vector import SwarmVectorEnv
from mfcbf_gym.wrappers.partial_resets import reset_some
from mfcbf_gym.wrappers.rewards import Penalising, RewardWrappers


def _same_for_each(space: Any, size: int) -> bool:
    if not isinstance(space, spaces.Box) or space.shape != (size,):
        return False
    return all(np.all(ends.reshape(-1, 2) == ends[:2]) for ends in (space.low, space.high))


class AgentActions:
    """One agent's part of an env's action space, as its wrappers have made it."""

    def __init__(self, env: Any, adapter: str) -> None:
        setup = swarm_env(env).core.setup
        if setup.form.name != "agents":
            raise TypeError(f"env must have one action an agent, as mfcbf/Coverage-v0 has, got {env!r}")
        whole = getattr(env, "single_action_space", env.action_space)
        if not _same_for_each(whole, setup.form.action_size):
            raise ValueError(
                f"{adapter} needs the same two numbers from each agent; the action space is {whole}"
            )
        self.space = spaces.Box(whole.low[:2], whole.high[:2], dtype=whole.dtype)
        refuse_other_arrays(env, adapter)
        for layer in layers(env):
            if changes_observations(layer) or (
                isinstance(layer, gym.wrappers.DelayObservation) and layer.delay
            ):
                checks.refuse_idle(
                    type(layer).__name__, f"under {adapter}, where each agent has its own view"
                )
        changing = {type(layer).__name__ for layer in filter(changes_actions, layers(env))}
        self._rescaled = changing == {"RescaleAction"} and self.space.is_bounded()

    def from_task(self, actions: Array) -> Array:
        """Undo a `RescaleAction`. No other change of actions has a known inverse."""
        low = self.space.low
        high = self.space.high
        return (low + (high - low) * (actions + 1) / 2).clip(low, high) if self._rescaled else actions


class MultiAgentVectorEnv(RefusesSettings, VectorWrapper):
    """Made by `to_multiagent`. docs/multi-agent.md has its arrays, and what happens at an episode's end.

    Attributes:
        num_agents: in each env.
        agent_observation_space, agent_action_space: those of one agent.
        single_state_space: that of one env's row of `state()`.
    """

    def __init__(self, env: VectorEnv, settings: ViewSettings) -> None:
        tasks = getattr(env, "unwrapped", None)
        if not isinstance(tasks, SwarmVectorEnv):
            raise TypeError(f"envs must be an mfcbf env from gym.make_vec in its default mode, got {env!r}")
        for layer in layers(env):
            if isinstance(layer, (MultiAgentVectorEnv, gym.wrappers.vector.DictInfoToList)):
                raise ValueError(f"to_multiagent cannot lie over {type(layer).__name__}")
        super().__init__(env)
        self._tasks = tasks
        self._actions = AgentActions(env, "to_multiagent")
        self._reward_wrappers = RewardWrappers(env, "to_multiagent")
        self.batch = PerAgentBatch(tasks.envs[0].core.setup, self.num_envs, settings)
        self.num_agents = tasks.scenario.agents.count
        checks.memory("num_envs, lidar or neighbours", 2 * self.batch.arrays.views.nbytes)
        self.agent_observation_space = self.batch.view_space
        self.agent_action_space = self._actions.space
        self.single_observation_space = batch_space(self.agent_observation_space, self.num_agents)
        self.single_action_space = batch_space(self.agent_action_space, self.num_agents)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.single_state_space = spaces.Box(-1.0, 1.0, (self.batch.state_size,), np.float32)
        self._states: Array | None = None

    @property
    def scenario(self) -> Any:
        return self._tasks.scenario

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        next(layer for layer in layers(self.env) if "envs" in vars(layer)).scenario = scenario

    def state(self) -> Array:
        """Return each env's true state, (E, S), in [−1, 1], for a centralised critic."""
        if self._states is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._states.copy()

    def reset(self, *, seed: Any = None, options: ResetOptions = None) -> tuple[Array, Info]:
        """`options={"reset_mask": mask}` resets only some envs. The arrays have a row for every env."""
        _, infos = reset_some(self.env, seed, options)
        self.batch.arrays = self.batch.arrays.copy()
        arrays = self._described(self._tasks.fresh | (self._states is None))
        return arrays.views, self._with_own(infos, arrays)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Info]:
        tasks = self._tasks
        batch = self.batch
        shape = (self.num_envs, self.num_agents, 2)
        given = actions if type(actions) is np.ndarray else checks.real_array("actions", actions)
        if given.shape != shape:
            raise ValueError(f"actions must have shape {shape}, got {given.shape}")
        before = batch.arrays
        tasks.per_agent = batch
        batch.renew()
        try:
            _, shared, terminated, truncated, infos = self.env.step(given.reshape(shape[0], -1))
        except BaseException:
            batch.arrays = before
            raise
        finally:
            tasks.per_agent = None
        last = batch.arrays
        self._states = batch.arrays.states
        if tasks.paused is not None:
            self._described(tasks.paused).own_rewards[tasks.paused] = np.nan  # they earn nothing
        resets = np.count_nonzero(tasks.fresh)
        if resets and tasks.autoreset_mode == AutoresetMode.SAME_STEP:
            batch.arrays = last.copy()
            infos |= {"final_obs": last.views, "final_state": last.states, "_final_state": tasks.fresh.copy()}
            infos |= {"final_neighbours": last.neighbours, "_final_neighbours": tasks.fresh.copy()}
            self._described(tasks.fresh)
        elif resets:
            self._described(tasks.fresh).own_rewards[tasks.fresh] = np.nan  # a reset earns nothing
        infos["swarm_reward"] = shared
        infos["_swarm_reward"] = infos["_cost"].copy()
        rewards = self._reward_wrappers.of_agents(
            last.rewards(tasks.last_rewards), tasks.last_rewards, shared
        )
        return batch.arrays.views, rewards, terminated, truncated, self._with_own(infos, last)

    def step_some(self, actions: Any, mask: Array) -> tuple[Array, Array, Array, Array, Info]:
        """Step the envs in an (E,) mask. The others stay as they are, and earn nothing."""
        if mask.all():
            return self.step(actions)
        without_memory = VectorActionWrapper, VectorRewardWrapper, Penalising, SwarmVectorEnv, SwarmEnv
        for layer in layers(self.env):
            if not isinstance(layer, without_memory):
                raise ValueError(f"{type(layer).__name__} would count a step for the envs that take none")
        self._tasks.paused = ~mask
        try:
            views, rewards, terminated, truncated, infos = self.step(actions)
        finally:
            self._tasks.paused = None
        return views, rewards * mask[:, None], terminated, truncated, infos

    def _described(self, mask: Array) -> AgentArrays:
        for k in np.flatnonzero(mask).tolist():
            self.batch.write_one(k, self._tasks.envs[k].core.episode)
        self._states = self.batch.arrays.states
        return self.batch.arrays

    def _with_own(self, infos: Info, arrays: AgentArrays) -> Info:
        """The swarm's `cost` and `correction` make way for each agent's own."""
        own = {"cost": arrays.costs, "correction": arrays.corrections}
        for key in own.keys() & infos.keys():
            infos[f"swarm_{key}"] = infos[key]
            infos[f"_swarm_{key}"] = infos[f"_{key}"]
        own["safe_action"] = self._actions.from_task(arrays.safe_actions)
        own["neighbours"] = self.batch.arrays.neighbours  # of the views that are returned
        return infos | own | {f"_{key}": infos["_cost"].copy() for key in own}
