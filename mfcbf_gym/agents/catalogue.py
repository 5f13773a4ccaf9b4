"""Agents by name."""

import os
from pathlib import Path
from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.feedback_coverage import FeedbackCoverage
from mfcbf_gym.agents.feedback_shepherd import FeedbackShepherd
from mfcbf_gym.agents.floor_coverage import FloorCoverage
from mfcbf_gym.agents.nominal_shepherd import NominalShepherd
from mfcbf_gym.agents.simple import Adversary, Random, Still
from mfcbf_gym.envs.base import swarm_env

SHIPPED = Path(__file__).parent / "shipped"
AGENTS = {
    "nominal": "the paper's controller",
    "random": "uniform random actions",
    "adversary": "rushes the nearest hazard",
    "feedback": "our best analytic law",
    "ppo-filtered": "PPO trained with the filter (Field and Density tasks)",
    "ppo-unfiltered": "PPO trained without it (Field and Density tasks)",
}
_SHARED: dict[str, type[Agent]] = {"random": Random, "adversary": Adversary}
_ANALYTIC: dict[str, dict[str, type[Agent]]] = {
    "coverage": {"nominal": Still, "feedback": FeedbackCoverage} | _SHARED,
    "shepherding": {"nominal": NominalShepherd, "feedback": FeedbackShepherd} | _SHARED,
}


def make_agent(name_or_run_folder: str | os.PathLike[str], env: Any, *, seed: int | None = None) -> Agent:
    """Return an agent for an env, which may be wrapped or a vector env.

    Args:
        name_or_run_folder: "nominal", "random", "adversary", "feedback", "ppo-filtered", "ppo-unfiltered",
            or a folder that `mfcbf-gym train` wrote.
        seed: for agents that draw random numbers.
    """
    task, name = swarm_env(env), name_or_run_folder
    if (name, task.scenario.task) == ("feedback", "coverage") and task.scenario.version > 1:
        return FloorCoverage(task)
    if name in _ANALYTIC[task.scenario.task]:
        return _ANALYTIC[task.scenario.task][str(name)](task, seed)
    folder = SHIPPED / f"{task.scenario.task}-{name}" if name in AGENTS else Path(name)
    if not folder.is_dir():
        checks.choice("agent or run folder", str(name), AGENTS)
    checks.extra("rl", "stable_baselines3")
    from mfcbf_gym.agents.trained import TrainedAgent

    return TrainedAgent(folder, task)
