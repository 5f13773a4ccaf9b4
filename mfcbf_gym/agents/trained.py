"""Trained policies as agents: a run folder's, or a model that Stable-Baselines3 saved."""

from pathlib import Path
from typing import Any

import stable_baselines3 as sb3
import torch
from gymnasium import spaces
from stable_baselines3.common.save_util import load_from_zip_file

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.training import folder, models
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.catalogue import env_id
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.scenario import files
from mfcbf_gym.scenario.own import OwnScenario, same_task

# The first of these attributes that a saved model has tells its algorithm. DDPG is a TD3.
_ALGORITHMS: dict[str, Any] = {
    "target_entropy": sb3.SAC,
    "tau": sb3.TD3,
    "clip_range": sb3.PPO,
    "n_steps": sb3.A2C,
}


class _Network(Agent):
    """With a seed, its exploration has a stream of its own, and leaves torch's alone."""

    _reads_the_scenario = False

    def __init__(self, env: SwarmEnv, policy: Any, seed: int | None) -> None:
        super().__init__(env)
        self._policy = policy
        self._stream = None if seed is None else torch.Generator().manual_seed(seed % 2**63).get_state()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        if deterministic or self._stream is None:
            return self._policy.predict(observation, state, episode_start, deterministic)
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self._stream)
            result = self._policy.predict(observation, state, episode_start, deterministic)
            self._stream = torch.get_rng_state()
        return result


class TrainedAgent(_Network):
    """A policy fits any env with its task and grids: any number of agents, Field or Density."""

    def __init__(self, path: Path, env: SwarmEnv, seed: int | None = None) -> None:
        settings, trained_on = folder.read_run(path)
        if not same_task(trained_on.task, env.scenario.task) or not env.core.setup.form.action_grid:
            fitting = " or ".join(env_id(trained_on.task, form) for form in ("field", "density"))
            if isinstance(trained_on, OwnScenario):
                fitting = f"the task {trained_on.task}, in the field form"
            raise ValueError(f"the policy {path.name} needs {fitting}")
        for name in ("observation_grid", "action_grid"):
            if getattr(trained_on, name) != getattr(env.scenario, name):
                raise ValueError(f"the policy {path.name} needs {name}={getattr(trained_on, name)}")
        policy = models.build_policy(settings["algorithm"], env.observation_space, env.action_space)
        with files.damage_in(path / "checkpoint.npz", "is damaged, or its task observed other things"):
            models.load_weights(policy, folder.read_checkpoint(path)[0])
        super().__init__(env, policy, seed)


class SavedModel(_Network):
    """It takes the observation as the given env returns it. Loading one unpickles it, which can run code."""

    def __init__(self, path: Path, env: Any, seed: int | None) -> None:
        try:
            with torch.random.fork_rng(devices=[]):
                data: Any = load_from_zip_file(path, device="cpu")[0]
                kind = next(kind for mark, kind in _ALGORITHMS.items() if mark in data)
                unused = {"seed": None, "buffer_size": 1}  # the seed would reseed the caller's generators
                model = kind.load(path, device="cpu", custom_objects=unused)
        except Exception as error:
            raise ValueError(
                f"cannot load {path} as a Stable-Baselines3 model: {type(error).__name__}: {error}"
            ) from error
        for name in ("observation_space", "action_space"):
            theirs, ours = getattr(model, name), getattr(env, f"single_{name}", getattr(env, name))
            if _shapes(theirs) != _shapes(ours):
                raise ValueError(
                    f"{path.name} needs an {name} of shape {_shapes(theirs)}, not {_shapes(ours)}"
                )
        super().__init__(swarm_env(env), model.policy, seed)


def _shapes(space: Any) -> Any:
    return (
        {name: each.shape for name, each in space.items()} if isinstance(space, spaces.Dict) else space.shape
    )
