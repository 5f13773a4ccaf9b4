"""Plots of outcomes: curves with bands, and safety against the task."""

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.tables import COLUMNS, COST

_LOST = {"lost_fraction": ("lost so far (%)", 100)}
CURVES = {  # an info key's axis label and scale
    "coverage": {"cost": ("agents inside (%)", 100), **_LOST, "coverage_error": ("coverage error", 1)},
    "shepherding": {
        "leaders_inside": ("leaders inside (%)", 100),
        "followers_inside": ("followers inside (%)", 100),
        **_LOST,
        "goal_fraction": ("followers in the goal", 1),
    },
}


def _colour(index: int) -> Any:
    return matplotlib.colormaps["tab20"]((2 * index + index // 10) % 20)


def _numbers(estimate: Any) -> Any:
    """Return the mean and the interval's ends, which for one seed are the mean."""
    return np.array([estimate.mean if each is None else each for each in estimate])


def _legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    shortened = [label if len(label) <= 50 else label[:49] + "…" for label in labels]
    legend = figure.legend(handles, shortened, loc="outside lower center", ncols=3, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # users' names stay text


def draw_curve(axes: Any, task: str, key: str, outcomes: list[Outcome]) -> list[Any]:
    """Draw each arm's mean curve with its band, and return the lines."""
    (label, scale), lines = CURVES[task][key], []
    for index, outcome in enumerate(outcomes):
        mean, low, high = scale * _numbers(outcome.curve(key))
        lines += axes.plot(outcome.first["times"], mean, color=_colour(index), linewidth=1.6)
        axes.fill_between(outcome.first["times"], low, high, color=_colour(index), alpha=0.2, linewidth=0)
    axes.set(xlabel="time", ylabel=label)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    return lines


def curves(task: str, outcomes: list[Outcome]) -> Figure:
    figure = Figure(figsize=(11, 3.6 + len(outcomes) // 3 * 0.22), layout="constrained")
    keys = [key for key in CURVES[task] if key in outcomes[0].first["curves"]]
    for axes, key in zip(figure.subplots(1, len(keys)), keys, strict=True):
        lines = draw_curve(axes, task, key, outcomes)
    _legend(figure, lines, [outcome.arm.label for outcome in outcomes])
    return figure


def trade_off(task: str, outcomes: list[Outcome]) -> Figure:
    """Plot each arm as a point with its intervals, and join the points of a sweep."""
    figure = Figure(figsize=(11, 4.2 + len(outcomes) // 3 * 0.22), layout="constrained")
    axes, goal, marks, sweeps = figure.subplots(), COLUMNS[task][0], [], []
    for index, outcome in enumerate(outcomes):
        x, y = COST.scale * _numbers(outcome.metric(COST.metric)), _numbers(outcome.metric(goal.metric))
        errors = {"xerr": np.abs(x[1:] - x[0])[:, None], "yerr": np.abs(y[1:] - y[0])[:, None]}
        marks.append(axes.errorbar(x[0], y[0], fmt="o", color=_colour(index), capsize=2, **errors))
        if (arm := outcome.arm).sweep:
            sweeps.append(((arm.agent_label, arm.sweep), getattr(arm.filter, arm.sweep), x[0], y[0]))
    for _, points in itertools.groupby(sorted(sweeps), key=lambda point: point[0]):
        axes.plot(*np.array([point[2:] for point in points]).T, color="0.6", linewidth=1, zorder=0)
    axes.set_xscale("symlog", linthresh=0.01)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=COST.title, ylabel=goal.title, xlim=(-0.001, max(axes.get_xlim()[1] * 1.5, 0.1)))
    axes.spines[["top", "right"]].set_visible(False)
    _legend(figure, marks, [outcome.arm.label for outcome in outcomes])
    return figure
