"""Trained policies as agents: a run folder's, or a model that Stable-Baselines3 saved."""

from pathlib import Path
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from gymnasium import spaces
from stable_baselines3.common.save_util import load_from_zip_file

from mfcbf_gym import checks
from mfcbf_gym.agents.base import Agent, Request
from mfcbf_gym.agents.learning.fitting import missing
from mfcbf_gym.agents.learning.planned import PlannedAgent
from mfcbf_gym.agents.learning.views import COMMAND
from mfcbf_gym.agents.training import folder, models
from mfcbf_gym.agents.training.defaults import is_guided
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.scenario import files

# The first of these attributes that a saved model has tells its algorithm. DDPG is a TD3.
_ALGORITHMS: Any = {"target_entropy": sb3.SAC, "tau": sb3.TD3, "clip_range": sb3.PPO, "n_steps": sb3.A2C}


class _Network(Agent):
    """With a seed, its exploration has a stream of its own, and leaves torch's alone."""

    _reads_the_scenario = False

    def __init__(self, env: SwarmEnv, policy: Any, seed: int | None) -> None:
        super().__init__(env)
        self._policy = policy
        self._stream = None if seed is None else torch.Generator().manual_seed(seed % 2**63).get_state()

    def reset(self, row: int | None = None) -> None:
        if isinstance(self._policy, PlannedAgent):
            self._policy.reset(row)

    def _predict(self, observation: Any, request: Request) -> tuple[Array, Any]:
        if request.deterministic or self._stream is None:
            return self._ask(observation, request)
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self._stream)
            result = self._ask(observation, request)
            self._stream = torch.get_rng_state()
        return result

    def _ask(self, observation: Any, request: Request) -> tuple[Array, Any]:
        if isinstance(self._policy, PlannedAgent):
            return self._policy._predict(observation, request)
        return self._policy.predict(observation, request.state, request.episode_start, request.deterministic)


class TrainedAgent(_Network):
    """It fits any number of agents on any site. A field needs its grids, and a shared policy its robots.

    The network is that of `model`, if that is given. It can be a user's, which the run folder may not import.
    """

    def __init__(self, path: Path, env: SwarmEnv, seed: int | None = None, model: Path | None = None) -> None:
        settings, trained_on = folder.read_run(path)
        setup = env.core.setup
        self._reads_the_scenario = settings["form"] == "agents"
        self._plans = is_guided(settings)
        self.is_local = settings["form"] == "agents" and not settings["planner"]
        if need := missing(settings, trained_on, setup.form.name, setup.scenario):
            raise ValueError(f"the policy {path.name} needs {need}")
        sees = env.observation_space
        does = env.action_space
        shared = None
        if settings["form"] == "agents":
            shared = PlannedAgent(env, settings, trained_on, None)
            sees = spaces.Box(-1.0, 1.0, (shared.planner.size,), np.float32)
            does = COMMAND
        walls = not (setup.scenario.domain.periodic or folder.joins_walls(path))
        policy = (
            _load(model).policy if model else models.build_policy(settings, trained_on, sees, does, walls)
        )
        with files.damage_in(path / "checkpoint.npz", "is damaged, or its task observed other things"):
            weights, state = folder.read_checkpoint(path)
            models.load_weights(policy, weights)
        if state["steps"] < settings["steps"]:
            done = f"has trained for only {state['steps']:,} of its {settings['steps']:,} steps"
            checks.warn(f"the policy {path} {done}; train --resume finishes it")
        if shared:
            shared.policy = policy
        super().__init__(env, shared or policy, seed)


class SavedModel(_Network):
    """It takes the observation as the given env returns it. Loading one unpickles it, which can run code."""

    def __init__(self, path: Path, env: Any, seed: int | None) -> None:
        model = _load(path)
        for name in ("observation_space", "action_space"):
            theirs, ours = map(
                _shapes, (getattr(model, name), getattr(env, f"single_{name}", getattr(env, name)))
            )
            if theirs != ours:
                raise ValueError(f"{path.name} needs an {name} of shape {theirs}, not {ours}")
        super().__init__(swarm_env(env), model.policy, seed)


def _load(path: Path) -> Any:
    try:
        with torch.random.fork_rng(devices=[]):
            data: Any = load_from_zip_file(path, device="cpu")[0]
            kind = next(kind for mark, kind in _ALGORITHMS.items() if mark in data)
            unused = {"seed": None, "buffer_size": 1}  # the seed would reseed the caller's generators
            return kind.load(path, device="cpu", custom_objects=unused)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot load {path} as a Stable-Baselines3 model: {cause}") from error


def _shapes(space: Any) -> Any:
    return {key: space[key].shape for key in space} if isinstance(space, spaces.Dict) else space.shape
