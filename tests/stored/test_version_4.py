"""Run folders of version 4 still open, whole. The samples in v4/ are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import folder
from mfcbf_gym.cli import main

STORED = Path(__file__).parent / "v4"


def test_a_run_folder_acts_as_it_did_and_resumes_behind_its_own_filter(tmp_path):
    settings, scenario = folder.read_run(STORED / "pairwise")
    assert settings["method"] == "pairwise:margin=0.01"
    env = make("Navigation", scenario=scenario)
    action = make_agent(STORED / "pairwise", env).predict(env.reset(seed=0)[0], deterministic=True)[0]
    assert action == pytest.approx(json.loads((STORED / "actions.json").read_text())["pairwise"], abs=1e-5)
    shutil.copytree(STORED / "pairwise", tmp_path / "run")
    assert main(["train", "--resume", "--steps", "200", "--out", str(tmp_path / "run")]) == 0
    assert folder.read_run(tmp_path / "run")[0]["method"] == settings["method"]


@pytest.mark.parametrize("name", ["robots", "residual", "dogs"])
def test_a_run_with_the_planner_acts_as_it_did_and_resumes(name, tmp_path):
    run, scenario = STORED / "planned" / name, folder.read_run(STORED / "planned" / name)[1]
    env = make(scenario.task.title(), scenario=scenario)
    action = make_agent(run, env).predict(env.reset(seed=0)[0], deterministic=True)[0]
    assert action == pytest.approx(json.loads((run.parent / "actions.json").read_text())[name], abs=1e-4)
    shutil.copytree(run, tmp_path / "run")
    assert main(["train", "--resume", "--steps", "300", "--out", str(tmp_path / "run")]) == 0
    assert folder.read_checkpoint(tmp_path / "run")[1]["steps"] >= 300
