import contextlib
import csv
import json
import re
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pytest
from running import episode, make

from mfcbf_gym.agents.catalogue import SHIPPED
from mfcbf_gym.cli import main
from mfcbf_gym.experiments.episodes import perform

pytestmark = pytest.mark.expensive
SHORT = "benchmark --form field --set horizon=10 --workers 1"
LONG = "benchmark --seeds 12 --agents random --set horizon=15"
AGENTS = """
def fragile(env):
    def act(observation):
        if env.unwrapped.np_random_seed == 1:
            raise RuntimeError("lost my way")
        return env.action_space.sample()
    return act
"""


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert main(f"{LONG} --workers 1 --out {out}".split()) == 0
    return outputs(out)


def outputs(folder):
    return [Path(folder, name).read_bytes() for name in ("results.json", "results.csv", "curves.csv")]


def arms(folder):
    return json.loads(outputs(folder)[0])["arms"]


def wait_for_episodes(folder, number):
    deadline = time.monotonic() + 200
    while len(list(Path(folder).glob("episodes/[!.]*.json"))) < number and time.monotonic() < deadline:
        time.sleep(0.02)


def test_results_equal_episodes_run_by_hand():
    assert main(f"{SHORT} --seeds 3 --first-seed 4 --agents random --out a".split()) == 0
    costs = [
        [episode(make("CoverageField", f, horizon=10), "random", s)["cost"] for s in (4, 5, 6)]
        for f in (None, {})
    ]
    for arm, cost in zip(arms("a"), costs, strict=True):
        assert [each["cost_mean"] for each in arm["episodes"]] == pytest.approx(np.mean(cost, axis=1))
        assert arm["curves"]["cost"]["mean"][1:] == pytest.approx(np.mean(cost, axis=0))
    assert arms("a")[1]["differences"]["cost_mean"]["mean"] == pytest.approx(
        np.mean(costs[1]) - np.mean(costs[0])
    )


def test_a_sweep_trades_safety_for_coverage():
    sweep = "--filters default --thresholds 0.0001 0.001 0.005"
    assert main(f"benchmark --form field --workers 1 --seeds 2 {sweep} --out a".split()) == 0
    costs, errors = (
        [arm["metrics"][key]["mean"] for arm in arms("a")[1:]] for key in ("cost_mean", "coverage_error_mean")
    )
    assert costs[0] < costs[1] < costs[2]
    assert errors[0] > errors[1] > errors[2]


def test_a_killed_benchmark_continues_to_the_same_results(uninterrupted):
    with subprocess.Popen(
        [sys.executable, "-m", "mfcbf_gym", *f"{LONG} --workers 2 --out a".split()]
    ) as process:
        wait_for_episodes("a", 4)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in Path("a").glob("episodes/[!.]*.json")}
    assert 4 <= len(kept) < 24
    assert main(f"{LONG} --workers 1 --out a".split()) == 0
    assert outputs("a") == uninterrupted
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_cluster_that_loses_a_worker_gives_the_same_results(uninterrupted):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster:
        victim = cluster.workers[0].process.process._process
        killer = threading.Thread(target=lambda: (wait_for_episodes("a", 4), victim.kill()))
        killer.start()
        assert main(f"{LONG} --scheduler {cluster.scheduler_address} --out a".split()) == 0
        killer.join(250)
        assert not victim.is_alive()
    assert outputs("a") == uninterrupted


def test_other_settings_never_mix_with_stored_episodes():
    for options in ("--out a", "--out a --filters sampled:rate=1", "--out b --filters sampled:rate=1"):
        assert main(f"{SHORT} --seeds 2 {options}".split()) == 0
    assert outputs("a") == outputs("b")
    assert len(list(Path("a/episodes").iterdir())) == 6


def test_an_agent_that_raises_is_reported_with_its_seed(capsys):
    Path("my_agents.py").write_text(AGENTS)
    assert main(f"{SHORT} --seeds 3 --agents nominal my_agents:fragile --filters off --out a".split()) == 2
    assert "failed on seed 1: RuntimeError: lost my way" in capsys.readouterr().err
    assert [[each["seed"] for each in arm["episodes"]] for arm in arms("a")] == [[0, 1, 2], [0, 2]]
    assert "lost my way" in Path("a/report.html").read_text()


