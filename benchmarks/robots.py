"""The figures of docs/results-robots.md: `python -m benchmarks.robots`."""

import itertools
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from scipy.spatial import KDTree

from benchmarks.tables import parser_of, rounded, row, seeds, show, table
from benchmarks.timing import filtered, in_new_process
from examples import own_robots
from examples.orca import Orca
from mfcbf_gym.agents import make_agent
from mfcbf_gym.geometry.flows import flow_of
from mfcbf_gym.safety import Domain, Filter, RiskFilter
from mfcbf_gym.safety.base import WorldDescription
from mfcbf_gym.safety.pairwise import Pairwise
from mfcbf_gym.scenario.reader import SHIPPED
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.robots import direct

Avoider = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from positions and nominal velocities
UNICYCLES = {"n_agents": 100, "dynamics": "unicycle", "max_turn_rate": 4}
ON_A_MAP = {"n_agents": 100, "agent_radius": 0.25, "max_speed": 1, "horizon": 300}
ROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "the defaults": ("feedback", {}),
    "1,024 robots in 8 × 8, to t = 150": ("feedback", {"n_agents": 1024, "size": (8, 8), "horizon": 150}),
    "100 unicycles, `max_turn_rate=4`": ("feedback", UNICYCLES),
    "`diffusion=1e-5`": ("feedback", {"diffusion": 1e-5}),
    "100 of radius 0.25 m at 1 m/s on the office's map, to 300 s": (
        "feedback",
        ON_A_MAP | {"map": SHIPPED / "office.yaml"},
    ),
    "all rush their centre": ("adversary", {}),
    "the same, with that noise": ("adversary", {"diffusion": 1e-5}),
    "those unicycles, at random": ("random", UNICYCLES),
}
_SCALE = """
from benchmarks.robots import step_time
from benchmarks.timing import peak_megabytes
print(step_time({count}) / {count}, peak_megabytes())
"""


def colliding(before: np.ndarray, after: np.ndarray, radius: float) -> set[int]:
    """Return the robots whose bodies overlap at some time, as they go straight from one place to the next."""
    steps = after - before
    reach = 2 * radius + 2 * np.linalg.norm(steps, axis=1).max()
    i, j = KDTree(before).query_pairs(reach, output_type="ndarray").T
    offsets, closing = before[i] - before[j], steps[i] - steps[j]
    share = np.clip(-(offsets * closing).sum(axis=1) / ((closing**2).sum(axis=1) + 1e-300), 0, 1)
    hit = np.linalg.norm(offsets + share[:, None] * closing, axis=1) < 2 * radius
    return {*i[hit], *j[hit]}


def navigate(agent: str, **settings: Any) -> np.ndarray:
    """Return, by seed, the robots that touched, the steps flagged, the bound, the arrived and their time."""
    env, results = filtered("Navigation", **settings), []
    task, radius = env.unwrapped, env.unwrapped.scenario.agent_radius
    for seed in seeds(20):
        policy, (observation, info), ended = make_agent(agent, env, seed=seed), env.reset(seed=seed), False
        collided, flagged, when = set(), 0, np.inf
        while not ended:
            before = observation["positions"]
            observation, _, _, ended, info = env.step(policy.predict(observation)[0])
            collided |= colliding(before, observation["positions"], radius)
            arrived = np.mean(np.linalg.norm(observation["positions"] - task.goals, axis=1) <= 2 * radius)
            flagged, when = (
                flagged + (not info["filter_feasible"]),
                min(when, task.time if arrived >= 0.95 else np.inf),
            )
        touched = len(collided) + round(info["lost_fraction"] * len(before))
        results.append((touched, flagged, info["risk_bound"], arrived, when))
    return np.transpose(results)


def arrivals(maps: list[str]) -> None:
    table(
        "arrivals",
        "`Navigation-v0`",
        "touched",
        "steps flagged",
        "arrived: mean, worst",
        "median time to 0.95",
    )
    for name, (agent, settings) in (
        {path: ("feedback", ON_A_MAP | {"map": path}) for path in maps} or ROWS
    ).items():
        touched, flagged, _, arrived, when = navigate(agent, **settings)
        task = f"{rounded(arrived.mean(), 3)}, {rounded(arrived.min(), 3)}", rounded(np.median(when))
        row(name, int(touched.sum()), int(flagged.sum()), *(task if agent == "feedback" else ("", "")))


def bound(_: list[str]) -> None:
    """The second room is too small for the safety margin that its noise needs."""
    kinds = "single_integrator", "double_integrator", "unicycle"
    table("robots-bound", "touched / `risk_bound`", *(kind.replace("_", " ") + "s" for kind in kinds))
    rooms: dict[str, dict[str, Any]] = {
        "64 in 2 × 2, `diffusion=1e-4`": {"n_agents": 64, "size": (2, 2), "diffusion": 1e-4},
        "16 in 1 × 1, `diffusion=2e-3`": {
            "n_agents": 16,
            "size": (1, 1),
            "diffusion": 2e-3,
            "start_clearance": 0.08,
        },
    }
    for name, room in rooms.items():
        means = (
            navigate("adversary", risk=5, dynamics=kind, horizon=15, **room).mean(axis=1) for kind in kinds
        )
        row(name, *(f"{rounded(each[0])} / {rounded(each[2])}" for each in means))


