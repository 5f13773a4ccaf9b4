"""A native vector env: each thread steps its share of the envs in one compiled call."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import engine, world
from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.envs.coverage import CoverageEnv
from mfcbf_gym.envs.episode import Episode, Guard
from mfcbf_gym.envs.shepherding import ShepherdingEnv


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class SwarmVectorEnv(VectorEnv):
    """Made by `gym.make_vec`. Its episodes equal `SyncVectorEnv`'s, whatever the number of threads.

    An env that has ended resets on its next step, or at once on `reset(options={"reset_mask": ...})`.

    Args:
        num_envs: how many envs.
        num_threads: all usable cores by default.
        **settings: as for `gym.make`.
    """

    def __init__(
        self, task: type[SwarmEnv], *, num_envs: int = 1, num_threads: int | None = None, **settings: Any
    ) -> None:
        self.num_envs = num_envs = checks.count("num_envs", num_envs, high=100_000)
        self.num_threads = min(
            usable_cores() if num_threads is None else checks.count("num_threads", num_threads), self.num_envs
        )
        if settings.get("render_mode") == "human":
            raise ValueError("render_mode must be 'rgb_array' in a vector env")
        self.envs = [task(**settings) for _ in range(num_envs)]
        first = self.envs[0]
        self.metadata = first.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.render_mode = first.render_mode
        self.single_action_space, self.single_observation_space = first.action_space, first.observation_space
        self.action_space = batch_space(first.action_space, num_envs)
        self.observation_space = batch_space(first.observation_space, num_envs)
        self._guards: Sequence[Guard] | None = None  # set by the vector filter for the length of a step
        self._readings = np.zeros((num_envs, world.READINGS))
        self._flat = np.zeros((num_envs, first._observations.size))
        self._fresh = np.ones(num_envs, bool)  # the envs that the last call reset
        self._forget()

    def _forget(self) -> None:
        """Drop the threads and the engine's batch, which survive neither a pickle nor a fork."""
        self._pool: ThreadPoolExecutor | None = None
        self._batch: Any = None
        self._batch_guards: Sequence[Guard] | None = None
        self._stale = set(range(self.num_envs))
        self._compiled = np.zeros(self.num_envs, bool)
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None, "_batch": None, "_process": None}

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        seed = seed.tolist() if isinstance(seed, np.ndarray) else seed
        if not isinstance(seed, Sequence):
            seed = [
                None if seed is None else checks.count("seed", seed, low=0) + k for k in range(self.num_envs)
            ]
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or a list of {self.num_envs}")
        drawn = {k: self.envs[k]._draw(seed[k], options) for k in np.flatnonzero(mask).tolist()}
        self._readings, self._flat, self._fresh = self._readings.copy(), self._flat.copy(), mask.copy()
        for k, start in drawn.items():
            self._begin(k, start, seed[k])
        return self._present(), self._score(mask)[1]

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        actions = self.envs[0]._form.checked_actions(actions, self.num_envs)
        if self._process != os.getpid() or self._guards is not self._batch_guards:
            self._forget()
            self._batch_guards = self._guards
        self._refresh_batch()
        self._fresh = self._readings[:, world.FINISHED] > 0
        self._readings, self._flat = np.empty_like(self._readings), np.empty_like(self._flat)
        running = np.flatnonzero(~self._fresh)
        shares = [
            running[k * len(running) // self.num_threads : (k + 1) * len(running) // self.num_threads]
            for k in range(self.num_threads)
        ]
        if self._pool is None and self.num_threads > 1:
            self._pool = ThreadPoolExecutor(self.num_threads - 1)
        others = (
            [self._pool.submit(self._advance, share, actions) for share in shares[1:]] if self._pool else []
        )
        try:
            self._advance(shares[0], actions)
        finally:
            for other in others:
                other.result()
        for k in np.flatnonzero(self._fresh).tolist():
            self._begin(k, self.envs[k]._draw(None, None), None)
        rewards, infos = self._score(np.ones(self.num_envs, bool))
        truncations = self._readings[:, world.FINISHED] > 0
        return (
            self._present(),
            np.where(self._fresh, 0.0, rewards),
            np.zeros(self.num_envs, bool),
            truncations,
            infos,
        )

    def render(self) -> tuple[Any, ...]:
        for env, readings in zip(self.envs, self._readings, strict=True):
            env._episode.note(readings)
        return tuple(env.render() for env in self.envs)

    def close_extras(self, **kwargs: Any) -> None:
        if self._pool is not None and self._process == os.getpid():
            self._pool.shutdown()
        self._forget()
        for env in self.envs:
            env.close()

    def _begin(self, k: int, start: tuple[Episode, np.random.Generator], seed: int | None) -> None:
        self.envs[k]._begin(*start, seed)
        self._readings[k], self._flat[k] = self.envs[k]._episode.look()
        self._stale.add(k)

    def _guard(self, k: int) -> Guard | None:
        return None if self._guards is None else self._guards[k]

    def _refresh_batch(self) -> None:
        if any(self.envs[k]._current is None for k in self._stale):
            raise gym.error.ResetNeeded("call reset() first")
        for k in self._stale:
            episode = self.envs[k]._episode
            job = None if episode.moving else episode.job(self._guard(k))
            self._compiled[k] = job is not None
            if job is not None:
                self._batch = engine.new_batch(job, self.num_envs) if self._batch is None else self._batch
                engine.set_job(self._batch, k, job)
        self._stale.clear()

    def _advance(self, share: Array, actions: Array) -> None:
        compiled = self._compiled[share]
        if compiled.any():
            engine.run(self._batch, share[compiled], actions, self._readings, self._flat)
        for k in share[~compiled]:
            self._readings[k], self._flat[k] = self.envs[k]._episode.advance(
                actions[k : k + 1], self._guard(k)
            )

    def _present(self) -> Any:
        return self.envs[0]._observations.present(self._flat)

    def _score(self, mask: Array) -> tuple[Array, dict[str, Any]]:
        rewards, infos = self.envs[0]._score(self._readings.T.copy())
        return rewards, with_masks(infos, mask)


def with_masks(infos: dict[str, Array], mask: Array) -> dict[str, Array]:
    """Add Gymnasium's `_key` arrays, which say for which envs each key is set."""
    return infos | {f"_{key}": mask.copy() for key in infos}


def make_coverage(**settings: Any) -> SwarmVectorEnv:
    return SwarmVectorEnv(CoverageEnv, **settings)


def make_shepherding(**settings: Any) -> SwarmVectorEnv:
    return SwarmVectorEnv(ShepherdingEnv, **settings)
