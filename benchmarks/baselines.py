"""Train on three seeds, and give the tables and plots of docs/training.md."""

import argparse
import dataclasses
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from matplotlib.figure import Figure

from benchmarks import tables
from benchmarks.episodes import agents_in, mean, outcomes, percent, time_to_goal
from benchmarks.tables import picture, rounded, row, table
from mfcbf_gym.agents.training import TrainSettings, folder, train
from mfcbf_gym.experiments.statistics import Outcome

COVERAGE = {
    "filtered": TrainSettings(),
    "unfiltered": TrainSettings(filter=False),
    "taught": TrainSettings(correction_limit=0.08),
    "lagrangian": TrainSettings(filter=False, cost_limit=0.001),
    "sac": TrainSettings(algorithm="sac", steps=32_000),
}


def trained(prefix: str, ways: dict[str, TrainSettings]) -> dict[str, list[Path]]:
    """Return each way's run folders, and train those that are not finished."""
    runs = {way: [tables.folder(f"{prefix}-{way}-{seed}") for seed in tables.seeds(3)] for way in ways}
    brief: dict[str, Any] = {"steps": 1600, "eval_episodes": 1} if tables.TRIAL in os.environ else {}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        jobs = [
            pool.submit(
                train,
                dataclasses.replace(ways[way], seed=seed, **brief),
                run,
                resume=run.exists(),
                progress=False,
            )
            for way in ways
            for seed, run in enumerate(runs[way])
        ]
        for job in jobs:
            job.result()
    return runs


def books(run: Path) -> dict[str, Any]:
    return folder.read_checkpoint(run)[1]


def in_training(runs: list[Path]) -> list[str]:
    """Return the agents lost, and the minutes that the slowest seed took."""
    lost = " / ".join(f"{books(run)['total_lost']:,}" for run in runs)
    return [lost, f"{max(books(run)['cpu_seconds'] for run in runs) / 60:.1f}"] if runs else ["", ""]


def each(found: list[Outcome], cell: Any, *arguments: Any) -> str:
    return " / ".join(str(cell(outcome, *arguments)) for outcome in found)


def coverage() -> None:
    runs, free = {"nominal": [], "feedback": []} | trained("coverage", COVERAGE), {}
    columns = "error, filter off", "inside (%), off", "error, on", "inside (%), on"
    table("trained-coverage", "", *columns, "lost in training", "minutes")
    for way, paths in runs.items():
        found = outcomes("coverage", list(map(str, paths)) or [way], ["off", "default"], "field")
        free[way], cells = found[::2], []
        for half in (found[::2], found[1::2]):
            cells += each(half, mean, "coverage_error_mean"), each(half, percent, "cost_mean")
        row(way if paths else f"`{way}`", *cells, *in_training(paths))
    plot_safety(free, runs)


def plot_safety(free: dict[str, list[Outcome]], runs: dict[str, list[Path]]) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    front, lost = figure.subplots(1, 2, width_ratios=(3, 2))
    for k, (way, found) in enumerate(free.items()):
        inside = [max(100 * outcome.values("cost_mean").mean(), 0.001) for outcome in found]
        errors = [outcome.values("coverage_error_mean").mean() for outcome in found]
        front.plot(inside, errors, "o" if runs[way] else "s", color=f"C{k}", label=way)
        if runs[way]:
            counts = [books(run)["total_lost"] / 1000 for run in runs[way]]
            lost.barh(way, np.mean(counts), color=f"C{k}")
            lost.plot(counts, [way] * len(counts), "k|")
    front.axvline(0.1, color="0.6", linestyle=":")
    front.set(xscale="log", xlabel="inside (%), with no filter", ylabel="coverage error", ylim=(0, None))
    front.xaxis.set_major_formatter("{x:g}")
    lost.set(xlabel="thousand agents lost in training")
    lost.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=len(free), frameon=False)
    figure.savefig(picture("safety.png"), dpi=100)


def shepherding() -> None:
    ways = {way: dataclasses.replace(COVERAGE[way], task="shepherding") for way in ("filtered", "unfiltered")}
    runs = {"nominal": []} | trained("shepherding", ways)
    columns = "in the goal", "time to 0.9", "inside (%)", "the same, filter off"
    table("trained-shepherding", "", *columns, "lost in training", "minutes")
    for way, paths in runs.items():
        found = outcomes("shepherding", list(map(str, paths)) or [way], ["off", "default"], "field")
        off, on = found[::2], found[1::2]
        cells = each(on, mean, "goal_fraction_final"), each(on, time_to_goal), each(on, percent, "cost_mean")
        row(way if paths else f"`{way}`", *cells, each(off, percent, "cost_mean"), *in_training(paths))


