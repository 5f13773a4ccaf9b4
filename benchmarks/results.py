"""The tables of docs/paper.md and docs/results.md."""

from pathlib import Path
from typing import Any

from benchmarks.episodes import agents_in, mean, outcomes, percent, run, time_to_goal
from benchmarks.tables import rounded, row, run_parts, seeds, table
from mfcbf_gym.experiments import paper

_WIND, _FLIP = "wind=benchmarks.hostile:wind", "flip=benchmarks.hostile:flip"
_SCENARIOS = Path(__file__).parent / "scenarios"


def reproduction() -> None:
    header, *rows = paper.comparison(run(paper.candidates(), seeds(50)))
    (bare,) = outcomes("coverage", ["nominal"], ["continuous:margin=0"])
    table("paper", *header)
    for cells in rows:
        row(*cells)
    row("coverage, filter with `margin=0`: inside at the end", "", f"{percent(bare, 'cost_final', 1)} %")


def risk() -> None:
    agents = ["nominal", "feedback", "adversary", "random"]
    safety = "agents lost", "largest mean `risk_bound`", "least feasible (%)"
    table("risk", "task", "setting", *(f"`{name}`" for name in agents), *safety)
    for task, title, metric, count in (
        ("coverage", "coverage: the error", "coverage_error_mean", "n_agents"),
        ("shepherding", "shepherding: in the goal", "goal_fraction_final", "n_followers"),
    ):
        cases: dict[str, Any] = {"default": {}, "`dt=0.2`": {"dt": 0.2}, f"`{count}=10`": {count: 10}}
        for name, settings in (cases | {"Field task": {"form": "field"}}).items():
            found = outcomes(task, agents, ["risk"], **settings)
            bound = max(mean(each, "risk_bound_final") for each in found)
            feasible = min((percent(each, "filter_feasible_mean", 2) for each in found), key=float)
            row(
                title,
                name,
                *(mean(each, metric) for each in found),
                sum(map(agents_in, found)),
                bound,
                feasible,
            )
    table("loose-risk", "`risk`", "agents lost in an episode")
    for budget in (0.5, 5):
        (each,) = outcomes(
            "coverage", ["adversary"], [f"risk:risk={budget}"], seeds=500, n_agents=50, dt=0.05
        )
        row(budget, rounded(agents_in(each) / len(each.episodes)))


def tasks() -> None:
    table("coverage", "agent", "coverage error", "inside (%)", "feasible (%)")
    for each in outcomes("coverage", ["nominal", "feedback"]):
        safety = percent(each, "cost_mean"), percent(each, "filter_feasible_mean", 1)
        row(f"`{each.candidate.agent}`", mean(each, "coverage_error_mean"), *safety)
    inside = "leaders inside (%)", "followers inside (%)", "their peak (%)"
    table("shepherding", "agent", "case", "in the goal", "time to 0.9", *inside, "feasible (%)")
    both, room = ["nominal", "feedback"], {"boundary": "walls", "seeds": 20}
    cases: dict[str, Any] = {
        "default": {"agents": both},
        "no filter": {"agents": ["nominal"], "filters": ["off"]},
        "`circulation=1`": {"agents": ["nominal"], "filters": ["default:circulation=1"]},
        '`followers="leaders"`, 20 seeds': {
            "agents": both,
            "filters": ["default:followers=leaders"],
            "seeds": 20,
        },
        "Field task": {"agents": both, "form": "field"},
        "walls, 20 seeds": {"agents": both, **room},
        "walls that mirror, 20 seeds": {"agents": both, "repulsion_mirrored": True, **room},
    }
    for name, settings in cases.items():
        for each in outcomes("shepherding", **settings):
            row(
                f"`{each.candidate.agent}`",
                name,
                mean(each, "goal_fraction_final"),
                time_to_goal(each),
                *(percent(each, f"{group}_inside_mean") for group in ("leaders", "followers")),
                f"{100 * max(each.curve('followers_inside').mean):.1f}",
                percent(each, "filter_feasible_mean", 1) if each.candidate.filter else "",
            )


def hostile() -> None:
    filters = ["off", "continuous", "per_agent", "sampled"]
    table("hostile", "task", "policy", "no filter", *(f"`{name}`" for name in filters[1:]))
    for task, groups in (
        ("coverage", {"": "cost"}),
        ("shepherding", {", leaders": "leaders_inside", ", followers": "followers_inside"}),
    ):
        for form, suffix in (("agents", ""), ("field", "Field")):
            found = outcomes(task, ["adversary", "random", _WIND, _FLIP], filters, form, 20)
            for group, key in groups.items():
                for k in range(0, len(found), len(filters)):
                    cells = (
                        f"{percent(each, f'{key}_mean')} / {percent(each, f'{key}_peak', 2)}"
                        for each in found[k : k + len(filters)]
                    )
                    row(f"{task.title()}{suffix}{group}" * (k == 0), found[k].candidate.agent_label, *cells)


def shapes() -> None:
    table("shapes", "case", "`nominal`", "`adversary`", "wind")
    cases: dict[str, Any] = {
        "hazards at a fifth of `max_speed`": {"hazard_speed": 1},
        "the same, Field task": {"hazard_speed": 0.2, "form": "field"},
        "walls, with hazards touching them": {"scenario": _SCENARIOS / "wall.toml"},
        "a non-convex polygon": {"scenario": _SCENARIOS / "polygon.toml"},
    }
    for name, settings in cases.items():
        found = outcomes("coverage", ["nominal", "adversary", _WIND], seeds=20, **settings)
        row(
            name,
            *(f"{percent(each, 'cost_mean')} / {percent(each, 'filter_feasible_mean', 1)}" for each in found),
        )


if __name__ == "__main__":
    run_parts(reproduction, risk, tasks, hostile, shapes)
