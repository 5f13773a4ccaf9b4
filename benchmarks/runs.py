"""Training runs for the tables: three seeds of each, kept between reruns."""

import dataclasses
import os
import shutil
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import joblib

from benchmarks import tables
from mfcbf_gym.agents.training import TrainSettings, folder, train

Key = tuple[str, str]  # a task, and how it is trained
METHODS: dict[str, dict[str, Any]] = {
    "filtered": {},
    "unfiltered": {"filter": False},
    "lagrangian": {"filter": False, "cost_limit": 0.001},
}
_OTHERS: dict[Key, dict[str, Any]] = {
    ("coverage", "taught"): {"correction_limit": 0.08},
    ("coverage", "sac"): {"algorithm": "sac", "steps": 32_000},
    ("crowd", "taught"): {
        "correction_limit": 0.02,
        "correction_penalty": 3,
        "hyperparameters": ("ent_coef=0.04",),
    },
}
_TRAINED_ON: dict[str, dict[str, Any]] = {"crowd": {"task": "navigation"}, "office": {"scenario": "office"}}
_RARELY = 1_000_000  # decisions between evaluations, which take time and do not change the weights


def settings_of(task: str, method: str, seed: int) -> TrainSettings:
    """The task is the suite's, or the office."""
    where = _TRAINED_ON.get(task, {"scenario": f"v2/{task}"})
    how = METHODS[method] if method in METHODS else _OTHERS[task, method]
    settings = TrainSettings(**where, **how, seed=seed, eval_every=_RARELY)
    return (
        dataclasses.replace(settings, steps=1600, eval_episodes=1) if tables.TRIAL in os.environ else settings
    )


def trained(keys: Iterable[Key]) -> dict[Key, list[Path]]:
    """Return the run folders of each, and train those that are not finished."""
    runs = {key: [tables.folder("{}-{}-{}".format(*key, seed)) for seed in tables.seeds(3)] for key in keys}
    with ProcessPoolExecutor(joblib.cpu_count(), get_context("spawn")) as pool:
        jobs = [
            pool.submit(_finish, settings_of(*key, seed), run)
            for key in runs
            for seed, run in enumerate(runs[key])
        ]
        for job in jobs:
            job.result()
    return runs


def _finish(settings: TrainSettings, run: Path) -> None:
    """An unfinished run starts again, since a resumed one would not give the same weights."""
    if not (run / "checkpoint.npz").exists() or books(run)["steps"] < folder.read_run(run)[0]["steps"]:
        shutil.rmtree(run, ignore_errors=True)
        train(settings, run, progress=False)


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
