"""A suite's scores, with intervals from a bootstrap that is stratified by task (Agarwal and others, 2021)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array, Document
from mfcbf_gym.experiments import tables
from mfcbf_gym.experiments.statistics import Estimate, Outcome, half_width, pool, widened
from mfcbf_gym.experiments.suite import Entries, Suite, SuiteTask
from mfcbf_gym.experiments.tables import TextRows
from mfcbf_gym.tasks.task import Column

_RESAMPLES = 2000
_SCORE = Column("score", "score", 1, 2)
_IQM = Column("iqm", "ignoring safety: interquartile mean", 1, 2)
_SAFETY = {"inside": "cost_mean", "lost": "lost_fraction_final", "collided": "collided_fraction_final"}
_TOUCHED = "touched_fraction_final"


class Standing(NamedTuple):
    """Of an agent behind one filter, or none. One whose episodes failed in a task has no score."""

    agent: str
    filter: str
    score: Estimate | None  # the mean over all tasks
    iqm: Estimate | None  # the interquartile mean of the scaled metrics, which ignores safety
    tasks: dict[str, dict[str, float]]  # each one's mean score, mean scaled metric and figures of safety
    absent: dict[str, str]  # the reasons
    failed: list[str]
    track: str | None  # "local" or "central", if the suite has tracks

    def safety(self, name: str) -> float | None:
        """Return a figure's mean over the tasks that have it."""
        values = [figures[name] for figures in self.tasks.values() if name in figures]
        return float(np.mean(values)) if values else None


def scaled_metrics(task: SuiteTask, outcome: Outcome) -> Array:
    """Return each episode's metric on the task's scale, whatever was touched."""
    return (outcome.values(task.metric) - task.zero) / (task.one - task.zero)


def episode_scores(task: SuiteTask, outcome: Outcome) -> Array:
    """Return each episode's score. None is negative, so that neither crashing nor staying away can pay."""
    within_limit = outcome.values(_TOUCHED) <= task.cost_limit
    return np.where(within_limit, np.maximum(scaled_metrics(task, outcome), 0.0), 0.0)


def mean_score(scores: Array) -> Estimate:
    """Return the mean of scores, which are (tasks, seeds) or (tasks, training runs, seeds)."""
    return _bootstrap(scores, np.mean)


def interquartile_mean(scores: Array) -> Estimate:
    """Return the mean of the middle half of such scores."""
    from scipy import stats

    return _bootstrap(scores, lambda values: stats.trim_mean(values, 0.25))


def _bootstrap(scores: Array, statistic: Callable[[Array], Any]) -> Estimate:
    """Each task's seeds are drawn again on their own. Training runs are too few for that, and get a t."""
    value = float(statistic(scores.ravel()))
    tasks, seeds = len(scores), scores.shape[-1]
    if seeds == 1:
        return Estimate(value, None, None)
    scores = scores.reshape(tasks, -1, seeds)
    rng = np.random.default_rng(0)
    draws = (rng.integers(seeds, size=(tasks, 1, seeds)) for _ in range(_RESAMPLES))
    values = [statistic(np.take_along_axis(scores, each, axis=2).ravel()) for each in draws]
    low, high = np.percentile(values, [2.5, 97.5])
    training = half_width(np.array([statistic(run.ravel()) for run in scores.swapaxes(0, 1)]))
    ends = widened(value, low, high, training)
    return Estimate(value, *ends.clip(0 if scores.min() >= 0 else -np.inf).tolist())


def safety_of(outcome: Outcome) -> dict[str, float]:
    """Return the mean of each figure of safety that the task has."""
    figures = _SAFETY | {"touched": _TOUCHED}
    return {name: each.mean for name, key in figures.items() if (each := outcome.metric(key))}


