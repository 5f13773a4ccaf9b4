"""Stored files with sensing, a layout, lifelong goals and a target. Their samples are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import folder
from mfcbf_gym.cli import main
from mfcbf_gym.experiments import episodes, runner
from mfcbf_gym.rendering import rollout
from mfcbf_gym.scenario import documents, load_scenario

STORED = Path(__file__).parent / "v4/features"
ENVS = {"fleet": "Navigation", "target": "CoverageField"}
each_sample = pytest.mark.parametrize("name", ENVS)


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def stored_scenarios(name):
    (candidate,) = read(STORED / name / "benchmark/results.json")["arms"]
    return [
        load_scenario(STORED / name / "scenario.toml"),
        folder.read_run(STORED / name / "run")[1],
        rollout.load(STORED / name / "rollout.npz")[1][-1][0].scenario,
        documents.decode(candidate["settings"]["scenario"]),
    ]


def test_each_file_keeps_the_sensing_the_layout_and_the_lifelong_goals():
    for scenario in stored_scenarios("fleet"):
        sensing = scenario.position_noise, scenario.delay, scenario.dropout, scenario.sensing_range
        assert sensing == (0.01, 0.15, 0.05, 2.5)
        assert (scenario.layout, scenario.lifelong, scenario.filter.method) == ("posts", True, "local")


def test_each_file_keeps_the_target():
    for scenario in stored_scenarios("target"):
        disk, triangle = scenario.target
        assert (disk.center, disk.radius, len(triangle.vertices)) == ((-1, 0.5), 0.6, 3)


@each_sample
@pytest.mark.expensive
def test_the_run_folder_acts_as_it_did_and_resumes(name, tmp_path):
    env = make(ENVS[name], scenario=STORED / name / "scenario.toml")
    action = make_agent(STORED / name / "run", env).predict(env.reset(seed=0)[0], deterministic=True)[0]
    assert action == pytest.approx(read(STORED / "actions.json")[name], abs=1e-4)
    shutil.copytree(STORED / name / "run", tmp_path / "run")
    assert main(["train", "--resume", "--steps", "600", "--out", str(tmp_path / "run")]) == 0
    assert folder.read_checkpoint(tmp_path / "run")[1]["steps"] >= 600


@each_sample
def test_the_episode_opens_and_the_rollout_replays(name, tmp_path):
    episode = runner._stored(next(STORED.glob(f"{name}/benchmark/episodes/*.json")), snapshots=True)
    horizon = load_scenario(STORED / name / "scenario.toml").horizon
    assert episodes.snapshots_of(episode)[-1].time == pytest.approx(horizon)
    replay = ["--replay", str(STORED / name / "rollout.npz"), "--out", str(tmp_path / "a.png")]
    assert main(["render", *replay]) == 0
