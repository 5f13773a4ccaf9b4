"""The safety filter as a wrapper of an env or of a vector env, and the adapters to other libraries."""

from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.checks import Settings
from mfcbf_gym.envs.layers import layers
from mfcbf_gym.envs.local import ViewSettings
from mfcbf_gym.wrappers.multiagent import MultiAgentVectorEnv
from mfcbf_gym.wrappers.safety_filter import SafetyFilterWrapper
from mfcbf_gym.wrappers.vector import VectorSafetyFilterWrapper

__all__ = [
    "SafetyFilterWrapper",
    "VectorSafetyFilterWrapper",
    "benchmarl_task",
    "to_multiagent",
    "to_pettingzoo",
    "to_sb3",
    "to_torchrl",
]


def to_multiagent(
    envs: Any, *, lidar: int | None = None, neighbours: int | None = None, route: bool = False
) -> MultiAgentVectorEnv:
    """Return a vector env with one action an agent, filtered or not, as arrays of (envs, agents, ...).

    Args:
        envs: from `gym.make_vec`.
        lidar: so many rays, out to `sensing_range`, in place of the window on the hazards.
        neighbours: how many of the nearest agents a view lists. By default 6 bodies, or no points.
        route: whether a robot's view ends with the direction of its own shortest path on the map.
    """
    return MultiAgentVectorEnv(envs, ViewSettings(lidar, neighbours, route))


def to_pettingzoo(
    env: Any, *, lidar: int | None = None, neighbours: int | None = None, route: bool = False
) -> Any:
    """Return a single env, filtered or not, as a PettingZoo `ParallelEnv` with `to_multiagent`'s views."""
    checks.extra("multiagent", "pettingzoo")
    from mfcbf_gym.wrappers.parallel import ParallelSwarmEnv

    return ParallelSwarmEnv(env, ViewSettings(lidar, neighbours, route))


def to_torchrl(
    envs: Any, *, lidar: int | None = None, neighbours: int | None = None, route: bool = False
) -> Any:
    """Return what `to_multiagent` does, as a batched TorchRL env with the group "agents"."""
    checks.extra("torchrl", "torchrl")
    from mfcbf_gym.wrappers.torchrl import TorchRLSwarmEnv

    return TorchRLSwarmEnv(to_multiagent(envs, lidar=lidar, neighbours=neighbours, route=route))


def benchmarl_task(
    env_id: str,
    *,
    filter: bool | Settings = True,
    lidar: int | None = None,
    neighbours: int | None = None,
    route: bool = False,
    **settings: Any,
) -> Any:
    """Return a task for BenchMARL's `Experiment`.

    Args:
        env_id: such as "mfcbf/Navigation-v0".
        filter: whether to train behind the safety filter, or a dict of its options.
        lidar: as for `to_multiagent`.
        neighbours: likewise.
        route: likewise.
        **settings: as for `gym.make_vec`.
    """
    checks.extra("benchmarl", "benchmarl")
    from mfcbf_gym.wrappers.benchmarl import SwarmTask

    return SwarmTask.of(env_id, filter, ViewSettings(lidar, neighbours, route), settings)


def to_sb3(envs: Any) -> Any:
    """Return a vector env from `gym.make_vec`, filtered or not, as a Stable-Baselines3 `VecEnv`."""
    checks.extra("rl", "stable_baselines3")
    from mfcbf_gym.wrappers.sb3 import SB3VecEnv

    if any(isinstance(layer, MultiAgentVectorEnv) for layer in layers(envs)):
        raise ValueError(
            "to_sb3 cannot lie over to_multiagent, since Stable-Baselines3 has one reward for each env. "
            "Leave that out, or train a policy that all agents share with: mfcbf-gym train --form agents"
        )
    return SB3VecEnv(envs)
