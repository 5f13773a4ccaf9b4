"""The cost of a physics step, in draws, over whole episodes through `gym.make` and the default wrapper."""

import itertools
import statistics
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.timing import draw, filtered, seconds, show
from mfcbf_gym import register_task
from mfcbf_gym.agents import make_agent
from mfcbf_gym.wrappers import SafetyFilterWrapper


def cost(name: str, agent: str | None = None, seeds: int = 5, **settings: Any) -> float:
    """Return the median over seeds. With no agent, the actions are random and drawn beforehand."""
    env, costs = filtered(name, **settings), []
    actions = np.random.default_rng(0).uniform(-1, 1, (100, *env.action_space.shape)).astype(np.float32)
    policy = make_agent(agent, env) if agent else None
    for seed in range(seeds):
        env.reset(seed=seed)
        observation, _, _, ended, _ = env.step(actions[0])
        count, begun, unit, start = 0, env.unwrapped.time, draw(), time.perf_counter()
        while not ended:
            count += 1
            observation, _, _, ended, _ = env.step(
                policy.predict(observation)[0] if policy else actions[count % 100]
            )
        each = (time.perf_counter() - start) * env.unwrapped.dt / (env.unwrapped.time - begun)
        costs.append(2 * each / (unit + draw()))
    return statistics.median(costs)


def run() -> None:
    show("one draw", 1e6 * draw(), "µs")
    for name in ("Coverage", "Shepherding", "CoverageField", "ShepherdingField"):
        show(f"{name}-v0, random actions", cost(name), "draws")
    for name in ("Coverage", "Shepherding"):
        show(f"{name}-v0, with the nominal agent", cost(name, "nominal"), "draws")
    for name in ("Coverage", "Shepherding"):
        many, few = (cost(name, n_hazards=n, hazard_radius=0.15, seeds=3) for n in (50, 5))
        show(f"{name}-v0, fifty hazards against five, all of radius 0.15", many / few, "x")


def moving() -> None:
    for name in ("Coverage", "Shepherding", "CoverageField", "ShepherdingField"):
        speed = 0.2 if "Field" in name else 1.0  # a fifth of max_speed
        ratios = [cost(name, seeds=2, hazard_speed=speed) / cost(name, seeds=2) for _ in range(3)]
        show(f"{name}-v0, moving hazards against still ones", statistics.median(ratios), "x")


def own_task() -> None:
    register_task(f"{Path(__file__).parents[1] / 'examples/formation.py'}:Formation")
    times = []
    for name in ("Formation-v0", "mfcbf/Coverage-v0") * 3:
        env = SafetyFilterWrapper(gym.make(name, n_agents=10_000))
        actions = itertools.cycle(np.random.default_rng(0).uniform(-1, 1, (7, 20_000)).astype(np.float32))
        env.reset(seed=0)
        times.append(seconds(lambda: env.step(next(actions)), 100))  # noqa: B023
    show(
        "Formation against Coverage-v0, at 10,000 agents", np.median(np.divide(times[::2], times[1::2])), "x"
    )


def risk() -> None:
    """The two filters take turns, so that a slow spell of the machine falls on both."""
    for name in ("Coverage", "Shepherding", "CoverageField", "ShepherdingField"):
        for agent in (None, "nominal", "adversary"):
            ratios = [cost(name, agent, 2, risk=0.01) / cost(name, agent, 2) for _ in range(3)]
            what = f"{name}-v0, {agent or 'random actions'}: the risk filter against the default"
            show(what, statistics.median(ratios), "x")