def test_names_stay_text_and_the_report_loads_nothing(capsys):
    names = ["=SUM(A1)", "<script>alert(1)</script>", "[bold]$\\x$"]
    options = ["--title", "<b>", "--agents", *(f"{name}=nominal" for name in names)]
    assert main([*f"{SHORT} --seeds 2 --filters off --out a".split(), *options]) == 0
    assert "[bold]" in capsys.readouterr().out
    page = Path("a/report.html").read_text()
    assert "&lt;script&gt;" in page
    assert not re.search(r"<script|<b>|href=\"(?!replays/)|src=\"(?!data:)", page)
    with Path("a/results.csv").open() as file:
        assert {row["agent"] for row in csv.DictReader(file)} == {"'=SUM(A1)", *names[1:]}


def test_reproduce_shows_the_papers_result_and_draws_its_figures(capsys):
    assert main(["reproduce", "--seeds", "2", "--workers", "1", "--out", "a"]) == 0
    assert "0.969 ± 0.046" in capsys.readouterr().out
    free, safe, herd, safe_herd = (
        {key: value["mean"] for key, value in arm["metrics"].items()} for arm in arms("a")
    )
    assert 0.07 < free["cost_final"] < 0.12
    assert herd["leaders_inside_last_tenth"] > 0.08
    assert max(safe["cost_mean"], safe_herd["leaders_inside_mean"], safe_herd["followers_inside_mean"]) < 2e-4
    assert herd["goal_fraction_final"] > 0.995 > safe_herd["goal_fraction_final"] > 0.85
    assert len(list(Path("a").glob("figure*.png"))) == 2


WEIGHTED = """
import numpy as np
from helper import SPEED
WEIGHT = float(open({weights!r}).read())
def act(observation):
    return np.full(128, SPEED * WEIGHT)
"""


@pytest.mark.parametrize("where", ["here", "cluster"])
def test_a_users_agent_is_measured_anew_whatever_it_reads(where, capsys):
    Path("mine.py").write_text(WEIGHTED.format(weights=str(Path("weights").resolve())))
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) if where == "cluster" else contextlib.nullcontext() as cluster:
        place = f"--scheduler {cluster.scheduler_address}" if cluster else "--workers 1"
        run = "benchmark --form field --set horizon=3 --seeds 1 --filters off --agents mine:act --out a"
        for speed, weight in (("1.0", "0.0"), ("1.0", "0.5"), ("0.2", "0.5")):
            Path("helper.py").write_text(f"SPEED = {speed}")
            Path("weights").write_text(weight)
            assert main(f"{run} {place}".split()) == 0
            action = np.full(128, float(speed) * float(weight))
            truth = episode(make("CoverageField", horizon=3), lambda _, action=action: action)
            assert arms("a")[0]["metrics"]["cost_mean"]["mean"] == pytest.approx(truth["cost"].mean())
    assert "Reusing" not in capsys.readouterr().out


def test_reuse_is_announced_and_a_damaged_episode_runs_again(capsys):
    run = f"{SHORT} --seeds 3 --filters off --out a".split()
    assert main(run) == 0
    expected, path = outputs("a"), next(Path("a/episodes").glob("*-1.json"))
    path.write_text(re.sub(r'"return": \d', '"return": 9', path.read_text()))
    assert main(run) == 0
    printed = capsys.readouterr()
    assert ("Reusing 2 of 3" in printed.out, "damaged" in printed.err, outputs("a")) == (True, True, expected)


def test_weights_that_change_during_a_benchmark_are_not_mixed(monkeypatch, capsys):
    shutil.copytree(SHIPPED / "coverage-ppo-filtered", "lr=3")
    assert main(f"{SHORT} --seeds 1 --agents lr=3 mine=lr=3 --filters off --out a".split()) == 0
    assert [arm["agent"] for arm in arms("a")] == ["lr=3", "mine"]

    def retrain(*task):
        shutil.copy(SHIPPED / "coverage-ppo-unfiltered/checkpoint.npz", "lr=3")
        return perform(*task)

    monkeypatch.setattr("mfcbf_gym.experiments.workers.perform", retrain)
    assert main(f"{SHORT} --seeds 2 --agents lr=3 --filters off --out a".split()) == 2
    assert "changed while" in capsys.readouterr().err


def test_the_report_names_its_scenario():
    assert main(f"{SHORT} --scenario corridor --seeds 1 --filters off --out a".split()) == 0
    assert "corridor, horizon=10</h2>" in Path("a/report.html").read_text("utf-8")
