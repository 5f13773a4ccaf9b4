"""Run folders and results of version 3 still open, whole. The samples in v3/ are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import folder
from mfcbf_gym.cli import main
from mfcbf_gym.experiments import runner

STORED = Path(__file__).parent / "v3"


@pytest.mark.parametrize(("name", "env_name"), [("taught", "CoverageField"), ("shared", "Navigation")])
def test_a_run_folder_acts_as_it_did_and_resumes(name, env_name, tmp_path):
    env, stored = (
        make(env_name, scenario=folder.read_run(STORED / name)[1]),
        json.loads((STORED / "actions.json").read_text()),
    )
    action = make_agent(STORED / name, env).predict(env.reset(seed=0)[0], deterministic=True)[0]
    assert action == pytest.approx(stored[name], abs=1e-5)
    shutil.copytree(STORED / name, tmp_path / "run")
    assert main(["train", "--resume", "--steps", "200", "--out", str(tmp_path / "run")]) == 0
    before, after = (
        folder.read_checkpoint(each)[1]["training"] for each in (STORED / name, tmp_path / "run")
    )
    assert after[: len(before)] == before != after


def test_the_results_keep_their_keys_and_the_episodes_open(tmp_path):
    options = [
        "--scenario",
        str(STORED.parent / "v2/robots.toml"),
        "--agents",
        "feedback",
        "--filters",
        "default",
    ]
    assert main(["benchmark", *options, "--seeds", "1", "--workers", "1", "--out", str(tmp_path)]) == 0
    files = STORED / "benchmark/results.json", tmp_path / "results.json"
    (old,), (new,) = (json.loads(each.read_text())["arms"] for each in files)
    assert old.keys() <= new.keys()
    assert {"touched_fraction_final"} <= old["metrics"].keys() <= new["metrics"].keys()
    for path, episode in zip(sorted(STORED.glob("benchmark/episodes/*")), old["episodes"], strict=True):
        assert runner._stored(path, snapshots=False)["metrics"]["return"] == episode["return"]
