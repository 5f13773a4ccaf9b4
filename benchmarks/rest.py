"""How blocked robots come to rest, for docs/results-robots.md: `python -m benchmarks.rest`."""

import warnings
from typing import Any

import numpy as np

from benchmarks.tables import rounded, row, seeds, table
from benchmarks.timing import filtered
from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Polygon

DYNAMICS = "single_integrator", "double_integrator", "unicycle"
CUP = Polygon([(-1, 1), (0.2, 1), (0.2, -1), (-1, -1), (-1, -0.8), (0, -0.8), (0, 0.8), (-1, 0.8)])
DOORWAY = [
    Polygon([(0, 0.12 * side), (0.1, 0.12 * side), (0.1, 2 * side), (0, 2 * side)]) for side in (-1, 1)
]
LEFT, RIGHT = (
    Polygon([(0.3 * side, -1), (1.9 * side, -1), (1.9 * side, 1), (0.3 * side, 1)]) for side in (-1, 1)
)


def episode(
    agent: str, seed: int, point: Any = None, **settings: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions, the distances to the goals and the steps, in units of a step at full speed."""
    env = filtered("Navigation", **settings)
    options = {} if point is None else {"goals": np.tile(point, (settings["n_agents"], 1))}
    policy, (seen, _), path, ended = make_agent(agent, env), env.reset(seed=seed, options=options), [], False
    while not ended:
        seen, _, _, ended, _ = env.step(policy.predict(seen)[0])
        path.append(seen["positions"])
    return np.array(path), np.linalg.norm(path - seen["goals"], axis=2), np.diff(path, axis=0) / (0.5 * 0.03)


def time_to_rest(seed: int, point: Any, **settings: Any) -> float:
    _, distances, steps = episode("nominal", seed, point, start=LEFT, horizon=30, **settings)
    near = np.argmax(distances.mean(axis=1) < 1.05 * distances[-1].mean())
    return 0.03 * max(np.flatnonzero(np.linalg.norm(steps, axis=2).max(axis=1) > 0.02)[-1] - near, 0)


def doorway(seed: int, dynamics: str) -> tuple[float, float]:
    site = {"n_agents": 40, "hazards": DOORWAY, "start": LEFT, "goal": RIGHT}
    path, distances, steps = episode("feedback", seed, dynamics=dynamics, **site)
    waiting, last, count = path[1:, :, 0] < 0.1, np.zeros((40, 2)), 0
    for step, chosen in zip(steps, waiting & (np.linalg.norm(steps, axis=2) > 1e-3), strict=True):
        count += np.sum(chosen & (np.sum(step * last, axis=1) < 0))
        last[chosen] = step[chosen]
    shoved = distances * np.maximum.accumulate(distances < 0.03)
    return count / (0.03 * waiting.sum()), shoved.max() / 0.05


def median_and_worst(values: Any) -> str:
    return f"{rounded(np.median(values))}, {rounded(np.max(values))}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* cannot be reached")
    table("rest", "median, worst", *(kind.replace("_", " ") + "s" for kind in DYNAMICS))
    for name, point, site in (
        ("time to rest: one robot, with a cup before its goal", (1.5, 0), {"n_agents": 1, "hazards": [CUP]}),
        ("one robot, with its goal in a disk", (0.7, 0.1), {"n_agents": 1, "hazards": [Disk((0.5, 0), 0.5)]}),
        ("forty robots that are sent to one point", (0.3, 0.1), {"n_agents": 40}),
    ):
        times = [
            [time_to_rest(seed, point, dynamics=kind, **site) for seed in seeds(20)] for kind in DYNAMICS
        ]
        row(name, *map(median_and_worst, times))
    queues = np.array([[doorway(seed, kind) for seed in seeds(20)] for kind in DYNAMICS])
    row(
        "forty at a doorway: reversals for each second that a robot waits",
        *map(median_and_worst, queues[..., 0]),
    )
    row("and the furthest that a parked one is pushed, in radii", *map(median_and_worst, queues[..., 1]))
