from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from running import NAMES, episode, make, same, site, steps

from mfcbf_gym.safety import Disk, Mask, Polygon
from mfcbf_gym.scenario import FilterSettings, load_scenario
from mfcbf_gym.scenario.reader import SHIPPED
from mfcbf_gym.wrappers import SafetyFilterWrapper


@pytest.mark.parametrize("name", NAMES)
def test_the_spec_knows_the_episodes_length(name):
    env = make(name, {}, horizon=2.5, dt=0.1)
    assert env.spec.max_episode_steps == len(episode(env)["cost"])
    assert (
        gym.make_vec(f"mfcbf/{name}-v0", 2, horizon=2.5, dt=0.1).spec.max_episode_steps
        == env.spec.max_episode_steps
    )


@pytest.mark.parametrize(
    "settings",
    [
        {
            "hazards": [
                Disk((2, 2), 0.5),
                Polygon([(-2, 2), (-1, 2), (-2, 3)]),
                Mask(np.eye(2), center=(2, -2), size=(1, 1)),
            ]
        },
        {
            "start": Disk((1, 0), 0.5),
            "n_agents": np.int64(9),
            "size": np.array([7.0, 8.0]),
            "filter": FilterSettings(rate=1),
        },
        {"scenario": site()},
        {"scenario": load_scenario("office")},
        {"scenario": Path(SHIPPED / "moving.toml")},
    ],
    ids=["shapes", "numpy", "site", "map", "path"],
)
def test_a_spec_is_made_again_from_its_json(settings):
    env = SafetyFilterWrapper(gym.make("mfcbf/Coverage-v0", **settings), correction_penalty=np.float32(1))
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert twin.unwrapped.scenario == env.unwrapped.scenario
    assert same([twin.reset(seed=0), *steps(twin)], [env.reset(seed=0), *steps(env)])


def test_a_plain_spec_equals_its_json():
    spec = make("Coverage", horizon=1).spec
    assert EnvSpec.from_json(spec.to_json()) == spec


@pytest.mark.parametrize("through", [lambda spec: spec, lambda spec: EnvSpec.from_json(spec.to_json())])
def test_a_spec_with_another_horizon_keeps_only_a_limit_that_the_user_set(through):
    def length(**limit):
        env = gym.make(through(make("CoverageField", {}, horizon=3, **limit).spec), horizon=7)
        return len(episode(env)["cost"]), env.spec.max_episode_steps

    assert (length(), length(max_episode_steps=5)) == ((7, 7), (5, 5))
    spec = gym.make_vec("mfcbf/CoverageField-v0", 2, horizon=3).spec
    assert gym.make_vec(through(spec), horizon=7).spec.max_episode_steps == 7
