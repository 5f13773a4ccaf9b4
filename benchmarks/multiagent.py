"""`to_multiagent` against VMAS and CAMAR, where its time goes, and the curves of learners that use it.

The rivals and BenchMARL are no dependencies; `make figures` installs them.
"""

import contextlib
import functools
import itertools
import math
import multiprocessing
import os
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

os.environ.update(OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import joblib
import numpy as np

from benchmarks.learners import learners
from benchmarks.tables import rounded, row, run_parts, table
from benchmarks.timing import seconds
from mfcbf_gym.envs import Snapshot, per_agent, vector
from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper, to_multiagent

COUNTS = (8, 32, 128)
RADIUS, RANGE, RAYS = 0.1, 0.35, 12  # the defaults of VMAS's navigation
Step = Callable[[], object]


def _side(robots: int) -> float:
    return math.sqrt(robots / 2)


def _actions(envs: int, robots: int) -> np.ndarray:
    """Each is held for five steps, so that the robots get about and meet."""
    batch = np.random.default_rng(0).uniform(-1, 1, (8, envs, robots, 2)).astype(np.float32)
    return np.concatenate([batch, -batch]).repeat(5, axis=0)


def _settings(robots: int) -> dict[str, Any]:
    room = {"n_agents": robots, "size": (_side(robots),) * 2, "horizon": 1e5}
    return room | {"agent_radius": RADIUS, "sensing_range": RANGE, "dt": 0.1, "max_acceleration": 5.0}


def ours(envs: int, robots: int, threads: int | None = None, lidar: int | None = RAYS) -> Step:
    made = gym.make_vec("mfcbf/Navigation-v0", envs, num_threads=threads, **_settings(robots))
    env = to_multiagent(VectorSafetyFilterWrapper(made), lidar=lidar)
    actions = itertools.cycle(_actions(envs, robots))
    env.reset(seed=0)
    for _ in range(100):
        env.step(next(actions))
    return lambda: env.step(next(actions))


def vmas(envs: int, robots: int, threads: int) -> Step:
    import torch
    import vmas

    torch.set_num_threads(threads)
    room = dict.fromkeys(("world_spawning_x", "world_spawning_y"), _side(robots) / 2)
    env = vmas.make_env(
        "navigation", envs, device="cpu", seed=0, n_agents=robots, enforce_bounds=True, **room
    )
    actions = itertools.cycle(list(torch.from_numpy(each).unbind(1)) for each in _actions(envs, robots))
    return lambda: env.step(next(actions))


def camar(envs: int, robots: int) -> Step:
    """It has no lidar. Its robots see the six nearest things within the same range, as ours also do."""
    import jax
    from camar import camar_v0

    cells = math.ceil(_side(robots) / 0.4)
    room = {"num_rows": cells, "num_cols": cells, "obstacle_density": 0.0, "num_agents": robots}
    room |= {"agent_rad_range": (RADIUS, RADIUS)}
    env = camar_v0("random_grid", map_kwargs=room, window=RANGE, max_obs=6, max_steps=10**6)
    keys, advance = jax.random.split(jax.random.key(0), envs), jax.jit(jax.vmap(env.step))
    state = jax.jit(jax.vmap(env.reset))(keys)[1]
    actions = itertools.cycle([jax.numpy.asarray(each) for each in _actions(envs, robots)])

    def step() -> None:
        nonlocal state
        state = jax.block_until_ready(advance(keys, state, next(actions)))[1]

    return step


def _fastest(step: Step) -> float:
    """Return the best of several rounds, as a virtual machine's cores may at times share a real one."""
    once = seconds(step, 1, 1)
    return min(seconds(step, max(round(0.1 / once), 1), 1) for _ in range(2 if once > 0.3 else 8))


def _at_best_batch(make: Callable[[int, int], Step], robots: int, most: int = 2**14) -> tuple[float, int]:
    """Return the most agent-steps a second, and its number of envs. Batches grow while that helps."""
    best, envs = (0.0, 0), 4
    while envs <= min(most, 2**17 // robots) and envs <= 16 * max(best[1], 1):
        best = max(best, (envs * robots / (taken := _fastest(make(envs, robots))), envs))
        envs *= 4 if taken < 1.5 else 2**17
    return best


def rivals() -> None:
    names = "ours, filtered", "VMAS", "CAMAR"
    table(
        "rivals",
        "robots",
        *(f"{name}: million agent-steps a second (envs)" for name in names),
        "against VMAS",
        "against CAMAR",
    )
    for robots in COUNTS:
        theirs = (functools.partial(vmas, threads=threads) for threads in {1, joblib.cpu_count()})
        rates = [_at_best_batch(ours, robots, 1024), max(_at_best_batch(each, robots) for each in theirs)]
        rates.append(_at_best_batch(camar, robots))
        ratios = (f"{rounded(rates[0][0] / rate)} times" for rate, _ in rates[1:])
        row(robots, *(f"{rounded(rate / 1e6)} ({envs:,})" for rate, envs in rates), *ratios)


def _spent(step: Step) -> list[float]:
    """Return a step's seconds in all, within the filter's wrapper, and in each of the two kernels."""
    places = (VectorSafetyFilterWrapper, "step"), (vector, "decide_many"), (per_agent, "_write_many")
    spent, calls = [0.0] * len(places), 800

    def timed(k: int, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            spent[k] += (time.perf_counter() - started) / calls
            return result

        return call

    with contextlib.ExitStack() as stack:
        for k, place in enumerate(places):
            stack.enter_context(mock.patch.object(*place, timed(k, getattr(*place))))
        return [seconds(step, calls - 1, 1), *spent]


def _serve(robots: int, pipe: Any) -> None:
    step = ours(32, robots, 1)
    while pipe.recv():
        pipe.send(seconds(step, 80, 1))


def _speedups(robots: int) -> np.ndarray:
    """Of two threads, and of two processes with half the envs each, which is all that the cores can give."""
    one, two, pipes = ours(64, robots, 1), ours(64, robots, 2), []
    for _ in range(2):
        pipe, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("spawn").Process(
            target=_serve, args=(robots, theirs), daemon=True
        ).start()
        pipes.append(pipe)
    times = []
    for _ in range(25):
        for pipe in pipes:
            pipe.send(True)
        apart = max(pipe.recv() for pipe in pipes)
        times.append([seconds(one, 80, 1), seconds(two, 80, 1), apart])
    for pipe in pipes:
        pipe.send(False)
    return np.median(np.array(times)[:, :1] / np.array(times)[:, 1:], axis=0)


def costs() -> None:
    kernels = "the filtered step (µs a robot)", "views with lidar, against it", "with the window"
    python, cores = ("Python in `to_multiagent`", "in all"), ("two threads against one", "two processes")
    table("multiagent-costs", "robots in each of 64 envs", *kernels, *python, *cores)
    for robots in COUNTS:
        (whole, inner, step, views), window = (_spent(ours(64, robots, 1, rays)) for rays in (RAYS, None))
        ratios = (f"{ratio:.2f}" for ratio in (views / step, window[3] / window[2]))
        shares = (f"{100 * (1 - part / whole):.0f} %" for part in (inner, step + views))
        row(
            robots,
            rounded(1e6 * step / 64 / robots),
            *ratios,
            *shares,
            *(f"{x:.2f}" for x in _speedups(robots)),
        )


def snapshots() -> None:
    table("snapshots", "robots", "a filtered step (µs)", "saving (µs)", "restoring (µs)")
    for robots in COUNTS:
        env = SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", **_settings(robots)))
        env.reset(seed=0)
        action, saved = env.action_space.sample(), Snapshot(env)
        calls = (lambda: env.step(action)), (lambda: Snapshot(env)), (lambda: saved.restore(env))  # noqa: B023
        row(robots, *(rounded(1e6 * seconds(call, 20)) for call in calls))


if __name__ == "__main__":
    run_parts(rivals, costs, snapshots, learners)
