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


def both(name="CoverageField", mode="NextStep", **settings):
    filtered = [lambda env: SafetyFilterWrapper(env, correction_penalty=1)]
    native = gym.make_vec(f"mfcbf/{name}-v0", 3, autoreset_mode=mode, **settings)
    sync = gym.make_vec(f"mfcbf/{name}-v0", 3, "sync", {"autoreset_mode": mode}, filtered, **settings)
    return VectorSafetyFilterWrapper(native, correction_penalty=1), sync


@pytest.mark.parametrize("limit", [None, 2])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize(("name", "horizon"), [("CoverageField", 3), ("Shepherding", 0.03)])
def test_every_autoreset_mode_and_step_limit_equals_sync_vector_envs(name, horizon, mode, limit):
    runs = []
    for envs in both(name, mode, horizon=horizon, max_episode_steps=limit):
        run = [envs.reset(seed=5), *steps(envs, 1), envs.reset(options={"reset_mask": np.arange(3) == 1})]
        for seed in range(7):
            run += steps(envs, 1, seed)
            if mode == "Disabled" and run[-1][3].any():
                run.append(envs.reset(options={"reset_mask": run[-1][3]}))
        runs.append(run)
        assert envs.metadata["autoreset_mode"].value == mode
    assert same(*runs)


def test_stepping_an_ended_env_with_no_autoreset_is_refused():
    envs = both(mode="Disabled", horizon=1)[0]
    envs.reset(seed=0), steps(envs, 1)
    with pytest.raises(gym.error.ResetNeeded):
        steps(envs, 1)


def test_the_rest_of_the_interface_equals_sync_vector_envs():
    runs = []
    for envs in both(horizon=4, render_mode="rgb_array"):
        run = [
            envs.reset(seed=[4, 5, 6]),
            *steps(envs, 1),
            envs.np_random_seed,
            envs.get_attr("time"),
            envs.render(),
        ]
        run += [envs.call("reset", seed=9), envs.call("step", np.ones(128)), *steps(envs, 5)]
        envs.set_attr("note", [1, 2, 3])
        run += [
            envs.get_attr("note"),
            tuple(rng.random() for rng in envs.np_random),
            envs.metadata["render_fps"],
        ]
        runs.append([*run, tuple(spec.id for spec in envs.get_attr("spec"))])
        with pytest.raises(ValueError, match="3"):
            envs.set_attr("note", [1, 2])
        with pytest.raises(AttributeError):
            envs.get_attr("nothing")
        envs.close()
    assert same(*runs)
    native, sync = (gym.make_vec("mfcbf/CoverageField-v0", 2, mode) for mode in (None, "sync"))
    assert {name for name in dir(sync) if name[0] != "_"} - set(dir(native)) <= {
        "copy",
        "env_fns",
        "observation_mode",
    }
