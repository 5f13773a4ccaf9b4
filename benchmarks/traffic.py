"""`feedback` in aisles, corridors and doors, and with endless goals: `python -m benchmarks.traffic`."""

import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import joblib
import matplotlib.pyplot as plt
import numpy as np

from benchmarks.halls import corridor, door, hall, swapping
from benchmarks.tables import picture, rounded, row, run_parts, seeds, table
from benchmarks.timing import filtered
from mfcbf_gym.agents import make_agent

_ARRIVING = {
    "150 in the hall, aisles of 3 bodies": hall(3),
    "aisles of 2": hall(2),
    "40, aisles of 1.5": hall(1.5, n_agents=40),
    "150, aisles and a border of 3": hall(3, border=1.5),
    "two swap ends of a corridor of 1.3, with a bay": corridor(3, 1.3),
    "ten each way through a door of 1.5": door(),
}
_COUNTS = (25, 50, 100, 150, 200, 250)


def _episode(settings: dict[str, Any], seed: int) -> tuple[np.ndarray, float, float]:
    """Return the goals reached or the share arrived at each step, the touches, and the free flow."""
    env, lifelong = filtered("Navigation", **settings), settings.get("lifelong", False)
    options = None if settings["size"] == (24, 24) else swapping(settings, seed)
    agent = make_agent("feedback", env)
    observation = env.reset(seed=seed, options=options)[0]
    ended = False
    curve = []
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
        curve.append(info["goals_reached" if lifelong else "goal_fraction"])
    touches = settings["n_agents"] * (info["lost_fraction"] + info["collided_fraction"])
    return np.array(curve), touches, env.unwrapped.free_flow() if lifelong else np.nan


def _episodes(settings: dict[str, Any], count: int) -> tuple[np.ndarray, int, np.ndarray]:
    with ProcessPoolExecutor(joblib.cpu_count()) as pool:
        curves, touches, free = zip(*pool.map(_episode, [settings] * count, seeds(count)), strict=True)
    return np.array(curves), round(sum(touches)), np.array(free)


def arrivals() -> None:
    table("aisles", "unicycles", "horizon (s)", "arrived: mean, worst", "median time to 0.95 (s)", "touched")
    for name, settings in _ARRIVING.items():
        curves, touches, _ = _episodes(settings, 20)
        times = np.where(
            (curves >= 0.95).any(axis=1), settings["dt"] * (curves >= 0.95).argmax(axis=1), np.inf
        )
        ends = f"{curves[:, -1].mean():.3f}, {curves[:, -1].min():.3f}"
        row(name, settings["horizon"], ends, rounded(np.median(times)), touches)


def lifelong() -> None:
    columns = (
        "goals a second",
        "against free flow: mean, worst",
        "last quarter against the second: mean, worst",
    )
    table("lifelong", "150 unicycles, aisles of 3", "seeds", *columns, "touched")
    for name, border, count, horizon in (
        ("the hall, 1,000 s", 3, 20, 1000),
        ("with a border of 3 bodies, 400 s", 1.5, 4, 400),
    ):
        curves, touches, free = _episodes(hall(3, border=border, lifelong=True, horizon=horizon), count)
        quarters = np.diff(curves[:, np.arange(1, 5) * curves.shape[1] // 4 - 1])
        ratios = (
            f"{each.mean():.2f}, {each.min():.2f}"
            for each in (curves[:, -1] / free, quarters[:, 2] / quarters[:, 0])
        )
        row(name, len(curves), rounded(curves[:, -1].mean() / horizon), *ratios, touches)


def counts() -> None:
    found = [_episodes(hall(3, lifelong=True, n_agents=count, horizon=300), 2) for count in _COUNTS]
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    axes.plot(_COUNTS, [free.mean() / 300 for _, _, free in found], "--", color="grey", label="free flow")
    axes.plot(
        _COUNTS, [curves[:, -1].mean() / 300 for curves, _, _ in found], "o-", label="feedback, filtered"
    )
    axes.set(xlabel="robots", ylabel="goals a second", xlim=(0, None), ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(picture("throughput.png"), dpi=100)
    print("touched:", sum(touches for _, touches, _ in found))


if __name__ == "__main__":
    run_parts(arrivals, lifelong, counts)
