"""Each agent's reward under the multi-agent adapters, with what the wrappers below them do to a reward."""

from typing import Any

import gymnasium as gym
import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.layers import layers

_NORMALISERS = gym.wrappers.NormalizeReward, gym.wrappers.vector.NormalizeReward


class Penalising:
    """A wrapper that takes a penalty off the reward."""

    last_penalty: float | Array | None = None  # of each env, in the last step; None if there is none


class RewardWrappers:
    """The wrappers below an adapter see only the task's reward. This repeats them on each agent's."""

    def __init__(self, env: Any, adapter: str) -> None:
        kinds = Penalising, gym.RewardWrapper, gym.vector.VectorRewardWrapper, *_NORMALISERS
        self._layers = [layer for layer in layers(env) if isinstance(layer, kinds)][::-1]
        self._adapter = adapter

    def of_agents(self, rewards: Array, of_task: Array, returned: Array) -> Array:
        """Return the agents' (E, N) rewards as the wrappers change them.

        Args:
            rewards: each agent's, before any wrapper.
            of_task: (E,), the task's rewards before any wrapper.
            returned: (E,), the same as the wrappers returned them.
        """
        changing = [each for each in self._layers if getattr(each, "last_penalty", True) is not None]
        if not changing and not np.count_nonzero(returned != of_task):
            return rewards
        if (of_task == rewards.T).all():  # the agents have no parts of their own
            return np.repeat(np.asarray(returned, float)[:, None], rewards.shape[1], axis=1)
        rows = np.vstack([of_task, rewards.T])
        for layer in changing:
            rows = _changed_by(layer, rows)
        if not np.allclose(rows[0], returned, rtol=1e-5, atol=1e-7):
            raise ValueError(
                f"a wrapper under {self._adapter} changes the task's reward in a way that cannot be repeated "
                "on each agent's. Make it a RewardWrapper that keeps no state, or put it over the adapter"
            )
        return np.ascontiguousarray(rows[1:].T)


def _changed_by(layer: Any, rows: Array) -> Array:
    """Return what a wrapper makes of (K, E) rewards, in the step that it has just taken."""
    if isinstance(layer, Penalising):
        return rows - np.asarray(layer.last_penalty)
    if isinstance(layer, _NORMALISERS):
        return rows / np.sqrt(layer.return_rms.var + layer.epsilon)
    if isinstance(layer, gym.RewardWrapper):
        return np.vectorize(layer.reward, otypes=[float])(rows)
    return np.array([layer.rewards(row) for row in rows], float)
