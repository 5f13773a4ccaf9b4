"""Reset some envs of a vector env, under those of Gymnasium's wrappers that know only whole resets."""

import contextlib
import functools
from typing import Any

import numpy as np
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward

from mfcbf_gym.checks import Array, ResetOptions
from mfcbf_gym.envs.layers import layers


def reset_some(envs: Any, seed: Any, options: ResetOptions) -> tuple[Any, Any]:
    """Do as `envs.reset` does, and leave the envs outside any `reset_mask` of the options undisturbed."""
    mask = np.asarray((options or {}).get("reset_mask", True))
    with contextlib.ExitStack() as stack:
        for layer in layers(envs):
            if isinstance(layer, (NormalizeObservation, NormalizeReward)) and not mask.all():
                own = _reset_observations if isinstance(layer, NormalizeObservation) else _reset_returns
                vars(layer)["reset"] = functools.partial(own, layer, mask)
                stack.callback(vars(layer).pop, "reset")
        return envs.reset(seed=seed, options=options)


def _reset_observations(layer: Any, mask: Array, **arguments: Any) -> tuple[Any, Any]:
    """`NormalizeObservation` would refuse the mask. Only the new observations join its statistics."""
    observations, infos = layer.env.reset(**arguments)
    updating = layer.update_running_mean
    if updating and mask.any():
        layer.obs_rms.update(observations[mask])
    layer.update_running_mean = False
    normalised = layer.observations(observations)
    layer.update_running_mean = updating
    return normalised, infos


def _reset_returns(layer: Any, mask: Array, **arguments: Any) -> tuple[Any, Any]:
    """`NormalizeReward` would forget the returns of all envs, which are the arrays that it holds."""
    result = layer.env.reset(**arguments)
    for each in vars(layer).values():
        if isinstance(each, np.ndarray):
            each[mask] = 0
    return result
