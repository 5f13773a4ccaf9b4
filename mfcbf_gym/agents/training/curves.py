"""A run's logs as CSV files and as a picture."""

from pathlib import Path

from matplotlib.figure import Figure

from mfcbf_gym.scenario import files

Rows = list[dict[str, float]]
_PANELS = {"return": "return, without penalties", "cost": "cost: fraction inside", "correction": "correction"}


def write_logs(folder: Path, training: Rows, evaluations: Rows) -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplots(1, len(_PANELS))
    logs = ("progress", "training", ".-", training), ("evaluations", "evaluation", "o--", evaluations)
    for name, label, style, rows in logs:
        columns = list(rows[-1]) if rows else ["steps", *_PANELS]
        files.write_csv(
            folder / f"{name}.csv", [columns, *([row.get(key) for key in columns] for row in rows)]
        )
        for axes, (key, title) in zip(panels, _PANELS.items(), strict=True):
            thousands = [row["steps"] / 1000 for row in rows]
            axes.plot(thousands, [row[key] for row in rows], style, label=label, markersize=4)
            axes.set(xlabel="thousand decisions", title=title)
    panels[0].legend()
    with files.replacing(folder / "learning_curve.png") as partial:
        figure.savefig(partial, dpi=110)
