"""PPO that also regresses on the filter's output, so that the policy comes to need no filter.

The loss gains the weight times half the mean square of the correction, with the filter's velocities held
fixed. Unlike a penalty on the reward, its gradient tells each cell of the field which way to change.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from mfcbf_gym.agents.training.log import TrainingLog
from mfcbf_gym.agents.training.multiplier import Multiplier
from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import grids


def lesson(episode: Episode) -> Array:
    """Return the downhill gradient of that square by the action, in the last physics step."""
    agents, form = episode.world.agents, episode.form
    pulls = (agents.velocities - agents.nominal) * agents.weights / form.max_speed
    shape = (form.action_grid,) * 2
    return np.ravel([grids.deposit(episode.world.frame, agents.positions, pull, shape) for pull in pulls])


class DistillationLog(TrainingLog):
    def __init__(self, venv: Any, settings: dict[str, Any]) -> None:
        super().__init__(venv, settings)
        limit = settings["correction_limit"] * self.cores[0].setup.form.max_speed
        self.multipliers["teaching"] = Multiplier("correction", limit)
        self.lessons: list[list[Array]] = []  # of each step and env, since the last update

    def step_wait(self) -> Any:
        result = super().step_wait()
        self.lessons.append([lesson(core.episode) for core in self.cores])
        return result


class DistillingPPO(PPO):
    def train(self) -> None:
        env: Any = self.env
        policy, buffer, training_log = self.policy, self.rollout_buffer, env.venv
        self._update_learning_rate(policy.optimizer)
        weight, lessons, training_log.lessons = (
            training_log.multipliers["teaching"].value,
            np.array(training_log.lessons),
            [],
        )
        advantages = (buffer.advantages - buffer.advantages.mean()) / (buffer.advantages.std() + 1e-8)
        columns = buffer.observations, buffer.actions, buffer.log_probs, advantages, buffer.returns, lessons
        tensors = [torch.tensor(each, dtype=torch.float32).flatten(0, 1) for each in columns]
        clip = self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        for _ in range(self.n_epochs):
            for batch in torch.randperm(len(tensors[0])).split(self.batch_size):
                seen, actions, old_logs, gains, returns, pulls = (each[batch] for each in tensors)
                field, features = policy.mlp_extractor(seen)
                change = policy._get_action_dist_from_latent(field).log_prob(actions) - old_logs
                ratio = change.exp()
                if (ratio - 1 - change).mean() > 1.5 * (self.target_kl or np.inf):
                    return
                loss = -torch.min(gains * ratio, gains * ratio.clamp(1 - clip, 1 + clip)).mean()
                loss += self.vf_coef * (policy.value_net(features).flatten() - returns).square().mean()
                loss -= weight * (field.clamp(-1, 1) * pulls).sum(dim=1).mean()
                policy.optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(policy.parameters(), self.max_grad_norm)
                policy.optimizer.step()
