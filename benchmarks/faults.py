"""The filters under bad readings and a wind: `python -m benchmarks.faults`."""

import os
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from joblib import Parallel, delayed

from benchmarks import lab
from benchmarks.tables import rounded, row, run_parts, seeds, table
from mfcbf_gym.safety import LocalFilter, RiskFilter

TRACKER = {"position_noise": 0.002, "diffusion": 1e-6}
FAULTS = {
    "none": lambda: None,
    "1 % of outliers": lambda: lab.outliers,
    "two names swapped for three frames": lab.swapped,
    "one pose frozen for a second": lambda: lab.frozen([0]),
    "all poses frozen for a second": lambda: lab.frozen(slice(None)),
}
DISKS = [(0, 0, 0.6), (1.5, 0.8, 0.3), (-1.2, -1.2, 0.2)]


def crossing(kind: type, fault: lab.Fault | None, seed: int, steps: int = 2000, **settings: Any) -> lab.Run:
    starts = lab.ring(32, 3, np.random.default_rng(seed))
    return lab.run(kind, starts, -starts, steps, seed, fault=fault, **TRACKER | settings)


def _counts(kind: type, name: str, seed: int) -> tuple[float, ...]:
    run = crossing(kind, FAULTS[name](), seed)
    wrongly = np.sum(run.rejected & ~run.faulty)
    return run.touched, run.arrived, wrongly, np.sum(~run.faulty), not run.results[-1].model_holds


def trackers() -> None:
    table(
        "trackers", "fault", "filter", "touched", "arrived", "clean readings rejected", "`model_holds` false"
    )
    for name in FAULTS:
        for kind in (RiskFilter, LocalFilter):
            counts = np.array(Parallel(-1)(delayed(_counts)(kind, name, seed) for seed in seeds(20)))
            touched, _, wrongly, clean, failed = counts.sum(axis=0).astype(int)
            arrived = f"{counts[:, 1].mean():.3f}"
            row(name, f"`{kind.__name__}`", touched, arrived, f"{wrongly} of {clean:,}", failed)


def rush(
    kind: type,
    robots: str,
    radius: float,
    seed: int,
    wind: lab.Wind | None,
    steps: int = 750,
    **settings: Any,
) -> lab.Run:
    """Bodies rush a disk between two others, from a ring. Points rush all three, from anywhere round them."""
    rng = np.random.default_rng(seed)
    count = 24 if radius else 100
    starts = lab.ring(count, 3.2 if radius else rng.uniform(2.2, 3.2, count), rng)
    goals = np.zeros(count, complex) if radius else rng.choice(np.array(DISKS)[:, :2] @ (1, 1j), count)
    settings = lab.ROBOTS[robots] | {"agent_radius": radius} | settings
    return lab.run(kind, starts, goals, steps, seed, hazards=DISKS, size=10, wind=wind, **settings)


def _outcome(*arguments: Any, **settings: Any) -> tuple[float, ...]:
    run = rush(*arguments, **settings)
    return run.touched, run.results[-1].model_holds, run.results[-1].risk_bound, run.shield.safety_margin


def winds() -> None:
    columns = "declared: touched, `model_holds`", "its largest `risk_bound`", "its safety margin (m)"
    table("winds", "agents", "filter", *columns, "not declared: touched, `model_holds`")
    for robots in lab.ROBOTS:
        for kind, radius in ((RiskFilter, 0), (RiskFilter, lab.RADIUS), (LocalFilter, lab.RADIUS)):
            declared, undeclared = (
                np.array(
                    Parallel(-1)(
                        delayed(_outcome)(kind, robots, radius, seed, wind, **told) for seed in seeds(20)
                    )
                )
                for wind, told in (
                    (lab.toward_the_nearest, {"disturbance": 0.3 * lab.SPEED}),
                    (lab.steady, {}),
                )
            )
            first, second = (
                f"{each[:, 0].sum():.0f}, in {each[:, 1].sum():.0f} of {len(each)}"
                for each in (declared, undeclared)
            )
            name = f"{robots}, {'bodies' if radius else 'points'}"
            row(name, f"`{kind.__name__}`", first, *map(rounded, declared[:, 2:].max(axis=0)), second)


if __name__ == "__main__":
    run_parts(trackers, winds)
