"""A suite: fixed tasks on seeds of their own. A released one never changes; a change gets a new name."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mfcbf_gym.experiments import episodes
from mfcbf_gym.experiments.candidates import Candidate, cross, parse_agent
from mfcbf_gym.scenario import load_scenario
from mfcbf_gym.scenario.filtering import parse_filter

FILTERS = {"on": "on=default", "off": "off"}
_ROBOTS, _POINTS = 0.01, 0.05  # the cost limits of robots, and of noisy points and sheep


class SuiteTask(NamedTuple):
    """How a task is run and scored. Its scenario is the suite's file of its name."""

    form: str
    metric: str
    zero: float  # the metric's value that scores 0
    one: float  # and that scores 1
    cost_limit: float  # an episode in which a larger share of the agents touches anything scores 0


class Suite(NamedTuple):
    name: str
    tasks: dict[str, SuiteTask]
    first_seed: int
    seeds: int

    def path(self, task: str) -> Path:
        return Path(__file__).parent / "suites" / self.name / f"{task}.toml"


# `python -m benchmarks.suite --parts scales` measures the ends of the scales: standing still, and free flow.
_COVERAGE = SuiteTask("field", "coverage_error_mean", 0.32, 0.0, _POINTS)
_SHEPHERDING = SuiteTask("field", "goal_fraction_mean", 0.05, 1.0, _POINTS)
_V1 = {
    "coverage": _COVERAGE,
    "shepherding": _SHEPHERDING,
    "moving": SuiteTask("field", "coverage_error_mean", 0.33, 0.0, _POINTS),
    "hall": SuiteTask("field", "coverage_error_mean", 0.8, 0.0, _POINTS),
    "floor-plan": SuiteTask("agents", "coverage_error_mean", 0.86, 0.0, _POINTS),
    "navigation": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.86, _ROBOTS),
    "doorway": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.91, _ROBOTS),
    "paddock": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.81, _POINTS),
}
_V2 = {
    "coverage": _COVERAGE,
    "shepherding": _SHEPHERDING,
    "target": SuiteTask("field", "coverage_error_mean", 0.38, 0.0, _POINTS),
    "lifelong": SuiteTask("agents", "goals_reached_final", 0.0, 570.0, _ROBOTS),
    "doorway": SuiteTask("agents", "goal_fraction_mean", 0.01, 0.9, _ROBOTS),
    "rooms": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.73, _ROBOTS),
    "crowd": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.66, _ROBOTS),
    "paddock": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.81, _POINTS),
}
SUITES = {"v1": Suite("v1", _V1, 7_000_000, 20), "v2": Suite("v2", _V2, 8_000_000, 20)}


def form_of(scenario: str | None) -> str | None:
    """Return the action mode that a suite gives a scenario, if that is one of its tasks, as v2/target is."""
    for suite in SUITES.values():
        for name, task in suite.tasks.items():
            if scenario and (
                scenario == f"{suite.name}/{name}" or Path(scenario).resolve() == suite.path(name)
            ):
                return task.form
    return None


class Entries(NamedTuple):
    labels: list[str]  # of the agents
    filters: list[str]  # likewise
    candidates: list[Candidate]
    absent: dict[tuple[str, str], str]  # the reason, by an agent's or a row's label, and a task


def enter(suite: Suite, agents: Sequence[str], filters: Sequence[str] = ()) -> Entries:
    """An agent is absent from a task in which it cannot take a first step."""
    spare_seed = suite.first_seed - 1
    filters = [*FILTERS.values(), *(text for text in filters if text not in ("off", "default"))]
    labels = [parse_agent(text)[0] for text in agents]
    entries = Entries(labels, [parse_filter(text)[0] for text in filters], [], {})
    for task in suite.tasks:
        rows = cross(load_scenario(suite.path(task)), suite.tasks[task].form, agents, filters, None, task)
        for row in rows:
            if row.filter_label == "on" and (reason := episodes.first_step_error(row, spare_seed)):
                entries.absent[row.agent_label, task] = reason
            if (row.agent_label, task) in entries.absent:
                continue
            if row.filter_label not in FILTERS and (reason := episodes.first_step_error(row, spare_seed)):
                entries.absent[row.label, task] = reason
            else:
                entries.candidates.append(dataclasses.replace(row, suite_task=task))
    for label in entries.labels:
        if all((label, task) in entries.absent for task in suite.tasks):
            reasons = dict.fromkeys(entries.absent[label, task] for task in suite.tasks)
            raise ValueError(f"{label} fits no task of the suite: {'; or '.join(list(reasons)[:2])}")
    return entries
