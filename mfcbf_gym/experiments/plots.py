"""Plots of outcomes: curves with bands, and safety against the task."""

import itertools
import warnings
from pathlib import Path
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from mfcbf_gym.experiments.scores import Standing
from mfcbf_gym.experiments.statistics import Outcome, is_loss
from mfcbf_gym.experiments.tables import COST, columns_of, own_measures
from mfcbf_gym.tasks.catalogue import BUILT_IN
from mfcbf_gym.tasks.task import Column


def save(figure: Figure, target: Path | IO[bytes], dpi: int, format: str = "png") -> None:
    """Write a PNG or a PDF. Users' names are among its texts, so none is read as mathematics."""
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False)
    with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):  # as journals ask
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such a name whole
        figure.savefig(target, format=format, dpi=dpi)


def labels_of(task: str, outcomes: list[Outcome]) -> dict[str, tuple[str, float]]:
    """Return the axis label and the scale of each info key that is plotted."""
    groups = outcomes[0].candidate.scenario.groups
    keys = [f"{group.label}_inside" for group in groups] if len(groups) > 1 else ["cost"]
    inside = {key: (f"{group.label} inside (%)", 100) for key, group in zip(keys, groups, strict=True)}
    own = BUILT_IN[task].report_curves if task in BUILT_IN else {k: (k, 1) for k in own_measures(outcomes)}
    if getattr(outcomes[0].candidate.scenario, "lifelong", False):
        own = {"goals_reached": own["goals_reached"]}
    return {**inside, "lost_fraction": ("lost so far (%)", 100), **own}


