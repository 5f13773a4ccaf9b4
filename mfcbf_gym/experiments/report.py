"""One HTML file that holds a whole benchmark, pictures included, and loads nothing."""

import base64
import io
import json
from pathlib import Path

import jinja2
from matplotlib.figure import Figure
from PIL import Image

import mfcbf_gym
from mfcbf_gym.checks import Document
from mfcbf_gym.experiments import plots, scores, tables
from mfcbf_gym.experiments.episodes import snapshots_of
from mfcbf_gym.experiments.statistics import Outcome, by_task
from mfcbf_gym.experiments.suite import Suite
from mfcbf_gym.experiments.tables import TextRows
from mfcbf_gym.rendering.painter import paint
from mfcbf_gym.scenario import files


def write(
    path: Path, outcomes: list[Outcome], title: str, lead: TextRows | None = None, suite: object = None
) -> None:
    """`lead` is a table to show before the tasks' sections, and `suite` is from `overview`."""
    source = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    sections = [_section(group[0].candidate.scenario.task, group) for group in by_task(outcomes).values()]
    parts = {"title": title, "lead": lead, "suite": suite, "sections": sections}
    with files.replacing(path) as partial:
        partial.write_text(template.render(parts, release=mfcbf_gym.__version__), encoding="utf-8")


def overview(suite: Suite, seeds: int, rows: list[scores.Standing]) -> Document:
    absences = {(row.agent, task): reason for row in rows for task, reason in row.absent.items()}
    return {
        "name": suite.name,
        "seeds": seeds,
        "usual_seeds": suite.seeds,
        "overall": scores.overall(suite, rows),
        "by_task": scores.by_task(suite, rows),
        "picture": _embedded(plots.standings(rows, len(suite.tasks))),
        "absent": [(*key, reason) for key, reason in absences.items()],
    }


def _section(task: str, outcomes: list[Outcome]) -> Document:
    finished = [outcome for outcome in outcomes if outcome.episodes]
    shown = [o for o in finished if "snapshots" in o.first and all(o.first["seed"] < s for s in o.failures)]
    settings = outcomes[0].candidate.describe()
    return {
        "task": task,
        "env": settings["env"],
        "name": outcomes[0].candidate.scenario_label,
        "scenario": json.dumps(settings["scenario"]),
        "baseline": outcomes[0].candidate.label,
        "summary": tables.summary(task, outcomes),
        "differences": tables.differences(task, outcomes),
        "replays": [(o.candidate.label, o.worst_seed, o.replay) for o in finished if o.replay],
        "failures": [(o.candidate.label, *failure) for o in outcomes for failure in o.failures.items()],
        "curves": finished and _embedded(plots.curves(task, finished)),
        "trade_off": finished and _embedded(plots.trade_off(task, finished)),
        "snapshots": [(o.candidate.label, o.first["seed"], _snapshots(o)) for o in shown],
    }


def _snapshots(outcome: Outcome) -> str:
    return _embedded(Image.fromarray(paint(snapshots_of(outcome.first), ("start", "end"), 384)))


def _embedded(picture: Figure | Image.Image) -> str:
    buffer = io.BytesIO()
    if isinstance(picture, Figure):
        plots.save(picture, buffer, 140)
    else:
        picture.save(buffer, format="png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
