"""Training runs for the tables, kept between reruns. `python -m benchmarks.runs` ships some of them."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import joblib

from benchmarks import tables
from mfcbf_gym.agents.catalogue import SHIPPED
from mfcbf_gym.agents.training import folder
from mfcbf_gym.experiments.suite import SUITES

Key = tuple[str, str]  # a scenario, and how it is trained
METHODS = {"filtered": "", "unfiltered": "--no-filter", "lagrangian": "--no-filter --cost-limit 0.001"}
_OTHER_METHODS = {"local": "--local", "sac": "--algorithm sac --steps 32000"}
_TAUGHT = {
    "v2/coverage": "--correction-limit 0.08",
    "navigation": "--correction-limit 0.02 --correction-penalty 3 --hyperparameters ent_coef=0.04",
}
# The part of an episode in which most happens, or a swarm that is smaller than in the test.
_CUT_DOWN = {
    "v3/coverage": "n_agents=200 horizon=10",
    "v3/shepherding": "horizon=30",
    "v3/flock": "horizon=200",
    "v3/crowd": "n_agents=64 size=[2.8,2.8] horizon=12",
}
# Where the planner is not the default. In `slick`, `feedback` plans 24 times for each decision.
_ON_FEEDBACK = {
    "v3/coverage": "",
    "v3/shepherding": "",
    "v3/rooms": "",
    "v3/slick": "--steps 2400 --num-envs 4",
}
_RARELY = 1_000_000  # decisions between evaluations, which take time and do not change the weights
# The runs whose seed 0 is shipped, and the end of the folder's name.
_SHIPPED: dict[Key, str] = {
    **{("v2/coverage", method): "" for method in (*METHODS, "taught")},
    **{("v2/shepherding", method): "" for method in ("filtered", "unfiltered")},
    **{(f"v2/{task}", "filtered"): f"-{task}" for task in ("target", "rooms")},
    ("navigation", "taught"): "",
    **{
        (task, "filtered"): "-" + task.replace("/", "-")
        for task in (*_ON_FEEDBACK, "v3/flock", "v3/lifelong")
    },
    **{(f"v3/{task}", "local"): f"-v3-{task}" for task in SUITES["v3"].tasks},
}


def flags_of(scenario: str, method: str) -> list[str]:
    """Return the flags of `train`. The scenario "navigation" is that task's small room."""
    flags = ["--task" if scenario == "navigation" else "--scenario", scenario]
    flags += (_TAUGHT[scenario] if method == "taught" else (METHODS | _OTHER_METHODS)[method]).split()
    if scenario in _ON_FEEDBACK and method != "local":
        flags += ["--planner", *_ON_FEEDBACK[scenario].split()]
    if scenario in _CUT_DOWN:
        flags += ["--set", *_CUT_DOWN[scenario].split()]
    return [*flags, "--eval-every", str(_RARELY), "--eval-episodes", "1"]


def trained(keys: Iterable[Key], seeds: int = 3) -> dict[Key, list[Path]]:
    """Return the run folders of each, and train those that are not finished."""
    runs = {
        (scenario, method): [
            tables.folder(f"{scenario.replace('/', '-')}-{method}-{seed}") for seed in tables.seeds(seeds)
        ]
        for scenario, method in keys
    }
    with ThreadPoolExecutor(joblib.cpu_count()) as pool:
        jobs = [pool.submit(_finish, key, seed, run) for key in runs for seed, run in enumerate(runs[key])]
        for job in jobs:
            job.result()
    return runs


def _finish(key: Key, seed: int, run: Path) -> None:
    """An unfinished run starts again, since a resumed one would not give the same weights."""
    if (run / "checkpoint.npz").exists() and books(run)["steps"] >= folder.read_run(run)[0]["steps"]:
        return
    shutil.rmtree(run, ignore_errors=True)
    brief = ["--steps", "1600"] if tables.TRIAL in os.environ else []
    flags = flags_of(*key)
    if brief and "--steps" in flags:
        del flags[flags.index("--steps") : flags.index("--steps") + 2]
    command = [sys.executable, "-m", "mfcbf_gym", "train", *flags, *brief]
    subprocess.run([*command, "--seed", str(seed), "--out", str(run)], stdout=sys.stderr, check=True)


def ship(keys: Iterable[Key]) -> None:
    """Put seed 0 of each into the package, with the command that trains it."""
    for (scenario, method), (run,) in trained(keys, seeds=1).items():
        name = f"{folder.read_run(run)[1].task}-ppo-{method}{_SHIPPED[scenario, method]}"
        place = tables.folder("shipped") / name if tables.TRIAL in os.environ else SHIPPED / name
        place.mkdir(parents=True, exist_ok=True)
        for file in ("settings.json", "checkpoint.npz"):
            shutil.copyfile(run / file, place / file)
        command = ["mfcbf-gym", "train", *flags_of(scenario, method), "--seed", "0", "--out", name]
        (place / "command.txt").write_text(" ".join(command) + "\n", encoding="utf-8")


def books(run: Path) -> dict[str, Any]:
    return folder.read_checkpoint(run)[1]


def touched(run: Path) -> int:
    """Return the agents that a run lost, and those that collided. One that did both counts twice."""
    return books(run)["total_lost"] + books(run)["total_collided"]


def in_training(runs: list[Path]) -> list[str]:
    """Return the agents that touched, and the minutes that the slowest seed took."""
    counts = " / ".join(f"{touched(run):,}" for run in runs)
    return [counts, f"{max(books(run)['seconds'] for run in runs) / 60:.1f}"] if runs else ["", ""]


def each(found: Iterable[Any], cell: Any, *arguments: Any) -> str:
    return " / ".join(str(cell(one, *arguments)) for one in found)


if __name__ == "__main__":
    ship(_SHIPPED)