def navigation() -> None:
    (runs,) = trained("navigation", {"shared": TrainSettings(task="navigation")}).values()
    hall: dict[str, Any] = {"n_agents": 1024, "size": (12, 12)}
    columns = (
        "arrived",
        "in the worst episode",
        "time to 0.95",
        "robots that touched",
        "collided (%), filter off",
    )
    table("trained-navigation", "", *columns, "lost in training", "minutes")
    for name, paths in (("`feedback`", []), ("trained", runs)):
        agents = list(map(str, paths)) or ["feedback"]
        on = outcomes("navigation", agents, horizon=120, **hall)
        off = outcomes("navigation", agents, ["off"], horizon=36, **hall)
        row(
            name,
            each(on, mean, "goal_fraction_final"),
            each(on, lambda outcome: f"{outcome.values('goal_fraction_final').min():.3f}"),
            each(on, time_to_goal, 0.95),
            each(on, lambda outcome: agents_in(outcome) + agents_in(outcome, "collided_fraction_final")),
            each(off, percent, "collided_fraction_final", 0),
            *in_training(paths),
        )


def floor_plan() -> None:
    (runs,) = trained("office", {"field": TrainSettings(scenario="office")}).values()
    table(
        "trained-office", "", "error, time mean", "at the end", "agents lost", "lost in training", "minutes"
    )
    for name, paths in (("random", []), ("feedback", []), ("trained", runs)):
        found = outcomes("coverage", list(map(str, paths)) or [name], form="field", scenario="office")
        errors = (each(found, mean, f"coverage_error_{when}") for when in ("mean", "final"))
        row(name if paths else f"`{name}`", *errors, each(found, agents_in), *in_training(paths))


def dogs() -> None:
    (runs,) = trained("paddock", {"shared": TrainSettings(scenario="paddock")}).values()
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    table("trained-dogs", "", "return", "in the goal", "lost (%)", "lost in training", "minutes")
    for name, paths in (("random", []), ("feedback", []), ("trained", runs)):
        found = outcomes("shepherding", list(map(str, paths)) or [name], scenario="paddock")
        cells = each(found, mean, "return", 0), each(found, mean, "goal_fraction_final")
        row(
            name if paths else f"`{name}`",
            *cells,
            each(found, percent, "lost_fraction_final", 2),
            *in_training(paths),
        )
        if not paths:
            axes.axhline(level := found[0].values("return").mean(), color="0.5", linestyle=":")
            axes.text(1.01, level, name, transform=axes.get_yaxis_transform(), va="center")
    for seed, run in enumerate(runs):
        rounds = books(run)["training"]
        axes.plot(
            [r["steps"] / 1000 for r in rounds], [r["return"] for r in rounds], "o-", label=f"seed {seed}"
        )
    axes.set(xlabel="thousand decisions", ylabel="return in training")
    axes.legend(frameon=False)
    figure.savefig(picture("dogs.png"), dpi=100)


def shipped() -> None:
    table("shipped", "task", "agent", "score, filter on", "inside (%)", "score, off", "inside (%)")
    cases: list[tuple[str, str, dict[str, Any]]] = [
        *(("coverage", f"ppo-{way}", {}) for way in COVERAGE if way != "sac"),
        ("coverage, 100,000 agents", "ppo-filtered", {"n_agents": 100_000, "seeds": 10}),
        ("coverage, Density task", "ppo-filtered", {"form": "density", "seeds": 10}),
        *(("shepherding", name, {}) for name in ("ppo-filtered", "ppo-unfiltered")),
    ]
    for title, name, settings in cases:
        task, cells = title.partition(",")[0], []
        for outcome in outcomes(task, [name], ["default", "off"], **{"form": "field"} | settings):
            score = "coverage_error_mean" if task == "coverage" else "goal_fraction_final"
            cells += mean(outcome, score), rounded(100 * outcome.values("cost_mean").mean())
        row(title, f"`{name}`", *cells)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, shepherding, navigation, floor_plan, dogs, shipped)}
    parser = argparse.ArgumentParser("python -m benchmarks.baselines", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for part in parser.parse_args().parts:
        parts[part]()