def timed(avoid: Avoider, times: list[float]) -> Avoider:
    def call(points: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        velocities = avoid(points, nominal)
        times.append(time.perf_counter() - start)
        return velocities

    return call


def rivals(size: Any, disks: Any, radius: float, speed: float, dt: float) -> dict[str, Callable[[], Avoider]]:
    room = Domain(size=size, boundary="walls")

    def ours(progress: bool) -> Avoider:
        motion = {"diffusion": 0, "dt": dt, "max_speed": speed, "horizon": 100}
        shield = RiskFilter(disks, domain=room, agent_radius=radius, progress=progress, **motion)
        return lambda points, nominal: shield.apply(points, nominal).velocities

    def other(method: Filter) -> Avoider:
        limits = Limits(speed, speed, True)
        kinematics, still = direct(limits, radius), flow_of(None, room.frame)
        started = method.deployed(
            WorldDescription(room, tuple(disks), dt, 100, 0, 0.0, limits, kinematics, still)
        )
        return lambda points, nominal: getattr(
            result := started.apply(points, nominal, 0.0), "velocities", result
        )

    return {
        "`RiskFilter`": lambda: ours(True),
        "with `progress=False`": lambda: ours(False),
        '`method="pairwise"`': lambda: other(Pairwise()),
        "ORCA, through `pyrvo`": lambda: other(Orca()),
    }


def swap(avoid: Avoider, seed: int) -> tuple[int, int]:
    """The Robotarium's bodies are 0.135 across, and centred 0.025 ahead of the axle."""
    axles, headings, arrived = own_robots.swap(avoid, seed)
    bodies, radius = axles + 0.025 * headings, 0.0675
    touched = set(np.nonzero(np.linalg.norm(bodies, axis=2) < own_robots.POST.radius + radius)[1])
    return len(touched.union(*(colliding(*pair, radius) for pair in itertools.pairwise(bodies)))), arrived


def cross(avoid: Avoider, seed: int) -> tuple[int, int]:
    """Navigation's starts and goals, for single integrators that head straight there."""
    task = filtered("Navigation").unwrapped
    task.reset(seed=seed)
    points, goals, collided = task.positions, task.goals, set()
    for _ in range(1000):
        left = goals - points
        after = points + 0.03 * avoid(
            points, 0.5 * left / np.linalg.norm(left, axis=1, keepdims=True).clip(0.05)
        )
        collided, points = collided | colliding(points, after, 0.05), after
    return len(collided), int(np.sum(np.linalg.norm(goals - points, axis=1) <= 0.1))


def comparison(_: list[str]) -> None:
    ring = own_robots.ROOM.size, [own_robots.POST], own_robots.RADIUS, own_robots.SPEED, own_robots.DT
    table("avoiders", "trial", "method", "touched, in all", "arrived", "a call (µs)", "against ours")
    for trial, site, count in ((swap, ring, 20), (cross, ((4, 4), [], 0.05, 0.5, 0.03), 5)):
        methods = rivals(*site)
        times: dict[str, list[float]] = {name: [] for name in methods}
        results: dict[str, list[Any]] = {name: [] for name in methods}
        for seed, name in itertools.product(seeds(count), methods):
            results[name].append(trial(timed(methods[name](), times[name]), seed))
        # Without the slowest calls, which load code.
        costs = {name: statistics.fmean(sorted(each)[:-count]) for name, each in times.items()}
        for name, each in results.items():
            (touched, arrived), ratio = np.transpose(each), costs[name] / costs["`RiskFilter`"]
            speed = rounded(1e6 * costs[name]), f"{rounded(ratio)} times"
            row(trial.__name__, name, touched.sum(), f"{arrived.mean():.1f}", *speed)


def under_way(count: int) -> tuple[Any, Any, Any]:
    env = filtered("Navigation", n_agents=count, size=(count**0.5 / 4,) * 2)
    return env, make_agent("feedback", env), env.reset(seed=0)[0]


def step_time(count: int) -> float:
    """Return the time of a filtered step in the first two seconds, when all robots are under way."""
    (env, agent, observation), times = under_way(count), []
    for _ in range(66):
        action, start = agent.predict(observation)[0], time.perf_counter()
        observation = env.step(action)[0]
        times.append(time.perf_counter() - start)
    return statistics.median(times[33:])


def cost(_: list[str]) -> None:
    (env, agent, observation), times = under_way(1024), []
    for _ in range(1000):
        action, start = agent.predict(observation)[0], time.perf_counter()
        observation = env.step(action)[0]
        times.append(1e6 * (time.perf_counter() - start))
    blocks = np.median(np.reshape(times, (-1, 50)), axis=1)
    table("robots-cost", "", "")
    show("a step of 1,024 robots", blocks.mean(), "µs")
    show("the same at the height of the jam", blocks.max(), "µs")
    for count in (1024, 10_000, 100_000):
        each, memory = map(float, in_new_process(_SCALE.format(count=count)).split())
        show(f"a robot's step among {count:,}, which take {rounded(memory)} MB", 1e6 * each, "µs")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (arrivals, bound, comparison, cost)}
    parser = parser_of(parts)
    parser.add_argument("--maps", nargs="+", default=[], help="ROS maps in metres, in place of our rows")
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.maps)
