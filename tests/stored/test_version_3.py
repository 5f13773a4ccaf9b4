"""Run folders of version 3 still open, whole. The samples in v3/ are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import folder
from mfcbf_gym.cli import main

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
