"""`feedback` on MovingAI's trips, and on such trips on floors of our own: `python -m benchmarks.trips`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks import floors
from benchmarks.tables import parser_of, row, seeds, table
from mfcbf_gym.agents import make_agent
from mfcbf_gym.planning.distances import path_lengths
from mfcbf_gym.scenario import NavigationScenario, load_scenario
from mfcbf_gym.wrappers import SafetyFilterWrapper

DYNAMICS = "single_integrator", "double_integrator", "unicycle"
HEADER = "floor", *(each.replace("_", " ") + "s" for each in DYNAMICS), "touched"


def trips_on(name: str, seed: int, count: int) -> tuple[Any, ...]:
    """Return a scenario, (count, 2) starts and goals, and the lengths of their shortest paths."""
    if name not in floors.FLOORS:
        scenario = load_scenario(name)
        count = min(count, scenario.n_agents)
        lengths = np.loadtxt(name, skiprows=1, usecols=8)[:count]
        return scenario.replace(n_agents=count), *scenario.fixed_ends[..., :count].mT, lengths
    plan, cells = floors.drawn(name, seed)
    rng = np.random.default_rng(seed)
    starts, goals = (rng.permutation(cells)[:count] for _ in range(2))
    ends = np.hstack([starts, goals]) * (1, -1, 1, -1) + (0, plan.size[1]) * 2
    trips = (ends * plan.pixels.shape[1] / plan.size[0]).astype(int)
    scenario = NavigationScenario(map=plan, trips=trips, max_speed=1, agent_radius=0.35)
    site = scenario.domain, scenario.floor, scenario.still_hazards, 0.35
    return (
        scenario,
        starts,
        goals,
        path_lengths(*site, np.vstack([starts, goals]).T, np.arange(2 * count).reshape(2, -1)),
    )


def drive(env: Any, agent: Any, starts: Any, goals: Any, seed: int = 0) -> tuple[float, float]:
    """Return the time at which all have arrived, or infinity, and the number that touched anything."""
    observation, info = env.reset(seed=seed, options={"positions": starts, "goals": goals})
    ended = False
    while info["goal_fraction"] < 1 and not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
    touched = (info["lost_fraction"] + info["collided_fraction"]) * len(starts)
    return env.unwrapped.time if info["goal_fraction"] == 1 else np.inf, touched


def _env_and_agent(scenario: NavigationScenario, **settings: Any) -> tuple[Any, Any]:
    env = SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", scenario=scenario, **settings))
    return env, make_agent("feedback", env)


def together(name: str, seed: int, dynamics: str, count: int = 100) -> tuple[float, float]:
    """Return the time over the longest shortest path, and the robots that touched."""
    scenario, starts, goals, lengths = trips_on(name, seed, count)
    time, touched = drive(*_env_and_agent(scenario, dynamics=dynamics), starts, goals, seed)
    return time / lengths.max(), touched


def alone(name: str, seed: int, dynamics: str, count: int) -> tuple[float, float]:
    """Return the most that a trip takes of 1.3 times its length plus 10, and the robots that touched."""
    scenario, starts, goals, lengths = trips_on(name, seed, count)
    runner = _env_and_agent(scenario, dynamics=dynamics, n_agents=1, horizon=2 * lengths.max() + 30)
    times, touched = np.transpose(
        [drive(*runner, [start], [goal], seed) for start, goal in zip(starts, goals, strict=True)]
    )
    return np.max(times / (1.3 * lengths + 10)), touched.sum()


def measure(part: Callable[..., tuple[float, float]], names: list[str], count: int, *arguments: int) -> None:
    for name in names:
        chosen = seeds(count if name in floors.FLOORS else 1)
        runs = (delayed(part)(name, seed, each, *arguments) for each in DYNAMICS for seed in chosen)
        results = np.reshape(Parallel(-1)(runs), (len(DYNAMICS), -1, 2))
        cells = (f"{each.mean():.2f}, {each.max():.2f}" for each in results[..., 0])
        row(Path(name).stem, *cells, round(results[..., 1].sum()))


if __name__ == "__main__":
    parser = parser_of(["together", "alone"])
    parser.add_argument("--floors", nargs="+", default=list(floors.FLOORS), help="ours, or .scen files")
    parser.add_argument("--seeds", type=int, help="floors a row; by default 20 together, and 3 alone")
    parser.add_argument("--trips", type=int, default=5, help="that are run alone, on each floor")
    options = parser.parse_args()
    if "together" in options.parts:
        table("trips-together", *HEADER)
        measure(together, options.floors, options.seeds or 20)
    if "alone" in options.parts:
        table("trips-alone", *HEADER)
        measure(alone, options.floors, options.seeds or 3, options.trips)
