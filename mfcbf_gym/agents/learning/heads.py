"""An actor-critic whose own layers give the mean action, so that it can follow the scene's symmetries."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from mfcbf_gym.checks import Settings


class Heads(nn.Module):
    """`forward` returns the mean action, and the features that the value is a linear function of."""

    latent_dim_pi: int
    latent_dim_vf: int

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self(observations)[0]

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self(observations)[1]


class PolicyOfHeads(ActorCriticPolicy):
    _layout: Settings  # a subclass's own arguments, which it sets first

    def _heads(self) -> Heads:
        raise NotImplementedError

    def _get_constructor_parameters(self) -> Settings:
        return super()._get_constructor_parameters() | self._layout

    def _build_mlp_extractor(self) -> None:
        heads: Any = self._heads()
        self.mlp_extractor = heads

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()  # a dense last layer would break the symmetry
        options = {"lr": lr_schedule(1)} | self.optimizer_kwargs
        self.optimizer = self.optimizer_class(self.parameters(), **options)
