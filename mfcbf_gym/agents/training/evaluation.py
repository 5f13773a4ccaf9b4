"""Evaluate a policy during its training, on seeds of its own."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback

from mfcbf_gym.agents.fitted import FittedAgent
from mfcbf_gym.agents.learning.planned import PlannedAgent
from mfcbf_gym.agents.training.figures import EpisodeFigures
from mfcbf_gym.checks import Settings
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.scenario import Scenario

# Benchmarks use small seeds. Evaluation and training keep clear of those, and of each other.
EVALUATION_SEED = 500_000
TRAINING_SEED = 10**9


def _as_agent(policy: Any, envs: Any, settings: Settings, trained_on: Scenario) -> Any:
    """Return a run's network as a policy of the task's own observation."""
    if settings["form"] != "agents":
        return policy
    return FittedAgent(lambda tasks: PlannedAgent(tasks[0], settings, trained_on, policy), envs)


def evaluate(policy: Any, envs: gym.vector.VectorEnv, settings: Settings) -> dict[str, float]:
    """Return the figures of one episode in each env, under the policy's mean action."""
    observations = envs.reset(seed=EVALUATION_SEED)[0]
    core = swarm_env(envs).core
    agent = _as_agent(policy, envs, settings, core.setup.scenario)
    figures = EpisodeFigures(core, envs.num_envs)
    running = np.ones(envs.num_envs, bool)
    while running.any():
        actions = agent.predict(observations, deterministic=True)[0]
        observations, rewards, terminated, truncated, infos = envs.step(actions)
        figures.add(rewards, infos)
        figures.finish(running & (terminated | truncated))
        running &= ~(terminated | truncated)
    return figures.summary()


class _OnPlainEnv:
    """A model as an `EvalCallback` needs it: it acts on the task's observation, which nothing normalises."""

    def __init__(self, model: BaseAlgorithm, agent: Any) -> None:
        self._model = model
        self.predict = agent.predict

    def get_vec_normalize_env(self) -> None:
        return None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


def fit_evaluations(callbacks: list[BaseCallback], settings: Settings, trained_on: Scenario) -> None:
    """Let each `EvalCallback` among callbacks that have started, or within them, run on its own env."""
    for callback in callbacks:
        if isinstance(callback, EvalCallback):
            agent = _as_agent(callback.model.policy, callback.eval_env, settings, trained_on)
            vars(callback)["model"] = _OnPlainEnv(callback.model, agent)
        within = [*getattr(callback, "callbacks", ()), getattr(callback, "callback", None)]
        fit_evaluations([each for each in within if isinstance(each, BaseCallback)], settings, trained_on)
