"""`to_multiagent`'s arrays as a batched TorchRL env, laid out as its own multi-agent envs are."""

from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.wrappers.multiagent import MultiAgentVectorEnv

_ENDS = ("done", "terminated", "truncated")
_OWN = ("cost", "correction")


class TorchRLSwarmEnv(EnvBase):
    """The group "agents" has "observation", "action", "reward" and "info"; the root, "state" and "info"."""

    def __init__(self, envs: MultiAgentVectorEnv) -> None:
        if envs.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP:
            raise ValueError("autoreset_mode must not be SameStep: TorchRL resets the envs itself")
        super().__init__(device="cpu", batch_size=torch.Size([envs.num_envs]))
        self.multiagent = envs
        core = swarm_env(envs).core
        self._next_seed: int | None = None
        self.n_agents = envs.num_agents
        self.max_steps = core.setup.form.decisions
        label = core.setup.scenario.groups[0].label[:-1]
        self.group_map = {"agents": [f"{label}_{k}" for k in range(self.n_agents)]}
        self._shared = [key for key in core.info_columns if key != "cost"]
        batch = (envs.num_envs,)
        group = (envs.num_envs, self.n_agents)
        actions = _bounded(envs.action_space)
        own = {key: Unbounded((*group, 1)) for key in _OWN} | {"safe_action": actions.clone()}
        views = _bounded(envs.observation_space)
        self.observation_spec = Composite(
            agents=Composite(observation=views, info=Composite(own, shape=group), shape=group),
            state=Bounded(-1.0, 1.0, (*batch, *envs.single_state_space.shape)),
            info=Composite({key: Unbounded((*batch, 1)) for key in self._shared}, shape=batch),
            shape=batch,
        )
        self.action_spec = Composite(agents=Composite(action=actions, shape=group), shape=batch)
        self.reward_spec = Composite(
            agents=Composite(reward=Unbounded((*group, 1)), shape=group), shape=batch
        )
        self.done_spec = Composite(
            {key: Categorical(2, (*batch, 1), dtype=torch.bool) for key in _ENDS}, shape=batch
        )

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = seed

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: Any) -> TensorDictBase:
        options = dict(kwargs.get("options") or {})
        if tensordict is not None and (mask := tensordict.get("_reset", None)) is not None:
            options["reset_mask"] = mask.reshape(-1).cpu().numpy()
        views, infos = self.multiagent.reset(seed=kwargs.get("seed", self._next_seed), options=options)
        self._next_seed = None
        never = np.zeros(len(views), bool)
        return self._packed(views, infos, never, never)

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        actions = tensordict["agents", "action"].detach().cpu().numpy()
        mask = (
            tensordict.get("_step", torch.ones(self.batch_size, dtype=torch.bool)).reshape(-1).cpu().numpy()
        )
        views, rewards, terminated, truncated, infos = self.multiagent.step_some(actions, mask)
        return self._packed(views, infos, terminated, truncated).set(("agents", "reward"), _column(rewards))

    def _packed(self, views: Array, infos: dict[str, Any], terminated: Array, truncated: Array) -> TensorDict:
        own = {key: _column(infos[key]) for key in _OWN} | {"safe_action": torch.tensor(infos["safe_action"])}
        ends = zip(_ENDS, (terminated | truncated, terminated, truncated), strict=True)
        parts: dict[str, Any] = {key: torch.from_numpy(flags[:, None].copy()) for key, flags in ends}
        parts["agents"] = TensorDict({"observation": torch.from_numpy(views), "info": own}, views.shape[:2])
        parts["state"] = torch.from_numpy(self.multiagent.state())
        parts["info"] = {key: _column(infos[key]) for key in self._shared}
        return TensorDict(parts, self.batch_size, device="cpu")

    def render(self, **kwargs: Any) -> Any:
        """Return a frame of the first env, which needs render_mode="rgb_array"."""
        return swarm_env(self.multiagent).render()

    def close(self, *, raise_if_closed: bool = True) -> None:
        self.multiagent.close()
        super().close(raise_if_closed=raise_if_closed)


def _bounded(space: Any) -> Bounded:
    return Bounded(torch.tensor(space.low), torch.tensor(space.high), space.shape)


def _column(values: Array) -> torch.Tensor:
    return torch.from_numpy(values.astype(np.float32)[..., None])
