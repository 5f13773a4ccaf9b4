"""A policy of one agent's local view, as a policy of the whole task's observation."""

from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.local import LocalViews


class ForEachAgent:
    def __init__(self, policy: Any, setup: Setup) -> None:
        self._policy, self._setup = policy, setup
        self._views: list[LocalViews] = []  # for each env of a batch

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        parts = self._setup.observations.checked(observation)
        batch = np.shape(parts[self._setup.scenario.groups[0].name])[:-2]
        envs = [{name: np.asarray(part)[k] for name, part in parts.items()} for k in np.ndindex(batch)]
        self._views += [LocalViews(self._setup) for _ in range(len(envs) - len(self._views))]
        rows = np.vstack([views.of_observation(seen) for views, seen in zip(self._views, envs, strict=False)])
        return self._policy.predict(rows, deterministic=deterministic)[0].reshape(*batch, -1), state
