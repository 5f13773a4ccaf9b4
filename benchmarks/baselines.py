"""Train fields on three seeds, and give the tables and plots of docs/results-training.md."""

import os
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from matplotlib.figure import Figure

from benchmarks.episodes import agents_in, mean, outcomes, percent, time_to_goal
from benchmarks.runs import METHODS, books, each, in_training, trained
from benchmarks.tables import picture, rounded, row, run_parts, table
from mfcbf_gym.experiments.statistics import Outcome


def _runs(task: str, agents: list[str], methods: list[str]) -> dict[str, list[Path]]:
    """An analytic agent has none."""
    runs = trained((task, method) for method in methods)
    return {name: runs.get((task, name), []) for name in (*agents, *methods)}


def coverage() -> None:
    runs, free = _runs("v2/coverage", ["nominal", "feedback"], [*METHODS, "taught", "sac"]), {}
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
    runs = _runs("v2/shepherding", ["nominal"], ["filtered", "unfiltered"])
    columns = "in the goal", "time to 0.9", "inside (%)", "the same, filter off"
    table("trained-shepherding", "", *columns, "lost in training", "minutes")
    for way, paths in runs.items():
        found = outcomes("shepherding", list(map(str, paths)) or [way], ["off", "default"], "field")
        off, on = found[::2], found[1::2]
        cells = each(on, mean, "goal_fraction_final"), each(on, time_to_goal), each(on, percent, "cost_mean")
        row(way if paths else f"`{way}`", *cells, each(off, percent, "cost_mean"), *in_training(paths))


def floor_plan() -> None:
    runs = _runs("office", ["random", "feedback"], ["filtered"])
    table(
        "trained-office", "", "error, time mean", "at the end", "agents lost", "lost in training", "minutes"
    )
    for name, paths in runs.items():
        found = outcomes("coverage", list(map(str, paths)) or [name], form="field", scenario="office")
        errors = (each(found, mean, f"coverage_error_{when}") for when in ("mean", "final"))
        row(name if paths else f"`{name}`", *errors, each(found, agents_in), *in_training(paths))


def shipped() -> None:
    table("shipped", "task", "agent", "score, filter on", "inside (%)", "score, off", "inside (%)")
    cases: list[tuple[str, str, dict[str, Any]]] = [
        *(("coverage", f"ppo-{way}", {}) for way in (*METHODS, "taught")),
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
    run_parts(coverage, shepherding, floor_plan, shipped)
