"""A benchmark's results as versioned JSON and tidy CSV. docs/benchmarks.md gives the formats."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from mfcbf_gym.checks import Document
from mfcbf_gym.experiments.statistics import Estimate, Outcome, by_task
from mfcbf_gym.scenario import files

VERSION = 3
_NAMES = "task", "agent", "filter"  # the first columns of each CSV file


def write(folder: Path, outcomes: list[Outcome], suite: Document | None = None) -> None:
    candidates = [_document(outcome, group[0]) for group in by_task(outcomes).values() for outcome in group]
    results = {"version": VERSION, "arms": candidates} | ({"suite": suite} if suite else {})
    files.write_json(folder / "results.json", results, indent=None)
    has_runs = any(outcome.pooled for outcome in outcomes)
    metrics: list[Sequence[object]] = []
    curves: list[Sequence[object]] = []
    for outcome in outcomes:
        candidate = outcome.candidate
        first = outcome.first
        names = candidate.group, candidate.agent_label, candidate.filter_label
        for number, run in enumerate(outcome.runs):
            last = (number,) if has_runs else ()
            for seed, episode in run.episodes.items():
                metrics += [(*names, seed, *pair, *last) for pair in episode["metrics"].items()]
        for key in first["curves"]:
            parts = (part or () for part in outcome.curve(key))
            curves += [(*names, key, *point) for point in itertools.zip_longest(first["times"], *parts)]
    header = (*_NAMES, "seed", "metric", "value", *(["run"] if has_runs else []))
    files.write_csv(folder / "results.csv", [header, *metrics])
    files.write_csv(folder / "curves.csv", [(*_NAMES, "key", "time", *Estimate._fields), *curves])


def _document(outcome: Outcome, baseline: Outcome) -> Document:
    def plain(estimates: dict[str, Estimate | None]) -> Document:
        return {name: value._asdict() for name, value in estimates.items() if value is not None}

    def episodes_of(run: Outcome) -> list[Document]:
        return [{"seed": seed} | episode["metrics"] for seed, episode in run.episodes.items()]

    first = outcome.first
    runs = [{"settings": run.candidate.describe(), "episodes": episodes_of(run)} for run in outcome.pooled]
    return ({"runs": runs} if runs else {}) | {
        "task": outcome.candidate.scenario.task,
        "scenario": outcome.candidate.scenario_label,
        "agent": outcome.candidate.agent_label,
        "filter": outcome.candidate.filter_label,
        "settings": outcome.candidate.describe(),
        "episodes": episodes_of(outcome),
        "failures": [{"seed": seed, "error": error} for seed, error in outcome.failures.items()],
        "metrics": plain({name: outcome.metric(name) for name in first["metrics"]}),
        "differences": plain({name: outcome.difference(baseline, name) for name in first["metrics"]}),
        "time_to_goal": outcome.time_to_goal(),
        "times": first["times"],
        "curves": plain({key: outcome.curve(key) for key in first["curves"]}),
    }
