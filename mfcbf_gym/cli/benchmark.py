"""`mfcbf-gym benchmark`."""

import dataclasses
from pathlib import Path

from mfcbf_gym.cli.options import RunOptions, TaskOptions, print_table, raise_failures
from mfcbf_gym.experiments import exports, tables
from mfcbf_gym.experiments.candidates import cross


@dataclasses.dataclass(frozen=True, kw_only=True)
class Benchmark(RunOptions, TaskOptions):
    """Compare agents and filter settings on paired seeds, and write a report."""

    out: Path = Path("results/benchmark")
    """The folder for the results. A rerun continues from the episodes there."""
    agents: tuple[str, ...] | None = None
    """Names, run folders, .zip models, module:name or file.py:name, each with an optional label, as in
    mine=runs/a. By default nominal, or on a site feedback."""
    filters: tuple[str, ...] = ("off", "default")
    """off, default or a method. A label and settings are optional: loose=risk:risk=0.5,rate=1"""
    thresholds: tuple[float, ...] = ()
    """Sweep the first filter that is on over these thresholds, with no margin."""
    max_fractions: tuple[float, ...] = ()
    """Sweep it over these values of max_fraction."""
    title: str = "mfcbf-gym benchmark"
    """The report's heading."""
    resume: bool = False
    """Reuse the stored episodes of your own code too. Pass it only if nothing that it reads has changed."""

    def run(self) -> None:
        from mfcbf_gym.experiments import report

        scenario = self._scenario()
        agents = (self._agent(scenario),) if self.agents is None else self.agents
        sweeps = {"threshold": self.thresholds, "max_fraction": self.max_fractions}
        with self._run(
            cross(
                scenario,
                self._form(scenario, agents),
                agents,
                self.filters,
                sweeps,
                self._scenario_label,
                self.task,
            ),
            trusting=self.resume,
        ) as outcomes:
            exports.write(self.out, outcomes)
            report.write(self.out / "report.html", outcomes, self.title)
        print_table(
            tables.summary(scenario.task, outcomes),
            2,
            f"{self._scenario_label}: means over seeds, with 95 % intervals",
        )
        print(f"Report: {self.out / 'report.html'}, beside results.csv, curves.csv and results.json")
        raise_failures(outcomes)
