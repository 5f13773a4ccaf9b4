"""The native vector env behind Stable-Baselines3's `VecEnv` protocol."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.vector import SwarmVectorEnv


class SB3VecEnv(VecEnv):
    """Resets an env within the step that ends it, and keeps its last observation in that step's info."""

    def __init__(self, envs: VectorEnv) -> None:
        tasks = getattr(envs, "unwrapped", None)
        if not isinstance(tasks, SwarmVectorEnv):
            raise TypeError(f"envs must be an mfcbf env from gym.make_vec in its default mode, got {envs!r}")
        self._vector, self.envs = envs, tasks.envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        if any(self._options):  # they may differ from env to env
            for k, options in enumerate(self._options):
                observations = self._reset(np.arange(self.num_envs) == k, self._seeds, options)
        else:
            observations = self._reset(np.ones(self.num_envs, bool), self._seeds, {})
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, ended, columns = self._vector.step(self._actions)
        infos = [
            info | {"TimeLimit.truncated": bool(end)}
            for info, end in zip(self._split(columns), ended, strict=True)
        ]
        if ended.any():
            for info, last, end in zip(
                infos, iterate(self._vector.observation_space, observations), ended, strict=True
            ):
                if end:
                    info["terminal_observation"] = last
            observations = self._reset(ended, None, {})
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self._vector.close()

    def get_images(self) -> Sequence[Any]:
        return self._vector.render() or ()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.envs[k], attr_name) for k in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for k in self._get_indices(indices):
            setattr(self.envs[k], attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _reset(self, mask: Array, seeds: Any, options: dict[str, Any]) -> Any:
        observations, columns = self._vector.reset(seed=seeds, options=options | {"reset_mask": mask})
        self.reset_infos = [
            new if reset else old
            for new, old, reset in zip(self._split(columns), self.reset_infos, mask, strict=True)
        ]
        return observations

    def _split(self, columns: dict[str, Any]) -> list[dict[str, Any]]:
        lists = {
            key: values.tolist()
            for key, values in columns.items()
            if key[0] != "_" and isinstance(values, np.ndarray)
        }
        return [{key: values[k] for key, values in lists.items()} for k in range(self.num_envs)]
