"""The headline metrics as rows of text, for the terminal and for the report."""

import math
from typing import NamedTuple

from mfcbf_gym.experiments.statistics import Estimate, Outcome


class Column(NamedTuple):
    metric: str
    title: str
    scale: float
    digits: int  # after the point; or if negative, significant ones, for a figure that has a unit

    def text(self, value: Estimate | None, *, signed: bool = False) -> str:
        """Seeds that all agree get no interval, since they say nothing of how rare another value is."""
        if value is None:
            return "–"
        style = "+" * signed + (f".{self.digits}f" if self.digits >= 0 else f".{-self.digits}g")
        mean, low, high = (f"{self.scale * (x or 0):{style}}" for x in value)
        return (
            mean if value.low is None or math.isclose(value.low, value.high) else f"{mean}\n[{low}, {high}]"
        )


COST = Column("cost_mean", "inside, time mean (%)", 100, 3)
LOST = Column("lost_fraction_final", "lost (%)", 100, 3)
_FILTER = [
    Column("risk_bound_final", "risk bound (agents)", 1, 3),
    Column("correction_mean", "correction", 1, -3),
    Column("filter_feasible_mean", "feasible steps (%)", 100, 2),
]
COLUMNS = {  # the task's own metric comes first
    "coverage": [
        Column("coverage_error_mean", "coverage error, time mean", 1, 3),
        COST,
        Column("cost_peak", "inside, peak (%)", 100, 2),
        LOST,
        *_FILTER,
    ],
    "shepherding": [
        Column("goal_fraction_final", "in the goal at the end", 1, 3),
        Column("leaders_inside_mean", "leaders inside, time mean (%)", 100, 3),
        Column("followers_inside_mean", "followers inside, time mean (%)", 100, 3),
        LOST,
        *_FILTER,
    ],
}


def _measured(columns: list[Column], outcomes: list[Outcome]) -> list[Column]:
    """Leave out the risk bound if no arm has one, and the lost if the arms are densities."""
    present = {metric for outcome in outcomes for metric in outcome.first["metrics"]}
    return [c for c in columns if c.metric in present or not c.metric.startswith(("risk_bound", "lost"))]


def summary(task: str, outcomes: list[Outcome]) -> list[list[str]]:
    """Return a header and a row for each arm."""
    herding, columns = task == "shepherding", _measured(COLUMNS[task], outcomes)
    rows = [
        [
            "agent",
            "filter",
            "seeds",
            *(column.title for column in columns),
            *["time to 0.9 in the goal"] * herding,
        ]
    ]
    for outcome in outcomes:
        cells = [column.text(outcome.metric(column.metric)) for column in columns]
        reached = outcome.time_to_goal()
        cells += ["–" if reached is None else f"{float(f'{reached:.3g}'):g}"] * herding
        rows.append([outcome.arm.agent_label, outcome.arm.filter_label, str(len(outcome.episodes)), *cells])
    return rows


def differences(task: str, outcomes: list[Outcome]) -> list[list[str]]:
    columns = _measured(COLUMNS[task][: -len(_FILTER)], outcomes)
    rows = [["agent", "filter", *(column.title for column in columns)]]
    for outcome in outcomes[1:]:
        found = [outcome.difference(outcomes[0], column.metric) for column in columns]
        cells = [c.text(value, signed=True) for c, value in zip(columns, found, strict=True)]
        rows.append([outcome.arm.agent_label, outcome.arm.filter_label, *cells])
    return rows
