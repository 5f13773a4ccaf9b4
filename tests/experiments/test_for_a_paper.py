"""Pooled training seeds, sweeps over a setting, and the files that go into a paper."""

import csv
import json

import numpy as np
import pytest
from markdown import markdown

from mfcbf_gym.cli import main
from mfcbf_gym.experiments import scores, statistics, typeset

MINE = """
from mfcbf_gym.agents import PerAgent

slow, brisk, fast = (PerAgent(lambda views, k=k: k * views[:, 25:27]) for k in (0.1, 0.4, 1))
"""
BRIEF = "--task navigation --filters default --seeds 3 --workers 1 --out out"
SMALL = ["horizon=1", "dynamics=single_integrator"]


@pytest.fixture
def benchmark(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    return lambda *more: main(["benchmark", *BRIEF.split(), "--set", *SMALL, *more])


def test_an_interval_over_pooled_runs_holds_the_mean_of_all_training_seeds(rng):
    held = np.zeros(2)
    for _ in range(200):
        values = (
            5 + 0.3 * rng.normal(size=(3, 1)) + 0.1 * rng.normal(size=20) + 0.1 * rng.normal(size=(3, 20))
        )
        training = statistics.half_width(values.mean(axis=1))
        found = [statistics.estimate(values.mean(axis=0), training=each) for each in (0.0, training)]
        held += [each.low < 5 < each.high for each in found]
    assert held[0] < 100 and held[1] >= 185


def test_a_suites_interval_covers_the_training_seeds():
    runs = np.array([0.4, 0.5, 0.6])[None, :, None] + np.zeros((2, 3, 20))
    assert scores.mean_score(runs) == pytest.approx((0.5, 0.5 - 0.2484, 0.5 + 0.2484), abs=1e-4)


@pytest.mark.expensive
def test_agents_with_one_label_are_pooled(benchmark, tmp_path):
    assert benchmark("n_agents=8", "--agents", "a=mine:slow", "a=mine:brisk", "a=mine:fast", "nominal") == 0
    pooled, single = json.loads((tmp_path / "out/results.json").read_text())["arms"]
    means = [np.mean([each["return"] for each in run["episodes"]]) for run in pooled["runs"]]
    mean, low, high = pooled["metrics"]["return"].values()
    assert mean == pytest.approx(np.mean(means)) and low < min(means) < max(means) < high
    difference = single["differences"]["return"]
    assert difference["high"] - difference["mean"] >= 4.3 * np.std(means, ddof=1) / np.sqrt(3)
    with (tmp_path / "out/results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["agent"], row["metric"]) == ("a", "return")]
    assert sorted((row["run"], row["seed"]) for row in rows) == [(r, s) for r in "012" for s in "012"]
    assert "3 runs $\\times$ 3" in (tmp_path / "out/tables/navigation.tex").read_text()
    assert (tmp_path / "out/figures/navigation-curves.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.expensive
def test_a_list_is_swept_unless_the_setting_takes_it_whole(benchmark, tmp_path):
    assert benchmark("size=[3,2]", "n_agents=[2,8]") == 0
    arms = json.loads((tmp_path / "out/results.json").read_text())["arms"]
    scenarios = [arm["settings"]["scenario"] for arm in arms]
    assert [(each["n_agents"], each["size"]) for each in scenarios] == [(2, [3, 2]), (8, [3, 2])]
    table = (tmp_path / "out/tables/sweep.md").read_text().splitlines()
    assert [line.split()[1] for line in table] == [r"n\_agents", ":--", "2", "8"]
    assert (tmp_path / "out/figures/sweep.pdf").exists()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["n_agents=[2,-1]"], "n_agents must be"),
        (["n_agents=[2,2]"], "a value twice"),
        (["n_agents=[2,3]", "max_acceleration=[]"], "must be"),
        (["n_agents=[2,3]", "diffusion=[0,1e-5]"], "only one of"),
        (["--tasks", "coverage"], "--tasks"),
        (["--agents", "a=nominal", "a=nominal"], "no entry twice"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(benchmark, tmp_path, capsys, more, message):
    assert benchmark(*more) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_label_stays_text():
    label = r"[*a_b*](x) | <i> & 5% \input{f} $x$ #~^ --"
    rows = [["agent", "score"], [label, "1"]]
    page = markdown(typeset.markdown(rows, 1), extensions=["tables"])
    assert page.count("<td") == 2 and not any(tag in page for tag in ("<em>", "<a ", "<i>"))
    line = typeset.latex(rows, 1).splitlines()[5]
    assert line == (
        r"{[}{*}a\_b{*}](x) \textbar{} \textless{}i\textgreater{} \& 5\% \textbackslash{}input\{f\} "
        r"\$x\$ \#\textasciitilde{}\textasciicircum{} {-}{-} & 1 \\"
    )


@pytest.mark.expensive
@pytest.mark.filterwarnings("ignore:no training episode ends")
def test_train_runs_several_seeds_and_a_benchmark_pools_them(benchmark, tmp_path, capsys):
    train = "train --task navigation --set n_agents=4 horizon=1 dynamics=single_integrator --out runs"
    assert main([*train.split(), *["--steps", "50", "--num-envs", "2", "--seed", "5", "--seeds", "2"]]) == 0
    assert main([*train.split(), *["--seed", "6", "--seeds", "2"]]) == 2
    assert main(["train", "--out", "runs", "--seed", "5", "--seeds", "3", "--resume"]) == 0
    runs = [json.loads((tmp_path / f"runs/seed-{k}/settings.json").read_text()) for k in (5, 6, 7)]
    assert [run["settings"].pop("seed") for run in runs] == [5, 6, 7]
    assert runs[0]["settings"] == runs[2]["settings"] and runs[0]["scenario"] == runs[2]["scenario"]
    assert benchmark("n_agents=4", "--agents", "runs") == 0
    assert len(json.loads((tmp_path / "out/results.json").read_text())["arms"][0]["runs"]) == 3
