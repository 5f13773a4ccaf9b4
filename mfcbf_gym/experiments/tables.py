"""The headline metrics as rows of text, for the terminal and for the report."""

import math

from mfcbf_gym.experiments.statistics import Estimate, Outcome
from mfcbf_gym.tasks.catalogue import BUILT_IN
from mfcbf_gym.tasks.checked import SHARED_INFO
from mfcbf_gym.tasks.task import Column

TextRows = list[list[str]]  # a header, and then the rows
COST = Column("cost_mean", "inside, time mean (%)", 100)
LOST = Column("lost_fraction_final", "lost (%)", 100)
_COLLIDED = Column("collided_fraction_final", "collided (%)", 100)
_FILTER = [
    Column("risk_bound_final", "risk bound (agents)"),
    Column("correction_mean", "correction", 1, -3),
    Column("filter_feasible_mean", "feasible steps (%)", 100, 2),
]


def text(column: Column, value: Estimate | None, *, signed: bool = False) -> str:
    """Seeds that all agree get no interval, since they say nothing of how rare another value is."""
    if value is None:
        return "–"
    style = ("+" if signed else "") + (f"z.{column.digits}f" if column.digits >= 0 else f".{-column.digits}g")
    mean, low, high = (f"{column.scale * (x or 0):{style}}" for x in value)
    return mean if value.low is None or math.isclose(value.low, value.high) else f"{mean}\n[{low}, {high}]"


def own_measures(outcomes: list[Outcome]) -> list[str]:
    """Return the keys that a user's task adds to the info."""
    return list({key: None for o in outcomes for key in o.first["curves"] if key not in SHARED_INFO})


def _users_columns(outcomes: list[Outcome], shown: tuple[str, ...]) -> list[Column]:
    keys = [key for key in own_measures(outcomes) if key not in shown]
    own = [Column(f"{key}_final", f"{key} at the end", 1, -3) for key in keys]
    return [Column("return", "return", 1, -4), *own]


def columns_of(task: str, outcomes: list[Outcome]) -> list[Column]:
    """Return the task's own figures, with the main one first, and then those of safety."""
    if task in BUILT_IN:
        scenario = outcomes[0].candidate.scenario
        own = list(BUILT_IN[task].columns_of(scenario))
        usual = BUILT_IN[task].measures_of(scenario)
        if outcomes[0].candidate.own_task:
            own += _users_columns(outcomes, usual)
    else:
        own = _users_columns(outcomes, ())
    labels = [group.label for group in outcomes[0].candidate.scenario.groups]
    inside = [Column(f"{label}_inside_mean", f"{label} {COST.title}", 100) for label in labels]
    inside = inside if len(labels) > 1 else [COST, Column("cost_peak", "inside, peak (%)", 100, 2)]
    return [*own, *inside, LOST, *([_COLLIDED] if outcomes[0].candidate.scenario.agent_radius else [])]


def _measured(columns: list[Column], outcomes: list[Outcome]) -> list[Column]:
    """Leave out the risk bound if no candidate has one, and the lost if the candidates are densities."""
    present = {metric for outcome in outcomes for metric in outcome.first["metrics"]}
    return [c for c in columns if c.metric in present or not c.metric.startswith(("risk_bound", "lost"))]


def summary(task: str, outcomes: list[Outcome]) -> TextRows:
    """Return a header and a row for each candidate."""
    columns = _measured(columns_of(task, outcomes) + _FILTER, outcomes)
    gathering = any("goal_fraction" in outcome.first["curves"] for outcome in outcomes)
    gathering &= not getattr(outcomes[0].candidate.scenario, "lifelong", False)
    titles = [column.title for column in columns] + (["time to 0.9 in the goal"] if gathering else [])
    rows = [["agent", "filter", "seeds", *titles, "filter, a call (µs)"]]
    for outcome in outcomes:
        cells = [text(column, outcome.metric(column.metric)) for column in columns]
        reached = outcome.time_to_goal()
        if gathering:
            cells.append("–" if reached is None else f"{float(f'{reached:.3g}'):g}")
        seconds = outcome.filter_time()
        cells.append("–" if seconds is None else f"{float(f'{1e6 * seconds:.2g}'):,g}")
        names = outcome.candidate.agent_label, outcome.candidate.filter_label
        runs = f"{len(outcome.pooled)} runs × " if outcome.pooled else ""
        rows.append([*names, f"{runs}{len(outcome.episodes)}", *cells])
    return rows


def against_setting(task: str, outcomes: list[Outcome]) -> TextRows:
    """Return the summary of a sweep over a scenario's setting, with its value as the first column."""
    settings = [outcome.candidate.setting for outcome in outcomes if outcome.candidate.setting]
    firsts = [settings[0][0], *(str(value) for _, value in settings)]
    return [[first, *row] for first, row in zip(firsts, summary(task, outcomes), strict=True)]


def differences(task: str, outcomes: list[Outcome]) -> TextRows:
    columns = _measured(columns_of(task, outcomes), outcomes)
    rows = [["agent", "filter", *(column.title for column in columns)]]
    for outcome in outcomes[1:]:
        found = [outcome.difference(outcomes[0], column.metric) for column in columns]
        cells = [text(c, value, signed=True) for c, value in zip(columns, found, strict=True)]
        rows.append([outcome.candidate.agent_label, outcome.candidate.filter_label, *cells])
    return rows
