"""What it costs to train with the filter on, off and with a Lagrangian, in four tasks of the suites."""

import os
from pathlib import Path
from typing import NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.runs import METHODS, Key, books, each, in_training, touched, trained
from benchmarks.suite import on_task, percent_touched
from benchmarks.tables import picture, rounded, row, table
from mfcbf_gym.experiments.scores import scaled_metrics
from mfcbf_gym.experiments.suite import SUITES

_TASKS = "v2/coverage", "v2/shepherding", "v3/door", "v2/rooms"
_SEEDS = 10
_LABELS = "filter on", "filter off", "filter off, Lagrangian"
_TITLES = {"default": "Tested behind the filter", "off": "Tested with no filter"}
_BAR_HEIGHT = 0.26  # of a task's row


class Tested(NamedTuple):
    """Each has a number for each training seed."""

    scores: list[float]
    returns: list[float]
    percents_touched: list[float]


def measure(task: str, runs: list[Path], switch: str) -> Tested:
    name, task = task.split("/")
    found = on_task(task, list(map(str, runs)), switch, _SEEDS, SUITES[name])
    return Tested(
        [float(scaled_metrics(SUITES[name].tasks[task], outcome).mean()) for outcome in found],
        [float(outcome.values("return").mean()) for outcome in found],
        [percent_touched(outcome) for outcome in found],
    )


def _bars(panel: Axes, values: dict[Key, list[float]]) -> None:
    """Draw the mean over the training seeds as a bar, and each seed as a mark."""
    for k, (method, label) in enumerate(zip(METHODS, _LABELS, strict=True)):
        own = np.array([values[task, method] for task in _TASKS])
        rows = np.arange(len(own)) + _BAR_HEIGHT * (k - 1)
        bars = panel.barh(rows, own.mean(axis=1), _BAR_HEIGHT, color=f"C{k}", label=label)
        panel.bar_label(bars, np.where(own.any(axis=1), "", "0"), padding=4, color=f"C{k}", fontsize=8)
        panel.plot(own, rows, "k|", markersize=5, clip_on=False)
    panel.grid(axis="x", color="0.9")
    panel.set_axisbelow(True)


def plot(folders: dict[Key, list[Path]], tested: dict[str, dict[Key, Tested]]) -> None:
    figure = Figure(figsize=(12, 4), layout="constrained")
    training, *panels = figure.subplots(1, 1 + 2 * len(_TITLES), sharey=True)
    _bars(training, {key: list(map(touched, runs)) for key, runs in folders.items()})
    training.set(title="In training", xlabel="agents lost or collided", xscale="symlog", xlim=(0, 2e6))
    training.set_xticks([0, 100, 10**4, 10**6], ["0", "100", "10⁴", "10⁶"])
    training.set_yticks(range(len(_TASKS)), list(_TASKS))
    training.set_ylim(len(_TASKS) - 0.5, -0.5)
    for (switch, title), score, safety in zip(_TITLES.items(), panels[::2], panels[1::2], strict=True):
        _bars(score, {key: [max(s, 0) for s in found.scores] for key, found in tested[switch].items()})
        score.set(title=title, xlabel="scaled metric, or 0 if negative", xlim=(0, 1.05))
        _bars(safety, {key: found.percents_touched for key, found in tested[switch].items()})
        safety.set_xscale("symlog", linthresh=0.1, linscale=0.5)
        safety.set(title=title, xlabel="lost or collided (%)", xlim=(0, 120))
        safety.set_xticks([0, 0.1, 1, 10, 100], ["0", "0.1", "1", "10", "100"])
    handles = training.get_legend_handles_labels()
    figure.legend(*handles, title="Trained with", loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(picture("learning.png"), dpi=100)


def print_table(folders: dict[Key, list[Path]], tested: dict[str, dict[Key, Tested]]) -> None:
    columns = (
        f"{what}, {how}"
        for how in ("filter on", "off")
        for what in ("scaled metric (return)", "lost or collided (%)")
    )
    table("learning", "task", "trained", "decisions", "lost or collided in training", *columns)
    for (task, method), runs in folders.items():
        counts, _ = in_training(runs)
        cells = [f"{books(runs[0])['steps']:,}", counts]
        for switch in _TITLES:
            scores, returns, percents = tested[switch][task, method]
            cells.append(f"{each(scores, format, 'z.2f')} ({rounded(float(np.mean(returns)), 3)})")
            cells.append(each(percents, rounded))
        row(f"`{task}`" if method == "filtered" else "", method, *cells)


if __name__ == "__main__":
    folders = trained((task, method) for task in _TASKS for method in METHODS)
    tested = {
        switch: {(task, method): measure(task, runs, switch) for (task, method), runs in folders.items()}
        for switch in _TITLES
    }
    print_table(folders, tested)
    plot(folders, tested)
