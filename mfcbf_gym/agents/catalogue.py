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
from mfcbf_gym.agents.coverage.feedback import FeedbackCoverage
from mfcbf_gym.agents.coverage.nominal import NominalCoverage
from mfcbf_gym.agents.coverage.on_site import FloorCoverage
from mfcbf_gym.agents.fitted import FittedAgent
from mfcbf_gym.agents.navigation import Navigator, Straight
from mfcbf_gym.agents.own import OwnAgent
from mfcbf_gym.agents.shepherding.feedback import FeedbackShepherd
from mfcbf_gym.agents.shepherding.nominal import NominalShepherd
from mfcbf_gym.agents.shepherding.sheepdog import Sheepdog
from mfcbf_gym.agents.shepherding.strombom import Strombom
from mfcbf_gym.agents.simple import Adversary, Random, Still, TasksOwnLaw
from mfcbf_gym.agents.training import folder
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.scenario import files
from mfcbf_gym.tasks.built_in import overrides
from mfcbf_gym.text import expanded

SHIPPED = Path(__file__).parent / "shipped"
AGENTS = sources.NAMES
_SHARED: dict[str, type[Agent]] = {"random": Random, "adversary": Adversary}
_ANALYTIC: dict[str, dict[str, type[Agent]]] = {
    "coverage": {"nominal": Still, "feedback": FeedbackCoverage} | _SHARED,
    "shepherding": {"nominal": NominalShepherd, "feedback": FeedbackShepherd, "strombom": Strombom} | _SHARED,
    "navigation": {"nominal": Straight, "feedback": Navigator} | _SHARED,
}


def make_agent(name_or_run_folder: Any, env: Any, *, seed: int | None = None) -> Agent:
    """Return an agent for an env, which may be wrapped or a vector env.

    Args:
        name_or_run_folder: a name that `mfcbf-gym list` shows, such as "feedback" or "ppo-filtered", or a
            folder that `mfcbf-gym train` wrote. Or something of your own, which runs your code:
            Stable-Baselines3's .zip, a function of the observation, "module:name" or "path/to/file.py:name".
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
    if kind == "zip":
        checks.extra("rl", "stable_baselines3")
        from mfcbf_gym.agents.learning.trained import SavedModel

        return SavedModel(expanded(source), env, seed)
    return FittedAgent(functools.partial(_ours, source, seed), env)


def needs_grids(source: str, task: str) -> bool:
    """Whether an agent gives a velocity field, and cannot give each agent an action."""
    kind, path = sources.kind_of(source), _run_folder(source, task)
    if kind == "zip":
        with files.damage_in(source, "is not a Stable-Baselines3 model"), zipfile.ZipFile(source) as archive:
            return "Dict" not in json.loads(archive.read("data"))["observation_space"][":type:"]
    return kind in ("name", "folder") and path.is_dir() and folder.read_run(path)[0]["form"] != "agents"


def _run_folder(source: str, task: str) -> Path:
    return SHIPPED / f"{task}-{source}" if source in AGENTS else expanded(source)


def _ours(source: str, seed: int | None, tasks: list[SwarmEnv]) -> Agent:
    task, scenario = tasks[0], tasks[0].core.setup.scenario
    if scenario.task not in _ANALYTIC and source in AGENTS:
        if source not in ("nominal", *_SHARED):
            others = f"{scenario.task} has nominal, {', '.join(_SHARED)}"
            raise ValueError(f"the agent {source} is only for our tasks; {others}")
        return TasksOwnLaw(tasks) if source == "nominal" else _SHARED[source](task, seed)
    if source == "nominal" and overrides(task.core.setup.task, "nominal"):
        return TasksOwnLaw(tasks)
    if source == "nominal" and getattr(scenario, "target", None):
        return NominalCoverage(task)
    if (source, scenario.task) == ("feedback", "coverage") and scenario.conventions.has_floor:
        return FloorCoverage(task)
    if source == "feedback" and scenario.flock:
        return Sheepdog(task)
    if source in _ANALYTIC.get(scenario.task, ()):
        return _ANALYTIC[scenario.task][source](task, seed)
    if source in AGENTS and not _run_folder(source, scenario.task).is_dir():
        shipped = [name for name in AGENTS if _run_folder(name, scenario.task).is_dir()]
        others = ", ".join([*_ANALYTIC[scenario.task], *shipped])
        raise ValueError(f"{scenario.task} has no agent {source}; it has {others}")
    checks.extra("rl", "stable_baselines3")
    from mfcbf_gym.agents.learning.trained import TrainedAgent

    return TrainedAgent(_run_folder(source, scenario.task), task, seed)
