"""Record episodes for a replay: through a wrapper, or from what a filter returned in a loop of your own."""

from collections.abc import Iterable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mfcbf_gym.checks import Array, Info, ResetOptions
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import distances
from mfcbf_gym.rendering.replay.packing import Run
from mfcbf_gym.rendering.replay.page import MOST_BYTES, Replay, frames_that_fit, thinned
from mfcbf_gym.rendering.scene import Crowd, Scene, capture
from mfcbf_gym.safety import FilterResult, binding
from mfcbf_gym.scenario import CoverageScenario, Scenario


class Recorder:
    """It keeps an episode's frames at even steps, and each in which an agent first touches something."""

    def __init__(self, episode: Episode, most_bytes: float = MOST_BYTES) -> None:
        self._episode = episode
        self._scenes = [capture(episode)]
        self._count = frames_that_fit(self._scenes[0], most_bytes)
        self._every = -(-episode.form.decisions // self._count)
        self.steps = 0
        self._touches = self._touches_now()

    def _touches_now(self) -> int:
        return sum(int(each.lost.sum() + each.collided.sum()) for each in self._episode.swarms)

    def note_step(self) -> None:
        self.steps += 1
        before, self._touches = self._touches, self._touches_now()
        if self.steps % self._every == 0 or self._touches > before:
            self._scenes.append(capture(self._episode))
        if len(self._scenes) > 3 * self._count:
            self._scenes = list(thinned(self._scenes, 2 * self._count))

    def run(self, title: str) -> Run:
        is_behind = self._scenes[-1].time < self._episode.time
        return Run(title, self._scenes + ([capture(self._episode)] if is_behind else []), self.steps)


class RecordReplay(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Record each episode of an env, for `replay`. Put it outside `SafetyFilterWrapper`."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        task = getattr(env, "unwrapped", None)
        if not isinstance(task, SwarmEnv):
            raise TypeError(f"env must be a single mfcbf env, got {env}")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._core = task.core
        self._core.notes_binding = True
        self._recorder: Recorder | None = None
        self._earlier: Recorder | None = None

    def reset(self, *, seed: int | None = None, options: ResetOptions = None) -> tuple[Any, Info]:
        result = self.env.reset(seed=seed, options=options)
        if self._recorder and self._recorder.steps:
            self._earlier = self._recorder
        self._recorder = Recorder(self._core.episode)
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        result = self.env.step(action)
        if self._recorder is not None:
            self._recorder.note_step()
        return result

    def replay(self, title: str = "episode") -> Replay:
        """Return the present episode so far, or if that has not begun the one before it."""
        if self._recorder is None:
            raise gym.error.ResetNeeded("call reset() first")
        recorder = self._recorder if self._recorder.steps else self._earlier or self._recorder
        return Replay([recorder.run(str(title))])


def replay_of(results: Iterable[FilterResult], title: str = "episode") -> Replay:
    """Return the replay of a loop of your own, from what one of our filters returned at each step.

    It shows the agents where the filter took them to be, and the touches at those times.
    """
    results = list(results)
    accounts = [each.account for each in results if isinstance(each, FilterResult) and each.account]
    if not results or len(accounts) < len(results):
        raise ValueError(
            "results must be what RiskFilter, LocalFilter or SafetyFilter returned, at each step"
        )
    if np.any(np.diff([each.t for each in accounts]) <= 0):
        raise ValueError("results must be of one episode, with a t that rises")
    first = accounts[0]
    size = max(each.table.shape[1] for each in accounts)
    scenario = CoverageScenario(
        size=first.domain.size,
        origin=tuple(first.domain.corners[0]),
        boundary=first.domain.boundary,
        n_agents=max(size, 1),
        agent_radius=first.radius,
        max_speed=max(np.nanmax(np.abs(each.velocities), initial=1e-9) for each in results),
    )
    touched = np.zeros((2, size), bool)
    scenes = []
    flagged = 0
    for result, account in zip(results, accounts, strict=True):
        flagged += not result.feasible
        scenes.append(_scene(scenario, result, account, touched)._replace(flagged_steps=flagged))
    return Replay([Run(str(title), scenes, len(scenes) - 1, first.flow)])


def _scene(scenario: Scenario, result: FilterResult, account: binding.Account, touched: Array) -> Scene:
    """`touched` is (2, N): who has been lost, and who has collided. It is brought up to date."""
    positions = account.vectors(binding.POSITION)
    corrections = account.vectors(binding.CORRECTION)
    rows = np.flatnonzero(~np.isnan(positions[:, 0]))
    radius = account.radius
    gaps = distances.nearest(account.domain, account.hazards, positions[rows], account.t, walls=radius > 0)[0]
    touched[0, rows] |= gaps < radius
    if radius:
        pairs = account.domain.tree(positions[rows]).query_pairs(2 * radius, output_type="ndarray")
        touched[1, rows[pairs]] = True
    lost, collided = touched[:, : len(positions)].copy()
    crowd = Crowd(
        positions=positions,
        corrections=corrections,
        inside=lost,
        heat=np.empty((0, 0)),
        fraction_inside=np.array(np.nan),
        lost=lost,
        fraction_lost=np.array(touched[0].sum() / scenario.n_agents),
        collided=collided,
        fraction_collided=np.array(touched[1].sum() / scenario.n_agents if radius else np.nan),
        velocities=account.vectors(binding.NOMINAL) + corrections,
        binding=account.binding(),
    )
    return Scene(scenario, account.hazards, account.t, result.barrier, (crowd,), result.risk_bound)
