"""A policy for each agent, from its own view to its own action, as an agent of the whole swarm."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.agents.base import Agent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import ViewSettings
from mfcbf_gym.envs.per_agent import PerAgentBatch


class PerAgent:
    """A policy that every agent runs on its own view. `make_agent` and the commands take it.

    Args:
        network: from (N, D) views to (N, 2) actions in [−1, 1]. A `torch.nn.Module` gets a tensor, with
            gradients off, and any other function a NumPy array of float32.
        lidar: as for `to_multiagent`, whose views these are.
        neighbours: likewise.
        route: likewise.
    """

    def __init__(
        self,
        network: Callable[[Any], Any],
        *,
        lidar: int | None = None,
        neighbours: int | None = None,
        route: bool = False,
    ) -> None:
        if not callable(network):
            raise ValueError(f"network must be a function from views to actions, got {network!r}")
        self.network = network
        self.view_settings = ViewSettings(lidar, neighbours, route).checked()

    def actions(self, views: Array) -> Array:
        """Return the (N, 2) actions for (N, D) views."""
        torch = sys.modules.get("torch")  # a user who has a module has imported it
        if torch and isinstance(self.network, torch.nn.Module):
            like = next(self.network.parameters(), torch.empty(0))  # for its device and its precision
            with torch.no_grad():
                actions = self.network(torch.from_numpy(views).to(like))
        else:
            actions = self.network(views)
        if torch and isinstance(actions, torch.Tensor):
            actions = actions.detach().cpu().float()
        actions = checks.real_array("the actions of PerAgent's network", actions)
        if actions.shape != (len(views), 2):
            raise ValueError(f"PerAgent's network must return shape {(len(views), 2)}, got {actions.shape}")
        return actions.astype(np.float32)


class LocalAgent(Agent):
    """A `PerAgent` in its envs. Agents are seen through the observation, and hazards as they are now."""

    is_local = True

    def __init__(self, policy: PerAgent, envs: list[SwarmEnv]) -> None:
        super().__init__(envs[0])
        if self._form.name != "agents":
            raise ValueError("PerAgent needs one action an agent, as mfcbf/Coverage-v0 has")
        self._policy = policy
        self._cores = [env.core for env in envs]
        self._batch = PerAgentBatch(envs[0].core.setup, 1, policy.view_settings)

    def _act(self, seen: Parts) -> Array:
        if self._row >= len(self._cores):
            raise ValueError(
                f"observation must have an entry for each of this agent's {len(self._cores)} envs"
            )
        self._batch.renew()
        self._batch.write_one(0, self._cores[self._row].episode, self._observations.flattened(seen))
        return self._policy.actions(self._batch.arrays.views[0]).ravel()
