"""A suite: fixed tasks on seeds of their own. A released one never changes; a change gets a new name."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mfcbf_gym import checks
from mfcbf_gym.agents.sources import NAMES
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

    @property
    def has_tracks(self) -> bool:
        """Whether all of its tasks take a policy for each agent, so that there can be a local track."""
        return all(task.form == "agents" for task in SUITES[self.name].tasks.values())

    def only(self, names: Sequence[str]) -> "Suite":
        chosen = {checks.choice("tasks", name, self.tasks) for name in names}
        if not chosen:
            raise ValueError(f"tasks needs at least one of {', '.join(self.tasks)}")
        return self._replace(tasks={name: task for name, task in self.tasks.items() if name in chosen})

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
_V3 = {
    "coverage": _COVERAGE._replace(form="agents"),
    "shepherding": _SHEPHERDING._replace(form="agents"),
    "rooms": SuiteTask("agents", "coverage_error_mean", 0.79, 0.0, _POINTS),
    "slick": SuiteTask("agents", "coverage_error_mean", 0.65, 0.0, _POINTS),
    "flock": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.86, _POINTS),
    "lifelong": _V2["lifelong"],
    "door": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.9, _ROBOTS),
    "crowd": SuiteTask("agents", "goal_fraction_mean", 0.0, 0.67, _ROBOTS),
}
SUITES = {
    "v1": Suite("v1", _V1, 7_000_000, 20),
    "v2": Suite("v2", _V2, 8_000_000, 20),
    "v3": Suite("v3", _V3, 9_000_000, 20),
}


def task_at(scenario: str | None) -> tuple[str | None, str | None]:
    """Return the name and the action mode of a scenario that is a suite's task, as v2/target is."""
    for suite in SUITES.values():
        for name, task in suite.tasks.items():
            if scenario and (
                scenario == f"{suite.name}/{name}" or Path(scenario).resolve() == suite.path(name)
            ):
                return name, task.form
    return None, None


class Entries(NamedTuple):
    labels: list[str]  # of the agents
    filters: list[str]  # likewise
    candidates: list[Candidate]
    absent: dict[tuple[str, str], str]  # the reason, by an agent's or a row's label, and a task
    tracks: dict[str, str]  # "local" or "central" by an agent's label, if the suite has tracks


def enter(suite: Suite, agents: Sequence[str] | None, filters: Sequence[str] = ()) -> Entries:
    """An agent is absent from a task in which it cannot take a first step.

    With None for `agents`, all of ours are entered that fit any task.
    """
    are_chosen = agents is not None
    agents = list(NAMES) if agents is None else agents
    spare_seed = suite.first_seed - 1
    filters = [*FILTERS.values(), *(text for text in filters if text not in ("off", "default"))]
    labels = list(dict.fromkeys(parse_agent(text)[0] for text in agents))
    rows = [
        dataclasses.replace(row, suite_task=name, section=name)
        for name, task in suite.tasks.items()
        for row in cross(load_scenario(suite.path(name)), task.form, agents, filters, None, name)
    ]
    absent = _absences([row for row in rows if row.filter_label == "on"], spare_seed)
    rows = [row for row in rows if (row.agent_label, row.group) not in absent]
    unfit = [label for label in labels if all((label, task) in absent for task in suite.tasks)]
    if unfit and are_chosen:
        reasons = dict.fromkeys(absent[unfit[0], task] for task in suite.tasks)
        raise ValueError(f"{unfit[0]} fits no task of the suite: {'; or '.join(list(reasons)[:2])}")
    labels = [label for label in labels if label not in unfit]
    for row in rows:
        if row.filter_label not in FILTERS and (reason := episodes.first_step_error(row, spare_seed)):
            absent[row.label, row.group] = reason
    rows = [row for row in rows if (row.label, row.group) not in absent]
    tracks = {}
    for label in labels if suite.has_tracks else ():
        own = [row for row in rows if (row.agent_label, row.filter_label) == (label, "on")]
        tracks[label] = "local" if all(row.is_local(spare_seed) for row in own) else "central"
    rows = [_on_the_local_track(row) if tracks.get(row.agent_label) == "local" else row for row in rows]
    return Entries(labels, [parse_filter(text)[0] for text in filters], rows, absent, tracks)


def _absences(rows: list[Candidate], seed: int) -> dict[tuple[str, str], str]:
    """Return the reasons by label and task. The training runs of one label must fit the same tasks."""
    absent = {}
    present = set()
    for row in rows:
        if reason := episodes.first_step_error(row, seed):
            absent[row.agent_label, row.group] = reason
        else:
            present.add((row.agent_label, row.group))
    for label, task in sorted(present & absent.keys()):
        raise ValueError(f"only some of the agents with the label {label} fit {task}: {absent[label, task]}")
    return absent


def _on_the_local_track(row: Candidate) -> Candidate:
    """There the task's own filter is the local one, wherever robots have bodies."""
    if row.filter_label == "on" and row.scenario.agent_radius:
        return dataclasses.replace(row, filter=parse_filter("local")[1])
    return row
