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
ANCHORS = "random", "feedback"  # in v1, they score 0 and 1 behind the filter


class Scale(NamedTuple):
    """An episode's metric, and the fixed values of it that score 0 and 1."""

    metric: str
    zero: float
    one: float


# `python -m benchmarks.suite --parts scales` measures standing still and free flow.
_V2_SCALES = {
    "coverage": Scale("coverage_error_mean", 0.32, 0.0),
    "shepherding": Scale("goal_fraction_mean", 0.05, 1.0),
    "target": Scale("coverage_error_mean", 0.38, 0.0),
    "lifelong": Scale("goals_reached_final", 0.0, 570.0),
    "doorway": Scale("goal_fraction_mean", 0.01, 0.9),
    "rooms": Scale("goal_fraction_mean", 0.0, 0.73),
    "crowd": Scale("goal_fraction_mean", 0.0, 0.66),
    "paddock": Scale("goal_fraction_mean", 0.0, 0.81),
}


class Suite(NamedTuple):
    name: str
    forms: dict[str, str]  # by task, whose scenario is the file of that name
    first_seed: int
    seeds: int

    def path(self, task: str) -> Path:
        return Path(__file__).parent / "suites" / self.name / f"{task}.toml"

    @property
    def scales(self) -> dict[str, Scale] | None:
        """By task. None if scores lie between the `ANCHORS`."""
        return _V2_SCALES if self.name == "v2" else None


_V1 = dict.fromkeys(("coverage", "shepherding", "moving", "hall"), "field")
_V1 |= dict.fromkeys(("floor-plan", "navigation", "doorway", "paddock"), "agents")
_V2 = dict.fromkeys(("coverage", "shepherding", "target"), "field")
_V2 |= dict.fromkeys(("lifelong", "doorway", "rooms", "crowd", "paddock"), "agents")
SUITES = {"v1": Suite("v1", _V1, 7_000_000, 20), "v2": Suite("v2", _V2, 8_000_000, 20)}


class Entries(NamedTuple):
    labels: list[str]  # of the agents
    filters: list[str]  # likewise
    candidates: list[Candidate]
    absent: dict[tuple[str, str], str]  # the reason, by an agent's or a row's label, and a task


def enter(suite: Suite, agents: Sequence[str], filters: Sequence[str] = ()) -> Entries:
    """Add any anchors. An agent is absent from a task in which it cannot take a first step."""
    given, spare_seed = dict(map(parse_agent, agents)), suite.first_seed - 1
    anchors = () if suite.scales else ANCHORS
    if taken := [name for name in anchors if given.get(name, name) != name]:
        raise ValueError(f"the label {taken[0]} belongs to one of the suite's anchors; choose another")
    agents = [*(name for name in anchors if name not in given), *agents]
    filters = [*FILTERS.values(), *(text for text in filters if text not in ("off", "default"))]
    labels = [parse_agent(text)[0] for text in agents]
    entries = Entries(labels, [parse_filter(text)[0] for text in filters], [], {})
    for task, form in suite.forms.items():
        rows = cross(load_scenario(suite.path(task)), form, agents, filters, None, task)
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
        if all((label, task) in entries.absent for task in suite.forms):
            reasons = dict.fromkeys(entries.absent[label, task] for task in suite.forms)
            raise ValueError(f"{label} fits no task of the suite: {'; or '.join(list(reasons)[:2])}")
    return entries
