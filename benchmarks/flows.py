"""Agents in currents and among hazards that close in: `python -m benchmarks.flows [--forecast FILE.nc]`."""

import os
import time
import tracemalloc
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks.tables import parser_of, rounded, row, seeds, table
from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.coverage.tracking import Tracking
from mfcbf_gym.geometry.flows import flow_of
from mfcbf_gym.rendering.plan import trapped
from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.safety.risk import escape_table
from mfcbf_gym.wrappers import SafetyFilterWrapper

REEFS = (0.5, 0.22, 0.07), (0.95, 0.6, 0.08), (1.5, 0.8, 0.06), (1.7, 0.35, 0.07), (0.25, 0.7, 0.05)
GYRE = {"origin": (0, 0), "size": (2, 1), "flow": "double_gyre", "max_speed": 0.1, "diffusion": 2e-6}
GYRE |= {"horizon": 20, "n_agents": 500, "hazards": REEFS}
PLATE = np.array([(-0.2, -6), (0.2, -6), (0.2, 6), (-0.2, 6)])
PLATES = {"origin": (-10, -10), "size": (20, 20), "max_speed": 1, "horizon": 60, "n_agents": 200}
PLATES["hazards"] = tuple(
    Polygon(np.add(PLATE, (9.7 * side, 0)), velocity=(-0.5 * side, 0)) for side in (-1, 1)
)
PLATES["start"] = Disk((0, 0), 3)
AGENTS = "nominal", "feedback", "adversary"


def make(settings: dict[str, Any], **options: Any) -> Any:
    return SafetyFilterWrapper(gym.make("mfcbf/Coverage-v0", **settings), **{"risk": 0.01} | options)


def episode(settings: dict[str, Any], agent: str | type, seed: int, **options: Any) -> tuple[Any, ...]:
    """Return the agents that were lost, those that collided, the bound, and the error at each step."""
    env = make(settings, **options)
    policy = make_agent(agent, env, seed=seed) if isinstance(agent, str) else agent(env.unwrapped)
    observation, _ = env.reset(seed=seed)
    errors = []
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(policy.predict(observation)[0])
        errors.append(info["coverage_error"])
    size = env.unwrapped.scenario.n_agents
    touches = [round(size * info.get(name, 0)) for name in ("lost_fraction", "collided_fraction")]
    return *touches, info["risk_bound"], np.array(errors)


def over_seeds(
    settings: dict[str, Any], agent: str | type, count: int = 20, **options: Any
) -> list[np.ndarray]:
    results = Parallel(-1)(delayed(episode)(settings, agent, seed, **options) for seed in seeds(count))
    return [np.array(each) for each in zip(*results, strict=True)]


def _row_of_losses(name: str, settings: dict[str, Any]) -> None:
    env = make(settings)
    env.reset(seed=0)
    scenario, hazards = env.unwrapped.scenario, env.unwrapped.hazards
    floor = scenario.floor.pixels
    safe = 1 - trapped(scenario, hazards, floor.shape)[floor].mean()
    for agent in AGENTS:
        lost, _, bounds, _ = over_seeds(settings, agent)
        without = over_seeds(settings, agent, 4, look_ahead=False)[0]
        row(name, f"{safe:.3f}", f"`{agent}`", lost.sum(), rounded(bounds.max()), f"{without.mean():.0f}")


def losses() -> None:
    columns = "safe starts", "agent", "lost in 20 episodes", "largest `risk_bound`"
    table("flow-losses", "site", *columns, "lost an episode with `look_ahead=False`")
    _row_of_losses("the double gyre", GYRE)
    _row_of_losses("the same, with `disturbance=0.02`", GYRE | {"disturbance": 0.02})
    _row_of_losses("two plates", PLATES)
    _row_of_losses("`moving`", {"scenario": "moving"})
    _row_of_losses("`slick`", {"scenario": "slick"})


def forecast(path: str) -> None:
    settings = {"flow": path, "max_speed": 0.3, "n_agents": 500}
    with_it = over_seeds(settings, "adversary")
    without = over_seeds(settings, "adversary", look_ahead=False)
    print(f"{path}: {with_it[0].sum()} lost, bound {with_it[2].max():.3g}; {without[0].sum()} without")


