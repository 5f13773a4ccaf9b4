"""The tables of suite v3: `python -m benchmarks.tracks`."""

import os
from collections.abc import Callable
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

from benchmarks import episodes, tables
from benchmarks.runs import books, each, trained
from benchmarks.suite import first_seeds
from mfcbf_gym.experiments import scores
from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.experiments.suite import SUITES, Entries, enter
from mfcbf_gym.scenario import load_scenario

V3 = SUITES["v3"]
_LARGE = 20_000
_SEEDS_WHEN_LARGE = 2
# On seeds outside the suite, these taught more than the task itself did.
_TRAINED_ELSEWHERE = {"door": "v3/lifelong", "crowd": "v2/rooms"}
_COLUMNS = "agent", *(f"`{task}`" for task in V3.tasks), "score", "lost or collided (%)"


def _run(label: str, agents_in: Callable[[str], list[Any]], switch: str) -> tuple[Entries, list[Outcome]]:
    """Enter each task's agents under one label, with the filter on or off."""
    rows = []
    for task in V3.tasks:
        entries = enter(V3.only([task]), [f"{label}={agent}" for agent in agents_in(task)])
        rows += [row for row in entries.candidates if row.filter_label == switch]
    return entries._replace(filters=[switch], candidates=rows), episodes.run(rows, first_seeds(V3.seeds, V3))


def _row(name: str, entries: Entries, outcomes: list[Outcome]) -> list[float]:
    """Print a standing, and return its score in each task."""
    (standing,) = scores.standings(V3, entries, outcomes)
    assert standing.score is not None
    mean, low, high = standing.score
    by_task = [standing.tasks[task]["score"] for task in V3.tasks]
    touched = tables.rounded(100 * (standing.safety("touched") or 0))
    tables.row(name, *(f"{x:.2f}" for x in by_task), f"{mean:.3f} [{low or 0:.3f}, {high or 0:.3f}]", touched)
    return by_task


def _track(law: str, method: str, elsewhere: dict[str, str]) -> None:
    """Set three training seeds beside a law."""
    keys = {task: (elsewhere.get(task, f"v3/{task}"), method) for task in V3.tasks}
    folders = trained(keys.values())
    runs = {task: folders[key] for task, key in keys.items()}
    of_the_law = _row(f"`{law}`", *_run(law, lambda task: [law], "on"))
    entries, outcomes = _run("ppo", runs.__getitem__, "on")
    learnt = _row(f"`ppo-{method}`", entries, outcomes)
    for seed in tables.seeds(3):
        _row(f"training seed {seed}", entries, [outcome.runs[seed] for outcome in outcomes])
    room = 1 - np.maximum(of_the_law, learnt)
    tables.row("room above the best", *(f"{x:.2f}" for x in room), f"{room.mean():.3f}", "")
    minutes = (max(books(run)["seconds"] for run in seeds) / 60 for seeds in runs.values())
    tables.row("minutes to train", *(f"{x:.1f}" for x in minutes), "", "")


def local() -> None:
    tables.table("suite-v3-local", *_COLUMNS)
    _track("local-feedback", "local", {})


def central() -> None:
    tables.table("suite-v3-central", *_COLUMNS)
    _track("feedback", "filtered", _TRAINED_ELSEWHERE)


def still(env: Any) -> Any:
    return lambda observation: np.zeros(env.action_space.shape, np.float32)


def trivial() -> None:
    tables.table("suite-v3-trivial", *_COLUMNS)
    for name, agent, switch in (
        ("standing still", "benchmarks.tracks:still", "on"),
        ("`random`", "random", "on"),
        ("`nominal`, with no filter", "nominal", "off"),
    ):
        _row(name, *_run("trivial", lambda task: [agent], switch))  # noqa: B023


def large() -> None:
    """Run the local policies for coverage, which were trained with 200 agents, with far more."""
    tables.table(
        "suite-v3-large", "`ppo-local`", "score with 200 agents", f"with {_LARGE:,}", "the least ratio"
    )
    for task in ("coverage", "rooms"):
        runs = trained([(f"v3/{task}", "local")])[f"v3/{task}", "local"]
        found = []
        for count in (200, _LARGE):
            scenario = load_scenario(V3.path(task)).replace(n_agents=count)
            candidates = cross(scenario, "agents", list(map(str, runs)), ["default"])
            outcomes = episodes.run(candidates, first_seeds(_SEEDS_WHEN_LARGE, V3))
            found.append([scores.episode_scores(V3.tasks[task], outcome).mean() for outcome in outcomes])
        few, many = np.array(found)
        tables.row(f"`{task}`", each(few, format, ".2f"), each(many, format, ".2f"), f"{min(many / few):.2f}")


if __name__ == "__main__":
    tables.run_parts(local, central, large, trivial)