def _colour(index: int) -> Any:
    return matplotlib.colormaps["tab20"]((2 * index + index // 10) % 20)


def _numbers(estimate: Any) -> Any:
    """Return the mean and the interval's ends, which for one seed are the mean."""
    return np.array([estimate.mean if each is None else each for each in estimate])


def _spread(samples: Any) -> Any:
    """Return the mean, the least and the most over seeds. A loss's interval would dwarf all in a plot."""
    return np.array([samples.mean(axis=0), samples.min(axis=0), samples.max(axis=0)])


def _legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    shortened = [label if len(label) <= 50 else label[:49] + "…" for label in labels]
    figure.legend(handles, shortened, loc="outside lower center", ncols=3, frameon=False)


def draw_curve(axes: Any, task: str, key: str, outcomes: list[Outcome]) -> list[Any]:
    """Draw each candidate's mean curve with its band, and return the lines."""
    label, scale = labels_of(task, outcomes)[key]
    lines = []
    for index, outcome in enumerate(outcomes):
        band = _spread(outcome.curves(key)) if is_loss(key) else _numbers(outcome.curve(key))
        mean, low, high = scale * band
        lines += axes.plot(outcome.first["times"], mean, color=_colour(index), linewidth=1.6)
        axes.fill_between(outcome.first["times"], low, high, color=_colour(index), alpha=0.2, linewidth=0)
    axes.set(xlabel="time", ylabel=label)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    return lines


def curves(task: str, outcomes: list[Outcome]) -> Figure:
    keys = [key for key in labels_of(task, outcomes) if key in outcomes[0].first["curves"]]
    rows = -(-len(keys) // 4)
    figure = Figure(figsize=(11, 3.6 * rows + len(outcomes) // 3 * 0.22), layout="constrained")
    for place, key in enumerate(keys, start=1):
        lines = draw_curve(figure.add_subplot(rows, -(-len(keys) // rows), place), task, key, outcomes)
    _legend(figure, lines, [outcome.candidate.label for outcome in outcomes])
    return figure


def trade_off(task: str, outcomes: list[Outcome]) -> Figure:
    """Plot each candidate as a point with its intervals, and join the points of a sweep."""
    figure = Figure(figsize=(11, 4.2 + len(outcomes) // 3 * 0.22), layout="constrained")
    axes = figure.subplots()
    goal = columns_of(task, outcomes)[0]
    marks = []
    sweeps = []
    for index, outcome in enumerate(outcomes):
        x = COST.scale * _band(outcome, COST.metric)
        y = _numbers(outcome.metric(goal.metric))
        errors = {"xerr": np.abs(x[1:] - x[0])[:, None], "yerr": np.abs(y[1:] - y[0])[:, None]}
        marks.append(axes.errorbar(x[0], y[0], fmt="o", color=_colour(index), capsize=2, **errors))
        if (candidate := outcome.candidate).sweep:
            value = getattr(candidate.filter, candidate.sweep)
            sweeps.append(((candidate.agent_label, candidate.sweep), value, x[0], y[0]))
    for _, points in itertools.groupby(sorted(sweeps), key=lambda point: point[0]):
        axes.plot(*np.array([point[2:] for point in points]).T, color="0.6", linewidth=1, zorder=0)
    axes.set_xscale("symlog", linthresh=0.01)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=COST.title, ylabel=goal.title, xlim=(-0.001, max(axes.get_xlim()[1] * 1.5, 0.1)))
    axes.spines[["top", "right"]].set_visible(False)
    _legend(figure, marks, [outcome.candidate.label for outcome in outcomes])
    return figure


def against_setting(task: str, outcomes: list[Outcome]) -> Figure:
    """Plot the task's main figure and the losses against a swept setting, with a line for each row."""
    settings = [outcome.candidate.setting for outcome in outcomes if outcome.candidate.setting]
    values = [value for _, value in settings]
    are_numbers = all(type(value) in (int, float) for value in values)
    places = np.array(values if are_numbers else list(map(str, values)))
    labels = list(dict.fromkeys(outcome.candidate.label for outcome in outcomes))
    lost = Column("touched_fraction_final", "touched anything (%)", 100)
    columns = columns_of(task, outcomes)[0], lost if outcomes[0].metric(lost.metric) else COST
    figure = Figure(figsize=(11, 4.2 + len(labels) // 3 * 0.22), layout="constrained")
    for axes, column in zip(figure.subplots(1, 2), columns, strict=True):
        marks = []
        for index, label in enumerate(labels):
            own = [k for k, outcome in enumerate(outcomes) if outcome.candidate.label == label]
            own.sort(key=lambda k: values[k] if are_numbers else k)
            mean, *ends = column.scale * np.transpose([_band(outcomes[k], column.metric) for k in own])
            style = {"fmt": "o-" if are_numbers else "o", "color": _colour(index), "capsize": 2}
            marks.append(axes.errorbar(places[own], mean, np.abs(ends - mean), **style))
        if are_numbers and 0 < 10 * min(values) <= max(values):
            axes.set_xscale("log")
            axes.set_xticks(sorted(set(values)), [f"{value:g}" for value in sorted(set(values))])
            axes.minorticks_off()
        axes.set(xlabel=settings[0][0], ylabel=column.title)
        axes.spines[["top", "right"]].set_visible(False)
    _legend(figure, marks, labels)
    return figure


def _band(outcome: Outcome, metric: str) -> Any:
    return _spread(outcome.values(metric)) if is_loss(metric) else _numbers(outcome.metric(metric))


def standings(rows: list[Standing], tasks: int) -> Figure:
    """Plot a suite's scores with their intervals, and the losses beside them."""
    agents = {row.agent: tasks - len(row.absent) for row in rows if row.filter == "on"}
    filters = list(dict.fromkeys(row.filter for row in rows))
    figure = Figure(figsize=(11, 1.2 + 0.2 * len(rows)), layout="constrained")
    score, lost = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    marks = {}
    for row in (row for row in rows if row.score):
        place = filters.index(row.filter)
        x = _numbers(row.score)
        height = 0.6 / len(filters)
        y = list(agents).index(row.agent) + height * (place + 0.5) - 0.3
        colour = _colour(place)
        errors = np.abs(x[1:] - x[0])[:, None]
        marks[f"filter {row.filter}"] = score.errorbar(x[0], y, xerr=errors, fmt="o", color=colour, capsize=2)
        lost.barh(y, 100 * (row.safety("lost") or 0), height, color=colour)
    names = [f"{name[:30]} ({count} of {tasks})" for name, count in agents.items()]
    score.set_yticks(range(len(agents)), names)
    score.set(xlabel="score", ylim=(len(agents) - 0.5, -0.5))
    lost.set(xlabel="lost (%)", xlim=(0, None))
    for axes in (score, lost):
        axes.grid(axis="x", color="0.9")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    _legend(figure, list(marks.values()), list(marks))
    return figure
