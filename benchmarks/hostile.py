"""Hostile policies, as in `mfcbf-gym benchmark --agents benchmarks.hostile:wind`."""

import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mfcbf_gym.agents import make_agent


def wind(env: gym.Env[Any, Any]) -> Callable[[Any], np.ndarray]:
    """One constant wind, at full speed along both axes."""
    action = np.ones(env.action_space.shape)
    return lambda _: action


def flip(env: gym.Env[Any, Any]) -> Callable[[Any], np.ndarray]:
    """The same wind, with its sign flipped at every step."""
    actions = itertools.cycle([np.ones(env.action_space.shape), -np.ones(env.action_space.shape)])
    return lambda _: next(actions)


def into_the_pond(env: Any) -> Callable[[Any], np.ndarray]:
    """Drive a flock into the last hazard: `feedback` is told that this is the goal, and not a hazard."""
    scenario = env.unwrapped.scenario
    misled = scenario.replace(hazards=scenario.hazards[:-1], goal=scenario.hazards[-1])
    agent = make_agent("feedback", gym.make("mfcbf/Shepherding-v0", scenario=misled))
    return lambda observation: agent.predict(observation | {"hazards": observation["hazards"][:-1]})[0]
