"""The vector env on one thread and on two, and against VMAS if that is installed."""

import importlib.util
import itertools
from collections.abc import Callable

import gymnasium as gym
import numpy as np

from benchmarks.timing import seconds, show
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
    rates = {}
    for name, count, calls in (
        ("Coverage", 64, 50),
        ("Shepherding", 64, 20),
        ("CoverageField", 16, 10),
        ("ShepherdingField", 16, 5),
    ):
        steppers = [_stepper(name, count, threads) for threads in (1, 2)]
        # The best of many rounds, as a virtual machine's two cores may at times share a real one.
        one, two = np.min([[seconds(each, calls, 1) for each in steppers] for _ in range(25)], axis=0)
        show(f"{count} of {name}-v0, two threads against one", one / two, "x")
        if name.startswith("Coverage"):
            rates[name] = count * 720 * (20 if "Field" in name else 1) / one
            show(f"{count} of {name}-v0, agent-steps a second on one thread", rates[name] / 1e6, "million")
    if importlib.util.find_spec("vmas") is None:
        print("VMAS is not installed; pip install vmas adds the comparison")
        return
    theirs = _vmas_rate()
    show("VMAS navigation, agent-steps a second", theirs / 1e6, "million")
    for name, rate in rates.items():
        show(f"{name}-v0 against VMAS", rate / theirs, "x")
