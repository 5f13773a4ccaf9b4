"""What release 1.0 stored still opens, whole. The samples in v1/ are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import folder
from mfcbf_gym.cli import main
from mfcbf_gym.experiments import episodes, runner
from mfcbf_gym.rendering import rollout
from mfcbf_gym.scenario import documents, load_scenario

STORED = Path(__file__).parent / "v1"
SCENARIO = STORED / "scenario.toml"


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def test_the_scenario_file_means_what_it_did():
    assert load_scenario(SCENARIO) == documents.decode(read(STORED / "run/settings.json")["scenario"])


def test_the_run_folder_acts_as_it_did_and_resumes(tmp_path):
    agent = make_agent(STORED / "run", make("ShepherdingField", scenario=SCENARIO))
    action = agent.predict(np.linspace(0, 1, 256, dtype=np.float32) ** 2, deterministic=True)[0]
    assert action == pytest.approx(read(STORED / "action.json"), abs=1e-5)
    shutil.copytree(STORED / "run", tmp_path / "run")
    assert main(["train", "--resume", "--steps", "200", "--out", str(tmp_path / "run")]) == 0
    assert folder.read_checkpoint(tmp_path / "run")[1]["steps"] == 200


def test_the_results_keep_their_keys_and_the_episodes_open(tmp_path):
    options = ["--scenario", str(SCENARIO), "--agents", str(STORED / "run"), "--out", str(tmp_path)]
    assert main(["benchmark", *options, "--filters", "default", "--seeds", "1", "--workers", "1"]) == 0
    (old,), (new,) = (read(each / "results.json")["arms"] for each in (STORED / "benchmark", tmp_path))
    assert old.keys() <= new.keys()
    assert old["metrics"].keys() <= new["metrics"].keys()
    first = runner._stored(next(STORED.glob("benchmark/episodes/*-0.json")), snapshots=True)
    assert {"seed": 0} | first["metrics"] == old["episodes"][0]
    assert [scene.time for scene in episodes.snapshots_of(first)] == [0, 2]


def test_the_rollout_replays(tmp_path):
    titles, frames = rollout.load(STORED / "rollout.npz")
    assert titles == ["run, filter: off", "run, filter: default"]
    assert [frame[1].time for frame in frames] == [0, 0.5, 1, 1.5, 2]
    assert frames[0][0].scenario == load_scenario(SCENARIO)
    assert [crowd.positions.shape for crowd in frames[-1][1].crowds] == [(3, 2), (5, 2)]
    assert main(["render", "--replay", str(STORED / "rollout.npz"), "--out", str(tmp_path / "a.png")]) == 0


def test_a_newer_run_folder_is_refused(tmp_path):
    (tmp_path / "settings.json").write_text(json.dumps(read(STORED / "run/settings.json") | {"version": 99}))
    with pytest.raises(ValueError, match="version 99"):
        make_agent(tmp_path, make("ShepherdingField"))
