"""From a task, a form and a scenario's name to what `gym.make` takes."""

import os

from mfcbf_gym import checks
from mfcbf_gym.envs.forms import FORMS
from mfcbf_gym.scenario import Scenario, load_scenario
from mfcbf_gym.scenario.tasks import TASKS


def env_id(task: str, form: str) -> str:
    suffix = "" if checks.choice("form", form, FORMS) == "agents" else form.title()
    return f"mfcbf/{task.title()}{suffix}-v0"


def choose_scenario(task: str | None, source: str | os.PathLike[str] | None) -> Scenario:
    """Return the scenario in a file, or else the paper's for the task, which is coverage by default."""
    if source is None:
        return TASKS[checks.choice("task", task or "coverage", TASKS)]()
    scenario = load_scenario(source)
    if task not in (None, scenario.task):
        raise ValueError(f"task is {task}, but the scenario {source} is for {scenario.task}")
    return scenario
