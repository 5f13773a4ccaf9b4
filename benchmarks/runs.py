"""Training runs for the tables: three seeds of each, kept between reruns."""

import dataclasses
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from benchmarks import tables
from mfcbf_gym.agents.training import TrainSettings, folder, train
from mfcbf_gym.cores import usable_cores
from mfcbf_gym.experiments.statistics import Outcome


def trained(prefix: str, ways: dict[str, TrainSettings]) -> dict[str, list[Path]]:
    """Return each way's run folders, and train those that are not finished."""
    runs = {way: [tables.folder(f"{prefix}-{way}-{seed}") for seed in tables.seeds(3)] for way in ways}
    brief: dict[str, Any] = {"steps": 1600, "eval_episodes": 1} if tables.TRIAL in os.environ else {}
    with ProcessPoolExecutor(usable_cores(), get_context("spawn")) as pool:
        jobs = [
            pool.submit(_finish, dataclasses.replace(ways[way], seed=seed, **brief), run)
            for way in ways
            for seed, run in enumerate(runs[way])
        ]
        for job in jobs:
            job.result()
    return runs


def _finish(settings: TrainSettings, run: Path) -> None:
    if not (run / "checkpoint.npz").exists() or books(run)["steps"] < folder.read_run(run)[0]["steps"]:
        train(settings, run, resume=(run / "settings.json").exists(), progress=False)


def books(run: Path) -> dict[str, Any]:
    return folder.read_checkpoint(run)[1]


def touched(run: Path) -> int:
    """Return the agents that a run lost, and those that collided. One that did both counts twice."""
    return books(run)["total_lost"] + books(run)["total_collided"]


def in_training(runs: list[Path]) -> list[str]:
    """Return the agents that touched, and the minutes that the slowest seed took."""
    counts = " / ".join(f"{touched(run):,}" for run in runs)
    return [counts, f"{max(books(run)['seconds'] for run in runs) / 60:.1f}"] if runs else ["", ""]


def each(found: list[Outcome], cell: Any, *arguments: Any) -> str:
    return " / ".join(str(cell(outcome, *arguments)) for outcome in found)
