"""`mfcbf-gym benchmark`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mfcbf_gym import checks
from mfcbf_gym.agents.catalogue import AGENTS
from mfcbf_gym.cli.options import RunOptions, TaskOptions, print_table, raise_failures
from mfcbf_gym.experiments import exports, scores, tables
from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.suite import SUITES, Suite, enter


@dataclass(frozen=True, kw_only=True)
class Benchmark(RunOptions, TaskOptions):
    """Compare agents and filter settings on paired seeds, and write a report."""

    out: Path = Path("results/benchmark")
    """The folder for the results. A rerun continues from the episodes there."""
    agents: tuple[str, ...] | None = None
    """Names, run folders, .zip models, module:name or file.py:name, each with an optional label, as in
    mine=runs/a. By default nominal, or on a site feedback."""
    filters: tuple[str, ...] = ("off", "default")
    """off, default, a method, or your own as module:Name or file.py:Name.
    A label and settings are optional: loose=risk:risk=0.5,rate=1"""
    thresholds: tuple[float, ...] = ()
    """Sweep the first filter that is on over these thresholds, with no margin."""
    max_fractions: tuple[float, ...] = ()
    """Sweep it over these values of max_fraction."""
    suite: str | None = None
    """Score the agents, by default all of ours, on a fixed set of tasks with the filter on and off, and
    behind any --filters: v2, or v1."""
    title: str = "mfcbf-gym benchmark"
    """The report's heading."""
    resume: bool = False
    """Reuse the stored episodes of your own code too. Pass it only if nothing that it reads has changed."""

    def run(self) -> None:
        from mfcbf_gym.experiments import report

        if self.suite is not None:
            self._run_suite(SUITES[checks.choice("suite", self.suite, SUITES)])
            return
        scenario = self._scenario()
        agents = (self._agent(scenario),) if self.agents is None else self.agents
        sweeps = {"threshold": self.thresholds, "max_fraction": self.max_fractions}
        form = self._form(scenario, agents)
        candidates = cross(scenario, form, agents, self.filters, sweeps, self._scenario_label, self.task)
        with self._run(candidates, reuse_own=self.resume) as outcomes:
            exports.write(self.out, outcomes)
            report.write(self.out / "report.html", outcomes, self.title)
        title = f"{self._scenario_label}: means over seeds, with 95 % intervals"
        print_table(tables.summary(scenario.task, outcomes), 2, title)
        self._conclude(outcomes)

    def _run_suite(self, chosen: Suite) -> None:
        from mfcbf_gym.experiments import report

        self._refuse("task form scenario set thresholds max_fractions first_seed", "with --suite")
        seeds = checks.count("seeds", self.seeds) if "seeds" in self.given else chosen.seeds
        filters = self.filters if "filters" in self.given else ()
        if filters and set(filters) <= {"off", "default"}:
            self._refuse("filters", "with --suite, which always runs off and default")
        entries = enter(chosen, list(AGENTS) if self.agents is None else self.agents, filters)
        options = dataclasses.replace(self, seeds=seeds, first_seed=chosen.first_seed)
        with options._run(entries.candidates, reuse_own=self.resume) as outcomes:
            rows = scores.standings(chosen, entries, outcomes)
            exports.write(self.out, outcomes, scores.document(chosen, seeds, rows))
            overview = report.overview(chosen, seeds, rows)
            report.write(self.out / "report.html", outcomes, self.title, suite=overview)
        note = f", with --seeds {seeds} in place of its own {chosen.seeds}" if seeds != chosen.seeds else ""
        print_table(scores.by_task(chosen, rows), 2, "The mean score, and the share that touched anything")
        print_table(scores.overall(chosen, rows), 2, f"Suite {chosen.name}{note}")
        self._conclude(outcomes)

    def _conclude(self, outcomes: list[Outcome]) -> None:
        print(f"Report: {self.out / 'report.html'}, beside results.csv, curves.csv and results.json")
        raise_failures(outcomes)
