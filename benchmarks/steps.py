"""The cost of a physics step, over whole episodes through `gym.make` and the default wrapper."""

import itertools
import statistics
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks import tables
from benchmarks.tables import rounded, row, show, table
from benchmarks.timing import filtered, seconds
from mfcbf_gym import register_task
from mfcbf_gym.agents import make_agent
from mfcbf_gym.wrappers import SafetyFilterWrapper


def cost(name: str, agent: str | None = None, seeds: int = 5, **settings: Any) -> float:
    """Return the median over seeds, in µs. With no agent, the actions are random and drawn beforehand."""
    env, costs = filtered(name, **settings), []
    actions = np.random.default_rng(0).uniform(-1, 1, (100, *env.action_space.shape)).astype(np.float32)
    policy = make_agent(agent, env) if agent else None
    for seed in tables.seeds(seeds):
        env.reset(seed=seed)
        observation, _, _, ended, _ = env.step(actions[0])
        count, begun, start = 0, env.unwrapped.time, time.perf_counter()
        while not ended:
            count += 1
            observation, _, _, ended, _ = env.step(
                policy.predict(observation)[0] if policy else actions[count % 100]
            )
        each = (time.perf_counter() - start) * env.unwrapped.dt / (env.unwrapped.time - begun)
        costs.append(1e6 * each)
    return statistics.median(costs)


def ratio(name: str, changed: dict[str, Any], agent: str | None = None, **settings: Any) -> float:
    """The two take turns, so that a slow spell of the machine falls on both."""
    return statistics.median(
        cost(name, agent, 2, **settings | changed) / cost(name, agent, 2, **settings) for _ in tables.seeds(3)
    )


def run() -> None:
    ratios = "the risk filter (times)", "moving hazards (times)", "fifty hazards against five (times)"
    table("steps", "task", "random actions (µs)", "with `nominal` (µs)", *ratios)
    for name in ("Coverage", "Shepherding", "CoverageField", "ShepherdingField"):
        field = "Field" in name
        risks = [ratio(name, {"risk": 0.01}, agent) for agent in (None, "nominal", "adversary")]
        row(
            f"`{name}-v0`",
            rounded(cost(name)),
            "" if field else rounded(cost(name, "nominal")),
            f"{min(risks):.1f} to {max(risks):.1f}",
            f"{ratio(name, {'hazard_speed': 0.2 if field else 1.0}):.1f}",  # a fifth of max_speed
            "" if field else f"{ratio(name, {'n_hazards': 50}, hazard_radius=0.15):.1f}",
        )
    table("unit", "", "")
    rng = np.random.default_rng(0)
    noise = seconds(lambda: rng.standard_normal((720, 2)), 200)
    show("NumPy's `standard_normal((720, 2))`, which is one step's noise", 1e6 * noise, "µs")
    show("a step of the example task against one of `Coverage-v0`, at 10,000 agents", own_task(), "times")


def own_task() -> float:
    register_task(f"{Path(__file__).parents[1] / 'examples/formation.py'}:Formation")
    times = []
    for name in ("Formation-v0", "mfcbf/Coverage-v0") * 3:
        env = SafetyFilterWrapper(gym.make(name, n_agents=10_000))
        actions = itertools.cycle(np.random.default_rng(0).uniform(-1, 1, (7, 20_000)).astype(np.float32))
        env.reset(seed=0)
        times.append(seconds(lambda: env.step(next(actions)), 100))  # noqa: B023
    return float(np.median(np.divide(times[::2], times[1::2])))
