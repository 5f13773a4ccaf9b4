"""Outcomes for the tables, as `mfcbf-gym benchmark` would give them."""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any

from benchmarks import tables
from mfcbf_gym.cli.options import raise_failures
from mfcbf_gym.experiments import runner
from mfcbf_gym.experiments.candidates import Candidate, cross
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.tasks.catalogue import choose_scenario


def run(candidates: Sequence[Candidate], seeds: Sequence[int]) -> list[Outcome]:
    with (
        contextlib.redirect_stdout(sys.stderr),
        runner.run(candidates, seeds, tables.folder("episodes"), reuse_own=True) as outcomes,
    ):
        raise_failures(outcomes)
        return outcomes


def outcomes(
    task: str,
    agents: Sequence[str],
    filters: Sequence[str] = ("default",),
    form: str = "agents",
    seeds: int = 50,
    scenario: str | None = None,
    **settings: Any,
) -> list[Outcome]:
    return run(cross(choose_scenario(task, scenario, settings), form, agents, filters), tables.seeds(seeds))


def mean(outcome: Outcome, metric: str, digits: int = 3) -> str:
    return f"{outcome.values(metric).mean():.{digits}f}"


def percent(outcome: Outcome, metric: str, digits: int = 3) -> str:
    return f"{100 * outcome.values(metric).mean():.{digits}f}"


def time_to_goal(outcome: Outcome, level: float = 0.9) -> str:
    reached = outcome.time_to_goal(level)
    return "–" if reached is None else f"{reached:.0f}"


def agents_in(outcome: Outcome, metric: str = "lost_fraction_final") -> int:
    """Return a share as a number of agents, over all episodes."""
    return round(outcome.values(metric).sum() * sum(g.size for g in outcome.candidate.scenario.groups))
