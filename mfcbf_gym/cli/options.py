"""Options and output that several commands share."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mfcbf_gym import checks
from mfcbf_gym.agents.catalogue import needs_grids
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.envs.action_modes import refuse_idle_keywords
from mfcbf_gym.experiments import runner, suite
from mfcbf_gym.experiments.candidates import PAPERS, Candidate, parse_agent
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.tables import TextRows
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.tasks.catalogue import BUILT_IN, choose_scenario
from mfcbf_gym.text import parse_settings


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

    def _form(self, scenario: Scenario, agents: tuple[str, ...]) -> str:
        grids = (needs_grids(parse_agent(text)[1], scenario) for text in agents)
        form = self.form or suite.form_of(self.scenario) or ("field" if any(grids) else "agents")
        refuse_idle_keywords(parse_settings(self.set), scenario, form)
        return form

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
    """Print a header and rows. The first `names` columns are aligned left. No cell is read as markup."""
    table = Table(title=title and Text(title), box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for index, header in enumerate(rows[0]):
        widest = max(len(line) for row in rows[1:] for line in row[index].split("\n") + header.split())
        width = min(max(widest, len(header) // 3 + 2), 60)
        side = "left" if index < names else "right"
        table.add_column(Text(header), justify=side, overflow="fold", width=width)  # type: ignore[arg-type]
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    console = Console()
    Console(width=max(console.width, sum((column.width or 0) + 3 for column in table.columns))).print(table)


def raise_failures(outcomes: list[Outcome]) -> None:
    failures = [(o.candidate.label, seed, error) for o in outcomes for seed, error in o.failures.items()]
    if failures:
        label, seed, error = failures[0]
        more = f" ({len(failures) - 1} more failures are in results.json)" if len(failures) > 1 else ""
        raise ValueError(f"{label} failed on seed {seed}: {error}{more}; the other episodes are kept")
