"""Make envs and run episodes, for the tests."""

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from mfcbf_gym.agents import make_agent
from mfcbf_gym.wrappers import SafetyFilterWrapper

NAMES = [
    name.removeprefix("mfcbf/").removesuffix("-v0") for name in gym.registry if name.startswith("mfcbf/")
]


def make(name, filter=None, **settings):
    env = gym.make(f"mfcbf/{name}-v0", **settings)
    return env if filter is None else SafetyFilterWrapper(env, **filter)


def episode(env, agent="nominal", seed=0, options=None):
    """Return each info key's values over an episode. The agent is a name, or a function of the step."""
    named = None if callable(agent) else make_agent(agent, env, seed=seed)
    (observation, _), infos, ended = env.reset(seed=seed, options=options), [], False
    while not ended:
        action = named.predict(observation, deterministic=True)[0] if named else agent(len(infos))
        observation, _, _, ended, info = env.step(action)
        infos.append(info)
    return {key: np.array([info[key] for info in infos]) for key in info}


def steps(env, count=3, seed=0):
    """Return what some steps of seeded random actions return."""
    rng = np.random.default_rng(seed)
    return [env.step(rng.uniform(-1, 1, env.action_space.shape).astype(np.float32)) for _ in range(count)]


def same(first, second):
    return data_equivalence(tuple(first), tuple(second), exact=True)