def crowds() -> None:
    columns = "lost", "collided", "episodes in which `risk_bound` ends at `risk`"
    table("flow-crowds", "robots", "filter", *columns, "lost with `look_ahead=False`")
    rows = [(count, "single_integrator", "risk") for count in (50, 100, 200)]
    rows += [
        (100, "double_integrator", "risk"),
        (100, "unicycle", "risk"),
        (100, "single_integrator", "local"),
    ]
    for count, dynamics, method in rows:
        settings = GYRE | {"n_agents": count, "agent_radius": 0.008, "dynamics": dynamics, "diffusion": 0}
        options = {"method": method}
        lost, collided, bounds, _ = over_seeds(settings, "adversary", 6, **options)
        without = over_seeds(settings, "adversary", 6, look_ahead=False, **options)[0]
        name = f"{count} {dynamics.replace('_', ' ')}s"
        row(
            name,
            method,
            lost.sum(),
            collided.sum(),
            f"{np.sum(bounds < 0.0101)} of {bounds.size}",
            without.sum(),
        )


class Unaware(Tracking):
    """The same controller, but it aims at the present target and knows no flow."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._water = flow_of(None, self._frame)
        self._pursuit = None
        self._lead = 0.0


class Eager(Unaware):
    """It plans at every other step, and has five times the gain."""

    _steps_a_plan = 2


class Lazy(Unaware):
    """It plans as seldom as `feedback` does for a target that stands still."""

    _steps_a_plan = 50


def slick() -> None:
    table("slick", "controller", "error: the first third", "the rest", "lost")
    for name, agent in {
        "`feedback`": "feedback",
        "aims at the present target and ignores the flow; plans every 50 steps": Lazy,
        "the same, every 10 steps, as `feedback` does": Unaware,
        "the same, every 2 steps": Eager,
        "`nominal`": "nominal",
    }.items():
        lost, _, _, errors = over_seeds({"scenario": "slick"}, agent)
        first, rest = np.split(errors, [errors.shape[1] // 3], axis=1)
        row(name, rounded(first.mean()), rounded(rest.mean()), lost.sum())


def _drifted(name: str, diffusion: float, horizon: float, seed: int = 0, **settings: Any) -> np.ndarray:
    """Return the masses of 32 × 32 cells."""
    sea = GYRE | {"diffusion": diffusion, "horizon": horizon, "hazards": (), "start": Disk((0.6, 0.4), 0.25)}
    env = gym.make(f"mfcbf/{name}-v0", **sea | settings)
    env.reset(seed=seed)
    while not env.step(np.zeros(env.action_space.shape))[3]:
        pass
    masses = env.unwrapped.density[0].reshape(32, 4, 32, 4).sum(axis=(1, 3))
    return masses / masses.sum()


def density() -> None:
    table("flow-density", "`diffusion`", "time", "the density against agents", "agents against agents")
    for diffusion in (2e-6, 1e-4, 2e-3):
        for horizon in (4, 10):
            masses = _drifted("CoverageDensity", diffusion, horizon)
            one, other = (
                _drifted("CoverageField", diffusion, horizon, seed, n_agents=100_000) for seed in (0, 1)
            )
            row(diffusion, horizon, *(f"{np.abs(each - one).sum() / 2:.3f}" for each in (masses, other)))


def _seconds_a_step(settings: dict[str, Any], steps: int) -> float:
    env = make(settings)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape, np.float32)
    times = []
    for _ in range(steps):
        started = time.perf_counter()
        env.step(action)
        times.append(time.perf_counter() - started)
    return np.median(times)


def cost() -> None:
    table("flow-cost", "agents in the double gyre", "an agent's step (ns)", "against still water")
    for count in (500, 10_000, 100_000, 1_000_000):
        settings = GYRE | {"n_agents": count, "dt": 0.012}
        steps = min(20_000_000 // count, 1000)
        moving, still = np.min(
            [
                [_seconds_a_step(settings | change, steps) for change in ({}, {"flow": None})]
                for _ in range(3)
            ],
            axis=0,
        )
        row(f"{count:,}", f"{1e9 * moving / count:.0f}", f"{moving / still:.1f} times")
    scenario = make({"scenario": "slick"}).unwrapped.scenario
    world = scenario.world("agents", scenario.fixed_hazards)
    started = time.perf_counter()
    escape_table._tabulated.__wrapped__(problem := escape_table._problem_of(world, world.hazards))
    seconds = time.perf_counter() - started
    tracemalloc.start()
    escape_table._tabulated.__wrapped__(problem)
    table("look-ahead-cost", "the table of `slick`: seconds", "MB at the peak")
    row(f"{seconds:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (losses, crowds, slick, density, cost)}
    parser = parser_of(parts)
    parser.add_argument("--forecast", help="a NetCDF file, in which boats at 0.3 m/s rush the land")
    parser.set_defaults(parts=None)
    options = parser.parse_args()
    for part in options.parts or ([] if options.forecast else parts):
        parts[part]()
    if options.forecast:
        forecast(options.forecast)
