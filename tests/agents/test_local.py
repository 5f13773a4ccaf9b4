"""`local-feedback`, and the policies of `train --local`, which act on each agent's own view."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from running import episode, make, paddock, site

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.learning.local import LocalResidual
from mfcbf_gym.agents.learning.robots import progress_of
from mfcbf_gym.agents.learning.sets import DeepSetsPolicy
from mfcbf_gym.agents.learning.views import COMMAND
from mfcbf_gym.agents.training import TrainSettings, folder, train
from mfcbf_gym.cli import main
from mfcbf_gym.safety import Disk
from mfcbf_gym.wrappers import to_multiagent

SENSING = {"position_noise": 0.002, "delay": 0.06, "sensing_range": 0.6}
CASES = [
    ("Navigation", {"n_agents": 30, "layout": "posts"}),
    ("Navigation", {"n_agents": 30, "layout": "rooms", "dynamics": "unicycle"} | SENSING),
    ("Navigation", {"n_agents": 8, "n_hazards": 2, "hazard_speed": 0.1, "dynamics": "single_integrator"}),
    ("Coverage", {"n_agents": 30}),
    ("Coverage", {"scenario": site(start=None), "target": np.eye(3) + 0.1}),
    ("Shepherding", {"n_leaders": 6, "n_followers": 40}),
    ("Shepherding", {"scenario": paddock()}),
]


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_a_local_policy_has_the_views_of_to_multiagent_and_with_no_residual_is_the_law(name, settings):
    env = make(name, **settings)
    seen = env.reset(seed=0)[0]
    residual = LocalResidual(env.unwrapped)
    law = residual._law
    envs = to_multiagent(gym.make_vec(f"mfcbf/{name}-v0", 1, **settings), route=law.has_route)
    assert law.views.inputs(seen) == pytest.approx(envs.reset(seed=0)[0][0], abs=1e-5)
    inputs = residual.inputs(seen)
    assert inputs.shape[1] == residual.size and abs(inputs).max() <= 1 + 1e-6
    theirs = make_agent("local-feedback", env).predict(seen)[0]
    ours = residual.commands(seen, np.zeros((len(inputs), 2)))
    assert ours == pytest.approx(theirs, abs=1e-5)
    assert abs(residual.commands(seen, np.full((len(inputs), 2), 0.7)) - ours).max() > 0.1


@pytest.mark.parametrize("name", ["local-feedback", "ppo-local"])
def test_a_robot_heeds_its_neighbour_but_no_robot_out_of_sight(name):
    env = make("Navigation", n_agents=3, layout="posts")
    seen = env.reset(seed=0)[0]
    agent = make_agent(name, env)

    def first_action(neighbour, other):
        agent.reset()
        positions = seen["positions"][0] + np.array([(0, 0), neighbour, other])
        goals = np.vstack([seen["goals"][:2], other])
        return agent.predict(seen | {"positions": positions, "goals": goals}, deterministic=True)[0][:2]

    usual = first_action((0.15, 0), (0, 0.5))
    assert agent.is_local
    assert np.array_equal(first_action((0.15, 0), (-0.6, 0)), usual)
    assert abs(first_action((-0.15, 0), (0, 0.5)) - usual).max() > 0.01


@pytest.mark.parametrize(
    ("name", "settings", "measure", "least"),
    [
        ("Navigation", {"n_agents": 16, "layout": "posts", "horizon": 20}, "goal_fraction", 0.9),
        ("Shepherding", {"n_leaders": 30, "n_followers": 100, "horizon": 20}, "goal_fraction", 0.8),
    ],
)
def test_the_law_does_its_task(name, settings, measure, least):
    options = {"method": "local"} if name == "Navigation" else None
    assert episode(make(name, options, **settings), "local-feedback")[measure][-1] >= least


@pytest.mark.parametrize("target", [None, Disk((1.8, -1.5), 1)])
def test_the_law_covers_far_better_than_standing_still(target):
    env = make("Coverage", n_agents=300, horizon=3, target=target)
    still = episode(env, lambda _: np.zeros(600))["coverage_error"][-1]
    assert episode(env, "local-feedback")["coverage_error"][-1] < 0.4 * still


def test_a_network_of_windows_turns_with_the_scene():
    torch.manual_seed(0)
    policy = DeepSetsPolicy(
        spaces.Box(-1, 1, (79,)), COMMAND, lambda _: 0.0, holonomic=True, windows=3, neighbours=0
    )
    for weights in policy.parameters():
        torch.nn.init.normal_(weights, std=0.2)
    windows, vectors = torch.rand(5, 3, 5, 5), torch.rand(5, 2, 2) - 0.5
    quarter_turn = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
    scenes = (windows, vectors), (windows.rot90(1, (2, 3)), vectors @ quarter_turn)
    action, turned = (policy.mlp_extractor(torch.cat([w.flatten(1), v.flatten(1)], 1))[0] for w, v in scenes)
    assert torch.allclose(action @ quarter_turn, turned, atol=1e-5) and action.abs().max() > 0.05


def test_a_robot_shares_its_progress_only_with_those_in_sight():
    env = make("Navigation", n_agents=3, dynamics="single_integrator")
    starts, goals = np.array([(0, 0), (0, 0.35), (1, -1)]), np.array([(1.5, 0), (1.5, 0.35), (1.8, -1)])
    env.reset(seed=0, options={"positions": starts, "goals": goals})
    env.step(np.array([1, 0, 0, 0, 0, 0]))
    scenario, world = env.unwrapped.scenario, env.unwrapped.core.episode.world
    earned = progress_of(scenario, goals.T, starts.T, world, scenario.max_speed * scenario.dt, shared=0.8)
    assert earned == pytest.approx([0.6, 0.4, 0], abs=1e-3)


@pytest.mark.expensive
@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({"task": "navigation", "set": ("n_agents=6", "size=[1,1]", "horizon=0.6")}, "local"),
        ({"task": "coverage", "set": ("n_agents=20", "horizon=0.4")}, None),
        ({"scenario": "paddock", "set": ("horizon=10",)}, None),
    ],
)
def test_a_local_run_trains_resumes_and_is_on_the_local_track(settings, method, tmp_path):
    train(
        TrainSettings(local=True, steps=100, num_envs=4, eval_episodes=1, **settings),
        tmp_path,
        progress=False,
    )
    assert main(["train", "--resume", "--steps", "200", "--out", str(tmp_path)]) == 0
    stored, scenario = folder.read_run(tmp_path)
    assert (stored["method"], stored["planner"], stored["form"]) == (method, False, "agents")
    assert json.loads((tmp_path / "settings.json").read_text())["version"] == 5
    env = make(scenario.task.title(), scenario=scenario)
    agent = make_agent(tmp_path, env)
    assert agent.is_local and env.action_space.contains(agent.predict(env.reset(seed=0)[0])[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"form": "field"}, "local needs"),
        ({"planner": True}, "cannot go with local"),
        ({"imitation_steps": 10}, "imitation_steps cannot teach"),
        ({"correction_limit": 0.1}, "correction_limit cannot teach"),
    ],
)
def test_what_cannot_go_with_local_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        TrainSettings(local=True, **settings).tuned("coverage")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dynamics": "unicycle", "max_acceleration": 1}, "without a limit on their acceleration"),
        ({"flow": np.full((1, 2, 2, 2), 0.01)}, "no flow"),
    ],
)
def test_a_policy_names_what_would_change_its_views(settings, message):
    with pytest.raises(ValueError, match=message):
        make_agent("ppo-local", make("Navigation", n_agents=2, **settings))
