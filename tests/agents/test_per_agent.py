"""`PerAgent` and `route`. tests/wrappers/test_multiagent.py holds its views against `to_multiagent`'s."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from running import make, paddock

from mfcbf_gym.agents import PerAgent, make_agent
from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.wrappers import to_multiagent

WALL = Polygon([(-0.05, -2), (0.05, -2), (0.05, 1), (-0.05, 1)])
ALONE = {"n_agents": 1, "dynamics": "single_integrator"}


def first_views(starts, goals, **settings):
    envs = to_multiagent(gym.make_vec("mfcbf/Navigation-v0", 1, n_agents=len(starts), **settings), route=True)
    return envs.reset(seed=0, options={"positions": starts, "goals": goals})[0][0], envs.unwrapped.envs[0]


def test_the_route_goes_round_a_wall_and_knows_no_other_robot():
    starts, goals = [(-1, -1), (-1, -0.8), (1, 1.5)], [(1, -1), (-1, 1), (-1, 1.5)]
    views, _ = first_views(starts, goals, hazards=[WALL])
    to_the_end = np.subtract((-0.1, 1.1), starts[0])
    assert views[0, -2:] @ to_the_end / np.linalg.norm(to_the_end) > 0.95
    assert views[1:, -2:] == pytest.approx(np.array([(0, 1), (-1, 0)]), abs=1e-6)
    assert np.array_equal(first_views(starts[:1], goals[:1], hazards=[WALL])[0][0, -2:], views[0, -2:])


def test_a_unicycles_route_turns_with_it():
    views, env = first_views([(0, 0)], [(0, 1)], dynamics="unicycle")
    cosine, sine = env.unwrapped.core.episode.world.agents.state[:, 0]
    assert views[0, -2:] == pytest.approx([sine, cosine], abs=1e-6)


@pytest.mark.parametrize("layout", ["rooms", "warehouse", "posts", "door"])
def test_a_robot_that_follows_its_route_arrives(layout):
    env = make("Navigation", {}, layout=layout, **ALONE)
    agent = make_agent(PerAgent(lambda views: views[:, -2:], route=True), env)
    for seed in range(4):
        observation, info = env.reset(seed=seed)
        while not info["goal_fraction"]:
            observation, _, _, truncated, info = env.step(agent.predict(observation)[0])
            assert not truncated


def test_a_dogs_route_leads_to_the_pen_and_leaves_room_for_the_flock():
    post = Disk((100, 60), 10)
    scenario = paddock(hazards=[post], goal=Disk((170, 60), 15), n_leaders=1)
    env = make("Shepherding", scenario=scenario)
    agent = make_agent(PerAgent(lambda views: views[:, -2:], route=True), env)
    observation = env.reset(seed=0, options={"leaders": [(30, 61)]})[0]
    path = []
    for _ in range(round(45 / env.unwrapped.dt)):
        observation = env.step(agent.predict(observation)[0])[0]
        path.append(observation["leaders"][0])
    gap = np.linalg.norm(np.subtract(path, post.center), axis=1).min() - post.radius
    assert 1 < gap / scenario.flock_model.radius_of(scenario.n_followers) < 2.5
    assert path[-1] == pytest.approx((170, 60), abs=2)


def test_a_dogs_route_leads_through_a_gate_that_leaves_the_flock_less_room_than_it_would_like():
    env = make("Shepherding", scenario="paddock", n_leaders=1, n_followers=500)
    agent = make_agent(PerAgent(lambda views: views[:, -2:], route=True), env)
    observation = env.reset(seed=0)[0]
    for _ in range(round(100 / env.unwrapped.dt)):
        observation = env.step(agent.predict(observation)[0])[0]
    assert observation["leaders"][0] == pytest.approx(env.unwrapped.scenario.focus, abs=2)


def test_a_torch_module_gets_a_tensor_in_its_own_precision():
    env = make("Navigation", n_agents=5)
    observation = env.reset(seed=0)[0]
    network = torch.nn.Linear(46, 2).double()
    weight, bias = (each.detach().numpy() for each in network.parameters())
    policies = PerAgent(network, lidar=12), PerAgent(lambda views: views @ weight.T + bias, lidar=12)
    actions = [make_agent(lambda env, each=each: each, env).predict(observation)[0] for each in policies]
    assert actions[0].shape == (10,) and actions[0] == pytest.approx(actions[1], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "network", "options", "message"),
    [
        ("Navigation", lambda views: views, {}, "must return shape"),
        ("Navigation", lambda views: views[:, :2] * np.nan, {}, "must be finite"),
        ("Navigation", "weights.pt", {}, "network must be"),
        ("Navigation", np.tanh, {"route": "yes"}, "route"),
        ("Coverage", np.tanh, {"route": True}, "route"),
        ("CoverageField", np.tanh, {}, "one action an agent"),
    ],
)
def test_mistakes_are_named(name, network, options, message):
    env = make(name, n_agents=5)
    with pytest.raises(ValueError, match=message):
        make_agent(PerAgent(network, **options), env).predict(env.reset(seed=0)[0])
