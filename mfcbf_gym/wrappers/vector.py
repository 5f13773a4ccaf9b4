"""The safety filter for the native vector env."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.vector import SwarmVectorEnv, with_masks
from mfcbf_gym.safety import Barrier
from mfcbf_gym.wrappers.guard import FilterGuard
from mfcbf_gym.wrappers.safety_filter import refuse_second_filter


class VectorSafetyFilterWrapper(VectorWrapper):
    """`SafetyFilterWrapper` for the env that `gym.make_vec` returns, with the same options and info."""

    def __init__(
        self,
        env: VectorEnv,
        *,
        barriers: Barrier | Sequence[Barrier] = (),
        alpha: Callable[[float], float] | None = None,
        **options: Any,
    ) -> None:
        tasks = getattr(env, "unwrapped", None)
        if not isinstance(tasks, SwarmVectorEnv):
            raise TypeError(f"env must be an mfcbf env from gym.make_vec in its default mode, got {env!r}")
        refuse_second_filter(env, VectorSafetyFilterWrapper)
        super().__init__(env)
        self._tasks = tasks
        self._guards = [FilterGuard(task, options, barriers, alpha) for task in tasks.envs]

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, infos | with_masks(self._report(), self._tasks._fresh)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        self._tasks._guards = self._guards
        try:
            observations, rewards, terminations, truncations, infos = self.env.step(actions)
        finally:
            self._tasks._guards = None
        report = self._report()
        rewards = rewards - self._guards[0].penalty * report["correction"]
        return (
            observations,
            rewards,
            terminations,
            truncations,
            infos | with_masks(report, np.ones(self.num_envs, bool)),
        )

    def _report(self) -> dict[str, Array]:
        tasks = self._tasks
        for k in np.flatnonzero(tasks._fresh):
            self._guards[k].judge(tasks.envs[k]._episode, tasks._readings[k])
        return self._guards[0].info(tasks._readings.T.copy())
