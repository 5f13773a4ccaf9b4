"""What every id promises, bare and wrapped."""

import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from running import NAMES, make, same, steps

from mfcbf_gym.safety import Disk, Mask, Polygon

pytestmark = [
    pytest.mark.parametrize("name", NAMES),
    pytest.mark.parametrize("filter", [None, {}], ids=["bare", "wrapped"]),
]


@pytest.mark.filterwarnings("error", "ignore:.*is different from the unwrapped version")
def test_gymnasiums_checks(name, filter):
    env = make(name, filter, render_mode="rgb_array")
    check_env(env.unwrapped if filter is None else env)


def test_a_spec_remakes_the_env_also_through_json(name, filter):
    options, noise = ({"risk": 0.02}, 1e-5) if name == "Navigation" else ({"max_fraction": 0.02}, 0.02)
    env = make(name, None if filter is None else options, diffusion=noise, hazards=[[2, 2, 0.5]])
    runs = []
    for each in (env, gym.make(env.spec), gym.make(EnvSpec.from_json(env.spec.to_json()))):
        runs.append([each.reset(seed=1), *steps(each)])
    assert same(runs[0], runs[1])
    assert same(runs[0], runs[2])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically_after_a_render(name, filter, clone):
    env = make(name, filter, render_mode="rgb_array")
    env.reset(seed=1)
    steps(env, 1)
    env.render()
    twin = clone(env)
    assert same(
        [*steps(twin, 2), twin.reset(), *steps(twin, 1)], [*steps(env, 2), env.reset(), *steps(env, 1)]
    )


def test_a_seed_gives_one_episode_and_returned_arrays_never_change(name, filter):
    fresh, used = make(name, filter), make(name, filter)
    used.reset(seed=9)
    steps(used, 1)
    returned = [used.reset(seed=4), *steps(used, 2)]
    used.reset()
    steps(used, 1)
    assert same(returned, [fresh.reset(seed=4), *steps(fresh, 2)])


def test_an_episode_is_truncated_at_the_horizon_with_plain_infos(name, filter):
    env = make(name, filter, horizon=2.5, dt=0.05)
    _, first = env.reset(seed=0)
    results = steps(env, 3 if "Field" in name or "Density" in name else 50)
    assert [truncated for *_, truncated, _ in results] == [False] * (len(results) - 1) + [True]
    assert env.unwrapped.time == pytest.approx(2.5)
    for observation, reward, terminated, _, info in results:
        assert observation in env.observation_space
        assert 0 <= reward <= 1
        assert terminated is False
        assert list(info) == list(first)
        assert {type(value) for value in info.values()} <= {np.float64, bool}
        json.dumps(info)


def test_refused_input_changes_nothing(name, filter):
    env, twin = make(name, filter), make(name, filter)
    for each in (env, twin):
        each.reset(seed=2)
        steps(each, 1)
    for action in (np.full(env.action_space.shape, np.nan), np.zeros(7), None):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
    for options in ({"hazard": []}, {"hazards": [[0, 0, -1]]}, {"hazards": [[0, 0, 9]]}):
        with pytest.raises(ValueError, match="hazard"):
            env.reset(seed=5, options=options)
    assert same([*steps(env, 1), env.reset()], [*steps(twin, 1), twin.reset()])


def test_no_hazards_is_a_valid_scenario(name, filter):
    env = make(name, filter, n_hazards=0)
    env.reset(seed=0)
    observation, *_, info = steps(env, 1)[0]
    assert observation in env.observation_space
    assert info["cost"] == 0
    assert name == "Navigation" or not info.get("filter_active")  # bodies still have each other


def test_every_kind_of_hazard_in_a_room(name, filter):
    hazards = [
        Disk((3, 0), 0.4, velocity=(0.1, 0.1)),
        Polygon([(-4, -2), (-3, -2), (-4, -1)]),
        Mask(np.eye(2), center=(-2, 1), size=(1, 1)),
    ]
    env = make(name, filter, size=(8, 4), boundary="walls", hazards=hazards, render_mode="rgb_array")
    env.reset(seed=0)
    assert all(result[0] in env.observation_space for result in steps(env, 2))
    assert np.all(abs(env.unwrapped.positions) <= (4, 2))
    assert env.unwrapped.hazard_centers[0] == pytest.approx(np.add((3, 0), 0.1 * env.unwrapped.time))
