"""Saving and restoring an env's whole state."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from running import make, paddock, same, steps

from mfcbf_gym.envs import Snapshot
from mfcbf_gym.safety import Filter
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_multiagent, to_pettingzoo

CROWD = {"n_agents": 16, "size": (1.3, 1.3), "diffusion": 1e-6}
SENSING = {"position_noise": 0.002, "delay": 0.06, "dropout": 0.1}


class Slower(Filter):
    def start(self):
        self.calls = 0

    def apply(self, positions, velocities, t):
        self.calls += 1
        return velocities / self.calls


def vector(**settings):
    envs = gym.make_vec("mfcbf/Navigation-v0", 3, horizon=1.2, **CROWD | settings)
    return VectorSafetyFilterWrapper(envs)


MAKERS = [
    lambda: make("Navigation", {}, **CROWD),
    lambda: make("Navigation", {"method": "local"}, dynamics="unicycle", **CROWD | SENSING),
    lambda: make("Navigation", {"method": Slower}, max_episode_steps=40, **CROWD),
    lambda: make("Coverage", {}, n_agents=20, hazard_speed=1.0),
    lambda: make("Shepherding", {}, scenario=paddock()),
    vector,
    lambda: to_multiagent(vector(**SENSING), lidar=6),
]


@pytest.mark.parametrize("maker", MAKERS)
def test_a_restored_env_repeats_its_episode_to_the_bit(maker):
    env = maker()
    env.reset(seed=0), steps(env, 20)
    snapshot, expected = Snapshot(env), steps(env, 30, seed=1)
    following = env.reset()
    for target in (env, env, maker()):
        snapshot.restore(target)
        assert same(steps(target, 30, seed=1), expected)
        assert same(target.reset(), following)


@pytest.mark.parametrize("maker", MAKERS)
def test_a_seed_gives_each_branch_noise_of_its_own(maker):
    env, branches = maker(), []
    env.reset(seed=0), steps(env, 5)
    snapshot = Snapshot(env)
    for seed in (None, 1, 2, 1):
        snapshot.restore(env, seed=seed)
        branches.append([step[0] for step in steps(env, 4)])
    assert same(branches[1], branches[3])
    assert not same(branches[0], branches[1]) and not same(branches[1], branches[2])


def test_a_generator_that_is_assigned_draws_new_readings_and_the_resets_that_it_always_did():
    env = make("Navigation", n_agents=4, position_noise=0.01)
    env.reset(seed=0)
    other = copy.deepcopy(env)
    other.np_random = np.random.default_rng(5)
    assert not same(steps(env), steps(other))
    assert np.array_equal(env.unwrapped.positions, other.unwrapped.positions)
    assert same(other.reset(), env.reset(seed=5))


def test_pettingzoos_adapter_is_restored_with_its_agents():
    env = to_pettingzoo(make("Navigation", {}, horizon=0.03, **CROWD))
    env.reset(seed=0)
    snapshot, actions = Snapshot(env), dict.fromkeys(env.agents, (1.0, 0.0))
    expected = env.step(actions)
    snapshot.restore(env)
    assert same(env.step(actions), expected)


def test_a_snapshot_survives_a_pickle_and_refuses_another_kind_of_env():
    env = MAKERS[0]()
    env.reset(seed=0)
    snapshot, expected = pickle.loads(pickle.dumps(Snapshot(env))), steps(env)
    for other in (make("Navigation", **CROWD), make("Navigation", {}, n_agents=5)):
        with pytest.raises(ValueError, match="env must have the task"):
            snapshot.restore(other)
    snapshot.restore(env)
    assert same(steps(env), expected)
