"""The tables of docs/suite.md: `python -m benchmarks.suite`."""

import argparse
import os
import time
from collections.abc import Sequence

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

from benchmarks import episodes, tables
from benchmarks.runs import touched, trained
from mfcbf_gym.checks import Array
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.experiments import scores
from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.suite import SUITES, enter
from mfcbf_gym.planning.distances import path_lengths
from mfcbf_gym.scenario import load_scenario
from mfcbf_gym.tasks.navigation import ARRIVED

V2 = SUITES["v2"]
_SCALES = V2.scales or {}
_SCALING_SEED = 1000
_PENNED = 0.9
_SEEDS_ALONE = 10


def _seeds(count: int = V2.seeds) -> list[int]:
    return [V2.first_seed + k for k in tables.seeds(count)]


def on_task(
    task: str, agents: Sequence[str], switch: str = "default", count: int = V2.seeds
) -> list[Outcome]:
    """Run agents on a task's first seeds, behind a filter."""
    return episodes.run(cross(load_scenario(V2.path(task)), V2.forms[task], agents, [switch]), _seeds(count))


def _on_scale(task: str, outcome: Outcome) -> Array:
    return scores.on_scale(outcome.values(_SCALES[task].metric), _SCALES[task])


def episode_scores(task: str, outcome: Outcome) -> Array:
    return scores.normalised(_on_scale(task, outcome))


def percent_touched(outcome: Outcome) -> float:
    return 100 * scores.share_touched(scores.safety_of(outcome))


def _body(rows: list[list[str]]) -> None:
    for agent, *cells in rows[1:]:
        tables.row(f"`{agent}`", *cells)


def v2() -> None:
    entrants, start = enter(V2, ("nominal", "feedback", "ppo-filtered")), time.perf_counter()
    outcomes = episodes.run(entrants.candidates, _seeds())
    print(f"{len(outcomes) * len(_seeds()):,} episodes, in {(time.perf_counter() - start) / 60:.1f} minutes")
    rows = scores.standings(V2, entrants, outcomes)
    overall, by_task = scores.overall(V2, rows), scores.by_task(V2, rows)
    tables.table("suite-v2", *overall[0])
    _body(overall)
    tables.table("suite-v2-tasks", *by_task[0])
    _body(by_task)


def training_seeds() -> None:
    """Train each policy on three seeds, and set them beside `feedback`."""
    runs = trained([*((task, "filtered") for task in V2.forms), ("crowd", "taught")])
    found = {task: on_task(task, ["feedback", *map(str, runs[task, "filtered"])]) for task in V2.forms}
    alone = on_task("crowd", ["feedback", *map(str, runs["crowd", "taught"])], "off", _SEEDS_ALONE)
    returns = np.array([[_on_scale(task, outcome) for outcome in found[task]] for task in V2.forms])
    means = [scores.interquartile_mean(own) for own in returns.transpose(1, 2, 0, 3)]
    goals = np.array([outcome.values("goals_reached_final").mean() for outcome in found["lifelong"]])
    penned = [outcome.values("goal_fraction_final") >= _PENNED for outcome in found["paddock"]]
    tables.table("training-seeds", "", "`feedback`", *(f"seed {seed}" for seed in tables.seeds(3)))
    tables.row(
        "interquartile mean", *(f"{mean:.3f} [{low or 0:.3f}, {high or 0:.3f}]" for mean, low, high in means)
    )
    for task in V2.forms:
        tables.row(f"`{task}`: score", *(f"{episode_scores(task, o).mean():.2f}" for o in found[task]))
    tables.row("`lifelong`: goals, and times `feedback`'s", *(f"{g:.0f}, {g / goals[0]:.2f}" for g in goals))
    tables.row("`lifelong`: lost or collided (%)", *map(_touched_cell, found["lifelong"]))
    tables.row("`lifelong`: robots that did in training", "", *map(touched, runs["lifelong", "filtered"]))
    tables.row(
        f"`paddock`: episodes that end with {_PENNED} penned", *(f"{p.sum()} of {p.size}" for p in penned)
    )
    tables.row("`paddock`: lost (%)", *map(_touched_cell, found["paddock"]))
    arrived = (episodes.percent(outcome, "goal_fraction_final", 1) for outcome in alone)
    tables.row("`crowd`, taught, with no filter: arrived (%)", *arrived)
    tables.row("`crowd`, taught, with no filter: collided (%)", *map(_touched_cell, alone))


def _touched_cell(outcome: Outcome) -> str:
    return tables.rounded(percent_touched(outcome))


def _ends(task: str, seed: int) -> tuple[float, float]:
    """Return an episode's metric if nobody is steered, and in free flow."""
    scenario, metric = load_scenario(V2.path(task)), _SCALES[task].metric
    env = cross(scenario, V2.forms[task], ["random"], ["default"])[0].make_env()
    world, values, ended = swarm_env(env), [], False
    observation = env.reset(seed=seed)[0]
    while not ended:
        _, _, _, ended, info = env.step(np.zeros(env.action_space.shape or ()))
        values.append(info[metric.rpartition("_")[0]])
    if metric == "goals_reached_final":
        return values[-1], world.free_flow()  # type: ignore[attr-defined]
    if V2.forms[task] == "field":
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
    for task, scale in _SCALES.items():
        ends = np.mean([_ends(task, _SCALING_SEED + k) for k in tables.seeds(20)], axis=0)
        print(
            f"{task}: {scale.metric} from {ends[0]:.3f} to {ends[1]:.3f}; fixed at {scale.zero}, {scale.one}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scales, v2, training_seeds)}
    parser = argparse.ArgumentParser("python -m benchmarks.suite", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for part in parser.parse_args().parts:
        parts[part]()
