"""One policy for every agent."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from running import episode, make, paddock, site
from stable_baselines3 import PPO

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import TrainSettings, folder, train
from mfcbf_gym.cli import main
from mfcbf_gym.envs.local import LocalViews
from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.wrappers import to_pettingzoo

TINY = TrainSettings(task="navigation", steps=100, num_envs=2, eval_episodes=1)
DRIFTING = [Polygon([(1, 1), (2, 1), (1.5, 2)], velocity=(0.5, 0.2)), Disk((-1.5, 1), 0.6)]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Navigation", {"n_agents": 40, "n_hazards": 3, "hazard_distance": 0}),
        ("Navigation", {"n_agents": 40, "dynamics": "unicycle"}),
        ("Coverage", {"hazards": DRIFTING, "start": None}),
        ("Coverage", {"hazards": DRIFTING, "version": 2, "size": (6, 6), "max_speed": 1}),
        ("Coverage", {"hazard_speed": 1, "start": None}),
        ("Coverage", {"scenario": site(origin=(5e5, 4e6))}),
        ("Shepherding", {"scenario": paddock()}),
    ],
)
def test_the_observation_gives_the_views_that_pettingzoo_shows(name, settings):
    env, twin = make(name, **settings), to_pettingzoo(make(name, **settings))
    env.reset(seed=0), twin.reset(seed=0), env.action_space.seed(0)
    for _ in range(30):
        action = env.action_space.sample()
        observation, theirs = (
            env.step(action)[0],
            twin.step(dict(zip(twin.agents, action.reshape(-1, 2), strict=True)))[0],
        )
    ours = LocalViews(env.unwrapped.core.setup).of_observation(observation)
    assert ours == pytest.approx(np.array(list(theirs.values())), abs=1e-4)


@pytest.mark.parametrize("angle", [0.0, 0.7, 2.5, -1.9])
def test_a_unicycle_sees_the_same_whichever_way_the_scene_is_turned(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    env = make("Navigation", n_agents=2, dynamics="unicycle", n_hazards=1, hazard_distance=0)
    scene = {"positions": [(0, 0), (0, 0.2)], "headings": [(1, 0), (0, -1)], "goals": [(0.75, 0), (1, 1)]}
    seen = {name: np.array(points) @ turn for name, points in scene.items()}
    seen["hazards"] = np.array([[*np.array([0.2, -0.1]) @ turn, 0.02]])
    view = LocalViews(env.unwrapped.core.setup).of_observation(env.reset(seed=0)[0] | seen)[0]
    assert np.argwhere(view[:25].reshape(5, 5) > 0.5).tolist() == [[4, 1]]  # two ahead, one to the right
    assert view[25:27] == pytest.approx([0.75, 0], abs=1e-6)
    assert view[29:34] == pytest.approx([1, 0, 0.5, 0, -1], abs=1e-6)


@pytest.mark.expensive
def test_robots_learn_their_way_in_a_small_room_and_find_it_in_a_large_one(tmp_path):
    train(TrainSettings(task="navigation", steps=4800, num_envs=4, eval_episodes=1), tmp_path, progress=False)
    run = episode(make("Navigation", {}, n_agents=100, size=(6, 6), horizon=30), tmp_path)
    assert run["goal_fraction"][-1] > 0.9
    assert folder.read_run(tmp_path)[1].n_agents <= 64
    assert folder.read_checkpoint(tmp_path)[1]["total_lost"] == run["collided_fraction"][-1] == 0


@pytest.mark.expensive
def test_the_run_resumes_and_its_model_serves_pettingzoo_and_batches(tmp_path):
    train(TINY, tmp_path, progress=False)
    assert main(["train", "--resume", "--steps", "200", "--out", str(tmp_path)]) == 0
    assert folder.read_checkpoint(tmp_path)[1]["steps"] == 200
    envs = gym.make_vec("mfcbf/Navigation-v0", 2, n_agents=9)
    batch = make_agent(tmp_path, envs).predict(envs.reset(seed=0)[0], deterministic=True)[0]
    views = to_pettingzoo(make("Navigation", n_agents=9)).reset(seed=1)[0]
    expected = PPO.load(tmp_path / "model.zip").predict(np.array(list(views.values())), deterministic=True)[0]
    assert batch[1] == pytest.approx(expected.ravel(), abs=1e-6)
    assert abs(batch[0] - batch[1]).max() > 1e-3


@pytest.mark.expensive
@pytest.mark.parametrize(
    "options", ["--scenario paddock", "--scenario office --form agents", "--form agents"]
)
def test_any_task_trains_a_shared_policy_and_the_commands_choose_its_form(options, tmp_path):
    run = str(tmp_path / "run")
    brief = "--steps 50 --num-envs 1 --eval-episodes 1 --set horizon=5"
    assert main(f"train {options} {brief} --out {run}".split()) == 0
    assert folder.read_run(tmp_path / "run")[0]["form"] == "agents"
    site = options.split()[:2] * options.startswith("--scenario")
    assert (
        main(["render", *site, "--agent", run, "--set", "horizon=1", "--out", str(tmp_path / "a.png")]) == 0
    )


def test_the_shipped_policy_brings_a_crowd_home_in_other_units():
    settings = {"size": (500, 300), "agent_radius": 5, "max_speed": 3000, "max_acceleration": 3.6e6}
    run = episode(make("Navigation", {}, n_agents=150, dt=0.0005, horizon=0.5, **settings), "ppo-filtered")
    assert run["goal_fraction"][-1] >= 0.95
    assert run["collided_fraction"][-1] == 0


def test_what_does_not_fit_is_named(tmp_path):
    with pytest.raises(ValueError, match="needs dynamics=double_integrator"):
        make_agent("ppo-taught", make("Navigation", dynamics="unicycle"))
    for changes, message in (
        ({"form": "field"}, "form must be agents"),
        ({"algorithm": "sac"}, "algorithm must"),
    ):
        with pytest.raises(ValueError, match=message):
            train(dataclasses.replace(TINY, **changes), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_navigation_practises_in_a_small_room_unless_it_is_given_one():
    changes = (), ("dynamics=unicycle",), ("size=[5,5]",)
    chosen = [TrainSettings(task="navigation", set=each).chosen_scenario() for each in changes]
    assert [(each.n_agents, each.horizon) for each in chosen] == [(64, 9), (64, 9), (256, 60)]
    assert chosen[1].dynamics == "unicycle"


@pytest.mark.expensive
def test_a_setting_that_a_shared_policy_cannot_use_is_named(tmp_path):
    with pytest.raises(ValueError, match="action_grid"):
        train(dataclasses.replace(TINY, set=("action_grid=4", "horizon=1")), tmp_path, progress=False)
