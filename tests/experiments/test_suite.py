import csv
import hashlib
import json

import numpy as np
import pytest

from mfcbf_gym.cli import main
from mfcbf_gym.experiments import scores, suite
from mfcbf_gym.scenario import load_scenario

V1, V2 = suite.SUITES["v1"], suite.SUITES["v2"]
MINE = """
import numpy as np

def homing(observation):
    return (observation["goals"] - observation["positions"] - 0.3 * observation["velocities"]).ravel() * 9

def tiring(env):
    return lambda observation: np.zeros(env.action_space.shape) + [0][env.unwrapped.time > 1.5]

def nothing(observation):
    return np.zeros(7)
"""


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Run two of the suite's tasks, with `mine.py` at hand."""
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(suite.SUITES, "v1", V1._replace(forms={"coverage": "field", "navigation": "agents"}))
    command = "benchmark --suite v1 --seeds 2 --workers 1 --out out --agents"
    return lambda *agents: main([*command.split(), *agents])


def standings(folder):
    found = json.loads((folder / "out/results.json").read_text())
    return {(row["agent"], row["filter"]): row for row in found["suite"]["standings"]}


def test_the_first_suite_never_changes():
    text = repr(V1) + "".join(V1.path(task).read_text(encoding="utf-8") for task in V1.forms)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "04880724604dd33b"
    assert {load_scenario(V1.path(task)).task for task in V1.forms} == {
        "coverage",
        "shepherding",
        "navigation",
    }


def test_the_second_suite_never_changes():
    text = repr((V2, V2.scales)) + "".join(V2.path(task).read_text(encoding="utf-8") for task in V2.forms)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "5e387fed5cc18059"
    assert all(load_scenario(f"v2/{task}") == load_scenario(V2.path(task)) for task in V2.forms)


@pytest.mark.expensive
def test_v2_scales_by_fixed_numbers_and_counts_an_absent_task_as_0(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(suite.SUITES, "v2", V2._replace(forms={"coverage": "field", "shepherding": "field"}))
    command = (
        "benchmark --suite v2 --seeds 2 --workers 1 --out out --agents ppo-lagrangian --filters per_agent"
    )
    assert main(command.split()) == 0
    rows = standings(tmp_path)
    assert list(rows) == [("ppo-lagrangian", name) for name in ("on", "off", "per_agent")]
    with (tmp_path / "out/results.csv").open() as file:
        wanted = "on", "coverage_error_mean"
        errors = [float(r["value"]) for r in csv.DictReader(file) if (r["filter"], r["metric"]) == wanted]
    own, row = 1 - np.array(errors) / V2.scales["coverage"].zero, rows["ppo-lagrangian", "on"]
    assert row["tasks"]["coverage"]["score"] == pytest.approx(own.mean())
    assert row["iqm"]["mean"] == pytest.approx(own.min() / 2)  # of 0, 0 and its two scores
    assert "counts as 0" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.expensive
@pytest.mark.parametrize("agent", ["feedback", "ppo-filtered"])
def test_an_analytic_and_a_learned_agent_fit_every_task_of_v2(agent):
    assert suite.enter(V2, [agent]).absent == {}


def test_the_mean_is_of_the_middle_half_of_all_tasks_scores():
    own = np.array([[10, 12, 14, 1000], [-7, -2, -4, -5]])
    low, high = [[9, 11, 10, 10], [-4, -4, -3, -5]], [[14] * 4, [-6] * 4]
    # The scores are 0, 0.5, 1, 247.5 and 1.5, −1, 0, 0.5.
    assert scores.interquartile_mean(np.array([own, low, high])).mean == pytest.approx(0.5)


def test_the_interval_ignores_the_spread_between_tasks_and_holds_the_truth(rng, monkeypatch):
    monkeypatch.setattr(scores, "_RESAMPLES", 200)
    levels, found = np.array([[0.2], [0.4], [0.6], [0.8]]), []
    for _ in range(60):
        returns = np.array([levels, 0 * levels, 1 + 0 * levels]) + rng.normal(0, 0.1, (3, 4, 20))
        found.append(scores.interquartile_mean(returns))
    means, low, high = np.transpose(found)
    assert np.mean((low < 0.5) & (high > 0.5)) > 0.85
    assert np.mean(high - low) == pytest.approx(2 * 1.96 * means.std(), rel=0.3)


@pytest.mark.expensive
def test_an_agent_is_scored_between_the_anchors_and_absent_where_it_does_not_fit(small, tmp_path, capsys):
    assert small("mine:homing", "ppo-unfiltered") == 0
    rows = standings(tmp_path)
    assert [rows[name, "on"]["tasks"]["coverage"]["score"] for name in suite.ANCHORS] == pytest.approx([0, 1])
    on, off = rows["mine:homing", "on"], rows["mine:homing", "off"]
    assert (list(on["tasks"]), list(on["absent"])) == (["navigation"], ["coverage"])
    assert on["iqm"]["mean"] == pytest.approx(1, abs=0.2)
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
    assert (row["iqm"], row["absent"], row["failed"]) == (None, {}, ["coverage", "navigation"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mine:nothing"], "fits no task of the suite: action must have shape"),
        (["fedback"], "did you mean 'feedback'"),
        (["feedback=mine:homing"], "belongs to one of the suite's anchors"),
        (["nominal", "--task", "coverage"], "--task has no effect with --suite"),
        (["nominal", "--filters", "off"], "--filters has no effect with --suite"),
    ],
)
def test_a_mistake_is_named_before_any_file_is_written(small, arguments, message, tmp_path, capsys):
    assert small(*arguments) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
