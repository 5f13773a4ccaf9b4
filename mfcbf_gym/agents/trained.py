"""An agent from a run folder."""

from pathlib import Path
from typing import Any

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.training import folder, models
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.catalogue import env_id


class TrainedAgent(Agent):
    """A policy fits any env with its task and grids: any number of agents, Field or Density."""

    def __init__(self, path: Path, env: SwarmEnv) -> None:
        super().__init__(env)
        description = folder.read_description(path)
        trained_on = description["scenario"]
        if trained_on["task"] != env.scenario.task or not self._form.action_grid:
            fitting = " or ".join(env_id(trained_on["task"], form) for form in ("field", "density"))
            raise ValueError(f"the policy {path.name} needs {fitting}")
        for name in ("observation_grid", "action_grid"):
            if trained_on[name] != getattr(env.scenario, name):
                raise ValueError(f"the policy {path.name} needs {name}={trained_on[name]}")
        self._policy = models.build_policy(
            description["settings"]["algorithm"], env.observation_space, env.action_space
        )
        models.load_weights(self._policy, folder.read_checkpoint(path)[0])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        return self._policy.predict(observation, state, episode_start, deterministic)