def standings(suite: Suite, entries: Entries, outcomes: list[Outcome]) -> list[Standing]:
    """Return a row for each agent and filter, the best score first."""
    found = {(o.candidate.agent_label, o.candidate.filter_label, o.candidate.group): o for o in outcomes}

    def standing(agent: str, switch: str) -> Standing:
        labels = agent, f"{agent} / {switch}"
        absent = {task: reason for (label, task), reason in entries.absent.items() if label in labels}
        ran = {name: found[agent, switch, name] for name in suite.tasks if name not in absent}
        failed = [name for name, outcome in ran.items() if outcome.failures]
        tasks = {}
        scores = []
        scaled = []
        for name, outcome in ran.items():
            if name not in failed:
                scores.append(np.array([episode_scores(suite.tasks[name], run) for run in outcome.runs]))
                scaled.append(np.array([scaled_metrics(suite.tasks[name], run) for run in outcome.runs]))
                means = {"score": float(scores[-1].mean()), "scaled_metric": float(scaled[-1].mean())}
                tasks[name] = means | safety_of(outcome)
        if failed or not ran:
            return Standing(agent, switch, None, None, tasks, absent, failed, entries.tracks.get(agent))
        zeros = [np.zeros_like(scores[0])] * len(absent)
        score = mean_score(np.array(scores + zeros))
        iqm = interquartile_mean(np.array(scaled + zeros))
        return Standing(agent, switch, score, iqm, tasks, absent, failed, entries.tracks.get(agent))

    rows = [standing(agent, switch) for agent in entries.labels for switch in entries.filters]
    return sorted(rows, key=lambda row: -row.score.mean if row.score else math.inf)


def overall(suite: Suite, rows: list[Standing]) -> TextRows:
    track = ["track"] if suite.has_tracks else []
    figures = [_SCORE.title, _IQM.title, *(f"{name} (%)" for name in _SAFETY)]
    table = [["agent", "filter", *track, "tasks", *figures]]
    for row in rows:
        count = f"{len(suite.tasks) - len(row.absent)} of {len(suite.tasks)}"
        score = tables.text(_SCORE, row.score) if row.score else "failed" if row.failed else "absent"
        safety = (_percent(row.safety(name)) for name in _SAFETY)
        track = [row.track] if row.track else []
        table.append([row.agent, row.filter, *track, count, score, tables.text(_IQM, row.iqm), *safety])
    return table


def by_task(suite: Suite, rows: list[Standing]) -> TextRows:
    """A cell has the mean score, and below it the share that touched anything."""

    def cell(row: Standing, task: str) -> str:
        if (figures := row.tasks.get(task)) is None:
            return "absent" if task in row.absent else "failed"
        return f"{figures['score']:.2f}\n({_percent(figures['touched'])} %)"

    table = [[row.agent, row.filter, *(cell(row, task) for task in suite.tasks)] for row in rows]
    return [["agent", "filter", *suite.tasks], *table]


def document(suite: Suite, seeds: int, rows: list[Standing]) -> Document:
    """Return the part of results.json that a suite adds."""
    plain = [
        {
            name: value._asdict() if isinstance(value, Estimate) else value
            for name, value in row._asdict().items()
        }
        for row in rows
    ]
    limits = {name: task.cost_limit for name, task in suite.tasks.items()}
    return {"name": suite.name, "seeds": seeds, "cost_limits": limits, "standings": plain}


def with_scores(suite: Suite, outcome: Outcome) -> Outcome:
    """Return an outcome whose episodes have their score as one more metric."""
    if outcome.pooled:
        return pool([with_scores(suite, run) for run in outcome.pooled])[0]
    scores = episode_scores(suite.tasks[outcome.candidate.group], outcome).tolist()
    episodes = {
        seed: episode | {"metrics": episode["metrics"] | {"score": score}}
        for (seed, episode), score in zip(outcome.episodes.items(), scores, strict=True)
    }
    return dataclasses.replace(outcome, episodes=episodes)


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{float(f'{100 * share:.2g}'):.4f}".rstrip("0").rstrip(".")
