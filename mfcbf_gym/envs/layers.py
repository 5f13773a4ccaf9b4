"""Find the task under any wrappers and vector envs: Gymnasium's, Stable-Baselines3's and ours."""

import re
from collections.abc import Iterator
from typing import Any

from mfcbf_gym.envs.base import SwarmEnv


def layers(env: Any) -> Iterator[Any]:
    """Yield the env and each one within it, down to the task. A vector env leads to its first."""
    found = env
    while not isinstance(found, SwarmEnv):
        yield found
        own = getattr(found, "__dict__", {})  # Stable-Baselines3's wrappers forward any other attribute
        inner = [own[name] for name in ("env", "venv", "_vector", "_env") if name in own] or own.get("envs")
        if not inner and getattr(found, "unwrapped", found) is found:
            raise TypeError(f"env must be an mfcbf environment, got {env!r}")
        found = inner[0] if inner else found.unwrapped
    yield found


def swarm_env(env: Any) -> SwarmEnv:
    *_, task = layers(env)
    return task


def changes_observations(layer: Any) -> bool:
    """Whether a wrapper changes what the observation means. A user's counts only if it changes the space."""
    inner = _inner(layer)
    name = type(layer).__name__
    if name == "VecNormalize":
        return bool(layer.norm_obs)
    if inner is None or name == "DelayObservation":  # late numbers keep their meaning
        return False
    if name == "DtypeObservation":
        return layer.observation_space.dtype.kind != "f"
    standard = _is_gymnasiums(layer) and ("Observation" in name or name in ("AddWhiteNoise", "ObstructView"))
    return standard or layer.observation_space != inner.observation_space


def changes_actions(layer: Any) -> bool:
    """Whether a wrapper changes what an action in [−1, 1] means."""
    inner = _inner(layer)
    name = type(layer).__name__
    if inner is None or name == "ClipAction":
        return False
    return (_is_gymnasiums(layer) and "TransformAction" in name) or layer.action_space != inner.action_space


def changes_shape(layer: Any) -> bool:
    return layer.observation_space.shape != _inner(layer).observation_space.shape


def _inner(layer: Any) -> Any:
    """Return what a wrapper wraps, or None for the task or a vector env."""
    return vars(layer).get("env", vars(layer).get("venv"))


def _is_gymnasiums(layer: Any) -> bool:
    return type(layer).__module__.startswith("gymnasium.")


def refuse_other_arrays(env: Any, who: str) -> None:
    for layer in layers(env):
        if _is_gymnasiums(layer) and re.search("Torch|Jax|ArrayConversion", type(layer).__name__):
            raise ValueError(f"{who} works on NumPy arrays, so it cannot lie over {type(layer).__name__}")
