"""The cost of an agent and the peak memory as the swarm grows. Each size runs in a process of its own."""

from pathlib import Path

import numpy as np

from benchmarks.tables import rounded, row, table
from benchmarks.timing import filtered, in_new_process, peak_megabytes, seconds

SIZES = (1000, 10_000, 100_000, 1_000_000)


def measure(name: str, size: int) -> None:
    """Print the nanoseconds of an agent's step, and the peak memory in MB."""
    spread = {"n_agents": size, "start": None, "start_clearance": 0.25}  # so that the filter acts
    env = filtered(name, **spread if name == "Coverage" else {"n_followers": size, "n_leaders": size // 100})
    env.reset(seed=0)
    action = np.random.default_rng(0).uniform(-1, 1, env.action_space.shape).astype(np.float32)
    time = seconds(lambda: env.step(action), max(300_000 // size, 2))
    print(1e9 * time / size, peak_megabytes())


def run(plot: Path) -> None:
    tables = {}
    table(
        "scaling",
        "a million agents, filtered",
        "peak memory (MB)",
        "an agent's cost, against one among 10,000",
    )
    for name in ("Coverage", "Shepherding"):
        calls = [f"from benchmarks.scaling import measure; measure({name!r}, {size})" for size in SIZES]
        found = tables[name] = np.array([in_new_process(call).split() for call in calls], float)
        row(f"`{name}-v0`", rounded(found[3, 1]), f"{found[3, 0] / found[1, 0]:.1f} times")
    _plot(tables, plot)


def _plot(tables: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for column, (axes, label) in enumerate(
        zip(figure.subplots(1, 2), ("an agent's step (ns)", "peak memory (MB)"), strict=True)
    ):
        for name, found in tables.items():
            axes.semilogx(SIZES, found[:, column], "o-", label=f"{name}-v0")
        axes.set(xlabel="agents, or followers with a hundredth as many leaders", ylabel=label, ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
    print(f"\nThe plot is {path}")
