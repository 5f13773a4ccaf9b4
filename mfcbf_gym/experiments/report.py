"""One HTML file that holds a whole benchmark, pictures included, and loads nothing.

For a paper, each of its figures is also a PDF in figures/, and each table LaTeX and Markdown in tables/.
"""

import base64
import io
import json
import re
from pathlib import Path

import jinja2
from matplotlib.figure import Figure
from PIL import Image

import mfcbf_gym
from mfcbf_gym.checks import Document
from mfcbf_gym.experiments import plots, scores, tables, typeset
from mfcbf_gym.experiments.episodes import snapshots_of
from mfcbf_gym.experiments.statistics import Outcome, by_task
from mfcbf_gym.experiments.suite import SUITES, Suite
from mfcbf_gym.experiments.tables import TextRows
from mfcbf_gym.rendering.painter import paint
from mfcbf_gym.scenario import files


class Report:
    """The parts that are added stand before the tasks' sections."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._parts: Document = {"lead": None, "suite": None, "sweep": None}

    def add_lead(self, rows: TextRows) -> None:
        self._parts["lead"] = self._table("comparison", rows, 1)

    def add_suite(self, suite: Suite, seeds: int, rows: list[scores.Standing]) -> None:
        absences = {(row.agent, task): reason for row in rows for task, reason in row.absent.items()}
        self._parts["suite"] = {
            "name": suite.name,
            "seeds": seeds,
            "usual_seeds": suite.seeds,
            "tasks": len(suite.tasks),
            "usual_tasks": len(SUITES[suite.name].tasks),
            "overall": self._table("scores", scores.overall(suite, rows), 2),
            "by_task": self._table("scores-by-task", scores.by_task(suite, rows), 2),
            "picture": self._figure("scores", plots.standings(rows, len(suite.tasks))),
            "absent": [(*key, reason) for key, reason in absences.items()],
        }

    def add_sweep(self, task: str, outcomes: list[Outcome]) -> None:
        finished = [outcome for outcome in outcomes if outcome.episodes]
        self._parts["sweep"] = {
            "table": self._table("sweep", tables.against_setting(task, outcomes), 3),
            "picture": finished and self._figure("sweep", plots.against_setting(task, finished)),
        }

    def write(self, outcomes: list[Outcome], title: str) -> None:
        """Write the page, with a section for each task."""
        source = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
        sections = [self._section(group) for group in by_task(outcomes).values()]
        page = template.render(self._parts, title=title, sections=sections, release=mfcbf_gym.__version__)
        with files.replacing(self._folder / "report.html") as partial:
            partial.write_text(page, encoding="utf-8")

    def _section(self, outcomes: list[Outcome]) -> Document:
        first = outcomes[0].candidate
        task = first.scenario.task
        name = "-".join(re.findall(r"[\w.-]+", first.group.removeprefix(task.rpartition(":")[0])))[:100]
        finished = [outcome for outcome in outcomes if outcome.episodes]
        shown = [
            outcome
            for outcome in finished
            if "snapshots" in outcome.first and all(outcome.first["seed"] < seed for seed in outcome.failures)
        ]
        runs = [run for outcome in outcomes for run in outcome.runs]
        settings = first.describe()
        return {
            "env": settings["env"],
            "name": first.scenario_label,
            "scenario": json.dumps(settings["scenario"]),
            "baseline": first.label,
            "summary": self._table(name, tables.summary(task, outcomes), 2),
            "differences": self._table(f"{name}-differences", tables.differences(task, outcomes), 2),
            "replays": [(run.candidate.label, run.worst_seed, run.replay) for run in runs if run.replay],
            "failures": [(run.candidate.label, *failure) for run in runs for failure in run.failures.items()],
            "curves": finished and self._figure(f"{name}-curves", plots.curves(task, finished)),
            "trade_off": finished and self._figure(f"{name}-trade-off", plots.trade_off(task, finished)),
            "snapshots": [(each.candidate.label, each.first["seed"], _snapshots(each)) for each in shown],
        }

    def _table(self, name: str, rows: TextRows, names: int) -> TextRows:
        if rows[1:]:
            typeset.write(self._folder / "tables" / name, rows, names)
        return rows

    def _figure(self, name: str, figure: Figure) -> str:
        with files.replacing(self._folder / "figures" / f"{name}.pdf") as partial:
            plots.save(figure, partial, 140, "pdf")
        plots.save(figure, buffer := io.BytesIO(), 140)
        return _embedded(buffer)


def _snapshots(outcome: Outcome) -> str:
    picture = Image.fromarray(paint(snapshots_of(outcome.first), ("start", "end"), 384))
    picture.save(buffer := io.BytesIO(), format="png")
    return _embedded(buffer)


def _embedded(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
