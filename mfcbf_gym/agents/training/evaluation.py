"""Evaluate a policy during its training, on seeds of its own."""

from typing import Any

import gymnasium as gym
import numpy as np

from mfcbf_gym.agents.fitted import FittedAgent
from mfcbf_gym.agents.learning.per_agent import ForEachAgent
from mfcbf_gym.agents.learning.planned import PlannedAgent
from mfcbf_gym.agents.training.figures import EpisodeFigures
from mfcbf_gym.envs.layers import swarm_env

# Benchmarks use small seeds. Evaluation and training keep clear of those, and of each other.
EVALUATION_SEED = 500_000
TRAINING_SEED = 10**9


def evaluate(policy: Any, envs: gym.vector.VectorEnv, settings: dict[str, Any]) -> dict[str, float]:
    """Return the figures of one episode in each env, under the policy's mean action."""
    observations, core, agent = envs.reset(seed=EVALUATION_SEED)[0], swarm_env(envs).core, policy
    if settings["planner"]:
        agent = FittedAgent(lambda tasks: PlannedAgent(tasks[0], core.setup.scenario, policy), envs)
    elif settings["form"] == "agents":
        agent = ForEachAgent(policy, core.setup)
    figures, running = EpisodeFigures(core, envs.num_envs), np.ones(envs.num_envs, bool)
    while running.any():
        actions = agent.predict(observations, deterministic=True)[0]
        observations, rewards, terminated, truncated, infos = envs.step(actions)
        figures.add([rewards, infos["cost"], infos.get("correction", 0 * rewards)], infos)
        figures.finish(running & (terminated | truncated))
        running &= ~(terminated | truncated)
    return figures.summary()
