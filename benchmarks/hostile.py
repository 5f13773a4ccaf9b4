"""Two hostile policies, as in `mfcbf-gym benchmark --agents benchmarks.hostile:wind`."""

import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np


def wind(env: gym.Env[Any, Any]) -> Callable[[Any], np.ndarray]:
    """One constant wind, at full speed along both axes."""
    action = np.ones(env.action_space.shape)
    return lambda _: action


def flip(env: gym.Env[Any, Any]) -> Callable[[Any], np.ndarray]:
    """The same wind, with its sign flipped at every step."""
    actions = itertools.cycle([np.ones(env.action_space.shape), -np.ones(env.action_space.shape)])
    return lambda _: next(actions)
