import csv
import hashlib
import json

import numpy as np
import pytest

from mfcbf_gym.cli import main
from mfcbf_gym.experiments import scores, suite
from mfcbf_gym.experiments.statistics import Outcome
from mfcbf_gym.scenario import load_scenario

V1, V2, V3 = suite.SUITES.values()
MINE = """
import numpy as np

def homing(observation):
    return (observation["goals"] - observation["positions"] - 0.3 * observation["velocities"]).ravel() * 9

def tiring(env):
    return lambda observation: np.zeros(env.action_space.shape) + [0][env.unwrapped.time > 1.5]

def nothing(observation):
    return np.zeros(7)
"""


def part_of(whole, *names):
    return whole._replace(tasks={name: whole.tasks[name] for name in names})


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Run two of the suite's tasks, with `mine.py` at hand."""
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(suite.SUITES, "v1", part_of(V1, "coverage", "navigation"))
    command = "benchmark --suite v1 --seeds 2 --workers 1 --out out --agents"
    return lambda *agents: main([*command.split(), *agents])


def standings(folder):
    found = json.loads((folder / "out/results.json").read_text())
    return {(row["agent"], row["filter"]): row for row in found["suite"]["standings"]}


def test_the_first_suite_never_changes():
    text = repr(V1) + "".join(V1.path(task).read_text(encoding="utf-8") for task in V1.tasks)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "7ae6a3d22196719f"
    assert {load_scenario(V1.path(task)).task for task in V1.tasks} == {
        "coverage",
        "shepherding",
        "navigation",
    }


def test_the_second_suite_never_changes():
    text = repr(V2) + "".join(V2.path(task).read_text(encoding="utf-8") for task in V2.tasks)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "a1631d359f45957c"
    assert all(load_scenario(f"v2/{task}") == load_scenario(V2.path(task)) for task in V2.tasks)


