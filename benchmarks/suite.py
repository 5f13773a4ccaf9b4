"""The tables of docs/suite.md: `python -m benchmarks.suite`."""

import argparse
import time
from collections.abc import Sequence

import numpy as np

from benchmarks import episodes, tables
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.experiments import scores
from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.experiments.suite import SUITES, Suite, enter
from mfcbf_gym.planning.distances import path_lengths
from mfcbf_gym.scenario import load_scenario
from mfcbf_gym.tasks.navigation import ARRIVED

_SCALING_SEED = 1000


def _standings(suite: Suite, agents: Sequence[str]) -> list[scores.Standing]:
    entrants, start = enter(suite, agents), time.perf_counter()
    seeds = [suite.first_seed + k for k in tables.seeds(suite.seeds)]
    outcomes = episodes.run(entrants.candidates, seeds, "suite")
    print(f"{len(outcomes) * len(seeds):,} episodes, in {(time.perf_counter() - start) / 60:.1f} minutes")
    return scores.standings(suite, entrants, outcomes)


def _body(rows: list[list[str]]) -> None:
    for agent, *cells in rows[1:]:
        tables.row(f"`{agent}`", *cells)


def v2() -> None:
    rows = _standings(suite := SUITES["v2"], ("nominal", "feedback", "ppo-filtered"))
    overall, by_task = scores.overall(suite, rows), scores.by_task(suite, rows)
    tables.table("suite-v2", *overall[0])
    _body(overall)
    tables.table("suite-v2-tasks", *by_task[0])
    _body(by_task)


def _ends(suite: Suite, task: str, seed: int) -> tuple[float, float]:
    """Return an episode's metric if nobody is steered, and in free flow."""
    scenario, metric = load_scenario(suite.path(task)), (suite.scales or {})[task].metric
    env = cross(scenario, suite.forms[task], ["random"], ["default"])[0].make_env()
    world, values, ended = swarm_env(env), [], False
    observation = env.reset(seed=seed)[0]
    while not ended:
        _, _, _, ended, info = env.step(np.zeros(env.action_space.shape or ()))
        values.append(info[metric.rpartition("_")[0]])
    if metric == "goals_reached_final":
        return values[-1], world.free_flow()  # type: ignore[attr-defined]
    if suite.forms[task] == "field":
        return float(np.mean(values)), float(metric == "goal_fraction_mean")
    if scenario.flock:
        starts, speed = observation["followers"], scenario.flock.limits.speed
        goals, near = 0 * starts + scenario.focus, scenario.goal_shape.radius  # type: ignore[union-attr]
    else:
        starts, goals, speed = observation["positions"], observation["goals"], scenario.max_speed
        near = ARRIVED * scenario.agent_radius
    still, pairs = tuple(world.hazards), np.arange(2 * len(starts)).reshape(2, -1)
    site = scenario.domain, scenario.floor_among(still), still, scenario.agent_radius
    times = (path_lengths(*site, np.vstack([starts, goals]).T.copy(), pairs) - near).clip(0) / speed
    return float(np.mean(values)), float(np.mean((1 - times / scenario.horizon).clip(0)))


def scales() -> None:
    """Print what the fixed numbers of v2 were rounded from."""
    suite = SUITES["v2"]
    for task, scale in (suite.scales or {}).items():
        ends = np.mean([_ends(suite, task, _SCALING_SEED + k) for k in tables.seeds(20)], axis=0)
        print(
            f"{task}: {scale.metric} from {ends[0]:.3f} to {ends[1]:.3f}; fixed at {scale.zero}, {scale.one}"
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (scales, v2)}
    parser = argparse.ArgumentParser("python -m benchmarks.suite", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for part in parser.parse_args().parts:
        parts[part]()
