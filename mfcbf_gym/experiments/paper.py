"""The paper's experiments as a benchmark: its candidates, its figures beside ours, and its two pictures."""

from pathlib import Path

from matplotlib.figure import Figure

from mfcbf_gym.experiments import plots
from mfcbf_gym.experiments.candidates import PAPERS, Candidate, cross
from mfcbf_gym.experiments.episodes import snapshots_of
from mfcbf_gym.experiments.statistics import Outcome, by_task
from mfcbf_gym.experiments.tables import TextRows
from mfcbf_gym.rendering.painter import paint
from mfcbf_gym.scenario import Scenario, files
from mfcbf_gym.scenario.coverage import CoverageScenario
from mfcbf_gym.scenario.shepherding import ShepherdingScenario

_FILTERS = ("no filter=off", "MF-CBF=continuous")


def candidates(
    scenario: Scenario | None = None, label: str | None = None, task: str | None = None
) -> list[Candidate]:
    scenarios = [scenario] if scenario else [CoverageScenario(), ShepherdingScenario()]
    rows = (cross(each, "agents", ["nominal"], _FILTERS, None, label or PAPERS, task) for each in scenarios)
    return [candidate for each in rows for candidate in each]


def comparison(outcomes: list[Outcome]) -> TextRows:
    free, safe, herd, safe_herd = outcomes

    def percent(outcome: Outcome, metric: str, digits: int) -> str:
        return f"{100 * outcome.values(metric).mean():.{digits}f} %"

    def in_goal(outcome: Outcome) -> str:
        values = outcome.values("goal_fraction_final")
        return f"{values.mean():.4f} ± {values.std():.4f}"

    reached = herd.time_to_goal(), safe_herd.time_to_goal()
    times = " / ".join("never" if t is None else f"{t:.1f}" for t in reached)
    peak = 100 * max(herd.curve("followers_inside").mean)
    free_leaders = percent(herd, "leaders_inside_last_tenth", 1)
    zero = "close to zero"
    leaders, followers = (percent(safe_herd, f"{each}_inside_mean", 4) for each in ("leaders", "followers"))
    return [
        ["figure", "paper", f"ours, {len(free.episodes)} seeds"],
        ["coverage, no filter: inside at the end", "large", percent(free, "cost_final", 1)],
        ["coverage, filter: inside, time mean", zero, percent(safe, "cost_mean", 4)],
        ["shepherding, no filter: leaders inside, last tenth", "above 12 %", free_leaders],
        ["shepherding, no filter: followers inside, peak", "above 4 %", f"{peak:.1f} %"],
        ["shepherding, no filter: in the goal at the end", "0.999 ± 0.001", in_goal(herd)],
        ["shepherding, filter: leaders inside, time mean", zero, leaders],
        ["shepherding, filter: followers inside, time mean", zero, followers],
        ["shepherding, filter: in the goal at the end", "0.969 ± 0.046", in_goal(safe_herd)],
        ["time to 0.9 in the goal, no filter / filter", "not given", times],
    ]


def write_figures(folder: Path, outcomes: list[Outcome]) -> list[Path]:
    """Write a figure for each task: the fractions inside, above the filtered run's first and last frames.

    Each task has two outcomes: with no filter, and then with it.
    """
    paths = []
    for number, (task, group) in enumerate(by_task(outcomes).items(), start=1):
        figure = Figure(figsize=(9, 8.4), layout="constrained")
        top, bottom = figure.subfigures(2, 1, height_ratios=(2, 3.4), squeeze=False)[:, 0]
        keys = [key for key in plots.labels_of(task, group) if key.endswith(("cost", "_inside"))]
        for axes, key in zip(top.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
            lines = plots.draw_curve(axes, task, key, group)
            axes.legend(lines, [outcome.candidate.filter_label for outcome in group], frameon=False)
        top.suptitle(f"Safe {task}: mean of {len(group[0].episodes)} seeds, with the least and the most")
        frames = bottom.subplots()
        titles = "first frame, with the MF-CBF", "last frame"
        frames.imshow(paint(snapshots_of(group[1].first), titles, 640))
        frames.set_axis_off()
        paths.append(folder / f"figure{number}_{task.rpartition(':')[2]}.png")
        with files.replacing(paths[-1]) as partial:
            plots.save(figure, partial, 130)
        with files.replacing(folder / "figures" / f"{paths[-1].stem}.pdf") as partial:
            plots.save(figure, partial, 130, "pdf")
    return paths
