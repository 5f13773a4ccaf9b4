"""`mfcbf-gym benchmark`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.agents.training.settings import as_toml
from mfcbf_gym.checks import Settings
from mfcbf_gym.cli.options import RunOptions, TaskOptions, print_table, raise_failures
from mfcbf_gym.experiments import exports, scores, tables
from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.suite import SUITES, Suite, enter
from mfcbf_gym.tasks.catalogue import choose_scenario
from mfcbf_gym.text import parse_settings


@dataclass(frozen=True, kw_only=True)
class Benchmark(RunOptions, TaskOptions):
    """Compare agents and filter settings on paired seeds, and write a report."""

    out: Path = Path("results/benchmark")
    """The folder for the results. A rerun continues from the episodes there."""
    agents: tuple[str, ...] | None = None
    """Names, run folders, .zip models, module:name or file.py:name, each with an optional label, as in
    mine=runs/a. Those with one label are pooled. By default nominal, or on a site feedback."""
    set: tuple[str, ...] = ()
    """Settings to change, as in: --set n_agents=5000 horizon=20. One may be a list of values to sweep, as
    in: --set n_agents=[100,200,400]"""
    filters: tuple[str, ...] = ("off", "default")
    """off, default, a method, or your own as module:Name or file.py:Name.
    A label and settings are optional: loose=risk:risk=0.5,rate=1"""
    thresholds: tuple[float, ...] = ()
    """Sweep the first filter that is on over these thresholds, with no margin."""
    max_fractions: tuple[float, ...] = ()
    """Sweep it over these values of max_fraction."""
    suite: str | None = None
    """Score the agents, by default all of ours, on a fixed set of tasks with the filter on and off, and
    behind any --filters: v3, v2 or v1."""
    tasks: tuple[str, ...] | None = None
    """Run only these of the suite's tasks."""
    title: str = "mfcbf-gym benchmark"
    """The report's heading."""
    resume: bool = False
    """Reuse the stored episodes of your own code too. Pass it only if nothing that it reads has changed."""

    def run(self) -> None:
        from mfcbf_gym.experiments import report

        if self.suite is not None:
            self._run_suite(SUITES[checks.choice("suite", self.suite, SUITES)])
            return
        self._refuse("tasks", "without --suite")
        name, values = self._swept_setting()
        candidates = [] if values else self._candidates()
        for value in values:
            others = [item for item in self.set if item.partition("=")[0].strip() != name]
            options = dataclasses.replace(self, set=(*others, f"{name}={as_toml(name, value)}"))
            for row in options._candidates():
                section = f"{row.scenario.task}, {name}={value}"
                candidates.append(dataclasses.replace(row, setting=(name, value), section=section))
        task = candidates[0].scenario.task
        with self._run(candidates, reuse_own=self.resume) as outcomes:
            exports.write(self.out, outcomes)
            page = report.Report(self.out)
            if values:
                page.add_sweep(task, outcomes)
            page.write(outcomes, self.title)
        title = f"{self._scenario_label}: means over seeds, with 95 % intervals"
        if values:
            print_table(tables.against_setting(task, outcomes), 3, title)
        else:
            print_table(tables.summary(task, outcomes), 2, title)
        self._conclude(outcomes)

    def _candidates(self) -> list[Candidate]:
        scenario = self._scenario()
        agents = (self._agent(scenario),) if self.agents is None else self.agents
        sweeps = {"threshold": self.thresholds, "max_fraction": self.max_fractions}
        return self._crossed(scenario, agents, self.filters, sweeps)

    def _swept_setting(self) -> tuple[str, list[Any]]:
        """Return the setting that is given a list of values, and those; or no values.

        A list that the setting takes as it is, such as size=[4,8], is one value.
        """
        settings = parse_settings(self.set)
        lists = {name: value for name, value in settings.items() if isinstance(value, list)}
        if not lists or self._fits(settings):
            return "", []
        for name, values in lists.items():
            if any(self._fits(settings | {name: value}) for value in values):
                if len(set(map(repr, values))) < len(values):
                    raise ValueError(f"the sweep of {name} has a value twice")
                return name, values
        if len(lists) > 1 and self._fits(settings | {name: each[0] for name, each in lists.items() if each}):
            raise ValueError(f"only one of {' and '.join(lists)} can be swept")
        return "", []

    def _fits(self, settings: Settings) -> bool:
        try:
            choose_scenario(self.task, self.scenario, settings)
        except (ValueError, TypeError):
            return False
        return True

    def _run_suite(self, chosen: Suite) -> None:
        from mfcbf_gym.experiments import report

        self._refuse("task form scenario set thresholds max_fractions first_seed", "with --suite")
        seeds = checks.count("seeds", self.seeds) if "seeds" in self.given else chosen.seeds
        filters = self.filters if "filters" in self.given else ()
        if filters and set(filters) <= {"off", "default"}:
            self._refuse("filters", "with --suite, which always runs off and default")
        whole = len(chosen.tasks)
        chosen = chosen if self.tasks is None else chosen.only(self.tasks)
        entries = enter(chosen, self.agents, filters)
        options = dataclasses.replace(self, seeds=seeds, first_seed=chosen.first_seed)
        with options._run(entries.candidates, reuse_own=self.resume) as outcomes:
            rows = scores.standings(chosen, entries, outcomes)
            scored = [scores.with_scores(chosen, outcome) for outcome in outcomes]
            exports.write(self.out, scored, scores.document(chosen, seeds, rows))
            page = report.Report(self.out)
            page.add_suite(chosen, seeds, rows)
            page.write(outcomes, self.title)
        note = f", with --seeds {seeds} in place of its own {chosen.seeds}" if seeds != chosen.seeds else ""
        note += f", on {len(chosen.tasks)} of its {whole} tasks" if len(chosen.tasks) < whole else ""
        print_table(scores.by_task(chosen, rows), 2, "The mean score, and the share that touched anything")
        print_table(scores.overall(chosen, rows), 2, f"Suite {chosen.name}{note}")
        self._conclude(outcomes)

    def _conclude(self, outcomes: list[Outcome]) -> None:
        print(f"Report: {self.out / 'report.html'}, beside results.csv, results.json, figures/ and tables/")
        raise_failures(outcomes)
