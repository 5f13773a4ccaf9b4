"""Endless goals."""

import json
import math

import numpy as np
import pytest
from running import episode, make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.cli import main
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.floor import free_floor
from mfcbf_gym.planning.distances import path_lengths
from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.tasks.navigation import Navigation

FEW = {"n_agents": 6, "size": (2, 2), "lifelong": True, "horizon": 20}


def goals_under(agent, filter):
    env, sequences, total = make("Navigation", filter, **FEW), [[] for _ in range(6)], 0.0
    policy, observation, ended = make_agent(agent, env), env.reset(seed=3)[0], False
    while not ended:
        before = observation["goals"]
        observation, reward, _, ended, info = env.step(policy.predict(observation)[0])
        arrived = np.linalg.norm(observation["positions"] - before, axis=1) <= 0.1
        assert np.array_equal(arrived, (observation["goals"] != before).any(axis=1))
        for robot in np.flatnonzero(arrived):
            sequences[robot].append(observation["goals"][robot].tolist())
        total += reward
    assert info["goals_reached"] == sum(map(len, sequences)) == round(6 * total)
    return sequences


def test_each_robot_gets_the_same_goals_under_any_policy():
    for one, other in zip(
        goals_under("nominal", None), goals_under("feedback", {"method": "pairwise"}), strict=True
    ):
        shared = min(len(one), len(other))
        assert shared > 3 and one[:shared] == other[:shared]
        assert np.linalg.norm(np.diff(one, axis=0), axis=1).min() > 0.2


@pytest.mark.parametrize("hazards", [[], [Polygon([(-0.02, -1), (0.02, -1), (0.02, 0.5), (-0.02, 0.5)])]])
def test_a_robot_that_is_alone_comes_close_to_free_flow(hazards):
    env = make(
        "Navigation",
        {},
        dynamics="single_integrator",
        hazards=hazards,
        **FEW | {"n_agents": 1, "horizon": 300},
    )
    assert 0.85 < episode(env, "feedback")["goals_reached"][-1] / env.unwrapped.free_flow() < 1.05


def test_a_path_round_a_disk_is_two_tangents_and_an_arc():
    room, disk = Domain(size=(8, 8), boundary="walls"), (Disk((0, 0), 1.0),)
    points, ends = np.array([(-3.0, 0), (3, 0), (-2, 2.9)]).T.copy(), np.array([(0, 0), (1, 2)])
    exact = [2 * math.sqrt(9 - 1.2**2) + 2 * 1.2 * math.asin(1.2 / 3), math.hypot(1, 2.9)]
    assert path_lengths(room, free_floor(room, disk, None, ""), disk, 0.2, points, ends) == pytest.approx(
        exact, rel=0.02
    )


def test_a_subclass_has_the_free_flow_too():
    env = SwarmEnv(task=type("Mine", (Navigation,), {"reward": lambda *_: 0.5}), **FEW)
    assert episode(env, "feedback")["goals_reached"][-1] == pytest.approx(env.free_flow(), rel=0.2)


def test_what_cannot_be_lifelong_is_refused():
    with pytest.raises(ValueError, match="lifelong needs a goal that is at least"):
        make("Navigation", n_agents=1, lifelong=True, goal=Disk((0, 0), 0.1))
    (env := make("Navigation", n_agents=1)).reset(seed=0)
    with pytest.raises(ValueError, match="needs lifelong"):
        env.unwrapped.free_flow()


@pytest.mark.expensive
def test_a_report_gives_the_throughput_and_its_ratio_to_free_flow(tmp_path):
    options = (
        "--task navigation --set lifelong=true layout=posts n_agents=8 horizon=12 --agents feedback --seeds 2"
    )
    assert main(["benchmark", *options.split(), "--filters", "default", "--out", str(tmp_path)]) == 0
    metrics = json.loads((tmp_path / "results.json").read_text())["arms"][0]["metrics"]
    assert metrics["throughput"]["mean"] == pytest.approx(metrics["goals_reached_final"]["mean"] / 12)
    assert 0.6 < metrics["free_flow_ratio"]["mean"] <= 1
    assert "against free flow" in (tmp_path / "report.html").read_text()