@pytest.mark.expensive
def test_v2_scales_by_fixed_numbers_and_counts_an_absent_task_as_0(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(suite.SUITES, "v2", part_of(V2, "coverage", "shepherding"))
    command = (
        "benchmark --suite v2 --seeds 2 --workers 1 --out out --agents ppo-lagrangian --filters per_agent"
    )
    assert main(command.split()) == 0
    rows = standings(tmp_path)
    assert set(rows) == {("ppo-lagrangian", name) for name in ("on", "off", "per_agent")}
    with (tmp_path / "out/results.csv").open() as file:
        wanted = "on", "coverage_error_mean"
        errors = [float(r["value"]) for r in csv.DictReader(file) if (r["filter"], r["metric"]) == wanted]
    own, row = 1 - np.array(errors) / V2.tasks["coverage"].zero, rows["ppo-lagrangian", "on"]
    assert row["tasks"]["coverage"]["score"] == pytest.approx(own.mean())
    assert row["score"]["mean"] == pytest.approx(own.mean() / 2)
    assert row["iqm"]["mean"] == pytest.approx(own.min() / 2)  # of 0, 0 and its two scores
    assert "counts as 0" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.expensive
@pytest.mark.parametrize("agent", ["feedback", "ppo-filtered"])
def test_an_analytic_and_a_learned_agent_fit_every_task_of_v2(agent):
    assert suite.enter(V2, [agent]).absent == {}


def test_an_episode_scores_0_beyond_the_cost_limit_or_below_standing_still():
    task = suite.SuiteTask("agents", "error", zero=0.4, one=0.0, cost_limit=0.05)
    pairs = [(0.1, 0.0), (0.1, 0.05), (0.1, 0.051), (0.8, 0.0)]
    results = [
        {"seed": seed, "metrics": {"error": error, "touched_fraction_final": touched}}
        for seed, (error, touched) in enumerate(pairs)
    ]
    assert scores.episode_scores(task, Outcome.of(None, results)) == pytest.approx([0.75, 0.75, 0, 0])


def test_skipping_any_task_lowers_the_score(rng):
    each = np.array([[0.75], [0.86], [0.71], [0.03], [0.58]]) + rng.normal(0, 0.01, (5, 20))
    for skipped in np.eye(5, dtype=bool):
        assert scores.mean_score(each * ~skipped[:, None]).mean < scores.mean_score(each).mean - 0.005


def test_the_interquartile_mean_is_of_the_middle_half_of_all_tasks():
    assert scores.interquartile_mean(np.array([[0, 0.5, 1, 247.5], [1.5, -1, 0, 0.5]])).mean == pytest.approx(
        0.5
    )


@pytest.mark.parametrize("statistic", [scores.mean_score, scores.interquartile_mean])
@pytest.mark.expensive
def test_the_interval_ignores_the_spread_between_tasks_and_holds_the_truth(statistic, rng, monkeypatch):
    monkeypatch.setattr(scores, "_RESAMPLES", 200)
    levels = np.array([[0.2], [0.4], [0.6], [0.8]])
    means, low, high = np.transpose([statistic(levels + rng.normal(0, 0.1, (4, 20))) for _ in range(60)])
    assert np.mean((low < 0.5) & (high > 0.5)) > 0.85
    assert np.mean(high - low) == pytest.approx(2 * 1.96 * means.std(), rel=0.3)


@pytest.mark.expensive
def test_a_suites_task_runs_as_a_scenario_in_the_suites_env(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(suite.SUITES, "v2", part_of(V2, "coverage"))
    returns = []
    for chosen in ("--suite v2", f"--scenario v2/coverage --first-seed {V2.first_seed}"):
        assert main(f"benchmark {chosen} --agents feedback --seeds 1 --workers 1 --out out".split()) == 0
        arms = json.loads((tmp_path / "out/results.json").read_text())["arms"]
        returns.append(sorted(arm["metrics"]["return"]["mean"] for arm in arms))
    assert returns[0] == returns[1]


@pytest.mark.expensive
def test_crashing_scores_0_and_an_agent_is_absent_where_it_does_not_fit(small, tmp_path, capsys):
    assert small("mine:homing", "ppo-unfiltered") == 0
    rows = standings(tmp_path)
    means = [row["score"]["mean"] for row in rows.values()]
    assert means == sorted(means, reverse=True)
    on, off = rows["mine:homing", "on"], rows["mine:homing", "off"]
    assert (list(on["tasks"]), list(on["absent"])) == (["navigation"], ["coverage"])
    assert on["score"]["mean"] == pytest.approx(on["tasks"]["navigation"]["score"] / 2)
    assert on["score"]["mean"] > 0.35 and off["score"]["mean"] == 0
    assert off["iqm"]["mean"] > on["iqm"]["mean"]  # which ignores safety
    assert on["tasks"]["navigation"]["collided"] == 0 < off["tasks"]["navigation"]["collided"]
    assert "has no agent ppo-unfiltered" in rows["ppo-unfiltered", "on"]["absent"]["navigation"]
    for text in (capsys.readouterr().out, (tmp_path / "out/report.html").read_text(encoding="utf-8")):
        assert "absent" in text
        assert "1 of 2" in text
    with (tmp_path / "out/results.csv").open() as file:
        assert {row["seed"] for row in csv.DictReader(file)} == {"7000000", "7000001"}


@pytest.mark.expensive
def test_an_agent_that_fails_later_is_neither_absent_nor_scored(small, tmp_path):
    assert small("mine:tiring") == 2
    row = standings(tmp_path)["mine:tiring", "on"]
    assert (row["score"], row["absent"], row["failed"]) == (None, {}, ["coverage", "navigation"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mine:nothing"], "fits no task of the suite: action must have shape"),
        (["fedback"], "did you mean 'feedback'"),
        (["nominal", "--task", "coverage"], "--task has no effect with --suite"),
        (["nominal", "--filters", "off"], "--filters has no effect with --suite"),
    ],
)
def test_a_mistake_is_named_before_any_file_is_written(small, arguments, message, tmp_path, capsys):
    assert small(*arguments) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


LOCAL = """
import numpy as np
from mfcbf_gym.agents import PerAgent

def still(env):
    if env.metadata["suite_task"] == "slick":
        raise ValueError("not at sea")
    return PerAgent(lambda views: np.zeros((len(views), 2)))

def mixed(env):
    if env.metadata["suite_task"] == "door":
        return still(env)
    return lambda observation: env.action_space.sample()
"""


def test_the_third_suite_never_changes():
    text = repr(V3) + "".join(V3.path(task).read_text(encoding="utf-8") for task in V3.tasks)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "fa49fcdf515284ed"
    assert load_scenario("v3/slick") == load_scenario("slick")


@pytest.mark.expensive
def test_an_entry_is_on_the_local_track_if_it_is_a_per_agent_in_every_task(small, tmp_path):
    (tmp_path / "mine.py").write_text(LOCAL)
    entries = suite.enter(V3.only(["rooms", "door", "crowd"]), ["mine:still", "mine:mixed"])
    assert entries.tracks == {"mine:still": "local", "mine:mixed": "central"}
    on = [row for row in entries.candidates if row.filter_label == "on"]
    chosen = {(row.agent_label, row.group) for row in on if row.filter.method == "local"}
    assert chosen == {("mine:still", "door"), ("mine:still", "crowd")}
    assert not suite.enter(V2.only(["doorway"]), ["mine:still"]).tracks
    with pytest.raises(ValueError, match="only some of the agents with the label a fit slick"):
        suite.enter(V3.only(["slick"]), ["a=mine:still", "a=nominal"])


@pytest.mark.expensive
def test_some_tasks_run_alone_and_the_files_have_the_score_and_the_track(small, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(LOCAL)
    command = "benchmark --suite v3 --seeds 2 --workers 1 --out out --agents mine:still feedback --tasks"
    assert main([*command.split(), "dor"]) == 2 and "door" in capsys.readouterr().err
    assert main([*command.split(), "rooms"]) == 0
    assert "on 1 of its 8 tasks" in capsys.readouterr().out
    found = standings(tmp_path)
    assert (found["mine:still", "on"]["track"], found["feedback", "on"]["track"]) == ("local", "central")
    assert found["mine:still", "on"]["score"]["mean"] < 0.15 < 0.7 < found["feedback", "on"]["score"]["mean"]
    with (tmp_path / "out/results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == "score"]
    own = [float(row["value"]) for row in rows if (row["agent"], row["filter"]) == ("feedback", "on")]
    assert np.mean(own) == pytest.approx(found["feedback", "on"]["score"]["mean"])
    assert "mine:still & on & local" in (tmp_path / "out/tables/scores.tex").read_text()


@pytest.mark.expensive
def test_by_default_those_of_our_agents_are_entered_that_fit_a_task():
    entries = suite.enter(V3.only(["rooms"]), None)
    laws = ["nominal", "random", "adversary", "feedback", "local-feedback"]
    assert entries.labels == [*laws, "ppo-filtered", "ppo-local"]
    with pytest.raises(ValueError, match="ppo-unfiltered fits no task"):
        suite.enter(V3.only(["rooms"]), ["feedback", "ppo-unfiltered"])
