"""Distil the filter into the policy, so that the policy comes to need no filter.

PPO's loss gains a weight times half the mean square of the correction, with the filter's velocities held
fixed. Unlike a penalty on the reward, its gradient tells each cell of the field which way to change.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.agents.training.log import TrainingLog
from mfcbf_gym.agents.training.multiplier import Multiplier
from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import grids


def correction_descent(episode: Episode) -> Array:
    """Return minus the gradient of that square by the action, in the last physics step."""
    agents, form = episode.sensed.agents, episode.form
    corrections = (agents.velocities - agents.nominal) * agents.weights / form.max_speed
    frame, shape = episode.world.frame, (form.action_grid,) * 2
    return np.ravel([grids.deposit(frame, agents.positions, each, shape) for each in corrections])


class DistillationLog(TrainingLog):
    def __init__(self, venv: VecEnv, settings: dict[str, Any]) -> None:
        super().__init__(venv, settings)
        limit = settings["correction_limit"] * self.cores[0].setup.form.max_speed
        self.multipliers["teaching"] = Multiplier("correction", limit)
        self.descents: list[list[Array]] = []  # of each step and env, since the last update

    def step_wait(self) -> VecEnvStepReturn:
        result = super().step_wait()
        self.descents.append([correction_descent(core.episode) for core in self.cores])
        return result


class DistillingBuffer(RolloutBuffer):
    """PPO's buffer. While PPO trains on a batch, a hook adds the term's gradient to the policy's field."""

    def __init__(self, model: PPO, log: DistillationLog) -> None:
        spaces = model.observation_space, model.action_space
        super().__init__(model.n_steps, *spaces, model.device, model.gae_lambda, model.gamma, model.n_envs)
        self._log, self._descents = log, torch.empty(0)
        model.policy.action_net.register_forward_hook(self._add_gradient)

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        if self._log.descents:  # stored beside the actions, they are shuffled with them
            self.actions = np.dstack([self.actions, np.array(self._log.descents, np.float32)])
            self._log.descents = []
        for batch in super().get(batch_size):
            actions, self._descents = batch.actions.chunk(2, dim=1)
            yield batch._replace(actions=actions)

    def _add_gradient(self, module: torch.nn.Module, inputs: object, field: torch.Tensor) -> None:
        if field.requires_grad:
            scale = self._log.multipliers["teaching"].value / len(field) * (field.abs() <= 1)
            field.register_hook(lambda gradient: gradient - scale * self._descents)
