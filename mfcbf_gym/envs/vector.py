"""A native vector env: each thread steps its share of the envs in one compiled call."""

import functools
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
from mfcbf_gym.checks import Array, Info, ResetOptions, Settings
from mfcbf_gym.compiled.records import RecordTable
from mfcbf_gym.envs.assignment import RefusesSettings
from mfcbf_gym.envs.audit import REWARD, TERMINATED, TRUNCATED
from mfcbf_gym.envs.catalogue import env_spec
from mfcbf_gym.envs.episode import Episode, Filters
from mfcbf_gym.envs.per_agent import PerAgentBatch
from mfcbf_gym.envs.specs import SwarmSpec
from mfcbf_gym.envs.step import decide_many
from mfcbf_gym.envs.threads import WhereFaster
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.tasks.catalogue import load_task

Seeds = int | Sequence[int | None] | None
_BYTES_AN_AGENT = 220
_BYTES_AN_ENV = 100_000


class EachEnv(RefusesSettings):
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
            pairs = zip(self.envs, values, strict=True)
            values = [env.unwrapped.core.fitting(value).scenario for env, value in pairs]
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
        num_threads: all usable cores by default. One does all the work where that is faster.
        max_episode_steps: truncates episodes before their horizon.
        autoreset_mode: when an env that has ended is reset: on the next step, in the same one, or never.
        **settings: as for `gym.make`.
    """

    def __init__(
        self,
        task: Any,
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
        import joblib  # only here, since it is slow to import

        threads = joblib.cpu_count() if num_threads is None else checks.count("num_threads", num_threads)
        self.num_threads = min(threads, num_envs)
        self._threading = WhereFaster(self.num_threads > 1)
        self.render_mode = render_mode
        unlimited = max_episode_steps in (None, -1)
        self._step_limit = None if unlimited else checks.count("max_episode_steps", max_episode_steps)
        modes = {mode.value: mode for mode in AutoresetMode}
        chosen = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = modes[checks.choice("autoreset_mode", chosen, modes)]
        if render_mode not in (None, "rgb_array"):
            raise ValueError("render_mode must be 'rgb_array' in a vector env")
        shared: Settings = {"disable_env_checker": True, "render_mode": render_mode}
        spec = env_spec(load_task(task), form)
        first: Any = gym.make(spec, **shared, **settings).unwrapped
        agents = sum(group.size for group in first.scenario.groups)
        checks.memory("num_envs", num_envs * (_BYTES_AN_ENV + _BYTES_AN_AGENT * agents))
        others = (gym.make(spec, scenario=first.scenario, **shared) for _ in range(num_envs - 1))
        self.envs: list[Any] = [first, *(env.unwrapped for env in others)]
        self.metadata = first.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_action_space = first.action_space
        self.single_observation_space = first.observation_space
        self.action_space = batch_space(first.action_space, num_envs)
        self.observation_space = batch_space(first.observation_space, num_envs)
        self._shares = np.array_split(np.arange(num_envs), self.num_threads)  # each thread's envs
        for share in self._shares:
            for k in share:
                self.envs[k].core.scratch = self.envs[share[0]].core.scratch
        self.per_agent: PerAgentBatch | None = None  # set by `to_multiagent` for the length of a step
        self.filters: Sequence[Filters] | None = None  # set by the vector filter for the length of a step
        self.paused: Array | None = (
            None  # the envs that a step leaves as they are; set by `to_torchrl` likewise
        )
        self.last_rewards = np.zeros(num_envs)  # as no wrapper has changed them
        self.metrics = self.last_metrics = np.zeros((num_envs, REWARD + 1 + len(first.core.setup.measures)))
        self._flat = np.zeros((num_envs, first.core.setup.observations.size))
        self.fresh = np.ones(num_envs, bool)  # the envs that the last call reset
        self._decisions = np.zeros(num_envs, np.int64)  # of each one's episode
        self._ended = np.zeros(num_envs, bool)  # and those that wait for a reset
        self._forget()

    def _forget(self) -> None:
        """Drop the threads and the stages' addresses, which survive neither a copy nor a fork."""
        self._pool: ThreadPoolExecutor | None = None
        self._stages = RecordTable(self.num_envs)
        self._batched_with: tuple[object, object] = None, None  # `filters` and `per_agent`
        self._followed: list[Episode | None] = [None] * self.num_envs  # the episodes of `_stages`
        self._parts = self.envs[0].core.setup.observations.parts(self._flat)
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    @property
    def spec(self) -> EnvSpec | None:
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        steps = self.envs[0].core.setup.form.decisions
        limit = self._step_limit if (self._step_limit or steps) < steps else None
        self._spec = spec and SwarmSpec.of(spec, steps, max_episode_steps=limit)

    @property  # type: ignore[misc]
    def np_random(self) -> Any:
        return self.get_attr("np_random")

    @property
    def np_random_seed(self) -> Any:
        return self.get_attr("np_random_seed")

    def reset(self, *, seed: Seeds = None, options: ResetOptions = None) -> tuple[Any, Info]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        seed = seed.tolist() if isinstance(seed, np.ndarray) else seed
        if not isinstance(seed, Sequence):
            first = None if seed is None else checks.count("seed", seed, low=0)
            seed = [None if first is None else first + k for k in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or a list of {self.num_envs}")
        self._begin(mask, seed, options)
        self._ended = self._ended & ~mask
        return self._present(), self._score(self.metrics, mask)[1]

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, Info]:
        actions = self.envs[0].core.setup.form.checked_actions(actions, self.num_envs)
        due = idle = self._ended  # the envs that get a reset, and all that take no step
        if self.paused is not None:
            due = self._ended & ~self.paused
            idle = self._ended | self.paused
        waiting = np.count_nonzero(due)
        if self.autoreset_mode == AutoresetMode.DISABLED and waiting:
            raise gym.error.ResetNeeded(f"env {due.argmax()} has ended; reset it, with a reset_mask")
        self._advance_all(actions, idle)
        self.fresh = due
        if waiting:
            self._begin(due)
        self.last_metrics = self.metrics
        terminated = self.metrics[:, TERMINATED] > 0
        truncated = self.metrics[:, TRUNCATED] > 0
        if self._step_limit is not None:
            truncated |= self._decisions >= self._step_limit
        ended = terminated | truncated
        rewards, infos = self._score(self.metrics)
        self._ended = ended
        rewards[idle] = 0.0
        self.last_rewards = rewards.copy()
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            last = np.full(self.num_envs, None)
            for k, observation in enumerate(iterate(self.observation_space, self._present())):
                last[k] = observation if ended[k] else None
            final = {"final_obs": last, "final_info": self._score(self.metrics, ended)[1]}
            self._begin(ended)
            self._ended = np.zeros_like(ended)
            masks = {f"_{key}": ended.copy() for key in final}
            infos = self._score(self.metrics)[1] | final | masks
        return self._present(), rewards, terminated, truncated, infos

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
        looks = {k: episode.look() for k, (episode, _) in drawn.items()}
        self.fresh = mask.copy()
        self.metrics = self.metrics.copy() if drawn else self.metrics
        for k, start in drawn.items():
            self.envs[k]._begin(*start, seeds[k])
            self.metrics[k], self._flat[k] = looks[k]
            self._decisions[k] = 0

    def _filter(self, k: int) -> Filters | None:
        return None if self.filters is None else self.filters[k]

    def _refresh_batch(self) -> None:
        """Follow each env's episode, whoever began it."""
        copied = self._stages.records[0] is None  # a copy of the table is empty
        if copied or self._process != os.getpid() or self._batched_with != (self.filters, self.per_agent):
            self._forget()
            self._batched_with = self.filters, self.per_agent
        if not copied and [env.core.current for env in self.envs] == self._followed:
            return
        for k, env in enumerate(self.envs):
            episode = env.core.episode
            if episode is not self._followed[k]:
                self._stages.put(k, episode.stages_with(self._filter(k)))
                episode.observations.write_scenery(episode.stages.observer, self._flat[k])
                self._decisions[k] = episode.decisions
                if self.per_agent is not None:
                    self.per_agent.follow(k, episode)
                self._followed[k] = episode

    def _advance_all(self, actions: Array, idle: Array) -> None:
        """Step each env that is not `idle`, with a share of them on each thread."""
        self._refresh_batch()
        shares = self._shares
        if np.count_nonzero(idle):
            shares = [share[~idle[share]] for share in shares]
        self.metrics = self.metrics.copy()
        self._decisions += ~idle
        with self._threading.choice() as threaded:
            if threaded:
                self._advance_on_threads(shares, actions)
            else:
                self._advance(np.flatnonzero(~idle), actions)
        for k in np.flatnonzero(~idle) if self.render_mode else ():
            self.envs[k].core.episode.note(self.metrics[k])

    def _advance_on_threads(self, shares: list[Array], actions: Array) -> None:
        self._pool = self._pool or ThreadPoolExecutor(len(shares) - 1)
        others = [self._pool.submit(self._advance, share, actions) for share in shares[1:]]
        try:
            self._advance(shares[0], actions)
        finally:
            for other in others:
                other.result()

    def _advance(self, share: Array, actions: Array) -> None:
        stages = self._stages
        together, alone = self._stages.split(share)
        if together.size:
            decide_many(stages.like, stages.addresses, together, actions, self.metrics, self._flat)
        for k in alone:
            self.metrics[k], self._flat[k] = self.envs[k].core.episode.advance(actions[k], self._filter(k))
        if self.per_agent is not None:
            self.per_agent.write(share, self._flat)

    def _present(self) -> Any:
        """`to_multiagent` drops the observation, so it gets no copy."""
        return self._parts if self.per_agent else self.envs[0].core.setup.observations.present(self._flat)

    def _score(self, metrics: Array, mask: Array | None = None) -> tuple[Array, Info]:
        columns = metrics.T.copy()
        return columns[REWARD], with_masks(self.envs[0].core.info(columns), mask)


def with_masks(infos: dict[str, Array], mask: Array | None = None) -> dict[str, Array]:
    """Add Gymnasium's `_key` arrays, which say for which envs each key is set. The others hold zero."""
    masks = np.ones((len(infos), len(next(iter(infos.values())))), bool)
    if mask is not None and not mask.all():
        masks &= mask
        infos = {key: np.where(mask, values, np.zeros_like(values)) for key, values in infos.items()}
    return infos | {f"_{key}": each for key, each in zip(infos, masks, strict=True)}


# The entry points that our tasks' ids are registered with.
make_coverage = functools.partial(SwarmVectorEnv, "coverage")
make_shepherding = functools.partial(SwarmVectorEnv, "shepherding")
make_navigation = functools.partial(SwarmVectorEnv, "navigation")
