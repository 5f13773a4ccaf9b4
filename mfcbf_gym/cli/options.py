"""Options and output that several commands share."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from mfcbf_gym import checks
from mfcbf_gym.agents.catalogue import needs_grids
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.envs.action_modes import refuse_idle_keywords
from mfcbf_gym.experiments import runner, suite
from mfcbf_gym.experiments.candidates import PAPERS, Candidate, cross, runs_of
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.tables import TextRows
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.tasks.catalogue import BUILT_IN, choose_scenario
from mfcbf_gym.text import parse_settings

_WIDTH = 100
_BETWEEN = 3  # the characters from one column to the next


@dataclass(frozen=True, kw_only=True)
class TaskOptions(Command):
    task: str | None = None
    """One of ours, or your own as module:Name or file.py:Name. The scenario's by default, or coverage."""
    form: Literal["agents", "field", "density"] | None = None
    """By default agents, with one velocity each, or field if a trained policy needs it. A suite's task has
    its own."""
    scenario: str | None = None
    """A TOML file or a shipped scenario's name; the paper's settings by default."""
    set: tuple[str, ...] = ()
    """Settings to change, as in: --set n_agents=5000 horizon=20"""

    def _scenario(self) -> Scenario:
        return choose_scenario(self.task, self.scenario, parse_settings(self.set))

    def _agent(self, scenario: Scenario) -> str:
        """The paper's laws suit only the paper's tasks."""
        on_a_site = scenario.conventions.has_floor and scenario.task in BUILT_IN
        return "feedback" if on_a_site else "nominal"

    def _crossed(
        self,
        scenario: Scenario,
        agents: Sequence[str],
        filters: Sequence[str],
        sweeps: Mapping[str, Sequence[float]] | None = None,
    ) -> list[Candidate]:
        """Return a candidate for each agent and filter, in the action mode that suits them."""
        suite_task, suites_form = suite.task_at(self.scenario)
        grids = (needs_grids(agent, scenario) for _, agent in runs_of(agents))
        form = self.form or suites_form or ("field" if any(grids) else "agents")
        refuse_idle_keywords(parse_settings(self.set), scenario, form)
        candidates = cross(scenario, form, agents, filters, sweeps, self._scenario_label, self.task)
        return [dataclasses.replace(each, suite_task=suite_task) for each in candidates]

    @property
    def _scenario_label(self) -> str:
        own = self.task if self.task and self.task not in BUILT_IN else None
        papers = own or 1 in BUILT_IN[self.task or "coverage"].scenario_type.presets
        name = self.scenario or own or (PAPERS if papers else f"{self.task}'s defaults")
        return ", ".join([name, *self.set])


@dataclass(frozen=True, kw_only=True)
class RunOptions(Command):
    out: Path
    seeds: int = 50
    """How many seeds each row runs on."""
    first_seed: int = 0
    """The seeds count up from this one."""
    workers: int | None = None
    """Local processes; one for each core by default."""
    scheduler: str | None = None
    """A Dask scheduler's address, to run there instead."""

    def _run(
        self, candidates: list[Candidate], *, reuse_own: bool = False
    ) -> AbstractContextManager[list[Outcome]]:
        if self.scheduler is not None:
            self._refuse("workers", "with --scheduler")
        first = checks.count("first-seed", self.first_seed, low=0)
        seeds = range(first, first + checks.count("seeds", self.seeds, high=100_000))
        return runner.run(
            candidates, seeds, self.out, processes=self.workers, scheduler=self.scheduler, reuse_own=reuse_own
        )


def print_table(rows: TextRows, names: int, title: str | None = None) -> None:
    """Print a header and rows. The first `names` columns are aligned left. No cell is read as markup.

    A table that is wider than the terminal, or in a file than 100 columns, comes in parts that each have the
    names.
    """
    console = Console()
    room = console.width if console.is_terminal else _WIDTH
    widths = []
    for index, header in enumerate(rows[0]):
        widest = max(cell_len(line) for row in rows[1:] for line in row[index].split("\n") + header.split())
        widths.append(max(widest, len(header) // 3 + 2))
    widths[names:] = [min(width, room // 2 - _BETWEEN) for width in widths[names:]]
    while sum(widths[:names]) + names * _BETWEEN > (room // 2 if widths[names:] else room) > 5 * names:
        widths[max(range(names), key=widths.__getitem__)] -= 1
    parts = [list(range(names))]
    for index in range(names, len(widths)):
        if len(parts[-1]) > names and sum(widths[k] + _BETWEEN for k in (*parts[-1], index)) > room:
            parts.append(list(range(names)))
        parts[-1].append(index)
    for part in parts:
        heading = Text(title) if title and part is parts[0] else None
        table = Table(title=heading, box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
        for index in part:
            side: JustifyMethod = "left" if index < names else "right"
            table.add_column(Text(rows[0][index]), justify=side, overflow="fold", width=widths[index])
        for row in rows[1:]:
            table.add_row(*(Text(row[index]) for index in part))
        Console(width=room).print(table)


def raise_failures(outcomes: list[Outcome]) -> None:
    failures = [(o.candidate.label, seed, error) for o in outcomes for seed, error in o.failures.items()]
    if failures:
        label, seed, error = failures[0]
        more = f" ({len(failures) - 1} more failures are in results.json)" if len(failures) > 1 else ""
        raise ValueError(f"{label} failed on seed {seed}: {error}{more}; the other episodes are kept")
