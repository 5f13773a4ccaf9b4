"""From a task, a form and a scenario's name to what `gym.make` takes."""

import os
from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.envs.forms import FORMS
from mfcbf_gym.scenario import Scenario, load_scenario
from mfcbf_gym.scenario.tasks import TASKS


def env_id(task: str, form: str) -> str:
    suffix = "" if checks.choice("form", form, FORMS) == "agents" else form.title()
    return f"mfcbf/{task.title()}{suffix}-v0"


def choose_scenario(
    task: str | None, source: str | os.PathLike[str] | None, settings: dict[str, Any] | None = None
) -> Scenario:
    """Return the scenario in a file, or else the task's, which is coverage by default, with some settings."""
    if source is None:
        return TASKS[checks.choice("task", task or "coverage", TASKS)]._from_keywords(settings or {})
    scenario = load_scenario(source)
    if task not in (None, scenario.task):
        raise ValueError(f"task is {task}, but the scenario {source} is for {scenario.task}")
    return scenario.replace(**settings) if settings else scenario
