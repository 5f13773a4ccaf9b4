"""The figures of docs/results-sensing.md: `python -m benchmarks.sensing`."""

import os
import time
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np

from benchmarks.robots import colliding
from benchmarks.tables import picture, rounded, row, run_parts, seeds, table
from examples.orca import Orca
from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import RiskFilter
from mfcbf_gym.wrappers import SafetyFilterWrapper

RADIUS, SPEED = 0.05, 0.5
SINGLE, UNICYCLES = {"dynamics": "single_integrator"}, {"dynamics": "unicycle", "max_turn_rate": 4}
LATE = {"position_noise": 0.005, "delay": 0.09}
CENTRAL, LOCAL = LATE | {"dropout": 0.1, "diffusion": 1e-5}, LATE | {"n_agents": 64, "sensing_range": 0.6}
LATER = {"position_noise": 0.01, "delay": 0.15, "diffusion": 1e-5}
IN_THE_OFFICE = {"position_noise": 0.02, "delay": 0.3}
ROWS: list[tuple[str, str, str, dict[str, Any]]] = [
    ("risk", "128 single integrators", "noise 0.01, delay 0.15", SINGLE | LATER | {"n_agents": 128}),
    ("risk", "128 double integrators", "noise 0.005, delay 0.09, dropout 0.1", CENTRAL | {"n_agents": 128}),
    ("risk", "64 unicycles", "the same", CENTRAL | UNICYCLES | {"n_agents": 64}),
    ("local", "200 single integrators", "range 0.5", SINGLE | {"n_agents": 200, "sensing_range": 0.5}),
    ("local", "64 single integrators", "noise 0.005, delay 0.09, range 0.6", LOCAL | SINGLE),
    ("local", "64 double integrators", "the same", LOCAL),
    ("local", "64 unicycles", "the same", LOCAL | UNICYCLES),
]


def navigation(options: dict[str, Any], **settings: Any) -> Any:
    return SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", **settings), **options)


def touching(before: np.ndarray, after: np.ndarray) -> set[int]:
    return colliding(before, after, RADIUS) | set(np.flatnonzero(np.abs(after).max(axis=1) > 2 - RADIUS))


def episode(env: Any, agent: str, seed: int) -> tuple[int, float, float]:
    """Return the robots that touched anything, the share that arrived, and the bound."""
    policy, (observation, info), ended = make_agent(agent, env, seed=seed), env.reset(seed=seed), False
    task, touched = env.unwrapped, set()
    while not ended:
        before = task.positions
        observation, _, _, ended, info = env.step(policy.predict(observation)[0])
        touched |= touching(before, task.positions)
    arrived = np.linalg.norm(task.positions - task.goals, axis=1) <= 2 * RADIUS
    return len(touched), arrived.mean(), info.get("risk_bound", np.inf)


def with_stalled(rush: bool, seed: int) -> tuple[int, float, float]:
    """The first eight robots never move. A goal is free if it is four radii from each of them."""
    task = gym.make("mfcbf/Navigation-v0", n_agents=128, diffusion=1e-5).unwrapped
    task.reset(seed=seed)
    motion = {"diffusion": 1e-5, "dt": task.dt, "max_speed": SPEED, "horizon": 60, "agent_radius": RADIUS}
    shield, rng = RiskFilter([], domain=task.scenario.domain, **motion), np.random.default_rng(seed)
    points, goals, controlled, touched = task.positions, task.goals, np.arange(128) >= 8, set()
    for _ in range(2000):
        result = shield.apply(
            points, 10 * ((points.mean(axis=0) if rush else goals) - points), controlled=controlled
        )
        steps = task.dt * result.velocities + rng.normal(0, np.sqrt(2e-5 * task.dt), points.shape)
        touched |= touching(points, points := points + controlled[:, None] * steps)
    free = controlled & (np.linalg.norm(goals[:, None] - points[:8], axis=2).min(axis=1) >= 4 * RADIUS)
    return (
        len(touched),
        np.mean(np.linalg.norm(goals - points, axis=1)[free] <= 2 * RADIUS),
        result.risk_bound,
    )


def _cells(to_goals: list[Any], rushing: list[Any]) -> tuple[Any, ...]:
    (touched, arrived, bounds), (in_a_rush, _, more) = np.transpose(to_goals), np.transpose(rushing)
    shares = f"{rounded(arrived.mean(), 3)}, {rounded(arrived.min(), 3)}"
    return int(touched.sum()), int(in_a_rush.sum()), shares, rounded(max(*bounds, *more), 3)


def arrivals() -> None:
    figures = "touched", "in a rush", "arrived: mean, worst", "largest `risk_bound`"
    table("sensing-arrivals", "filter", "robots", "sensing", *figures)
    for method, robots, sensing, settings in ROWS:
        env = navigation({"method": method}, **settings)
        runs = ([episode(env, agent, seed) for seed in seeds(20)] for agent in ("feedback", "adversary"))
        row(method, robots, sensing, *_cells(*runs))
    runs = ([with_stalled(rush, seed) for seed in seeds(20)] for rush in (False, True))
    row("`RiskFilter`", "128, of which 8 stall", "perfect", *_cells(*runs))


