"""Train the RL baselines on three seeds, and print the manual's tables. A rerun continues."""

import argparse
from pathlib import Path

import numpy as np

from mfcbf_gym.agents.training import TrainSettings, folder, train
from mfcbf_gym.envs.catalogue import choose_scenario
from mfcbf_gym.experiments import runner
from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.experiments.statistics import Outcome

WAYS = {"filtered": {}, "unfiltered": {"filter": False}, "lagrangian": {"filter": False, "cost_limit": 0.001}}
SEEDS = (0, 1, 2)


def cells(task: str, outcome: Outcome) -> list[str]:
    if task == "coverage":
        scores = [f"{outcome.values('coverage_error_mean').mean():.3f}"]
    else:
        reached = outcome.time_to_goal()
        scores = [f"{outcome.values('goal_fraction_final').mean():.3f}", f"{reached or np.inf:.0f}"]
    correction = f"{outcome.values('correction_mean').mean():.2f}" if outcome.candidate.filter else "0"
    return [*scores, f"{100 * outcome.values('cost_mean').mean():.3f}", correction]


def table(task: str, root: Path) -> None:
    scores = ["coverage error"] if task == "coverage" else ["in the goal", "time to 0.9"]
    rows = [["trained", "run", *scores, "cost (%)", "correction", "total cost in training"]]
    rows.append(["---"] * len(rows[0]))
    for way, settings in {"nominal": None, **WAYS}.items():
        agents, totals = ["nominal"], ["–"]
        if settings is not None:
            runs = [root / f"{task}-{way}-{seed}" for seed in SEEDS]
            for seed, run in zip(SEEDS, runs, strict=True):
                train(
                    TrainSettings(task=task, seed=seed, **settings), run, resume=run.exists(), progress=False
                )
            agents = list(map(str, runs))
            totals = [f"{folder.read_checkpoint(run)[1]['total_cost']:.1f}" for run in runs]
        for mode, spec in (("filtered", "default"), ("unfiltered", "off")):
            candidates = cross(choose_scenario(task, None), "field", agents, [spec])
            with runner.run(candidates, range(50), root / "evaluation") as outcomes:
                columns = zip(*(cells(task, outcome) for outcome in outcomes), strict=True)
            rows.append([way, mode, *(" / ".join(column) for column in (*columns, totals))])
    print(*(f"| {' | '.join(row)} |" for row in rows), "", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.baselines", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/baselines"))
    for name in ("coverage", "shepherding"):
        table(name, parser.parse_args().out)
