"""A native vector env: each thread steps its share of the envs in one compiled call."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, iterate

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import engine, world
from mfcbf_gym.envs.catalogue import env_id
from mfcbf_gym.envs.episode import Episode, Guard
from mfcbf_gym.envs.specs import SwarmSpec
from mfcbf_gym.scenario import Scenario

_BYTES_AN_AGENT, _BYTES_AN_ENV = 220, 100_000


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class EachEnv:
    """`SyncVectorEnv`'s way to the single envs."""

    envs: Any

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        found = [env.get_wrapper_attr(name) for env in self.envs]
        return tuple(each(*args, **kwargs) if callable(each) else each for each in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        values = values if isinstance(values, (list, tuple)) else [values] * len(self.envs)
        if len(values) != len(self.envs):
            raise ValueError(f"values must be one for all envs, or a list of {len(self.envs)}")
        if name == "scenario":  # one that is refused leaves all as they were
            values = [
                env.unwrapped._fitting(value).scenario for env, value in zip(self.envs, values, strict=True)
            ]
        for env, value in zip(self.envs, values, strict=True):
            env.set_wrapper_attr(name, value)

    @property
    def scenario(self) -> Scenario:
        """The first env's. Assigning one gives it to all, each at its next reset."""
        return self.envs[0].unwrapped.scenario

    @scenario.setter
    def scenario(self, value: Any) -> None:
        self.set_attr("scenario", value)


class SwarmVectorEnv(EachEnv, VectorEnv):
    """Made by `gym.make_vec`. It acts as `SyncVectorEnv` does, whatever the number of threads.

    Args:
        num_envs: how many envs.
        num_threads: all usable cores by default.
        max_episode_steps: truncates episodes before their horizon.
        autoreset_mode: when an env that has ended is reset: on the next step, in the same one, or never.
        **settings: as for `gym.make`.
    """

    def __init__(
        self,
        task: str,
        *,
        num_envs: int = 1,
        num_threads: int | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        form: str = "agents",
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.num_envs = num_envs = checks.count("num_envs", num_envs, high=100_000)
        threads = usable_cores() if num_threads is None else checks.count("num_threads", num_threads)
        self.num_threads, self.render_mode = min(threads, num_envs), render_mode
        unlimited = max_episode_steps in (None, -1)
        self._step_limit = None if unlimited else checks.count("max_episode_steps", max_episode_steps)
        modes = {mode.value: mode for mode in AutoresetMode}
        self.autoreset_mode = modes[
            checks.choice("autoreset_mode", getattr(autoreset_mode, "value", autoreset_mode), modes)
        ]
        if render_mode not in (None, "rgb_array"):
            raise ValueError("render_mode must be 'rgb_array' in a vector env")
        shared: dict[str, Any] = {"disable_env_checker": True, "render_mode": render_mode}
        first: Any = gym.make(env_id(task, form), **shared, **settings).unwrapped
        agents = sum(group.size for group in first.scenario._groups)
        checks.memory("num_envs", num_envs * (_BYTES_AN_ENV + _BYTES_AN_AGENT * agents))
        others = (
            gym.make(env_id(task, form), scenario=first.scenario, **shared) for _ in range(num_envs - 1)
        )
        self.envs: list[Any] = [first, *(env.unwrapped for env in others)]
        self.metadata = first.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_action_space, self.single_observation_space = first.action_space, first.observation_space
        self.action_space = batch_space(first.action_space, num_envs)
        self.observation_space = batch_space(first.observation_space, num_envs)
        self._guards: Sequence[Guard] | None = None  # set by the vector filter for the length of a step
        self._readings = self._last_readings = np.zeros((num_envs, world.READINGS))
        self._flat = np.zeros((num_envs, first._observations.size))
        self._fresh = np.ones(num_envs, bool)  # the envs that the last call reset
        self._ended = np.zeros(num_envs, bool)  # and those that wait for a reset
        self._forget()

    def _forget(self) -> None:
        """Drop the threads and the engine's batch, which survive neither a pickle nor a fork."""
        self._pool: ThreadPoolExecutor | None = None
        self._batch: Any = None
        self._batch_guards: Sequence[Guard] | None = None
        self._batched: list[Episode | None] = [None] * self.num_envs
        self._compiled = np.zeros(self.num_envs, bool)
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None, "_batch": None, "_process": None}

    @property
    def spec(self) -> EnvSpec | None:
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        steps = self.envs[0]._form.decisions
        self._spec = spec and SwarmSpec.of(spec, max_episode_steps=min(self._step_limit or steps, steps))

    @property  # type: ignore[misc]
    def np_random(self) -> Any:
        return self.get_attr("np_random")

    @property
    def np_random_seed(self) -> Any:
        return self.get_attr("np_random_seed")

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
        self._begin(mask, seed, options)
        self._ended = self._ended & ~mask
        return self._present(), self._score(self._readings, mask)[1]

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        actions, everyone = (
            self.envs[0]._form.checked_actions(actions, self.num_envs),
            np.ones(self.num_envs, bool),
        )
        if self.autoreset_mode == AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded(f"env {self._ended.argmax()} has ended; reset it, with a reset_mask")
        self._advance_all(np.flatnonzero(~self._ended), actions)
        self._begin(self._ended)
        self._last_readings, ended = self._readings, self._readings[:, world.FINISHED] > 0
        if self._step_limit is not None:
            ended |= np.array([env._episode.decisions for env in self.envs]) >= self._step_limit
        rewards, infos = self._score(self._readings, everyone)
        rewards, self._ended = np.where(self._fresh, 0.0, rewards), ended.copy()
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            last = np.full(self.num_envs, None)
            for k, observation in enumerate(iterate(self.observation_space, self._present())):
                last[k] = observation if ended[k] else None
            final = {"final_obs": last, "final_info": self._score(self._readings, ended)[1]}
            self._begin(ended)
            self._ended = ~everyone
            infos = (
                self._score(self._readings, everyone)[1] | final | {f"_{key}": ended.copy() for key in final}
            )
        return self._present(), rewards, ~everyone, ended, infos

    def render(self) -> tuple[Any, ...]:
        return tuple(env.render() for env in self.envs)

    def close_extras(self, **kwargs: Any) -> None:
        if self._pool is not None and self._process == os.getpid():
            self._pool.shutdown()
        self._forget()
        for env in self.envs:
            env.close()

    def _begin(self, mask: Array, seeds: Sequence[int | None] | None = None, options: Any = None) -> None:
        """Reset some envs, or if one refuses, none."""
        seeds = seeds or [None] * self.num_envs
        drawn = {k: self.envs[k]._draw(seeds[k], options) for k in np.flatnonzero(mask).tolist()}
        self._fresh = mask.copy()
        if drawn:
            self._readings, self._flat = self._readings.copy(), self._flat.copy()
        for k, start in drawn.items():
            self.envs[k]._begin(*start, seeds[k])
            self._readings[k], self._flat[k] = self.envs[k]._episode.look()

    def _guard(self, k: int) -> Guard | None:
        return None if self._guards is None else self._guards[k]

    def _refresh_batch(self) -> None:
        """Follow each env's episode, whoever began it."""
        if self._process != os.getpid() or self._guards is not self._batch_guards:
            self._forget()
            self._batch_guards = self._guards
        for k, env in enumerate(self.envs):
            if env._current is not self._batched[k] or env._current is None:
                job = None if env._episode.moving else env._episode.job(self._guard(k))
                if job is not None:
                    self._batch = engine.new_batch(job, self.num_envs) if self._batch is None else self._batch
                    engine.set_job(self._batch, k, job)
                self._batched[k], self._compiled[k] = env._current, job is not None

    def _advance_all(self, running: Array, actions: Array) -> None:
        self._refresh_batch()
        self._readings, self._flat = np.empty_like(self._readings), np.empty_like(self._flat)
        threads, size = self.num_threads, len(running)
        shares = [running[k * size // threads : (k + 1) * size // threads] for k in range(threads)]
        if self._pool is None and threads > 1:
            self._pool = ThreadPoolExecutor(threads - 1)
        others = (
            [self._pool.submit(self._advance, share, actions) for share in shares[1:]] if self._pool else []
        )
        try:
            self._advance(shares[0], actions)
        finally:
            for other in others:
                other.result()
        for k in running if self.render_mode else ():
            self.envs[k]._episode.note(self._readings[k])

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

    def _score(self, readings: Array, mask: Array) -> tuple[Array, dict[str, Any]]:
        rewards, infos = self.envs[0]._score(readings.T.copy())
        return rewards, with_masks(infos, mask)


def with_masks(infos: dict[str, Array], mask: Array) -> dict[str, Array]:
    """Add Gymnasium's `_key` arrays, which say for which envs each key is set. The others hold zero."""
    if not mask.all():
        infos = {key: np.where(mask, values, np.zeros_like(values)) for key, values in infos.items()}
    return infos | {f"_{key}": mask.copy() for key in infos}


def make_coverage(**settings: Any) -> SwarmVectorEnv:
    return SwarmVectorEnv("coverage", **settings)


def make_shepherding(**settings: Any) -> SwarmVectorEnv:
    return SwarmVectorEnv("shepherding", **settings)
