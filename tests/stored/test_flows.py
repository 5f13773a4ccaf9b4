"""Stored files with a flow whose own file is gone, and version 3 of rollouts. They are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import make

from mfcbf_gym.agents.training import folder
from mfcbf_gym.cli import main
from mfcbf_gym.experiments import episodes, runner
from mfcbf_gym.rendering import rollout
from mfcbf_gym.scenario import documents

STORED = Path(__file__).parent / "v5"


def test_each_file_keeps_the_flow_the_drifting_target_and_the_faults():
    (arm,) = json.loads((STORED / "benchmark/results.json").read_text(encoding="utf-8"))["arms"]
    episode = runner._stored(next(STORED.glob("benchmark/episodes/*.json")), snapshots=True)
    for scenario in (
        folder.read_run(STORED / "run")[1],
        rollout.load(STORED / "rollout.npz")[1][-1][0].scenario,
        documents.decode(arm["settings"]["scenario"]),
        episodes.snapshots_of(episode)[-1].scenario,
    ):
        flow = make("Coverage", scenario=scenario).unwrapped.flow([(1, 1)], 1.0)
        assert flow == pytest.approx(np.array([(0.2, -0.05)]))
        assert (scenario.target_drifts, scenario.disturbance, scenario.outliers) == (True, 0.02, 0.01)


def test_the_rollout_keeps_what_limited_each_agent():
    (scene,) = rollout.load(STORED / "rollout.npz")[1][-1]
    (crowd,) = scene.crowds
    held = crowd.binding[~np.isnan(crowd.binding[:, 0])]
    assert len(held) and np.hypot(*(held - (2.5, 1)).T) == pytest.approx(0.4, abs=0.01)
    assert scene.measure_name == "coverage_error" and 0 < scene.measure < 1 and scene.safety_margin > 0


@pytest.mark.expensive
def test_the_run_folder_resumes(tmp_path):
    shutil.copytree(STORED / "run", tmp_path / "run")
    assert main(["train", "--resume", "--steps", "400", "--out", str(tmp_path / "run")]) == 0
    assert folder.read_checkpoint(tmp_path / "run")[1]["steps"] >= 400
