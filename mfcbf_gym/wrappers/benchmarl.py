"""Any of our tasks with one action an agent, as a task of BenchMARL."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from benchmarl.environments.common import TaskClass
from torchrl.data import Composite

from mfcbf_gym.checks import Settings
from mfcbf_gym.envs.local import ViewSettings
from mfcbf_gym.wrappers.multiagent import MultiAgentVectorEnv
from mfcbf_gym.wrappers.torchrl import TorchRLSwarmEnv
from mfcbf_gym.wrappers.vector import VectorSafetyFilterWrapper

_EVALUATION, _TRAINING = range(2)  # in the order in which an experiment asks for its envs


class _SeparateStarts(TorchRLSwarmEnv):
    """Gymnasium gives env k the seed plus k, so runs with near seeds would share most of their starts."""

    purpose = _EVALUATION

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None:
            seed = int(np.random.default_rng([seed, self.purpose]).integers(2**61))
        super()._set_seed(seed)


def _make(config: Settings, num_envs: int, seed: int | None, purpose: int) -> TorchRLSwarmEnv:
    envs = gym.make_vec(config["env_id"], num_envs, **config["settings"])
    if config["filter"] is not False:
        envs = VectorSafetyFilterWrapper(envs, **({} if config["filter"] is True else config["filter"]))
    views = ViewSettings(config["lidar"], config["neighbours"], config["route"])
    env = _SeparateStarts(MultiAgentVectorEnv(envs, views))
    env.purpose = purpose
    if seed is not None:
        env.set_seed(seed)
    return env


def _of_agents(env: Any, key: str) -> Composite:
    group = env.full_observation_spec_unbatched["agents"]
    return Composite(agents=Composite({key: group[key].clone()}, shape=group.shape))


class SwarmTask(TaskClass):
    """Made by `benchmarl_task`. Its critic gets `state()`, and it logs the task's own `info`."""

    _next_purpose = _EVALUATION  # BenchMARL gives both of an experiment's envs the same seed

    @classmethod
    def of(cls, env_id: str, filter: Any, views: ViewSettings, settings: Settings) -> "SwarmTask":
        if not isinstance(filter, (bool, dict)):
            raise ValueError(f"filter must be true, false or a dict of the filter's options, got {filter!r}")
        config = {"env_id": env_id, "filter": filter, "settings": settings} | views._asdict()
        _make(config, 1, None, _EVALUATION).close()  # which refuses bad settings now
        return cls(env_id.rpartition("/")[2], config)

    @staticmethod
    def env_name() -> str:
        return "mfcbf"

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], TorchRLSwarmEnv]:
        if str(device) != "cpu":
            raise ValueError(f'sampling_device must be "cpu", got {device!r}; train_device may be any')
        purpose = self._next_purpose
        self._next_purpose = _TRAINING if purpose == _EVALUATION else _EVALUATION
        return functools.partial(_make, self.config, num_envs, seed, purpose)

    def supports_continuous_actions(self) -> bool:
        return True

    def supports_discrete_actions(self) -> bool:
        return False

    def max_steps(self, env: Any) -> int:
        return env.max_steps

    def has_render(self, env: Any) -> bool:
        return self.config["settings"].get("render_mode") == "rgb_array"

    def group_map(self, env: Any) -> dict[str, list[str]]:
        return env.group_map

    def observation_spec(self, env: Any) -> Any:
        return _of_agents(env, "observation")

    def info_spec(self, env: Any) -> Any:
        return _of_agents(env, "info")

    def state_spec(self, env: Any) -> Any:
        return Composite(state=env.full_observation_spec_unbatched["state"].clone())

    def action_spec(self, env: Any) -> Any:
        return env.full_action_spec_unbatched

    def action_mask_spec(self, env: Any) -> None:
        return None

    @staticmethod
    def log_info(batch: Any) -> dict[str, float]:
        """Return the mean of each figure at the ends of the batch's episodes."""
        ended = batch["next", "done"]
        figures = batch["next", "info"].items()
        return {
            f"collection/final_{key}": values[ended].mean().item() for key, values in figures if ended.any()
        }
