from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.cli import main

CODE = """
import numpy as np
def by_name(observation): return observation[:128]
def by_trial(x): return x[:128]
def factory(env): return by_name
def vague_factory(e): return (e.action_space, by_name)[1]
class Policy:
    def __init__(self, world): pass
    def predict(self, observation, deterministic): return observation[..., :128], None
instance = Policy(None)
def faulty(e): return e.nothing
"""


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my code").mkdir()
    (tmp_path / "my code/a=1.py").write_text(CODE)


@pytest.mark.parametrize("name", ["by_name", "by_trial", "factory", "vague_factory", "Policy", "instance"])
def test_every_kind_of_callable_in_a_file_is_an_agent_for_one_env_or_many(name):
    for env in (make("CoverageField"), gym.make_vec("mfcbf/CoverageField-v0", 2)):
        observation = env.reset(seed=0)[0]
        assert np.array_equal(
            make_agent(f"my code/a=1.py:{name}", env).predict(observation)[0], observation[..., :128]
        )


def test_a_function_gets_one_observation_at_a_time():
    envs = gym.make_vec("mfcbf/Coverage-v0", 2, n_agents=3)
    observations = envs.reset(seed=0)[0]
    actions = make_agent(lambda seen: -seen["positions"].ravel(), envs).predict(observations)[0]
    assert np.array_equal(actions, -observations["positions"].reshape(2, 6))


def test_a_callable_that_fails_either_way_says_both():
    with pytest.raises(ValueError, match=r"given the env.*given an observation"):
        make_agent("my code/a=1.py:faulty", make("CoverageField")).predict(np.zeros(512))


@pytest.mark.parametrize("kind", [sb3.PPO, sb3.A2C, sb3.SAC, sb3.TD3, sb3.DDPG])
def test_an_sb3_zip_is_an_agent(kind):
    env = make("CoverageField")
    small = {} if kind in (sb3.PPO, sb3.A2C) else {"buffer_size": 10}
    model, observation = kind("MlpPolicy", env, seed=3, **small), env.reset(seed=0)[0]
    model.save("model.zip")
    expected = model.predict(observation, deterministic=True)[0]
    assert np.array_equal(
        make_agent(Path("model.zip"), env).predict(observation, deterministic=True)[0], expected
    )
    with pytest.raises(ValueError, match="observation_space"):
        make_agent("model.zip", make("ShepherdingField"))


@pytest.mark.expensive
def test_they_run_in_the_commands_and_in_workers(capsys):
    sb3.PPO("MlpPolicy", make("CoverageField")).save("model.zip")
    run = [
        "benchmark",
        "--set",
        "horizon=2",
        "--seeds",
        "2",
        "--filters",
        "off",
        "--workers",
        "2",
        "--out",
        "a",
    ]
    assert main([*run, "--agents", "model.zip", "mine=my code/a=1.py:by_trial"]) == 0
    assert "mine" in capsys.readouterr().out
    sb3.PPO("MultiInputPolicy", make("Coverage", n_agents=3)).save("each.zip")
    assert (
        main(["render", "--agent", "each.zip", "--set", "n_agents=3", "horizon=0.1", "--out", "a.png"]) == 0
    )
