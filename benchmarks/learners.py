"""The curves of examples/mappo.py, and of BenchMARL's MAPPO and IPPO, on navigation."""

import runpy
import shutil
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.tables import folder, picture, rounded, row, seeds, table

_EXAMPLES = Path(__file__).parents[1] / "examples"
Curve = np.ndarray  # rows of agent-steps, seconds and the share that arrived


def _ours(seed: int) -> Curve:
    example = runpy.run_path(str(_EXAMPLES / "mappo.py"))
    settings = example["Settings"](seed=seed, out=folder("learners") / "mappo.pt")
    seconds, arrived = np.transpose(example["train"](settings))
    each_round = settings.robots * settings.envs * round(settings.horizon / 0.03)
    return np.c_[each_round * np.arange(1, len(arrived) + 1), seconds, arrived]


def _benchmarl(algorithm: str, seed: int) -> Curve:
    shutil.rmtree(place := folder("learners") / f"{algorithm}-{seed}", ignore_errors=True)
    experiment = runpy.run_path(str(_EXAMPLES / "train_benchmarl.py"))["experiment"](
        algorithm, place, seed=seed
    )
    started = time.perf_counter()
    experiment.run()
    arrived = np.loadtxt(next(place.rglob("collection_final_goal_fraction.csv")), delimiter=",")[:, 1]
    done = np.arange(1, len(arrived) + 1) / len(arrived)
    agent_steps = experiment.total_frames * len(experiment.group_map["agents"])
    return np.c_[done * agent_steps, done * (time.perf_counter() - started), arrived]


def learners() -> None:
    learners = {
        "`examples/mappo.py`, 32 robots": _ours,
        "BenchMARL's MAPPO, 4 robots": lambda seed: _benchmarl("mappo", seed),
        "BenchMARL's IPPO, 4 robots": lambda seed: _benchmarl("ippo", seed),
    }
    curves = {name: [learn(seed) for seed in seeds(3)] for name, learn in learners.items()}
    figure, panels = plt.subplots(1, len(curves), figsize=(10, 2.8), sharey=True, layout="constrained")
    table("learners", "learner", "arrived at the end, by seed", "seconds to 0.9", "seconds in all")
    for (name, runs), axes in zip(curves.items(), panels, strict=True):
        for curve in runs:
            axes.plot(curve[:, 0] / 1e6, curve[:, 2])
        axes.set(title=name.replace("`", ""), xlabel="million agent-steps", ylim=(0, 1.02))
        to_level = (rounded(curve[curve[:, 2] >= 0.9, 1].min(initial=np.inf)) for curve in runs)
        ends = (f"{curve[-1, 2]:.3f}" for curve in runs)
        row(name, " / ".join(ends), " / ".join(to_level), rounded(max(curve[-1, 1] for curve in runs)))
    panels[0].set_ylabel("arrived, while exploring")
    figure.savefig(picture("learners.png"), dpi=100)
