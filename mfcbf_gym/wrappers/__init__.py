"""The safety filter as a wrapper of an env or of a vector env, and the adapters to other libraries."""

from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.wrappers.safety_filter import SafetyFilterWrapper
from mfcbf_gym.wrappers.vector import VectorSafetyFilterWrapper

__all__ = ["SafetyFilterWrapper", "VectorSafetyFilterWrapper", "to_pettingzoo", "to_sb3"]


def to_pettingzoo(env: Any) -> Any:
    """Return an env with one action an agent, filtered or not, as a PettingZoo `ParallelEnv`."""
    checks.extra("multiagent", "pettingzoo")
    from mfcbf_gym.wrappers.parallel import ParallelSwarmEnv

    return ParallelSwarmEnv(env)


def to_sb3(envs: Any) -> Any:
    """Return a vector env from `gym.make_vec`, filtered or not, as a Stable-Baselines3 `VecEnv`."""
    checks.extra("rl", "stable_baselines3")
    from mfcbf_gym.wrappers.sb3 import SB3VecEnv

    return SB3VecEnv(envs)
