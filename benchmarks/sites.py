"""Safety, evenness and cost on sites: `python -m benchmarks.sites [FILE ...]`. By default, on our own."""

import argparse
import itertools
import os
import tempfile
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from scipy.spatial import KDTree

from benchmarks import maps
from benchmarks.tables import rounded, row, seeds, show, table
from benchmarks.timing import filtered, in_new_process, seconds
from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Mask
from mfcbf_gym.scenario import CoverageScenario, Scenario, load_scenario

SEEDS = seeds(10)
_LOAD_AND_RUN = """
import time
from benchmarks.sites import episode, filtered
from benchmarks.timing import peak_megabytes
episode(filtered("Coverage", scenario="micro", horizon=1), "feedback", 0)  # loads the kernels
start = time.perf_counter()
env = filtered("Coverage", {settings})
env.reset(seed=0)
episode(env, "feedback", 0, steps=1)
loaded = time.perf_counter()
episode(env, "feedback", 0)
print(loaded - start, time.perf_counter() - loaded, peak_megabytes())
"""


def episode(env: Any, name: str, seed: int, steps: int = 10**9) -> int:
    """Run it, and return the number of agents lost."""
    agent, (observation, info) = make_agent(name, env, seed=seed), env.reset(seed=seed)
    for _ in range(steps):
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
        if ended:
            break
    return round(info["lost_fraction"] * len(env.unwrapped.positions))


def evenness(scenario: Scenario, positions: np.ndarray) -> float:
    """Return the distance within which 90 % of the floor has an agent, over sqrt(floor area / agents)."""
    floor = scenario.floor
    points = (
        scenario.domain.corners[0]
        + (np.argwhere(floor.pixels)[::7] + 0.5) / floor.pixels.shape * scenario.size
    )
    return np.quantile(KDTree(positions).query(points)[0], 0.9) / np.sqrt(floor.area / len(positions))


def safety(name: str, scenario: Scenario) -> None:
    env, lost, spreads = filtered("Coverage", scenario=scenario), 0, []
    for seed in SEEDS:
        lost += episode(env, "feedback", seed)
        spreads.append(evenness(scenario, env.unwrapped.positions))
    for dt in (scenario.dt, 1.0):
        env = filtered("Coverage", scenario=scenario, dt=dt)
        lost += sum(episode(env, "adversary", seed) for seed in SEEDS)
    row(name, lost, f"{max(spreads):.2f}")


def step_time(scenario: Scenario, **settings: Any) -> float:
    """Return the time of a step under random actions, with the agents all over the floor."""
    env = filtered("Coverage", scenario=scenario, start=None, **settings)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (4, *env.action_space.shape)).astype(np.float32)
    cycle = itertools.cycle(actions)
    return seconds(lambda: env.step(next(cycle)), 20)


def cost(name: str, scenario: Scenario) -> None:
    assert isinstance(scenario.map, Mask)
    few, many = (step_time(scenario, n_agents=count) / count for count in (2000, 200_000))
    show(f"{name}: an agent's step among 200,000, against 2,000", many / few, "times")
    finer = Mask(
        scenario.map.pixels.repeat(2, 0).repeat(2, 1), center=scenario.map.center, size=scenario.size
    )
    ratio = step_time(scenario, n_agents=2000, map=finer) / step_time(scenario, n_agents=2000)
    show(f"{name}: a step at four times the pixels", ratio, "times")


def loading(name: str, settings: str) -> None:
    load, run, memory = map(float, in_new_process(_LOAD_AND_RUN.format(settings=settings)).split())
    row(name, f"{load / run:.1f}", rounded(memory))


def own_sites(folder: Path) -> dict[str, Scenario]:
    def drawn(sheet: maps.Sheet, name: str, start: tuple[float, float], count: int) -> Scenario:
        robots = {"n_agents": count, "max_speed": 1.0, "diffusion": 0.001, "start": Disk(start, 1.5)}
        return CoverageScenario(map=sheet.save(folder / name), horizon=240, **robots)

    return {name: load_scenario(name) for name in ("office", "warehouse", "micro")} | {
        "a store of 1,000 × 1,600 pixels": drawn(maps.store(), "store", (5, 5), 400),
        "a maze": drawn(maps.maze(), "maze", (12, 12), 200),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.sites", description=__doc__)
    parser.add_argument("files", nargs="*", help="coverage scenarios of version 2")
    files = parser.parse_args().files
    with tempfile.TemporaryDirectory() as folder:
        sites = {Path(file).stem: load_scenario(file) for file in files} or own_sites(Path(folder))
        table("sites", "site", "agents lost", "the spread under `feedback`, in the worst seed")
        for name, scenario in sites.items():
            safety(name, scenario)
        mapped = [file for file in files or ["office"] if load_scenario(file).map]
        table("site-cost", "", "")
        for file in mapped:
            cost(Path(file).stem, load_scenario(file))
        table("site-loading", "site", "from the file to the first step, in episodes", "peak memory (MB)")
        for file in mapped:
            loading(Path(file).stem, f"scenario={file!r}")
        for side in () if files else (4000, 8000):
            large = maps.maze(24 / side).save(Path(folder) / "large")
            loading(
                f"the maze at {side:,} pixels a side", f"map={str(large)!r}, max_speed=1, diffusion=0.001"
            )
