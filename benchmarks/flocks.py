"""The figures of docs/results-flocks.md, or of your paddocks: `python -m benchmarks.flocks [FILE ...]`."""

import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np

from benchmarks.hostile import into_the_pond
from benchmarks.tables import parser_of, rounded, row, seeds, show, table
from benchmarks.timing import filtered, seconds
from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.scenario import Scenario, ShepherdingScenario, load_scenario

PENNED = 0.95
OWN = ["paddock", *(str(Path(__file__).parent / "scenarios" / f"{name}.toml") for name in ("ford", "marsh"))]
_COLUMNS = "seeds penned", "median time", "in the goal at the end", "lost (%)", "`risk_bound` (%)"
_LENGTHS = ("size", "origin", "repulsion_range", "flock_sight", "flock_spacing")
_SPEEDS = ("max_speed", "follower_speed", "repulsion_strength", "flock_cohesion", "flock_separation")


def in_units(scenario: Any, length: float, time: float) -> Scenario:
    """Return a paddock with its lengths and its times multiplied. What was derived is derived anew."""

    def scaled(shape: Any) -> Any:
        if isinstance(shape, Disk):
            return Disk(np.multiply(shape.center, length), shape.radius * length)
        return Polygon(np.multiply(shape.vertices, length))

    factors = dict.fromkeys(_LENGTHS, length) | dict.fromkeys(_SPEEDS, length / time)
    factors |= {"horizon": time, "diffusion": length**2 / time}
    return ShepherdingScenario(
        **{name: np.multiply(getattr(scenario, name), factor).tolist() for name, factor in factors.items()},
        **{name: scaled(getattr(scenario, name)) for name in ("leader_start", "follower_start")},
        goal=scaled(scenario.goal_shape),
        hazards=[scaled(hazard) for hazard in scenario.hazards],
        n_leaders=scenario.n_leaders,
        n_followers=scenario.n_followers,
    )


def episode(scenario: Scenario, name: str, guarded: bool, seed: int) -> list[float]:
    """Return the time to pen the flock, its shares in the goal and lost at the end, and the risk bound."""
    env = (
        filtered("Shepherding", scenario=scenario)
        if guarded
        else gym.make("mfcbf/Shepherding-v0", scenario=scenario)
    )
    agent, penned, ended = make_agent(into_the_pond if name == "pond" else name, env), np.inf, False
    observation, _ = env.reset(seed=seed)
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation, deterministic=True)[0])
        penned = min(penned, env.unwrapped.time if info["goal_fraction"] >= PENNED else np.inf)
    return [penned, info["goal_fraction"], info["lost_fraction"], info.get("risk_bound", np.nan)]


def measure(pool: Any, scenario: Scenario, agent: str, guarded: bool, count: int = 50) -> list[str]:
    runs = [pool.submit(episode, scenario, agent, guarded, seed) for seed in seeds(count)]
    times, final, lost, bound = np.array([run.result() for run in runs]).T
    size = sum(group.size for group in scenario.groups)
    return [
        f"{np.isfinite(times).sum()}",
        rounded(np.median(times), 3),
        f"{final.mean():.3f}",
        f"{100 * lost.mean():.2f}",
        f"{100 * bound.mean() / size:.2f}" if guarded else "",
    ]


def penning(pool: Any, paddocks: dict[str, Scenario]) -> None:
    table("penning", "paddock", "agent", "filter", *_COLUMNS)
    for name, scenario in paddocks.items():
        for agent, label in (
            ("feedback", "`feedback`"),
            ("ppo-filtered", "`ppo-filtered`"),
            ("strombom", "`strombom`"),
            ("pond", "into the pond"),
        ):
            for guarded in (True, False):
                row(name, label, "on" if guarded else "off", *measure(pool, scenario, agent, guarded))


def sizes(pool: Any, paddocks: dict[str, Scenario]) -> None:
    name, scenario = next(iter(paddocks.items()))
    table("flock-sizes", f"`feedback` in {name}, 20 seeds", *_COLUMNS)
    for key, count in (("n_leaders", 1), ("n_leaders", 10), ("n_followers", 30), ("n_followers", 1000)):
        row(f"`{key}={count}`", *measure(pool, scenario.replace(**{key: count}), "feedback", True, 20))
    row("in feet and minutes", *measure(pool, in_units(scenario, 1 / 0.3048, 1 / 60), "feedback", True, 20))


def cost(pool: Any, paddocks: dict[str, Scenario]) -> None:
    """Time filtered steps in ever larger fields, with a dog to 50 sheep and a pond to 1,000."""
    scenario, times = load_scenario("paddock"), {}
    for count in (1000, 10_000, 100_000):
        side, starts = 7.5 * count**0.5, {"leader_start": None, "follower_start": None}
        ponds = {"hazards": None, "n_hazards": count // 1000, "hazard_radius": 15, "hazard_distance": 0}
        large = scenario.replace(**starts, goal=Disk((30, 30), 25), hazards=[], size=(side, side))
        env = filtered(
            "Shepherding", scenario=large, n_followers=count, n_leaders=count // 50, hazard_gap=5, **ponds
        )
        env.reset(seed=0)
        action = np.random.default_rng(0).uniform(-1, 1, env.action_space.shape).astype(np.float32)
        times[count] = seconds(lambda: env.step(action), 4) / count  # noqa: B023
    table("flock-cost", "a sheep's filtered step", "")
    show("among 1,000", 1e6 * times[1000], "µs")
    for count in (10_000, 100_000):
        show(f"among {count:,}, against that", times[count] / times[1000], "times")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (penning, sizes, cost)}
    parser = parser_of(parts)
    parser.add_argument("files", nargs="*", default=OWN, help="paddocks; the first serves for the sizes")
    options = parser.parse_args()
    given = {Path(file).stem if file in OWN else file: load_scenario(file) for file in options.files}
    with ProcessPoolExecutor() as workers:
        for part in options.parts:
            parts[part](workers, given)
