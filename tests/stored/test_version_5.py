"""Run folders of version 5, whose policies add to a law. The samples in v5/laws are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import folder
from mfcbf_gym.cli import main

STORED = Path(__file__).parent / "v5/laws"


@pytest.mark.parametrize("name", ["robots", "points", "dogs", "feedback", "flock"])
def test_a_run_acts_as_it_did_and_resumes(name, tmp_path):
    scenario = folder.read_run(STORED / name)[1]
    env = make(scenario.task.title(), scenario=scenario)
    seen = env.reset(seed=0)[0]
    if name == "flock":  # these dogs leave a scattered flock to `feedback`
        seen["followers"] = 0.9 * seen["followers"].mean(axis=0) + 0.1 * seen["followers"]
    action = make_agent(STORED / name, env).predict(seen, deterministic=True)[0]
    assert action == pytest.approx(json.loads((STORED / "actions.json").read_text())[name], abs=1e-4)
    shutil.copytree(STORED / name, tmp_path / "run")
    assert main(["train", "--resume", "--steps", "150", "--out", str(tmp_path / "run")]) == 0
    assert folder.read_checkpoint(tmp_path / "run")[1]["steps"] >= 150
