"""The safety filter for the native vector env."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from mfcbf_gym.checks import Array, ResetOptions, read_only
from mfcbf_gym.envs.audit import FILTER_TIME, STEPS
from mfcbf_gym.envs.layers import layers
from mfcbf_gym.envs.vector import EachEnv, SwarmVectorEnv, with_masks
from mfcbf_gym.safety.barrier import Barriers, ClassK
from mfcbf_gym.wrappers.env_filter import EnvFilter
from mfcbf_gym.wrappers.multiagent import MultiAgentVectorEnv
from mfcbf_gym.wrappers.rewards import Penalising
from mfcbf_gym.wrappers.safety_filter import SafetyFilterWrapper, refuse_second_filter


class VectorSafetyFilterWrapper(EachEnv, Penalising, VectorWrapper):
    """`SafetyFilterWrapper` for the env that `gym.make_vec` returns, with the same options and info."""

    def __init__(
        self, env: VectorEnv, *, barriers: Barriers = (), alpha: ClassK | None = None, **options: Any
    ) -> None:
        tasks = getattr(env, "unwrapped", None)
        if not isinstance(tasks, SwarmVectorEnv):
            raise TypeError(f"env must be an mfcbf env from gym.make_vec in its default mode, got {env!r}")
        refuse_second_filter(env, VectorSafetyFilterWrapper)
        if any(isinstance(layer, MultiAgentVectorEnv) for layer in layers(env)):
            raise ValueError("VectorSafetyFilterWrapper must lie under to_multiagent, and not over it")
        super().__init__(env)
        self._tasks = tasks
        options |= {"barriers": barriers, "alpha": alpha}
        self.envs = [SafetyFilterWrapper(task, **options) for task in tasks.envs]
        if len({each.reports for each in self._filters}) > 1:
            raise ValueError("the envs' scenarios must all ask for the risk filter, or none")

    @property
    def _filters(self) -> list[EnvFilter]:
        """An env that is restored from a snapshot has a new one."""
        return [each._filter for each in self.envs]

    @property
    def filter_time(self) -> Array:
        """For each env, the seconds that a call of the filter took in the last step."""
        return self._tasks.last_metrics[:, FILTER_TIME] / self._tasks.last_metrics[:, STEPS].clip(1)

    @property
    def safe_action(self) -> Array:
        """For each env, the task's action that the filter let through in the last step."""
        return read_only(np.array([each.safe_action for each in self.envs]))

    def reset(self, *, seed: Any = None, options: ResetOptions = None) -> tuple[Any, Any]:
        for each, task in zip(self._filters, self._tasks.envs, strict=True):
            each.prepare(task.core.upcoming.scenario, task.core.upcoming.form)
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, _merged(infos, self._report(), self._tasks.fresh)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Any]:
        tasks = self._tasks
        filters = tasks.filters = self._filters
        penalties = [each.penalty for each in filters]  # a reset within the step may bring others
        try:
            observations, rewards, terminations, truncations, infos = self.env.step(actions)
        finally:
            tasks.filters = None
        last = report = self._report()
        if tasks.autoreset_mode == AutoresetMode.SAME_STEP and tasks.fresh.any():
            last = filters[0].info(tasks.last_metrics.T.copy())
            if isinstance(infos, list):
                for k in np.flatnonzero(tasks.fresh):
                    infos[k]["final_info"] |= {key: values[k] for key, values in last.items()}
            else:
                infos["final_info"] = _merged(infos["final_info"], last, tasks.fresh)
        self.last_penalty = np.multiply(penalties, last["correction"]) if any(penalties) else None
        if self.last_penalty is not None:
            rewards = rewards - self.last_penalty
        infos = _merged(infos, report)
        return observations, rewards, terminations, truncations, infos

    def _report(self) -> dict[str, Array]:
        tasks = self._tasks
        for k in tasks.fresh.nonzero()[0]:
            self.envs[k]._filter.write_status(tasks.envs[k].core.episode, tasks.metrics[k])
        return self.envs[0]._filter.info(tasks.metrics.T.copy())


def _merged(infos: Any, report: dict[str, Array], mask: Array | None = None) -> Any:
    if isinstance(infos, list):  # DictInfoToList lies further in
        mask = np.ones(len(infos), bool) if mask is None else mask
        return [each | {key: report[key][k] for key in report if mask[k]} for k, each in enumerate(infos)]
    return infos | with_masks(report, mask)
