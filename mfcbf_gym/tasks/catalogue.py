"""Tasks by name, and their scenarios. Only a user's own argument ever imports a user's task."""

import inspect
import os
from pathlib import Path
from typing import Any

from mfcbf_gym import checks, parameters, user_code
from mfcbf_gym.checks import Settings
from mfcbf_gym.scenario import Scenario, documents
from mfcbf_gym.scenario.keywords import overridden
from mfcbf_gym.scenario.reader import read_scenario
from mfcbf_gym.scenario.user_task import UserScenario, same_task
from mfcbf_gym.tasks.built_in import built_in_base, overrides
from mfcbf_gym.tasks.coverage import Coverage
from mfcbf_gym.tasks.navigation import Navigation
from mfcbf_gym.tasks.shepherding import Shepherding
from mfcbf_gym.tasks.task import Task

BUILT_IN: dict[str, type[Task]] = {
    task.scenario_type.task: task for task in (Coverage, Shepherding, Navigation)
}
DEFAULT = "coverage"


def load_task(source: Any) -> type[Task]:
    """Return the task that a name, module:Name or path/to/file.py:Name stands for."""
    found = source
    if isinstance(source, str):
        own = ":" in source
        found = user_code.load(source, "task") if own else BUILT_IN[checks.choice("task", source, BUILT_IN)]
    if not (inspect.isclass(found) and issubclass(found, Task)):
        raise ValueError(f"task must be a subclass of mfcbf_gym.tasks.Task, but {source} is not")
    return found


def name_of(task: type[Task]) -> str:
    """Return the name that stored files record."""
    if task in BUILT_IN.values():
        return task.scenario_type.task
    return f"{user_code.plain_name(task.__module__)}:{task.__name__}"


def scenario_name(task: type[Task]) -> str:
    """Return the `task` of its scenarios. A subclass of one of ours takes the scenarios of its base."""
    return name_of(task) if task.scenario_type is UserScenario else task.scenario_type.task


def parameters_of(task: type[Task]) -> Settings:
    """Return the annotated attributes of a user's task that have a default."""
    found = parameters.parameters_of(task, built_in_base(task))
    if taken := [name for name in found if name in task.scenario_type.keywords()]:
        raise ValueError(f"{task.__name__}.{taken[0]} is a setting of the task already; give it in defaults")
    return found


def scenario_for(task: type[Task], source: Any, settings: Settings) -> Scenario:
    """Return a scenario of this task, with some settings changed.

    `source` is a scenario, a path, a shipped name, a spec's JSON, or None for the task's default. A file is
    read with the setting `unknown`, which says whether its map's grey is floor, since its starts are checked.
    """
    if source is None:
        kept: Settings = {"parameters": parameters_of(task)}
        kept |= {"task": name_of(task)} if task.scenario_type is UserScenario else {}
        source = task.scenario_type.from_keywords(
            overridden(dict(task.defaults), settings, base_is_defaults=True), kept
        )
        settings = {}
    elif isinstance(source, (str, os.PathLike)):
        source = read_scenario(source, settings.get("unknown"))
    elif isinstance(source, dict):  # from a spec's JSON
        source = documents.decode(source)
    if not (isinstance(source, Scenario) and same_task(source.task, scenario_name(task))):
        kind = f"a {source.task} scenario" if isinstance(source, Scenario) else repr(source)
        raise ValueError(f"scenario must be a {scenario_name(task)} scenario or its path, got {kind}")
    if dict(source.parameters).keys() != parameters_of(task).keys():
        source = source.replace(parameters=parameters_of(task) | dict(source.parameters))
    scenario = source.replace(**settings) if settings else source
    _check_fit(task, scenario)
    return scenario


def _check_fit(task: type[Task], scenario: Scenario) -> None:
    parameters.check_parameters(task.__name__, dict(scenario.parameters), parameters_of(task))
    if overrides(task, "drift") and not scenario.has_followers:
        if isinstance(scenario, UserScenario):
            raise ValueError(f"n_followers must be at least 1, since {task.__name__} has a drift")
        raise ValueError(f"{task.__name__}.drift has no effect, since {scenario.task} has no followers")


def choose_scenario(
    task: Any, source: str | os.PathLike[str] | None, settings: Settings | None = None
) -> Scenario:
    """Return the scenario that a command's options name. The task is the file's by default."""
    if source is None:
        return scenario_for(load_task(task or DEFAULT), None, settings or {})
    scenario = read_scenario(source, (settings or {}).get("unknown"))
    chosen = task_of(scenario, task, f"the scenario {Path(source)}")
    return scenario_for(chosen, scenario, settings or {})


def task_of(scenario: Scenario, given: Any, holder: str) -> type[Task]:
    """Return a stored scenario's task. One of a user's must be `given` as well."""
    if given is None and isinstance(scenario, UserScenario):
        advice = f"pass --task {scenario.task}"
        raise ValueError(f"{holder} is for a task of your own, which no file may import; {advice}")
    task = load_task(given or scenario.task)
    if not same_task(scenario_name(task), scenario.task):
        raise ValueError(f"task is {name_of(task)}, but {holder} is for {scenario.task}")
    return task
