"""Run one candidate on one seed: for its figures, or for its pictures."""

import base64
import io
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from mfcbf_gym.checks import Document, Info
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.seeding import seed_globally
from mfcbf_gym.rendering import rollout
from mfcbf_gym.rendering.replay.packing import Run
from mfcbf_gym.rendering.replay.page import Replay
from mfcbf_gym.rendering.replay.recording import Recorder
from mfcbf_gym.rendering.scene import Scene, capture
from mfcbf_gym.tasks.built_in import overrides

VERSION = 2
CURVE_POINTS = 200
_REPLAY_BYTES = 1_500_000  # of a row's, in a report
Job = Literal["figures", "snapshots", "replay"]  # the second has the figures too


def _steps(candidate: Candidate, env: gym.Env[Any, Any], seed: int) -> Iterator[tuple[Any, Info]]:
    """Yield the reward and the info of the reset, and then of each step."""
    if candidate.runs_users_code:
        seed_globally(seed)
    env.action_space.seed(seed)  # a user's agent may sample it
    observation, info = env.reset(seed=seed)
    policy = candidate.make_policy(env, seed)
    ended = False
    yield 0.0, info
    while not ended:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        ended = terminated or truncated
        yield reward, info


def measure(candidate: Candidate, seed: int, snapshots: bool = False) -> Document:
    """Return an episode's metrics and curves as plain data, or the error that stopped it."""
    try:
        env = candidate.make_env()
        task = swarm_env(env)
        steps = _steps(candidate, env, seed)
        _, start = next(steps)
        first = capture(task.core.episode) if snapshots else None
        rows = [(getattr(env, "filter_time", 0), reward, *info.values()) for reward, info in steps]
    except (Exception, SystemExit) as error:  # an agent's failure must not cost the other episodes
        return {"seed": seed, "error": f"{type(error).__name__}: {error}"}
    call_times, table = np.split(np.array(rows, float), [1], axis=1)
    form = task.core.setup.form
    edges = np.unique(np.linspace(0, form.decisions, CURVE_POINTS + 1).round().astype(int))
    times = np.minimum(
        np.arange(1, form.decisions + 1) * form.step_time, form.timing.per_episode * form.timing.dt
    )
    metrics = {"return": table[:, 0].sum()}
    curves = {}
    metrics |= {"duration": task.time} if overrides(task.core.setup.task, "terminated") else {}
    metrics |= task.core.episode.instance.episode_figures()
    if "lost_fraction" in start:
        swarms = task.core.episode.swarms
        metrics["touched_fraction_final"] = np.concatenate(
            [each.lost | each.collided for each in swarms]
        ).mean()
    for key, column in zip(start, table.T[1:], strict=True):
        tail = column[-max(len(column) // 10, 1) :]
        metrics |= {f"{key}_mean": column.mean(), f"{key}_peak": column.max()}
        metrics |= {f"{key}_last_tenth": tail.mean(), f"{key}_final": column[-1]}
        held = np.pad(column, (0, form.decisions - len(column)), "edge")  # after a termination
        curves[key] = [float(start[key]), *(np.add.reduceat(held, edges[:-1]) / np.diff(edges)).tolist()]
    result = {
        "version": VERSION,
        "seed": seed,
        "metrics": {name: float(value) for name, value in metrics.items()},
        "times": [0.0, *(float(f"{t:.12g}") for t in np.add.reduceat(times, edges[:-1]) / np.diff(edges))],
        "curves": curves,
        "filter_time": float(np.median(call_times)),  # which the first calls' compiling does not move
    }
    if first is not None:
        rollout.save(buffer := io.BytesIO(), [""], [[first], [capture(task.core.episode)]])
        result["snapshots"] = base64.b64encode(buffer.getvalue()).decode()
    return result


def first_step_error(candidate: Candidate, seed: int) -> str | None:
    """Return why an agent cannot take the first step of an episode, if it cannot."""
    try:
        list(itertools.islice(_steps(candidate, candidate.make_env(), seed), 2))
    except (Exception, SystemExit) as error:
        return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
    return None


def snapshots_of(result: Document) -> list[Scene]:
    """Return the first and the last scene of an episode that was measured with snapshots."""
    return [scene for (scene,) in rollout.load(io.BytesIO(base64.b64decode(result["snapshots"])))[1]]


def _watched(candidate: Candidate, seed: int) -> Iterator[Episode]:
    """Yield the episode at its start and after each step. Its filter notes what limits each agent."""
    env = candidate.make_env()
    core = swarm_env(env).core
    core.notes_binding = True
    try:
        for _ in _steps(candidate, env, seed):
            yield core.episode
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{candidate.label} failed on seed {seed}: {cause}") from error


def scenes_of(candidate: Candidate, seed: int, every: int) -> Iterator[Scene]:
    """Yield the scene at the start, after every so many steps, and at the end."""
    for step, episode in enumerate(_watched(candidate, seed)):
        if step % every == 0:
            yield capture(episode)
    if step % every:
        yield capture(episode)


def recorded(candidate: Candidate, seed: int, title: str, most_bytes: float) -> Run:
    """Return an episode for a replay, in about as many frames as take so many bytes."""
    steps = _watched(candidate, seed)
    recorder = Recorder(next(steps), most_bytes)
    for _ in steps:
        recorder.note_step()
    return recorder.run(title)


def replay(candidate: Candidate, seed: int) -> Document:
    """Return a small page of an episode, or the error that stopped it."""
    try:
        run = recorded(candidate, seed, f"{candidate.label}, seed {seed}", _REPLAY_BYTES)
        return {"seed": seed, "page": Replay([run], _REPLAY_BYTES).html()}
    except (Exception, SystemExit) as error:
        return {"seed": seed, "error": f"{type(error).__name__}: {error}"}


def perform(candidate: Candidate, seed: int, job: Job) -> Document:
    return replay(candidate, seed) if job == "replay" else measure(candidate, seed, job == "snapshots")
