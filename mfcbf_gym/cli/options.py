"""Options and output that several commands share."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mfcbf_gym import checks
from mfcbf_gym.envs.catalogue import choose_scenario
from mfcbf_gym.experiments import runner
from mfcbf_gym.experiments.arms import Arm, parse_agent, parse_settings
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.scenario import Scenario


@dataclasses.dataclass(frozen=True, kw_only=True)
class TaskOptions:
    task: Literal["coverage", "shepherding"] | None = None
    """The scenario's task by default, or else coverage."""
    form: Literal["agents", "field", "density"] | None = None
    """By default agents, with one velocity each, or field if a trained policy needs it."""
    scenario: str | None = None
    """A TOML file or a shipped scenario's name; the paper's settings by default."""
    set: tuple[str, ...] = ()
    """Settings to change, as in: --set n_agents=5000 horizon=20"""

    def _scenario(self) -> Scenario:
        return choose_scenario(self.task, self.scenario, parse_settings(self.set))

    def _agent(self, scenario: Scenario) -> str:
        """The paper's laws suit only the paper's tasks."""
        return "nominal" if scenario.version == 1 else "feedback"

    def _form(self, agents: tuple[str, ...]) -> str:
        names = [parse_agent(text)[1] for text in agents]
        return self.form or (
            "field"
            if any(name.startswith("ppo-") or Path(name).is_absolute() for name in names)
            else "agents"
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunOptions:
    out: Path
    seeds: int = 50
    """How many seeds each row runs on."""
    first_seed: int = 0
    """The seeds count up from this one."""
    workers: int | None = None
    """Local processes; one for each core by default."""
    scheduler: str | None = None
    """A Dask scheduler's address, to run there instead."""

    def _run(self, arms: list[Arm]) -> Any:
        first = checks.count("first-seed", self.first_seed, low=0)
        seeds = range(first, first + checks.count("seeds", self.seeds, high=100_000))
        return runner.run(arms, seeds, self.out, processes=self.workers, scheduler=self.scheduler)


def print_table(rows: list[list[str]], names: int, title: str | None = None) -> None:
    """Print a header and rows. The first `names` columns are aligned left. No cell is read as markup."""
    table = Table(title=title, box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for index, header in enumerate(rows[0]):
        widest = max(len(line) for row in rows[1:] for line in row[index].split("\n") + header.split())
        table.add_column(
            header,
            justify="left" if index < names else "right",
            overflow="fold",
            width=min(max(widest, len(header) // 3 + 2), 60),
        )
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    console = Console()
    Console(width=max(console.width, sum((column.width or 0) + 3 for column in table.columns))).print(table)


def raise_failures(outcomes: list[Outcome]) -> None:
    failures = [(o.arm.label, seed, error) for o in outcomes for seed, error in o.failures.items()]
    if failures:
        label, seed, error = failures[0]
        more = f" ({len(failures) - 1} more failures are in results.json)" * (len(failures) > 1)
        raise ValueError(f"{label} failed on seed {seed}: {error}{more}; the other episodes are kept")
