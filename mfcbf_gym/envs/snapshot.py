"""Save an env's whole state and restore it, for planners and tree search."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from mfcbf_gym import checks
from mfcbf_gym.compiled.records import Constant
from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.envs.layers import layers
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario import FilterSettings, Scenario

_NOT_STATE = {"_viewer", "_pool"}  # a window and threads, which stay with the env
_CONSTANT = int, float, str, np.generic, Constant, Domain, Hazard, Scenario, FilterSettings


class Snapshot:
    """The state of an env or a vector env and of all its wrappers, with the filter's memory.

    ```python
    snapshot = Snapshot(env)
    snapshot.restore(env)          # the same actions now give the same episode
    snapshot.restore(env, seed=1)  # and now one with other noise
    ```
    """

    def __init__(self, env: Any) -> None:
        parts = _parts(env)
        self._kinds = _kinds(parts)
        self._places = [object() for _ in parts]
        self._constants = [each for part in parts for each in _constants(part)]
        states = [{k: v for k, v in vars(part).items() if k not in _NOT_STATE} for part in parts]
        copies: dict[int, Any] = {}
        self._states = self._copied(states, parts, self._places, copies)
        self._constants += filter(_is_constant, copies.values())  # a restore need not copy these again

    def restore(self, env: Any, *, seed: int | None = None) -> None:
        """Put this env, or another that was made in the same way, into the saved state.

        With a seed, the motion and the readings get new noise from here on, and later resets new starts.
        """
        seed = None if seed is None else checks.count("seed", seed, low=0, high=2**128)
        parts = _parts(env)
        if _kinds(parts) != self._kinds:
            raise ValueError("env must have the task, the spaces and the wrappers of the snapshot's")
        for part, state in zip(parts, self._copied(self._states, self._places, parts, {}), strict=True):
            kept = {name: vars(part)[name] for name in _NOT_STATE & vars(part).keys()}
            vars(part).clear()
            vars(part).update(state, **kept)
        if seed is not None:
            for k, task in enumerate(each for each in parts if isinstance(each, SwarmEnv)):
                task.np_random = np.random.default_rng([seed, k])

    def _copied(self, states: Any, old: list[Any], new: list[Any], memo: dict[int, Any]) -> Any:
        """Copy the states, with their links to the old parts turned to the new."""
        memo |= {id(each): each for each in self._constants} | dict(zip(map(id, old), new, strict=True))
        return copy.deepcopy(states, memo)


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or isinstance(value, _CONSTANT)


def _parts(env: Any) -> list[Any]:
    """Return the env, its wrappers and its single envs, which keep their identity."""
    found = {id(layer): layer for layer in layers(env)}
    for layer in list(found.values()):
        found |= {id(each): each for single in vars(layer).get("envs", ()) for each in layers(single)}
    return list(found.values())


def _kinds(parts: list[Any]) -> list[object]:
    setups = [part.core.setup for part in parts if isinstance(part, SwarmEnv)]
    return [*map(type, parts), *((setup.task, setup.spaces) for setup in setups)]


def _constants(part: Any) -> list[object]:
    """Return what is large and never changes."""
    found: list[object] = [each for each in vars(part).values() if isinstance(each, (gym.Space, EnvSpec))]
    if isinstance(part, SwarmEnv):
        found += [*part.core.setup, *part.core.upcoming]
    return found
