import pickle

import gymnasium as gym
import numpy as np
import pytest
from running import same, steps

from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper

CASES = [
    ("Coverage", {"horizon": 0.03}, {}),
    ("Shepherding", {"horizon": 0.03}, None),
    ("Shepherding", {"horizon": 0.03}, {"followers": "leaders"}),
    ("CoverageField", {"horizon": 3, "hazard_speed": 0.2}, {"correction_penalty": 0.5}),
    ("ShepherdingField", {"horizon": 3}, {"method": "continuous"}),
    ("CoverageDensity", {"horizon": 0.3, "decision_interval": 0.1}, {}),
]


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("name", "settings", "filter"), CASES)
def test_episodes_equal_sync_vector_envs_across_resets(name, settings, filter, threads):
    native = gym.make_vec(f"mfcbf/{name}-v0", 3, num_threads=threads, **settings)
    wrappers = [] if filter is None else [lambda env: SafetyFilterWrapper(env, **filter)]
    sync = gym.make_vec(f"mfcbf/{name}-v0", 3, "sync", wrappers=wrappers, **settings)
    native = native if filter is None else VectorSafetyFilterWrapper(native, **filter)
    runs = [
        [
            envs.reset(seed=5),
            *steps(envs, 9),
            envs.reset(options={"reset_mask": np.arange(3) == 1})[0],
            *steps(envs, 4),
        ]
        for envs in (native, sync)
    ]
    assert same(*runs)
    native.close()


def test_a_pickle_continues_and_a_bad_action_changes_nothing():
    envs = VectorSafetyFilterWrapper(gym.make_vec("mfcbf/CoverageField-v0", 2))
    envs.reset(seed=0)
    steps(envs, 1)
    twin = pickle.loads(pickle.dumps(envs))
    with pytest.raises(ValueError, match="action"):
        envs.step(np.repeat([[0.0], [np.nan]], 128, axis=1))
    assert same(steps(envs), steps(twin))
