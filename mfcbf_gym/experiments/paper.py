"""The paper's experiments as a benchmark: its candidates, its figures beside ours, and its two pictures."""

from pathlib import Path

from matplotlib.figure import Figure

from mfcbf_gym.experiments import plots
from mfcbf_gym.experiments.candidates import PAPERS, Candidate, cross
from mfcbf_gym.experiments.episodes import snapshots_of
from mfcbf_gym.experiments.statistics import Outcome, by_task
from mfcbf_gym.rendering.painter import paint
from mfcbf_gym.scenario import Scenario, files
from mfcbf_gym.tasks.coverage import CoverageScenario
from mfcbf_gym.tasks.shepherding import ShepherdingScenario

_FILTERS = ("no filter=off", "MF-CBF=continuous")


def candidates(
    scenario: Scenario | None = None, label: str | None = None, task: str | None = None
) -> list[Candidate]:
    scenarios = [scenario] if scenario else [CoverageScenario(), ShepherdingScenario()]
    return [
        candidate
        for each in scenarios
        for candidate in cross(
            each, "agents", ["nominal"], _FILTERS, scenario_label=label or PAPERS, task=task
        )
    ]


def comparison(outcomes: list[Outcome]) -> list[list[str]]:
    free, safe, herd, safe_herd = outcomes

    def percent(outcome: Outcome, metric: str, digits: int) -> str:
        return f"{100 * outcome.values(metric).mean():.{digits}f} %"

    def in_goal(outcome: Outcome) -> str:
        values = outcome.values("goal_fraction_final")
        return f"{values.mean():.4f} ± {values.std():.4f}"

    times = " / ".join(
        "never" if t is None else f"{t:.1f}" for t in (herd.time_to_goal(), safe_herd.time_to_goal())
    )
    peak = 100 * max(herd.curve("followers_inside").mean)
    return [
        ["figure", "paper", f"ours, {len(free.episodes)} seeds"],
        ["coverage, no filter: inside at the end", "large", percent(free, "cost_final", 1)],
        ["coverage, filter: inside, time mean", "close to zero", percent(safe, "cost_mean", 4)],
        [
            "shepherding, no filter: leaders inside, last tenth",
            "above 12 %",
            percent(herd, "leaders_inside_last_tenth", 1),
        ],
        ["shepherding, no filter: followers inside, peak", "above 4 %", f"{peak:.1f} %"],
        ["shepherding, no filter: in the goal at the end", "0.999 ± 0.001", in_goal(herd)],
        [
            "shepherding, filter: leaders inside, time mean",
            "close to zero",
            percent(safe_herd, "leaders_inside_mean", 4),
        ],
        [
            "shepherding, filter: followers inside, time mean",
            "close to zero",
            percent(safe_herd, "followers_inside_mean", 4),
        ],
        ["shepherding, filter: in the goal at the end", "0.969 ± 0.046", in_goal(safe_herd)],
        ["time to 0.9 in the goal, no filter / filter", "not given", times],
    ]


def write_figures(folder: Path, outcomes: list[Outcome]) -> list[Path]:
    """Write Figures 1 and 2: the fractions inside, above the filtered run's first and last frames."""
    paths = []
    for number, (task, group) in enumerate(by_task(outcomes).items(), start=1):
        figure = Figure(figsize=(9, 8.4), layout="constrained")
        top, bottom = figure.subfigures(2, 1, height_ratios=(2, 3.4), squeeze=False)[:, 0]
        keys = [key for key in plots.labels_of(task, group) if key.endswith(("cost", "_inside"))]
        for axes, key in zip(top.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
            axes.legend(
                plots.draw_curve(axes, task, key, group),
                [o.candidate.filter_label for o in group],
                frameon=False,
            )
        top.suptitle(f"Safe {task}: mean of {len(group[0].episodes)} seeds, with 95 % bands")
        frames = bottom.subplots()
        frames.imshow(
            paint(snapshots_of(group[1].first), ("first frame, with the MF-CBF", "last frame"), 640)
        )
        frames.set_axis_off()
        paths.append(folder / f"figure{number}_{task.rpartition(':')[2]}.png")
        with files.replacing(paths[-1]) as partial:
            figure.savefig(partial, dpi=130)
    return paths
