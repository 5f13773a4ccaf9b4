"""The tables of the first two suites: `python -m benchmarks.suite`."""

import os
import time
from collections.abc import Sequence
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

from benchmarks import episodes, tables
from benchmarks.runs import trained
from mfcbf_gym.agents import make_agent
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.experiments import scores
from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.suite import SUITES, Suite, enter
from mfcbf_gym.planning.distances import path_lengths
from mfcbf_gym.scenario import load_scenario
from mfcbf_gym.tasks.navigation import ARRIVED

V2 = SUITES["v2"]
_SCALING_SEED = 1000
_SEEDS_ALONE = 10


def first_seeds(count: int = V2.seeds, suite: Suite = V2) -> list[int]:
    return [suite.first_seed + k for k in tables.seeds(count)]


def on_task(
    task: str, agents: Sequence[str], switch: str = "default", count: int = V2.seeds, suite: Suite = V2
) -> list[Outcome]:
    """Run agents on a task's first seeds, behind a filter."""
    candidates = cross(load_scenario(suite.path(task)), suite.tasks[task].form, agents, [switch])
    return episodes.run(candidates, first_seeds(count, suite))


def percent_touched(outcome: Outcome) -> float:
    return 100 * scores.safety_of(outcome)["touched"]


def _body(rows: list[list[str]]) -> None:
    for agent, *cells in rows[1:]:
        tables.row(f"`{agent}`", *cells)


def _standings(suite: Suite, agents: Sequence[str]) -> list[scores.Standing]:
    entrants, start = enter(suite, agents), time.perf_counter()
    seeds = first_seeds(suite.seeds, suite)
    outcomes = episodes.run(entrants.candidates, seeds)
    print(f"{len(outcomes) * len(seeds):,} episodes, in {(time.perf_counter() - start) / 60:.1f} minutes")
    return scores.standings(suite, entrants, outcomes)


def v2() -> None:
    rows = _standings(V2, ("nominal", "feedback", "ppo-filtered"))
    overall, by_task = scores.overall(V2, rows), scores.by_task(V2, rows)
    tables.table("suite-v2", *overall[0])
    _body(overall)
    tables.table("suite-v2-tasks", *by_task[0])
    _body(by_task)


def v1() -> None:
    overall = scores.overall(SUITES["v1"], _standings(SUITES["v1"], ("nominal", "feedback")))
    tables.table("suite-v1", *overall[0])
    _body(overall)


def without_routes(env: Any) -> Any:
    """The shipped policy, with each robot's goal in place of its waypoint on the fleet's routes."""
    agent: Any = make_agent("ppo-filtered", env)
    agent._agent._policy.planner._has_routes = False
    return agent


def routes() -> None:
    agents = {
        "`feedback`": "feedback",
        "`ppo-filtered`": "ppo-filtered",
        "`ppo-filtered`, with no routes": "benchmarks.suite:without_routes",
    }
    outcomes = on_task("lifelong", list(agents.values()))
    tables.table("suite-routes", "in `lifelong`", "goals reached")
    for name, outcome in zip(agents, outcomes, strict=True):
        tables.row(name, episodes.mean(outcome, "goals_reached_final", 0))


def taught() -> None:
    """Run robots that were taught by the filter in a small room, in a crowd with no filter."""
    runs = trained([("navigation", "taught")])["navigation", "taught"]
    alone = on_task("crowd", ["feedback", *map(str, runs)], "off", _SEEDS_ALONE)
    tables.table(
        "suite-taught", "with no filter", "`feedback`", *(f"seed {seed}" for seed in tables.seeds(3))
    )
    tables.row("arrived (%)", *(episodes.percent(outcome, "goal_fraction_final", 1) for outcome in alone))
    tables.row("lost or collided (%)", *(tables.rounded(percent_touched(outcome)) for outcome in alone))


def _ends(suite: Suite, task: str, seed: int) -> tuple[float, float]:
    """Return an episode's metric if nobody is steered, and in free flow."""
    scenario, metric = load_scenario(suite.path(task)), suite.tasks[task].metric
    env = cross(scenario, suite.tasks[task].form, ["random"], ["default"])[0].make_env()
    world, values, ended = swarm_env(env), [], False
    observation = env.reset(seed=seed)[0]
    while not ended:
        _, _, _, ended, info = env.step(np.zeros(env.action_space.shape or ()))
        values.append(info[metric.rpartition("_")[0]])
    if metric == "goals_reached_final":
        return values[-1], world.free_flow()  # type: ignore[attr-defined]
    if not (scenario.flock_model or scenario.has_goals):
        return float(np.mean(values)), float(metric == "goal_fraction_mean")
    if scenario.flock_model:
        starts, speed = observation["followers"], scenario.flock_model.limits.speed
        goals, near = 0 * starts + scenario.focus, scenario.goal_shape.radius  # type: ignore[union-attr]
    else:
        starts, goals, speed = observation["positions"], observation["goals"], scenario.max_speed
        near = ARRIVED * scenario.agent_radius
    still, pairs = tuple(world.hazards), np.arange(2 * len(starts)).reshape(2, -1)
    site = scenario.domain, scenario.floor_among(still), still, scenario.agent_radius
    times = (path_lengths(*site, np.vstack([starts, goals]).T.copy(), pairs) - near).clip(0) / speed
    return float(np.mean(values)), float(np.mean((1 - times / scenario.horizon).clip(0)))


def scales() -> None:
    """Print what the suites' fixed numbers were rounded from."""
    for suite in SUITES.values():
        for name, task in suite.tasks.items():
            ends = np.mean([_ends(suite, name, _SCALING_SEED + k) for k in tables.seeds(20)], axis=0)
            measured = f"{task.metric} from {ends[0]:.3f} to {ends[1]:.3f}"
            print(f"{suite.name}/{name}: {measured}; fixed at {task.zero}, {task.one}", flush=True)


if __name__ == "__main__":
    tables.run_parts(scales, v2, v1, taught, routes)
