"""The vector env on one thread and on two, and against VMAS if that is installed."""

import importlib.util
import itertools
from collections.abc import Callable

import gymnasium as gym
import numpy as np

from benchmarks.tables import rounded, row, table
from benchmarks.timing import seconds
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper


def _stepper(name: str, count: int, threads: int) -> Callable[[], object]:
    """Return a function that steps filtered envs at random, once their swarms have reached the hazards."""
    envs = VectorSafetyFilterWrapper(
        gym.make_vec(f"mfcbf/{name}-v0", count, num_threads=threads, horizon=1e4)
    )
    envs.reset(seed=0)
    shape = (25, *envs.action_space.shape)
    batch = np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)
    actions = itertools.cycle([*batch, *-batch])  # so that no agent drifts one way for good
    while envs.unwrapped.envs[0].time < 10:
        envs.step(next(actions))
    return lambda: envs.step(next(actions))


def _vmas_rate() -> float:
    import torch
    import vmas

    torch.set_num_threads(1)
    env = vmas.make_env("navigation", num_envs=256, device="cpu", n_agents=20, collisions=False, seed=0)
    actions = env.get_random_actions()
    return 256 * 20 / min(seconds(lambda: env.step(actions), 10, 1) for _ in range(25))


def run() -> None:
    theirs = _vmas_rate() if importlib.util.find_spec("vmas") else None
    columns = "two threads against one", "million agent-steps a second", *["against VMAS"] * bool(theirs)
    table("throughput", "filtered envs", *columns)
    for name, count, agents, calls in (
        ("Coverage", 64, 720, 50),
        ("Shepherding", 64, 820, 20),
        ("CoverageField", 16, 720, 10),
        ("ShepherdingField", 16, 820, 5),
    ):
        steppers = [_stepper(name, count, threads) for threads in (1, 2)]
        # The best of many rounds, as a virtual machine's two cores may at times share a real one.
        one, two = np.min([[seconds(each, calls, 1) for each in steppers] for _ in range(25)], axis=0)
        rate = count * agents * (20 if "Field" in name else 1) / one
        against = [f"{rounded(rate / theirs)} times"] if theirs else []
        row(f"{count} of `{name}-v0`", f"{one / two:.1f} times", rounded(rate / 1e6), *against)
