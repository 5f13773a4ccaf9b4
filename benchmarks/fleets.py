"""Whether fleets with endless goals freeze, and the cost of their planning: `python -m benchmarks.fleets`."""

import os
import time
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks.tables import rounded, row, run_parts, seeds, table
from benchmarks.trips import DYNAMICS
from mfcbf_gym.agents import make_agent
from mfcbf_gym.geometry.layouts import LAYOUTS
from mfcbf_gym.wrappers import SafetyFilterWrapper

SENSING = {"position_noise": 0.005, "delay": 0.09, "dropout": 0.05}


def random_fleet(seed: int) -> tuple[dict[str, Any], str]:
    """Return the settings of a fleet in `Navigation-v0`'s room, and its filter."""
    rng = np.random.default_rng([seed, 1])
    method = str(rng.choice(["risk", "local"]))
    settings = {"layout": str(rng.choice(list(LAYOUTS))), "dynamics": str(rng.choice(DYNAMICS))}
    settings |= {"n_agents": int(rng.integers(8, 49)), "lifelong": True, "horizon": 120}
    if rng.random() < 0.5:
        settings |= SENSING | ({"sensing_range": 0.8} if method == "local" else {})
    return settings, method


def quarters(settings: dict[str, Any], method: str, seed: int) -> tuple[np.ndarray, float]:
    """Return the goals that are reached in each quarter of an episode, and the robots that touched."""
    env = SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", **settings), method=method)
    agent = make_agent("feedback", env)
    observation = env.reset(seed=seed)[0]
    reached = []
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
        reached.append(info["goals_reached"])
    goals = np.diff([0, *(part[-1] for part in np.array_split(reached, 4))])
    return goals, (info["lost_fraction"] + info["collided_fraction"]) * settings["n_agents"]


def freezes() -> None:
    results = Parallel(-1)(delayed(quarters)(*random_fleet(seed), seed) for seed in seeds(100))
    goals, touched = map(np.array, zip(*results, strict=True))
    ratios = goals[:, 3] / goals[:, 1].clip(1)
    table("freezes", "fleets", "last quarter against the second: mean, worst", "under a half", "touched")
    row(len(ratios), f"{ratios.mean():.2f}, {ratios.min():.2f}", np.sum(ratios < 0.5), round(touched.sum()))


def _seconds(robots: int, side: float) -> np.ndarray:
    """Return those of a call of `feedback` after its first, and of a filtered step."""
    hall = {"n_agents": robots, "size": (side, side), "layout": "warehouse", "lifelong": True}
    env = SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", **hall))
    agent = make_agent("feedback", env)
    observation = env.step(agent.predict(env.reset(seed=0)[0])[0])[0]
    moments = []
    for _ in range(300):
        start = time.process_time()
        action = agent.predict(observation)[0]
        planned = time.process_time()
        observation = env.step(action)[0]
        moments.append((start, planned, time.process_time()))
    return np.diff(moments).mean(axis=0)


def cost() -> None:
    table("planning-cost", "robots", "planning, a step (ms)", "against 150", "against the filtered step")
    _seconds(150, 8)
    times = {robots: _seconds(robots, side) for robots, side in ((150, 8), (500, 14.6), (1500, 25))}
    for robots, (planning, step) in times.items():
        row(f"{robots:,}", *map(rounded, (1e3 * planning, planning / times[150][0], planning / step)))


if __name__ == "__main__":
    run_parts(freezes, cost)