def points() -> None:
    late, rows = IN_THE_OFFICE, []
    noisy = {"position_noise": 0.02}
    rows += [("`office`, the risk filter", {"scenario": "office"}, each, "risk") for each in ({}, late)]
    rows += [("`Coverage-v0`, the risk filter", {}, each, "risk") for each in (noisy, late)]
    rows += [("`Coverage-v0`, the paper's barrier", {}, each, "sampled") for each in ({}, noisy, late)]
    table(
        "sensing-points",
        "coverage",
        "noise, delay",
        "lost (%): `feedback`",
        "`adversary`",
        "inside (%), `adversary`",
        "error, `feedback`",
    )
    for name, settings, sensing, method in rows:
        env, found = (
            SafetyFilterWrapper(gym.make("mfcbf/Coverage-v0", **settings, **sensing), method=method),
            {},
        )
        for agent in ("feedback", "adversary"):
            for seed in seeds(20 if settings else 3):
                policy, observation, ended, costs = make_agent(agent, env), env.reset(seed=seed)[0], False, []
                while not ended:
                    observation, _, _, ended, info = env.step(policy.predict(observation)[0])
                    costs.append(info["cost"])
                found.setdefault(agent, []).append(
                    (100 * info["lost_fraction"], 100 * np.mean(costs), info["coverage_error"])
                )
        ours, hostile = (np.mean(each, axis=0) for each in found.values())
        given = f"{sensing.get('position_noise', 0)}, {sensing.get('delay', 0)}"
        row(name, given, *map(rounded, (ours[0], hostile[0], hostile[1], ours[2])))


def step_times(envs: list[Any], steps: int) -> np.ndarray:
    """Return each env's steps under `feedback`. They take turns, so that a slow spell falls on all."""
    agents, seen = [make_agent("feedback", env) for env in envs], [env.reset(seed=0)[0] for env in envs]
    times = np.zeros((steps + 1, len(envs)))
    for step, k in np.ndindex(times.shape):
        action, start = agents[k].predict(seen[k])[0], time.perf_counter()
        seen[k], times[step, k] = envs[k].step(action)[0], time.perf_counter() - start
    return times[1:].T


def cost() -> None:
    def compare(name: str, envs: list[Any], steps: int = 2000) -> None:
        times = np.median([step_times(envs, steps) for _ in seeds(5)], axis=0)
        row(name, *(f"{np.divide(*times[:, :end].sum(axis=1)):.1f} times" for end in (200, steps)))

    table("sensing-cost", "a step under `feedback`", "the first 200 steps", "the whole episode")
    for _, robots, _, settings in ROWS[:3]:
        perfect = settings | {"position_noise": 0, "delay": 0, "dropout": 0}
        compare(
            f"{robots}: against perfect sensing", [navigation({}, **each) for each in (settings, perfect)]
        )
    offices = (gym.make("mfcbf/Coverage-v0", scenario="office", **each) for each in (IN_THE_OFFICE, {}))
    compare("the `office`: the same", list(map(SafetyFilterWrapper, offices)), 1000)
    for _, robots, _, settings in ROWS[3:]:
        envs = [navigation({"method": method}, **settings) for method in ("local", "risk")]
        compare(f"{robots}: the local filter against the risk filter", envs)
    table(
        "local-scaling",
        "single integrators under way",
        "a robot's step, local filter (µs)",
        "against the risk filter",
    )
    for count in (1000, 10_000, 100_000):
        room = {"n_agents": count, "size": (count**0.5 / 3.5,) * 2, "sensing_range": 0.5} | SINGLE
        envs = [navigation({"method": method}, **room) for method in ("local", "risk")]
        local, risk = step_times(envs, 66).mean(axis=1)
        row(f"{count:,}", rounded(1e6 * local / count), f"{local / risk:.1f} times")


def _best_margin(name: str, settings: dict[str, Any]) -> np.ndarray:
    """Return a rival's touches and arrivals at the best of four margins."""
    full, tried = SPEED * settings["delay"] + 3 * settings["position_noise"], []
    for share in (0, 0.25, 0.5, 1) if full else (0,):
        margin = 0.05 * RADIUS + share * full
        options = (
            {"method": Orca, "margin": margin / RADIUS}
            if name == "ORCA"
            else {"method": name, "margin": margin}
        )
        tried.append(_means(options, settings))
        if not tried[-1][0]:
            break
    return min(tried, key=lambda each: each[0])


def _means(options: dict[str, Any], settings: dict[str, Any]) -> np.ndarray:
    env = navigation(options, n_agents=64, horizon=30, **SINGLE | settings)
    return np.mean([episode(env, "feedback", seed)[:2] for seed in seeds(5)], axis=0) / (64, 1)


def rivals() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    sweeps = {"delay": (0, 0.03, 0.09, 0.15, 0.24), "position_noise": (0, 0.0025, 0.005, 0.01, 0.02)}
    styles = {"risk": "o-", "local": "s-", "pairwise": "^--", "ORCA": "v--"}
    for (touches, arrived), (setting, values) in zip(
        figure.subplots(2, 2, sharex="col", sharey="row").T, sweeps.items(), strict=True
    ):
        for name, style in styles.items():
            each = [dict.fromkeys(sweeps, 0) | {setting: value} for value in values]
            ours = name in ("risk", "local")
            found = 100 * np.array(
                [_means({"method": name}, one) if ours else _best_margin(name, one) for one in each]
            )
            touches.plot(values, found[:, 0], style, label=name, fillstyle="none")
            arrived.plot(values, found[:, 1], style, fillstyle="none")
            if not ours:
                plain = [100 * _means({"method": Orca if name == "ORCA" else name}, one)[0] for one in each]
                touches.plot(
                    values, plain, ":", color=touches.lines[-1].get_color(), label=f"{name}, default margin"
                )
        arrived.set(xlabel=setting, ylabel="arrived by t = 30 (%)", ylim=(0, 104))
        arrived.locator_params("x", nbins=5)
        touches.set(ylabel="robots that touched (%)")
    figure.legend(*touches.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(picture("sensing.png"), dpi=100)


if __name__ == "__main__":
    run_parts(arrivals, points, cost, rivals)
