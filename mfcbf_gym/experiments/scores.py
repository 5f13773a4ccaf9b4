"""A suite's scores, and their interquartile mean with a stratified bootstrap (Agarwal and others, 2021)."""

from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.experiments import tables
from mfcbf_gym.experiments.statistics import Estimate, Outcome
from mfcbf_gym.experiments.suite import ANCHORS, Entries, Scale, Suite
from mfcbf_gym.tasks.task import Column

_RESAMPLES = 2000
_IQM = Column("iqm", "score: interquartile mean", 1, 2)
SAFETY = {"inside": "cost_mean", "lost": "lost_fraction_final", "collided": "collided_fraction_final"}


class Standing(NamedTuple):
    """Of an agent behind one filter, or none. One whose episodes failed in a task has no `iqm`."""

    agent: str
    filter: str
    iqm: Estimate | None
    tasks: dict[str, dict[str, float]]  # the mean score and the figures of safety
    absent: dict[str, str]  # the reasons
    failed: list[str]

    def safety(self, name: str) -> float | None:
        """Return a figure's mean over the tasks that have it."""
        values = [figures[name] for figures in self.tasks.values() if name in figures]
        return float(np.mean(values)) if values else None


def normalised(returns: Array) -> Array:
    """Return each episode's score, from the (3, ..., seeds) returns of an agent and of the two anchors."""
    low, high = returns[1:].mean(axis=-1, keepdims=True)
    return (returns[0] - low) / (high - low)


def interquartile_mean(returns: Array) -> Estimate:
    """From (3, tasks, seeds) returns. Each task's seeds are redrawn on their own, the anchors' with them."""
    from scipy import stats

    _, tasks, seeds = returns.shape
    mean = float(stats.trim_mean(normalised(returns).ravel(), 0.25))
    if seeds == 1:
        return Estimate(mean, None, None)
    rng, rows = np.random.default_rng(0), np.arange(tasks)[:, None]
    draws = (rng.integers(seeds, size=(tasks, seeds)) for _ in range(_RESAMPLES))
    means = [stats.trim_mean(normalised(returns[:, rows, each]).ravel(), 0.25) for each in draws]
    return Estimate(mean, *np.percentile(means, [2.5, 97.5]).tolist())


def on_scale(values: Array, scale: Scale) -> Array:
    """Return a metric's values as `normalised` takes them."""
    return np.array(np.broadcast_arrays(values, scale.zero, scale.one))


def safety_of(outcome: Outcome) -> dict[str, float]:
    """Return the mean of each figure of safety that the task has."""
    return {name: each.mean for name, key in SAFETY.items() if (each := outcome.metric(key))}


def share_touched(safety: dict[str, float]) -> float:
    """Return the share that was lost, or that collided if it is more."""
    return max(safety["lost"], safety.get("collided", 0.0))


def standings(suite: Suite, entries: Entries, outcomes: list[Outcome]) -> list[Standing]:
    found = {(o.candidate.agent_label, o.candidate.filter_label, o.candidate.group): o for o in outcomes}

    def standing(agent: str, switch: str) -> Standing:
        labels = agent, f"{agent} / {switch}"
        absent = {task: reason for (label, task), reason in entries.absent.items() if label in labels}
        tasks, returns, failed = {}, [], []
        for task in (task for task in suite.forms if task not in absent):
            own = found[agent, switch, task]
            anchors = [] if suite.scales else [found[name, "on", task] for name in ANCHORS]
            if any(outcome.failures for outcome in (own, *anchors)):
                failed.append(task)
                continue
            if suite.scales:
                returns.append(on_scale(own.values(suite.scales[task].metric), suite.scales[task]))
            else:
                returns.append(np.array([outcome.values("return") for outcome in (own, *anchors)]))
            tasks[task] = {"score": float(normalised(returns[-1]).mean())} | safety_of(own)
        if suite.scales and returns:
            returns += [on_scale(0 * returns[0][0], Scale("", 0.0, 1.0))] * len(absent)
        iqm = None if failed or not returns else interquartile_mean(np.stack(returns, axis=1))
        return Standing(agent, switch, iqm, tasks, absent, failed)

    return [standing(agent, switch) for agent in entries.labels for switch in entries.filters]


def overall(suite: Suite, rows: list[Standing]) -> list[list[str]]:
    table = [["agent", "filter", "tasks", _IQM.title, *(f"{name} (%)" for name in SAFETY)]]
    for row in rows:
        count = f"{len(suite.forms) - len(row.absent)} of {len(suite.forms)}"
        iqm = tables.text(_IQM, row.iqm) if row.iqm else "failed" if row.failed else "absent"
        table.append([row.agent, row.filter, count, iqm, *(_percent(row.safety(name)) for name in SAFETY)])
    return table


def by_task(suite: Suite, rows: list[Standing]) -> list[list[str]]:
    """A cell has the mean score, and below it the share that was lost, or that collided if it is more."""

    def cell(row: Standing, task: str) -> str:
        if (figures := row.tasks.get(task)) is None:
            return "absent" if task in row.absent else "failed"
        return f"{figures['score']:z.2f}\n({_percent(share_touched(figures))} %)"

    table = [[row.agent, row.filter, *(cell(row, task) for task in suite.forms)] for row in rows]
    return [["agent", "filter", *suite.forms], *table]


def document(suite: Suite, seeds: int, rows: list[Standing]) -> dict[str, Any]:
    plain = [row._asdict() | {"iqm": row.iqm and row.iqm._asdict()} for row in rows]
    return {"name": suite.name, "seeds": seeds, "standings": plain}


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{float(f'{100 * share:.2g}'):.4f}".rstrip("0").rstrip(".")
