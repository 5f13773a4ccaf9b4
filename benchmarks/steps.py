"""The cost of a physics step, in draws, over whole episodes through `gym.make` and the default wrapper."""

import statistics
import time
from typing import Any

import numpy as np

from benchmarks.timing import draw, filtered, show
from mfcbf_gym.agents import make_agent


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


def risk() -> None:
    """The two filters take turns, so that a slow spell of the machine falls on both."""
    for name in ("Coverage", "Shepherding", "CoverageField", "ShepherdingField"):
        for agent in (None, "nominal", "adversary"):
            ratios = [cost(name, agent, 2, risk=0.01) / cost(name, agent, 2) for _ in range(3)]
            what = f"{name}-v0, {agent or 'random actions'}: the risk filter against the default"
            show(what, statistics.median(ratios), "x")
