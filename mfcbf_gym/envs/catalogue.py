"""Each task's ids, and the specs that `gym.make` takes."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from mfcbf_gym import checks
from mfcbf_gym.envs.action_modes import FORMS
from mfcbf_gym.tasks import Task
from mfcbf_gym.tasks.catalogue import BUILT_IN, choose_scenario, load_task, name_of

__all__ = ["choose_scenario", "env_id", "env_spec", "forms_of", "register_task"]


def env_id(task: str, form: str) -> str:
    """Ours are in the namespace mfcbf, and a user's have their class's name."""
    suffix = "" if checks.choice("form", form, FORMS) == "agents" else form.title()
    return f"mfcbf/{task.title()}{suffix}-v0" if task in BUILT_IN else f"{task.rpartition(':')[2]}{suffix}-v0"


def forms_of(task: type[Task]) -> tuple[str, ...]:
    return task.scenario_type.forms


def env_spec(task: type[Task], form: str) -> EnvSpec:
    name = name_of(task)
    ours = name in BUILT_IN
    if ours:
        entries = f"mfcbf_gym.envs:{task.__name__}Env", f"mfcbf_gym.envs.vector:make_{name}"
    else:
        entries = "mfcbf_gym.envs:SwarmEnv", "mfcbf_gym.envs.vector:SwarmVectorEnv"
    keywords = {"form": form} | ({} if ours else {"task": task})
    return EnvSpec(env_id(name, form), entries[0], vector_entry_point=entries[1], kwargs=keywords)


def register_task(task: Any) -> None:
    """Register a task with Gymnasium. A class `Formation` gets `Formation-v0` and `FormationField-v0`.

    Args:
        task: a subclass of `Task`, "module:Name" or "path/to/file.py:Name".
    """
    for form in forms_of(found := load_task(task)):
        spec = env_spec(found, form)
        if spec.namespace == "mfcbf" and spec.id in gym.registry:
            if found not in BUILT_IN.values():
                raise ValueError(f"{spec.id} is one of ours; give the task's class another name")
            continue
        gym.register(
            spec.id, spec.entry_point, vector_entry_point=spec.vector_entry_point, kwargs=spec.kwargs
        )
