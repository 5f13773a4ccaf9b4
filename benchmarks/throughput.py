"""The vector env on one thread and on two."""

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


def run() -> None:
    table("throughput", "filtered envs", "two threads against one", "million agent-steps a second")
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
        row(f"{count} of `{name}-v0`", f"{one / two:.1f} times", rounded(rate / 1e6))
