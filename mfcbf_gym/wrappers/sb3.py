"""The native vector env behind Stable-Baselines3's `VecEnv` protocol."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mfcbf_gym.checks import Array, Info, ResetOptions
from mfcbf_gym.envs.layers import layers, refuse_other_arrays
from mfcbf_gym.envs.vector import EachEnv, SwarmVectorEnv
from mfcbf_gym.wrappers.partial_resets import reset_some


class SB3VecEnv(VecEnv):
    """Resets an env within the step that ends it, and keeps its last observation in that step's info."""

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(getattr(envs, "unwrapped", None), SwarmVectorEnv):
            raise TypeError(f"envs must be an mfcbf env from gym.make_vec in its default mode, got {envs!r}")
        refuse_other_arrays(envs, "to_sb3")
        self._vector = envs
        self.envs = next(each for each in layers(envs) if isinstance(each, EachEnv)).envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = self.envs[0].metadata

    def reset(self) -> Any:
        if all(options is self._options[0] or not (options or self._options[0]) for options in self._options):
            observations = self._reset(np.ones(self.num_envs, bool), self._seeds, self._options[0])
        else:
            for k, options in enumerate(self._options):
                observations = self._reset(np.arange(self.num_envs) == k, self._seeds, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminations, truncations, columns = self._vector.step(self._actions)
        infos = self._split(columns)
        ended = terminations | truncations
        waiting = ended.copy()  # for a reset
        lasts = iterate(self._vector.observation_space, observations) if ended.any() else ()
        for k, last in enumerate(lasts):
            if "final_obs" in infos[k]:  # the env has reset itself
                reset = infos[k]
                waiting[k] = False
                last = reset.pop("final_obs")
                infos[k] = reset.pop("final_info")
                if "episode" in reset:
                    infos[k]["episode"] = reset.pop("episode")
                self.reset_infos[k] = reset
            if ended[k]:
                infos[k]["terminal_observation"] = last
        for info, cut_short in zip(infos, (truncations & ~terminations).tolist(), strict=True):
            info["TimeLimit.truncated"] = cut_short
        if waiting.any():
            observations = self._reset(waiting, None, {})
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self._vector.close()

    def get_images(self) -> Sequence[Any]:
        if self.render_mode != "rgb_array":
            warnings.warn("get_images needs render_mode='rgb_array' in gym.make_vec", stacklevel=2)
            return [None] * self.num_envs
        return [env.render() for env in self.envs]

    def has_attr(self, attr_name: str) -> bool:
        return all(env.has_wrapper_attr(attr_name) for env in self.envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [self.envs[k].get_wrapper_attr(attr_name) for k in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for k in self._get_indices(indices):
            self.envs[k].set_wrapper_attr(attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> Any:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [is_wrapped(self.envs[k], wrapper_class) for k in self._get_indices(indices)]

    def _reset(self, mask: Array, seeds: Any, options: ResetOptions) -> Any:
        partial = {} if mask.all() else {"reset_mask": mask}
        observations, columns = reset_some(self._vector, seeds, (options or {}) | partial)
        infos = self._split(columns)
        self.reset_infos = [infos[k] if mask[k] else old for k, old in enumerate(self.reset_infos)]
        return observations

    def _split(self, columns: Any) -> list[Info]:
        """Return each env's own info, from Gymnasium's columns and masks."""
        if isinstance(columns, list):
            return columns
        infos: list[Info] = [{} for _ in range(self.num_envs)]
        for key, values in columns.items():
            if key.startswith("_") and key[1:] in columns:
                continue
            if isinstance(values, dict):
                values = self._split(values)
            elif np.ndim(values) == 0:
                values = [values] * self.num_envs
            elif getattr(values, "dtype", None) == np.bool_:
                values = values.tolist()
            mask = columns.get(f"_{key}", [True] * self.num_envs)
            for info, value, given in zip(infos, values, mask, strict=True):
                if given:
                    info[key] = value
        return infos
