"""This tree beside another commit: `python -m benchmarks.against COMMIT`, in a clone.

It gives the first filtered step from an empty cache, the cost of a step, and the gap between the episodes.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tables import show

NAMES = ("Coverage", "Shepherding", "CoverageField", "ShepherdingField")
# More steps to time, each under `feedback` and the risk filter: a name, and its settings as Python text.
OTHERS = {
    "Navigation-v0": ("Navigation", "{}"),
    "its unicycles": ("Navigation", "dict(n_agents=100, dynamics='unicycle', max_turn_rate=4)"),
    "its cars": ("Navigation", "dict(n_agents=30, dynamics=runpy.run_path('examples/car.py')['Car']())"),
    "the office": ("Coverage", "dict(scenario='office')"),
    "its robots": ("Coverage", "dict(scenario='office', agent_radius=0.1, n_agents=60)"),
    "moving hazards": ("Coverage", "dict(boundary='walls', hazard_speed=0.5, filter=dict(risk=0.01))"),
    "the paddock": ("Shepherding", "dict(scenario='paddock')"),
}
_SERVER = """
import json, runpy, sys, time
import gymnasium as gym, numpy as np
from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Domain, RiskFilter
from mfcbf_gym.wrappers import SafetyFilterWrapper

def run(name, seed, steps, filtered=True, **settings):
    env = gym.make(f"mfcbf/{name}-v0", **settings)
    env = SafetyFilterWrapper(env) if filtered else env
    actions = np.random.default_rng(seed).uniform(-1, 1, (100, *env.action_space.shape)).astype(np.float32)
    env.reset(seed=seed)
    env.step(actions[0])
    start = time.perf_counter()
    for k in range(steps):
        observation, reward, _, _, info = env.step(actions[k % 100])
    seconds = time.perf_counter() - start
    if filtered:
        return seconds
    seen = gym.spaces.flatten(env.observation_space, observation)
    return [*env.unwrapped.density.ravel().tolist(), *seen.tolist(), reward, info["cost"]]

def steered(name, seed, settings):
    env = SafetyFilterWrapper(gym.make(f"mfcbf/{name}-v0", **eval(settings)))
    agent, seen, seconds = make_agent("feedback", env), env.reset(seed=seed)[0], 0.0
    for k in range(600):
        action, start = agent.predict(seen)[0], time.perf_counter()
        seen = env.step(action)[0]
        seconds += (time.perf_counter() - start) * (k > 0)
    return seconds

def filtered_end(name, settings):
    env = SafetyFilterWrapper(gym.make(f"mfcbf/{name}-v0", **eval(settings)))
    agent, seen = make_agent("feedback", env), env.reset(seed=3)[0]
    for _ in range(5 if "Field" in name or "Density" in name else 100):
        seen, reward, _, _, info = env.step(agent.predict(seen)[0])
    return [*gym.spaces.flatten(env.observation_space, seen).tolist(), reward, info["correction"]]

def alone(seed, radius):
    pace = dict(diffusion=0, dt=0.03, max_speed=0.5, horizon=60, agent_radius=radius)
    shield = RiskFilter([Disk((0, 0), 0.1)], domain=Domain(size=(4, 4), boundary="walls"), **pace)
    points = np.mgrid[-1.8:1.8:14j, -1.8:1.8:14j].reshape(2, -1).T.copy()
    goals, seconds = np.random.default_rng(seed).permutation(points), 0.0
    for k in range(600):
        nominal, start = 10 * (goals - points), time.perf_counter()
        velocities = shield.apply(points, nominal).velocities
        seconds, points = seconds + (time.perf_counter() - start) * (k > 0), points + 0.03 * velocities
    return seconds

for line in sys.stdin:
    request = json.loads(line)
    print(json.dumps(globals()[request.pop("call", "run")](**request)), flush=True)
"""


class Tree:
    """A process that runs episodes from one source tree."""

    def __init__(self, folder: Path, cache: Path) -> None:
        variables = {"NUMBA_CACHE_DIR": str(cache), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _SERVER], cwd=folder, env=os.environ | variables, **pipes
        )

    def run(self, **request: Any) -> Any:
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def first_step(folder: Path, cache: Path, name: str) -> float:
    start, tree = time.perf_counter(), Tree(folder, cache)
    tree.run(name=name, seed=0, steps=0)
    tree.process.communicate()
    return time.perf_counter() - start


def compare(ours: Path, theirs: Path, caches: Path, parts: list[str]) -> None:
    for name in NAMES if "first-step" in parts else ():
        times = [
            [first_step(folder, caches / f"{name}{k}", name) for folder in (ours, theirs)] for k in range(3)
        ]
        mine, other = np.min(times, axis=0)
        show(f"{name}-v0: the first step from an empty cache, {mine:.0f} s", mine / other, "x", 3)
    trees = [Tree(folder, caches / f"{NAMES[0]}0") for folder in (ours, theirs)]
    for name in NAMES if "steps" in parts else ():
        steps = 49 if "Field" in name else 2000
        times = [[tree.run(name=name, seed=seed, steps=steps) for tree in trees] for seed in range(21)]
        show(f"{name}-v0: a filtered step", statistics.median(mine / other for mine, other in times), "x", 3)
    requests = {label: {"call": "steered", "name": a, "settings": b} for label, (a, b) in OTHERS.items()}
    requests |= {f"RiskFilter, radius {radius}": {"call": "alone", "radius": radius} for radius in (0, 0.05)}
    for label, request in requests.items() if "steps" in parts else ():
        times = [[tree.run(seed=seed, **request) for tree in trees] for seed in range(21)]
        show(f"{label}: a filtered step", statistics.median(mine / other for mine, other in times), "x", 3)
    for name in (*NAMES, "CoverageDensity", "ShepherdingDensity") if "episodes" in parts else ():
        gaps = []
        for settings in ({}, {"hazard_speed": 0.5}, {"boundary": "walls"}):
            request = {
                "name": name,
                "seed": 3,
                "steps": 20 if name not in NAMES[:2] else 500,
                "filtered": False,
            }
            gaps.append(np.abs(np.subtract(*(tree.run(**request, **settings) for tree in trees))).max())
        print(f"{name}-v0: unfiltered episodes differ by at most {max(gaps):.1e}")
    tasks = {f"{name}-v0": (name, "{}") for name in (*NAMES, "CoverageDensity", "ShepherdingDensity")}
    for label, (name, settings) in (tasks | OTHERS).items() if "episodes" in parts else ():
        ends = (tree.run(call="filtered_end", name=name, settings=settings) for tree in trees)
        print(f"{label}: filtered episodes differ by at most {np.abs(np.subtract(*ends)).max():.1e}")
    for tree in trees:
        tree.process.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.against", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument(
        "--parts", nargs="+", choices=(every := ["first-step", "steps", "episodes"]), default=every
    )
    options, root = parser.parse_args(), Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", options.commit], cwd=root, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        compare(root, Path(folder), Path(folder) / "caches", options.parts)
