"""Whatever is done to a vector env, in any order, it gives what single envs give."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from running import make, same

from mfcbf_gym.envs import Snapshot
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_multiagent

SETTINGS = {
    "Navigation": {
        "n_agents": 6,
        "size": (0.8, 0.8),
        "horizon": 0.15,
        "position_noise": 0.002,
        "delay": 0.03,
    },
    "Coverage": {"n_agents": 6, "horizon": 0.05},
}
ENVS = 3


def native(name, threads):
    envs = gym.make_vec(f"mfcbf/{name}-v0", ENVS, num_threads=threads, **SETTINGS[name])
    return VectorSafetyFilterWrapper(envs)


def replayed(name, calls):
    """Return single envs that were never copied, after the same calls, and the last result."""
    singles = SyncVectorEnv([lambda: make(name, {}, **SETTINGS[name])] * ENVS)
    results = [call(singles) for call in calls]
    return singles, results[-1]


def random_call(rng, shape):
    if rng.random() < 0.75:
        actions = rng.uniform(-1, 1, shape).astype(np.float32)
        return lambda envs: envs.step(actions)
    mask, seed = np.r_[True, rng.random(ENVS - 1) < 0.5][rng.permutation(ENVS)], int(rng.integers(100))
    return lambda envs: envs.reset(seed=seed, options={"reset_mask": mask})


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("seed", range(6))
def test_any_sequence_of_steps_resets_and_copies(name, seed):
    rng, envs = np.random.default_rng(seed), native(name, threads=1 + seed % 2)
    calls = [lambda envs: envs.reset(seed=seed)]
    calls[0](envs)
    singles, saved = replayed(name, calls)[0], [(Snapshot(envs), list(calls))]
    for _ in range(70):
        choice = rng.choice(
            ["call", "snapshot", "restore", "deepcopy", "pickle"], p=[0.6, 0.1, 0.1, 0.1, 0.1]
        )
        if choice == "call":
            calls.append(random_call(rng, envs.action_space.shape))
            ours, theirs = calls[-1](envs), calls[-1](singles)
            assert same(ours[:-1], theirs[:-1])
            assert all(np.array_equal(ours[-1][key], values) for key, values in theirs[-1].items())
        elif choice == "snapshot":
            saved.append((Snapshot(envs), list(calls)))
        elif choice == "restore":
            snapshot, earlier = saved[rng.integers(len(saved))]
            snapshot.restore(envs)
            calls = list(earlier)
            singles = replayed(name, calls)[0]
        else:
            envs = copy.deepcopy(envs) if choice == "deepcopy" else pickle.loads(pickle.dumps(envs))
        assert same(envs.get_attr("positions"), singles.get_attr("positions"))


@pytest.mark.parametrize("copier", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_the_multiagent_adapter_that_is_copied_after_a_reset_follows_later_ones(copier):
    envs, twin = (to_multiagent(native("Navigation", threads=2)) for _ in range(2))
    actions = np.ones(envs.action_space.shape, np.float32)
    assert same(envs.reset(seed=0), twin.reset(seed=0))
    for _ in range(14):
        envs = copier(envs)
        Snapshot(envs).restore(envs)
        assert same(envs.step(actions), twin.step(actions))


def test_one_env_of_a_vector_is_restored_with_its_filters_memory():
    envs = native("Navigation", threads=1)
    actions = np.ones(envs.action_space.shape, np.float32)
    envs.reset(seed=0)
    envs.step(actions)
    snapshot = Snapshot(envs.envs[1])
    expected = envs.step(actions)
    snapshot.restore(envs.envs[1])
    again = envs.step(actions)
    assert np.array_equal(again[0]["positions"][1], expected[0]["positions"][1])
    assert again[4]["risk_bound"][1] == expected[4]["risk_bound"][1]
