import gymnasium as gym
import numpy as np
import plain
import pytest
from running import NAMES, episode, make
from stable_baselines3.common.evaluation import evaluate_policy

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.shepherding.nominal import leader_reference
from mfcbf_gym.geometry import grids
from mfcbf_gym.swarm.interaction import leader_repulsion

ANALYTIC = ["nominal", "random", "adversary", "feedback"]


@pytest.mark.parametrize("agent", ANALYTIC)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("settings", [{}, {"n_hazards": 0, "boundary": "walls", "size": (7, 5)}])
def test_every_agent_follows_sb3s_protocol(name, agent, settings):
    env = make(name, {}, horizon=0.1, **settings)
    action, state = make_agent(agent, env).predict(env.reset(seed=0)[0], deterministic=True)
    assert action in env.action_space
    assert state is None
    rewards, _ = evaluate_policy(make_agent(agent, env), env, 1, warn=False, return_episode_rewards=True)
    assert rewards[0] > 0


@pytest.mark.parametrize("name", ["Coverage", "Shepherding", "ShepherdingField"])
def test_feedback_acts_on_the_observation_alone(name):
    envs, env = gym.make_vec(f"mfcbf/{name}-v0", 2), make(name)
    batch = make_agent("feedback", envs).predict(envs.reset(seed=0)[0])[0]
    observation, _ = env.reset(seed=1)
    assert np.array_equal(make_agent("feedback", make(name)).predict(observation)[0], batch[1])


def test_the_leaders_reference_holds_the_followers_von_mises_profile():
    reference = leader_reference(plain.TORUS, (0.0, 0.0), np.pi, (64, 64))
    x, y = grids.centers(plain.TORUS.frame, (64, 64))
    drift = leader_repulsion.mesh_field(plain.TORUS.frame, np.pi, reference)[0].ravel()
    assert np.corrcoef(drift, -9 * np.sin(x) - np.sin(x - y))[0, 1] > 0.9999
    assert (reference.sum(), reference.min() * reference.size) == pytest.approx((1, 0.04))


@pytest.mark.expensive
@pytest.mark.parametrize("settings", [{}, {"goal_center": (2.5, -1)}])
@pytest.mark.parametrize("agent", ["nominal", "feedback"])
def test_shepherds_gather_the_followers_wherever_the_goal_is(agent, settings):
    assert episode(make("Shepherding", dt=0.04, n_hazards=0, **settings), agent)["goal_fraction"][-1] > 0.98


@pytest.mark.expensive
def test_feedback_herds_twice_as_fast_as_the_paper():
    run = episode(make("Shepherding", {}, horizon=28, dt=0.02), "feedback")
    assert run["goal_fraction"][-1] > 0.9
    assert episode(make("Shepherding", {}, horizon=28, dt=0.02))["goal_fraction"][-1] < 0.8


@pytest.mark.expensive
def test_circulation_frees_stranded_followers():
    stranded = [
        np.mean([1 - episode(make("Shepherding", f, dt=0.05), seed=s)["goal_fraction"][-1] for s in range(8)])
        for f in ({}, {"circulation": 1})
    ]
    assert stranded[1] < 0.6 * stranded[0]


@pytest.mark.parametrize("name", ["Coverage", "CoverageField", "CoverageDensity"])
@pytest.mark.expensive
def test_feedback_covers_three_times_better_than_diffusion(name):
    still, driven = (episode(make(name, {}), agent) for agent in ("nominal", "feedback"))
    assert driven["coverage_error"].mean() < still["coverage_error"].mean() / 3
    assert driven["cost"].mean() < 1e-3


def test_feedback_fills_both_rooms_of_the_corridor():
    env = make("Coverage", {}, scenario="corridor", horizon=15)
    episode(env, "feedback")
    assert 0.35 < np.mean(env.unwrapped.positions[:, 0] > 0) < 0.55


def test_an_unknown_agent_gets_the_nearest_name():
    with pytest.raises(ValueError, match="did you mean 'feedback'"):
        make_agent("feedbak", make("Coverage"))


@pytest.mark.expensive
@pytest.mark.parametrize(("length", "time"), [(0.03, 1), (40, 100)])
@pytest.mark.parametrize("agent", ["nominal", "feedback"])
@pytest.mark.parametrize("name", ["Shepherding", "ShepherdingField"])
def test_shepherds_gather_the_followers_at_any_scale(name, agent, length, time):
    lengths = {"hazard_radius": 0.5, "hazard_distance": 1.75, "hazard_gap": 0.25, "start_clearance": 0.25}
    lengths |= {"size": np.full(2, 2 * np.pi), "goal_radius": 1, "repulsion_length": np.pi}
    lengths |= {"repulsion_strength": 1.22 / time, "max_speed": (1 if "Field" in name else 5) / time}
    settings = {key: value * length for key, value in lengths.items()} | {
        "diffusion": 0.005 * length**2 / time
    }
    settings |= {"decision_interval": time} if "Field" in name else {}
    env = make(name, horizon=70 * time, dt=0.05 * time, **settings)
    assert episode(env, agent)["goal_fraction"][-1] > 0.9


@pytest.mark.expensive
@pytest.mark.parametrize(
    "settings",
    [
        {"boundary": "walls", "repulsion_mirrored": True, "dt": 0.05, "horizon": 60},
        {"size": (30, 20), "origin": (0, 0), "max_speed": 2, "diffusion": 0.002, "dt": 0.3, "horizon": 300},
    ],
)
def test_feedback_gathers_the_papers_followers_between_walls_that_mirror_the_push(settings):
    assert episode(make("Shepherding", n_followers=200, **settings), "feedback")["goal_fraction"][-1] > 0.9
