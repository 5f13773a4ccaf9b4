"""Teach a policy by regression, beside PPO's own loss: the filter's output, and at first `feedback`'s action.

For the filter, the loss gains a weight times half the mean square of the correction, with the filter's
velocities held fixed. Unlike a penalty on the reward, its gradient tells each number of the action which way
to change. The weight of imitation falls to 0 as in kickstarting (Schmitt and others, 2018).
"""

from collections.abc import Generator

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples

from mfcbf_gym.agents.training.log import TrainingLog
from mfcbf_gym.checks import Array, Settings
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import grids

_IMITATION = 5.0  # the first weight of half the squared difference from `feedback`


def correction_descent(episode: Episode) -> Array:
    """Return minus the gradient of that square by the action, in the last physics step."""
    agents = episode.sensed.agents
    form = episode.form
    corrections = (agents.velocities - agents.nominal) * agents.weights / form.max_speed
    shape = (form.action_grid,) * 2
    return np.ravel(
        [grids.deposit(episode.world.frame, agents.positions, each, shape) for each in corrections]
    )


class Teacher:
    """A lesson is the way in which the filter would have an action change, and then `feedback`'s action."""

    def __init__(self, log: TrainingLog, settings: Settings) -> None:
        self._log = log
        self._imitation_steps = settings["imitation_steps"]
        self.teaches = "teaching" in log.multipliers or self._imitation_steps
        self.lessons: list[Array] = []  # of each decision since the last update, with a row a learner

    @property
    def imitation(self) -> float:
        """Its present weight."""
        steps = self._imitation_steps
        return _IMITATION * max(1 - self._log.steps / steps, 0.0) if steps else 0.0

    def note(self, changes: Array, wanted: Array) -> None:
        if self.teaches:
            self.lessons.append(np.hstack([changes, wanted]))

    def gradient(self, actions: torch.Tensor, lessons: torch.Tensor) -> torch.Tensor:
        """Return that of each learner's added loss, by its mean action."""
        change, wanted = lessons.chunk(2, dim=1)
        weight = self._log.standing().get("teaching", 0.0)
        may_move = actions * change < change.abs()  # no action goes further beyond its limit
        return self.imitation * (actions - wanted) - weight * change * may_move


class DistillingBuffer(RolloutBuffer):
    """PPO's buffer. While PPO trains on a batch, a hook adds the teacher's gradient to the mean action's."""

    def __init__(self, model: PPO, teacher: Teacher) -> None:
        spaces = model.observation_space, model.action_space
        super().__init__(model.n_steps, *spaces, model.device, model.gae_lambda, model.gamma, model.n_envs)
        self._teacher = teacher
        self._lessons = torch.empty(0)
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
