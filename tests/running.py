"""Make envs and run episodes, for the tests."""

import contextlib
import os
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Mask, Polygon
from mfcbf_gym.scenario import CoverageScenario, ShepherdingScenario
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


def site(length=1.0, time=1.0, origin=(0.0, 0.0), **changes):
    """Return a yard of 20 by 12 with a thin fence, a pond, a shed and a closed box, in any units."""

    def at(*points):
        return np.multiply(points, length) + origin

    settings = {
        "size": (20 * length, 12 * length),
        "origin": origin,
        "horizon": 60 * time,
        "max_speed": length / time,
        "diffusion": 1e-3 * length**2 / time,
        "n_agents": 100,
        "start": Disk(*at((2, 2)), 1.5 * length),
        "hazards": [
            Polygon(at((10, 0), (10.002, 0), (10.002, 10), (10, 10))),
            Disk(*at((15, 4)), 1.5 * length),
            Polygon(at((3, 7), (7, 7), (7, 10), (6, 10), (6, 8), (3, 8))),
            Mask(
                np.pad(np.zeros((3, 3)), 1, constant_values=1),
                center=at((17, 9))[0],
                size=(2.5 * length,) * 2,
            ),
        ],
    }
    return CoverageScenario(**settings | changes)


def paddock(length=1.0, time=1.0, **changes):
    """Return a field of 200 by 120 with a gate in a fence, a pond and a corner pen, in any units."""

    def box(left, bottom, right, top):
        return Polygon(np.multiply([(left, bottom), (right, bottom), (right, top), (left, top)], length))

    speeds = {"max_speed": 4, "follower_speed": 1.5, "repulsion_strength": 2}
    speeds |= {"flock_cohesion": 1, "flock_separation": 2}
    lengths = {"repulsion_range": 30, "flock_sight": 25, "flock_spacing": 2}
    settings = {name: value * length / time for name, value in speeds.items()}
    settings |= {name: value * length for name, value in lengths.items()} | {
        "size": (200 * length, 120 * length),
        "origin": (0, 0),
        "horizon": 360 * time,
        "diffusion": 0.02 * length**2 / time,
        "n_leaders": 3,
        "n_followers": 60,
        "leader_start": box(2, 2, 8, 8),
        "follower_start": box(25, 30, 60, 95),
        "goal": box(160, 80, 200, 120),
        "hazards": [
            box(100, 0, 101, 60),
            box(100, 90, 101, 120),
            Disk((155 * length, 35 * length), 18 * length),
        ],
    }
    return ShepherdingScenario(**settings | changes)


@contextlib.contextmanager
def command(*arguments, before="", **variables):
    """Start the command in a process that hears Ctrl-C even under a script, and never outlives a test."""
    code = f"import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n{before}\n"
    code += "from mfcbf_gym.cli import main; sys.exit(main())"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "latin-1"}
    with subprocess.Popen(
        [sys.executable, "-c", code, *arguments], env=os.environ | variables, **pipes
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)
