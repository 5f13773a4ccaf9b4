"""Agents by name, from files, or from a user's code."""

import functools
import json
import os
import zipfile
from pathlib import Path
from typing import Any

from mfcbf_gym import checks, user_code
from mfcbf_gym.agents import sources
from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.fitted import FittedAgent
from mfcbf_gym.agents.laws import laws_for
from mfcbf_gym.agents.learning import fitting
from mfcbf_gym.agents.own import OwnAgent
from mfcbf_gym.agents.simple import TasksOwnLaw
from mfcbf_gym.agents.training import folder
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.scenario import Scenario, files
from mfcbf_gym.tasks.built_in import overrides
from mfcbf_gym.text import expanded

SHIPPED = fitting.SHIPPED
AGENTS = sources.NAMES


def make_agent(name_or_run_folder: Any, env: Any, *, seed: int | None = None) -> Agent:
    """Return an agent for an env, which may be wrapped or a vector env.

    Args:
        name_or_run_folder: a name that `mfcbf-gym list` shows, such as "feedback" or "ppo-filtered", or a
            folder that `mfcbf-gym train` wrote. Or something of your own, which runs your code:
            Stable-Baselines3's .zip, a `PerAgent`, a function of the observation,
            "module:name" or "path/to/file.py:name".
        seed: for our agents and .zip models that draw random numbers.
    """
    seed = None if seed is None else checks.count("seed", seed, low=0, high=2**128)
    if not isinstance(name_or_run_folder, (str, os.PathLike)):
        return OwnAgent(name_or_run_folder, getattr(name_or_run_folder, "__name__", "given"), env)
    source = os.fspath(name_or_run_folder)
    if not isinstance(name_or_run_folder, str):  # a path never means a name
        source = sources.absolute(str(expanded(source).absolute()))
    kind = sources.kind_of(source)
    if kind is None:
        checks.choice("agent, run folder or file", source, AGENTS)
    if kind in ("file", "module"):
        return OwnAgent(user_code.load(source), source, env)
    if kind == "zip" and not _is_shared_policy(expanded(source)):
        checks.extra("rl", "stable_baselines3")
        from mfcbf_gym.agents.learning.trained import SavedModel

        return SavedModel(expanded(source), env, seed)
    return FittedAgent(functools.partial(_ours, source, seed), env)


def needs_grids(source: str, scenario: Scenario) -> bool:
    """Whether an agent gives a velocity field, and cannot give each agent an action."""
    kind = sources.kind_of(source)
    path = expanded(source)
    if kind == "name":
        runs = fitting.shipped_runs(source, scenario.task)
        return bool(runs) and folder.read_run(fitting.best_run(runs, scenario))[0]["form"] != "agents"
    if kind == "zip" and not _is_shared_policy(path):
        with files.damage_in(source, "is not a Stable-Baselines3 model"), zipfile.ZipFile(source) as archive:
            return "Dict" not in json.loads(archive.read("data"))["observation_space"][":type:"]
    return kind == "folder" and folder.read_run(path)[0]["form"] != "agents"


def _is_shared_policy(model: Path) -> bool:
    """Whether a .zip is that of a run folder, and takes one agent's inputs."""
    if model.name != "model.zip" or not (model.parent / "checkpoint.npz").is_file():
        return False
    return folder.read_run(model.parent)[0]["form"] == "agents"


def _ours(source: str, seed: int | None, tasks: list[SwarmEnv]) -> Agent:
    task = tasks[0]
    scenario = tasks[0].core.setup.scenario
    laws = laws_for(task.core.setup)
    if source == "nominal" and (source not in laws or overrides(task.core.setup.task, "nominal")):
        return TasksOwnLaw(tasks)
    if source in laws:
        return laws[source](task, seed)
    if source in AGENTS and not fitting.shipped_runs(source, scenario.task):
        trained = [name for name in AGENTS if fitting.shipped_runs(name, scenario.task)]
        others = ", ".join(dict.fromkeys(["nominal", *laws, *trained]))
        raise ValueError(f"{scenario.task} has no agent {source}; it has {others}")
    checks.extra("rl", "stable_baselines3")
    from mfcbf_gym.agents.learning.trained import TrainedAgent

    if source in AGENTS:
        runs = fitting.shipped_runs(source, scenario.task)
        return TrainedAgent(fitting.best_run(runs, scenario, task.core.setup.form.name), task, seed)
    path = expanded(source)
    return TrainedAgent(path, task, seed) if path.is_dir() else TrainedAgent(path.parent, task, seed, path)
