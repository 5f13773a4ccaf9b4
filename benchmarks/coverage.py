"""Coverage of floors with many rooms, from a start in one: `python -m benchmarks.coverage`."""

import itertools
import os
import time
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks import floors
from benchmarks.tables import parser_of, rounded, row, seeds, table
from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk
from mfcbf_gym.scenario import CoverageScenario
from mfcbf_gym.wrappers import SafetyFilterWrapper

KINDS = {"points": {}, "with noise": {"diffusion": 2e-4}, "bodies": {"agent_radius": 0.1}}


def site(floor: str, seed: int, agents: int, **settings: Any) -> CoverageScenario:
    """The start is a disk round a free cell near a corner."""
    plan, cells = floors.drawn(floor, seed) if floor in floors.FLOORS else floors.read(floor)
    middle = cells[np.linalg.norm(cells - 4.5, axis=1).argmin()]
    return CoverageScenario(
        map=plan, max_speed=1, n_agents=agents, start=Disk(middle, 4.0), **{"horizon": 250} | settings
    )


def spread(scenario: CoverageScenario, seed: int) -> tuple[float, float]:
    """Return the last error over that of a random scatter, and the agents that touched anything."""
    anywhere = gym.make("mfcbf/Coverage-v0", scenario=scenario.replace(start=None, agent_radius=0))
    scatter = np.mean([anywhere.reset(seed=each)[1]["coverage_error"] for each in range(5)])
    env = SafetyFilterWrapper(gym.make("mfcbf/Coverage-v0", scenario=scenario))
    agent = make_agent("feedback", env)
    observation, info = env.reset(seed=seed)
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
    touched = info["lost_fraction"] + info.get("collided_fraction", 0)
    return info["coverage_error"] / scatter, touched * scenario.n_agents


def errors(names: list[str], count: int) -> None:
    cases = list(itertools.product((100, 400), KINDS))
    table("coverage-floors", "floor", *(f"{agents}, {kind}" for agents, kind in cases), "touched")
    for name in names:
        runs = [(site(name, seed, n, **KINDS[kind]), seed) for n, kind in cases for seed in seeds(count)]
        results = np.reshape(Parallel(-1)(delayed(spread)(*each) for each in runs), (len(cases), -1, 2))
        ratios = (f"{each.mean():.2f}, {each.max():.2f}" for each in results[..., 0])
        row(Path(name).stem, *ratios, round(results[..., 1].sum()))


def cost() -> None:
    table("coverage-cost", "agents", "an agent's step of `feedback` (µs)")
    spread(site("rooms", 1, 10, horizon=5), 0)  # which compiles the kernels
    for agents in (1000, 10_000, 100_000):
        env = SafetyFilterWrapper(gym.make("mfcbf/Coverage-v0", scenario=site("rooms", 0, agents)))
        observation = env.reset(seed=0)[0]
        spent = -time.process_time()
        agent = make_agent("feedback", env)
        for _ in range(150):
            action = agent.predict(observation)[0]
            spent += time.process_time()
            observation = env.step(action)[0]
            spent -= time.process_time()
        spent += time.process_time()
        row(f"{agents:,}", rounded(1e6 * spent / 150 / agents))


if __name__ == "__main__":
    parser = parser_of(["errors", "cost"])
    parser.add_argument("--floors", nargs="+", default=list(floors.FLOORS), help="ours, or .map files")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    if "errors" in options.parts:
        errors(options.floors, options.seeds)
    if "cost" in options.parts:
        cost()
