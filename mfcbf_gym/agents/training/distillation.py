"""Distil the filter into the policy, so that the policy comes to need no filter.

PPO's loss gains a weight times half the mean square of the correction, with the filter's velocities held
fixed. Unlike a penalty on the reward, its gradient tells each number of the action which way to change.
"""

from collections.abc import Generator
from typing import Any, Protocol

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
from mfcbf_gym.envs.episode import Episode, Setup
from mfcbf_gym.geometry import grids


def correction_descent(episode: Episode) -> Array:
    """Return minus the gradient of that square by the action, in the last physics step."""
    agents, form = episode.sensed.agents, episode.form
    corrections = (agents.velocities - agents.nominal) * agents.weights / form.max_speed
    frame, shape = episode.world.frame, (form.action_grid,) * 2
    return np.ravel([grids.deposit(frame, agents.positions, each, shape) for each in corrections])


def teaching(settings: dict[str, Any], setup: Setup) -> dict[str, Multiplier]:
    """Return that weight by its name, if the run has a `correction_limit`."""
    share = settings["correction_limit"]
    return {} if share is None else {"teaching": Multiplier("correction", share * setup.form.max_speed)}


class Teacher(Protocol):
    lessons: list[Array]  # of each step since the last update, with a row a learner

    def gradient(self, actions: torch.Tensor, lessons: torch.Tensor) -> torch.Tensor:
        """Return that of each learner's added loss, by its mean action."""


class DistillationLog(TrainingLog):
    """For a field. A lesson is a `correction_descent`."""

    def __init__(self, venv: VecEnv, settings: dict[str, Any]) -> None:
        super().__init__(venv, settings)
        self.multipliers |= teaching(settings, self.cores[0].setup)
        self.lessons: list[Array] = []

    def step_wait(self) -> VecEnvStepReturn:
        result = super().step_wait()
        self.lessons.append(np.array([correction_descent(core.episode) for core in self.cores]))
        return result

    def gradient(self, actions: torch.Tensor, lessons: torch.Tensor) -> torch.Tensor:
        return -self.multipliers["teaching"].value * (actions.abs() <= 1) * lessons


class DistillingBuffer(RolloutBuffer):
    """PPO's buffer. While PPO trains on a batch, a hook adds the teacher's gradient to the mean action's."""

    def __init__(self, model: PPO, teacher: Teacher) -> None:
        spaces = model.observation_space, model.action_space
        super().__init__(model.n_steps, *spaces, model.device, model.gae_lambda, model.gamma, model.n_envs)
        self._teacher, self._lessons = teacher, torch.empty(0)
        model.policy.action_net.register_forward_hook(self._add_gradient)

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        if self._teacher.lessons:  # stored beside the actions, they are shuffled with them
            self.actions = np.dstack([self.actions, np.array(self._teacher.lessons, np.float32)])
            self._teacher.lessons = []
        for batch in super().get(batch_size):
            actions, self._lessons = batch.actions.tensor_split([self.action_dim], dim=1)
            yield batch._replace(actions=actions)

    def _add_gradient(self, module: torch.nn.Module, inputs: object, actions: torch.Tensor) -> None:
        if actions.requires_grad:
            added = self._teacher.gradient(actions.detach(), self._lessons) / len(actions)
            actions.register_hook(lambda gradient: gradient + added)
