import sys

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from running import make, steps
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv

from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper, to_pettingzoo, to_sb3

SMALL = {"Coverage": {"n_agents": 12}, "Shepherding": {"n_leaders": 5, "n_followers": 30}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("filter", [None, {}])
@pytest.mark.parametrize("name", ["CoverageField", "ShepherdingField"])
def test_sb3s_checks_pass_with_no_warning(name, filter):
    check_env(make(name, filter))


@pytest.mark.parametrize(("name", "horizon"), [("CoverageField", 2), ("Shepherding", 0.02)])
def test_the_sb3_adapter_equals_sb3s_own_vec_env(name, horizon, rng):
    ours = to_sb3(VectorSafetyFilterWrapper(gym.make_vec(f"mfcbf/{name}-v0", 2, horizon=horizon)))
    theirs = DummyVecEnv([lambda: make(name, {}, horizon=horizon)] * 2)
    actions, runs = rng.uniform(-1, 1, (5, 2, *ours.action_space.shape)), []
    for envs in (ours, theirs):
        envs.seed(3)
        runs.append([envs.reset(), *(envs.step(action) for action in actions)])
    np.testing.assert_equal(*runs)
    assert runs[0][2][3][0]["TimeLimit.truncated"]
    assert "terminal_observation" in runs[0][2][3][0]


@pytest.mark.filterwarnings("ignore:.*reset ignores the option")
@pytest.mark.parametrize("filter", [None, {}])
@pytest.mark.parametrize("name", SMALL)
def test_pettingzoos_checks(name, filter):
    def parallel():
        return to_pettingzoo(make(name, filter, horizon=0.2, **SMALL[name]))

    parallel_api_test(parallel(), num_cycles=30)
    parallel_seed_test(parallel)


def test_each_agent_has_its_own_view_reward_and_cost():
    env = to_pettingzoo(make("Coverage", n_agents=4, diffusion=0, hazards=[(2, 2, 0.5)]))
    env.reset(options={"positions": [(2, 2), (-2, 0), (-2, 0), (0, -2)]})
    seen, rewards, *_, infos = env.step(dict.fromkeys(env.agents, np.zeros(2)))
    assert [info["cost"] for info in infos.values()] == [1, 0, 0, 0]
    assert rewards["agent_3"] > rewards["agent_1"] == rewards["agent_2"]
    assert (seen["agent_0"][25 + 12], seen["agent_3"][25:50].max()) == (1, 0)
    assert all(seen[agent] in env.observation_space(agent) for agent in env.agents)
    assert env.state() in env.state_space
    with pytest.raises(ValueError, match="agent_1"):
        env.step({"agent_0": np.zeros(2)})


def test_a_leader_behind_the_herd_earns_more_than_one_in_its_way():
    env = to_pettingzoo(make("Shepherding", n_leaders=2, n_followers=1, n_hazards=0))
    env.reset(options={"leaders": [(2.6, 0), (1.4, 0)], "followers": [(2, 0)]})
    rewards = env.step(dict.fromkeys(env.agents, np.zeros(2)))[1]
    assert rewards["leader_0"] > rewards["leader_1"] + 0.2


def test_the_parallel_env_runs_under_the_filter():
    env = to_pettingzoo(make("Coverage", {}, n_agents=20, hazards=[(2, 0, 0.5)], horizon=1))
    env.reset(seed=0)
    while env.agents:
        infos = env.step(dict.fromkeys(env.agents, np.array([1.0, 0.0])))[-1]
        assert infos["agent_0"]["swarm_cost"] == 0
    assert infos["agent_0"]["filter_active"]


class EndsWhenSpread(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, bool(info["coverage_error"] < 0.58), truncated, info


class EndWhenSpread(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, _, truncations, infos = self.env.step(actions)
        errors = infos["coverage_error"]
        if "final_info" in infos:
            errors = np.where(infos["_final_info"], infos["final_info"]["coverage_error"], errors)
        return observations, rewards, errors < 0.58, truncations, infos


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_the_whole_sb3_interface_equals_dummy_vec_envs_with_terminations(mode, rng):
    settings = {"horizon": 3, "render_mode": "rgb_array"}
    native = gym.make_vec("mfcbf/CoverageField-v0", 3, autoreset_mode=mode, **settings)
    ours = to_sb3(EndWhenSpread(VectorSafetyFilterWrapper(native)))
    theirs = DummyVecEnv([lambda: EndsWhenSpread(make("CoverageField", {}, **settings))] * 3)
    actions, runs = rng.uniform(-1, 1, (14, 3, 128)), []
    for envs in (ours, theirs):
        run = [
            envs.seed(3),
            envs.reset(),
            *(envs.step(action) for action in actions[:10]),
            list(envs.reset_infos),
        ]
        run += [envs.env_method("reset", seed=1, indices=1), *(envs.step(action) for action in actions[10:])]
        envs.set_attr("note", 5, [0, 2])
        run += [
            envs.get_attr("note", 2),
            envs.get_attr("time"),
            envs.has_attr("nothing"),
            envs.metadata["render_fps"],
        ]
        envs.set_options([{}, {"hazards": [(2, 2, 0.5)]}, {}])
        runs.append([*run, envs.reset(), envs.render(), envs.env_is_wrapped(SafetyFilterWrapper)])
        envs.close()
    np.testing.assert_equal(*runs)
    ends = [
        info["TimeLimit.truncated"]
        for *_, infos in runs[0][2:12]
        for info in infos
        if "terminal_observation" in info
    ]
    assert set(ends) == {True, False}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_sb3_reads_gymnasiums_episode_statistics(mode):
    native = gym.make_vec("mfcbf/CoverageField-v0", 2, horizon=3, autoreset_mode=mode)
    model = PPO(
        "MlpPolicy", to_sb3(gym.wrappers.vector.RecordEpisodeStatistics(native)), n_steps=8, batch_size=16
    )
    model.learn(16)
    assert len(model.ep_info_buffer) == 4
    assert all(0 < each["r"] < 3 for each in model.ep_info_buffer)
    assert model.ep_info_buffer[0]["l"] == 3


def test_the_parallel_env_passes_on_a_termination():
    env = to_pettingzoo(EndsWhenSpread(make("Coverage", start=None, n_agents=50)))
    env.reset(seed=0)
    assert all(env.step(dict.fromkeys(env.agents, np.zeros(2)))[2].values())
    assert not env.agents


def test_pettingzoo_says_that_it_needs_a_single_env():
    with pytest.raises(TypeError, match="needs a single env"):
        to_pettingzoo(gym.make_vec("mfcbf/Coverage-v0", 2))


def test_each_agent_is_told_its_own_correction():
    env = to_pettingzoo(make("Navigation", {"progress": False}, n_agents=2, dynamics="single_integrator"))
    env.reset(options={"positions": [(1.945, 0), (0, 0)]})
    pressing, free = env.step(dict.fromkeys(env.agents, (1, 0)))[-1].values()
    assert (pressing["own_correction"], free["own_correction"]) == (
        pytest.approx(0.5 - (0.005 - 0.002) / 0.03, abs=0.02),
        0,
    )
    assert free["correction"] == pytest.approx(pressing["own_correction"] / 2**0.5)


@pytest.mark.parametrize(("name", "has"), [("Navigation", True), ("Coverage", False)])
def test_asking_for_a_part_of_the_state_before_the_first_reset_does_not_raise(name, has):
    assert to_sb3(gym.make_vec(f"mfcbf/{name}-v0", 2)).has_attr("goals") == has
    assert make(name, {}).has_wrapper_attr("goals") == has
    assert not hasattr(make(name).unwrapped, "goals")


def test_the_flags_have_a_dtype_for_torchrl_and_are_plain_for_everyone_else(monkeypatch):
    env = make("Navigation", {}, n_agents=2)
    assert [env.reset(seed=0)[1][key] is True for key in ("filter_feasible", "model_holds")] == [True, True]
    monkeypatch.setitem(sys.modules, "torchrl", sys)
    assert {value.dtype.kind for value in steps(env)[0][-1].values()} == {"f", "b"}
