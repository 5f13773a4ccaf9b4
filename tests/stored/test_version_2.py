"""What release 1.1 stored still opens, whole. The samples in v2/ are never regenerated."""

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
from mfcbf_gym.scenario import load_scenario

STORED = Path(__file__).parent / "v2"
SCENARIO = STORED / "scenario.toml"


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def test_the_scenario_file_means_what_it_did_and_derives_the_same():
    stored, loaded = folder.read_run(STORED / "run")[1], load_scenario(SCENARIO)
    assert (stored.repulsion_mirrored, loaded.repulsion_mirrored) == (False, True)
    loaded = loaded.replace(repulsion_mirrored=False)
    derived = {
        name: getattr(stored, name) for name in loaded.derived if not name.startswith(("goal", "hazard"))
    }
    assert derived == pytest.approx({name: getattr(loaded, name) for name in derived})
    assert (loaded.map, loaded.goal, loaded.hazards, loaded.filter) == (
        stored.map,
        stored.goal,
        stored.hazards,
        stored.filter,
    )


def test_the_run_folder_acts_as_it_did_and_resumes(tmp_path):
    agent = make_agent(STORED / "run", make("ShepherdingField", scenario=SCENARIO))
    action = agent.predict(np.linspace(0, 1, 256, dtype=np.float32) ** 2, deterministic=True)[0]
    assert action == pytest.approx(read(STORED / "action.json"), abs=1e-5)
    shutil.copytree(STORED / "run", tmp_path / "run")
    assert main(["train", "--resume", "--steps", "200", "--out", str(tmp_path / "run")]) == 0


def test_the_results_keep_their_keys_and_the_episodes_open(tmp_path):
    options = ["--scenario", str(SCENARIO), "--agents", str(STORED / "run"), "--out", str(tmp_path)]
    assert main(["benchmark", *options, "--filters", "default", "--seeds", "1", "--workers", "1"]) == 0
    (old,), (new,) = (read(each / "results.json")["arms"] for each in (STORED / "benchmark", tmp_path))
    assert old.keys() <= new.keys()
    assert {"lost_fraction_final", "risk_bound_final"} <= old["metrics"].keys() <= new["metrics"].keys()
    first = runner._stored(next(STORED.glob("benchmark/episodes/*-0.json")), snapshots=True)
    assert [scene.time for scene in episodes.snapshots_of(first)] == pytest.approx([0, 2])


def test_the_rollout_replays(tmp_path):
    _, frames = rollout.load(STORED / "rollout.npz")
    off, on = frames[-1]
    assert (off.scenario.origin, off.risk_bound, on.risk_bound) == (
        (500_000, -20),
        np.inf,
        pytest.approx(0.05, 0.01),
    )
    assert [crowd.lost.shape for crowd in on.crowds] == [(3,), (5,)]
    assert main(["render", "--replay", str(STORED / "rollout.npz"), "--out", str(tmp_path / "a.png")]) == 0


def test_robots_open_from_their_file_and_their_rollout(tmp_path):
    (scene,) = rollout.load(STORED / "robots.npz")[1][-1]
    for scenario in (scene.scenario, load_scenario(STORED / "robots.toml")):
        assert (scenario.agent_radius, scenario.dynamics, scenario.max_turn_rate) == (0.1, "unicycle", 3)
        assert (scenario.dt, scenario.goal.radius) == (pytest.approx(1 / 82), 0.9)
    (robots,) = scene.crowds
    assert (robots.headings.shape, robots.goals.shape, robots.collided.shape) == ((6, 2), (6, 2), (6,))
    assert main(["render", "--replay", str(STORED / "robots.npz"), "--out", str(tmp_path / "a.png")]) == 0


def test_a_flock_opens_from_its_file_and_its_rollout(tmp_path):
    (scene,) = rollout.load(STORED / "flock.npz")[1][-1]
    for scenario in (scene.scenario, load_scenario(STORED / "flock.toml")):
        assert (scenario.push, scenario.follower_speed) == ((1.5, 12, False), 1.2)
        assert (scenario.flock_cohesion, scenario.flock_sight, scenario.flock_separation) == (0.7, 9, 1.1)
        assert scenario.flock_spacing == 0.6
    assert main(["render", "--replay", str(STORED / "flock.npz"), "--out", str(tmp_path / "a.png")]) == 0
