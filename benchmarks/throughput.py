"""The vector env on one thread and on two, and against VMAS if that is installed."""

import importlib.util
import statistics
from collections.abc import Callable

import gymnasium as gym
import numpy as np

from benchmarks.timing import filtered, seconds, show
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper


def _stepper(name: str, count: int, threads: int) -> Callable[[], object]:
    envs = VectorSafetyFilterWrapper(
        gym.make_vec(f"mfcbf/{name}-v0", count, num_threads=threads, horizon=1000)
    )
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, envs.action_space.shape).astype(np.float32)
    return lambda: envs.step(actions)


def _vmas_rate() -> float:
    import torch
    import vmas

    torch.set_num_threads(1)
    env = vmas.make_env("navigation", num_envs=256, device="cpu", n_agents=20, collisions=False, seed=0)
    actions = env.get_random_actions()
    return 256 * 20 / seconds(lambda: env.step(actions), 20)


def run() -> None:
    for name, count, calls in (
        ("CoverageField", 16, 10),
        ("ShepherdingField", 16, 5),
        ("Coverage", 64, 50),
        ("Shepherding", 64, 20),
    ):
        one, two = (_stepper(name, count, threads) for threads in (1, 2))
        gain = statistics.median(seconds(one, calls, 1) / seconds(two, calls, 1) for _ in range(9))
        show(f"{count} of {name}-v0, two threads against one", gain, "x")
    rates = {}
    for name, substeps in (("Coverage", 1), ("CoverageField", 20)):
        env = filtered(name, horizon=10_000)
        env.reset(seed=0)
        action = np.random.default_rng(0).uniform(-1, 1, env.action_space.shape).astype(np.float32)
        rates[name] = 720 * substeps / seconds(lambda: env.step(action), 1000 // substeps)  # noqa: B023
        show(f"{name}-v0, agent-steps a second", rates[name] / 1e6, "million")
    if importlib.util.find_spec("vmas") is None:
        print("VMAS is not installed; pip install vmas adds the comparison")
        return
    theirs = _vmas_rate()
    show("VMAS navigation, agent-steps a second", theirs / 1e6, "million")
    for name, rate in rates.items():
        show(f"{name}-v0 against VMAS", rate / theirs, "x")
