"""The tables of docs/suite.md, and the time that the suite takes."""

import shutil
import time

from benchmarks import episodes, tables
from mfcbf_gym.agents.catalogue import AGENTS
from mfcbf_gym.experiments import scores
from mfcbf_gym.experiments.suite import SUITES, enter


def body(rows: list[list[str]]) -> None:
    for agent, *cells in rows[1:]:
        tables.row(f"`{agent}`", *cells)


if __name__ == "__main__":
    suite, start = SUITES["v1"], time.perf_counter()
    entrants = enter(suite, list(AGENTS))
    shutil.rmtree(tables.folder("suite"), ignore_errors=True)
    seeds = [suite.first_seed + k for k in tables.seeds(suite.seeds)]
    rows = scores.standings(suite, entrants, episodes.run(entrants.candidates, seeds, "suite"))
    overall, by_task = scores.overall(suite, rows), scores.by_task(suite, rows)
    tables.table("suite", *overall[0])
    body(overall)
    tables.table("suite-tasks", *by_task[0])
    body(by_task)
    tables.table("suite-time", "all our agents", "on two cores")
    tables.show(
        f"{len(entrants.candidates) * len(seeds):,} episodes", (time.perf_counter() - start) / 60, "minutes"
    )
