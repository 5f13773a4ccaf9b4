"""One policy for every agent: PPO, with a row for each agent where it usually has one for each env."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from mfcbf_gym.agents.training.log import TrainingLog
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import local
from mfcbf_gym.envs.episode import Setup

LEARNERS = 64  # of an env's agents, at most. The others act on the same policy, and are not learnt from
COMMAND = spaces.Box(-1.0, 1.0, (2,), np.float32)
_STRIDE = 0.2  # that a point can go in a decision, in the scenario's unit of length
_CLIP = 10.0  # of a normalised reward


def hold(setup: Setup) -> int:
    """One physics step changes too little to learn from. Only a velocity can be held for longer."""
    scenario, form = setup.scenario, setup.form
    steps = _STRIDE * scenario.units.length / (form.max_speed * form.timing.dt)
    return 1 if scenario.has_robots else max(round(steps), 1)


class AgentsLog(TrainingLog):
    """Each learner has its own reward, cost and correction. An episode's last step teaches nothing."""

    def _hold(self) -> int:
        return hold(self.cores[0].setup)

    def _learners_own(self, rewards: Array, costs: Array, corrections: Array) -> tuple[Array, Array, Array]:
        figures = []
        for core, shared in zip(self.cores, rewards, strict=True):
            episode = core.episode
            own = local.own_rewards(episode, shared), local.own_costs(episode), local.own_corrections(episode)
            figures.append(np.array(own)[:, :LEARNERS])
        rewards, own_costs, corrections = np.hstack(figures)
        if self.cores[0].episode.world.followers.weights.size:  # whom all agents answer for
            own_costs = np.repeat(costs, own_costs.size // costs.size)
        return rewards, own_costs, corrections


class EachAgent(VecEnvWrapper):
    """It shows and takes a row for every agent, and pays those at `learners`, as `VecNormalize` would."""

    def __init__(self, training_log: AgentsLog, discount: float) -> None:
        self._cores, self._discount = training_log.cores, discount
        self._views = [local.LocalViews(core.setup) for core in self._cores]
        super().__init__(training_log, self._views[0].space(), COMMAND)
        size = self._cores[0].setup.scenario.groups[0].size
        self.learners = np.arange(len(self._cores) * size).reshape(-1, size)[:, :LEARNERS].ravel()
        self.num_envs, self.ret_rms = self.learners.size, RunningMeanStd()

    def reset(self) -> Array:
        self.venv.reset()
        self._returns = np.zeros(self.num_envs)
        return self._look()

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(actions.reshape(len(self._cores), -1))

    def step_wait(self) -> Any:
        _, rewards, ended, _ = self.venv.step_wait()
        self._returns = (self._discount * self._returns + rewards) * (not ended.any())
        self.ret_rms.update(self._returns)
        rewards = (rewards / np.sqrt(self.ret_rms.var + 1e-12)).clip(-_CLIP, _CLIP)
        return self._look(), rewards, np.full(self.num_envs, ended.any()), []

    def _look(self) -> Array:
        return np.vstack([v.of_episode(c.episode) for v, c in zip(self._views, self._cores, strict=True)])


class SharedPPO(PPO):
    """Stable-Baselines3's own rollout loops over the rows in Python, and counts each as a step."""

    def collect_rollouts(self, env: VecEnv, callback: Any, rollout_buffer: Any, n_rollout_steps: int) -> bool:
        assert isinstance(env, EachAgent)
        self.policy.set_training_mode(False)
        rollout_buffer.reset()
        callback.on_rollout_start()
        views: Any = self._last_obs
        for _ in range(n_rollout_steps):
            with torch.no_grad():
                actions, values, logs = self.policy(torch.from_numpy(views))
            seen, (views, rewards, ended, _) = views, env.step(actions.numpy().clip(-1, 1))
            self.num_timesteps += env.venv.num_envs
            if not callback.on_step():
                return False
            actions, values, logs = (each[env.learners] for each in (actions, values, logs))
            rewards = np.where(ended, values.numpy().ravel(), rewards)  # which leaves no advantage
            rollout_buffer.add(
                seen[env.learners], actions.numpy(), rewards, self._last_episode_starts, values, logs
            )
            self._last_obs, self._last_episode_starts = views, ended
        with torch.no_grad():
            values = self.policy.predict_values(torch.from_numpy(views[env.learners]))
        rollout_buffer.compute_returns_and_advantage(values, ended)
        callback.on_rollout_end()
        return True

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_last_obs"]
