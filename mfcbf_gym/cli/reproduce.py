"""`mfcbf-gym reproduce`."""

from dataclasses import dataclass
from pathlib import Path

from mfcbf_gym.cli.options import RunOptions, print_table, raise_failures
from mfcbf_gym.experiments import exports
from mfcbf_gym.tasks.catalogue import choose_scenario


@dataclass(frozen=True, kw_only=True)
class Reproduce(RunOptions):
    """Run the paper's two experiments, with its filter on and off, and draw its figures."""

    out: Path = Path("results/reproduce")
    """The folder for the results. A rerun continues from the episodes there."""
    scenario: str | None = None
    """Run the paper's controller and filter on this scenario instead. Its figures then do not apply."""
    task: str | None = None
    """Or on this task alone: one of ours, or your own as module:Name or file.py:Name."""

    def run(self) -> None:
        from mfcbf_gym.experiments import paper, report, tables

        own = choose_scenario(self.task, self.scenario) if self.task or self.scenario else None
        with self._run(paper.candidates(own, self.scenario or self.task, self.task)) as outcomes:
            exports.write(self.out, outcomes)
            raise_failures(outcomes)
            rows = tables.summary(own.task, outcomes) if own else paper.comparison(outcomes)
            page = report.Report(self.out)
            if not own:
                page.add_lead(rows)
            page.write(outcomes, "The paper's experiments")
            pictures = paper.write_figures(self.out, outcomes)
        print_table(rows, 2 if own else 1)
        print("Pictures:", *pictures, sep="\n  ")
        print(f"Report: {self.out / 'report.html'}; the data are in curves.csv, results.csv and results.json")
