"""Stable-Baselines3 as it comes, on every id and every task of the suites."""

import gymnasium as gym
import numpy as np
import pytest
from running import NAMES, make
from stable_baselines3 import PPO, SAC

from mfcbf_gym.cli import main
from mfcbf_gym.envs.catalogue import env_id
from mfcbf_gym.experiments.suite import SUITES
from mfcbf_gym.scenario import load_scenario

pytestmark = pytest.mark.expensive
SUITE_TASKS = {
    f"{suite.name}/{name}": task for suite in SUITES.values() for name, task in suite.tasks.items()
}


def learn_predict_save_and_benchmark(env, options, folder):
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    small = {"batch_size": 4, "seed": 0}
    models = (
        PPO(policy, env, n_steps=4, n_epochs=1, policy_kwargs={"net_arch": [4]}, **small),
        SAC(policy, env, buffer_size=8, learning_starts=2, policy_kwargs={"net_arch": [4]}, **small),
    )
    for model in models:
        action = model.learn(4).predict(env.reset(seed=0)[0])[0]
        assert env.action_space.contains(action)
        model.save(folder / type(model).__name__)
    agents = ["--agents", str(folder / "PPO.zip"), str(folder / "SAC.zip")]
    quick = ["--seeds", "1", "--workers", "1", "--filters", "off", "--out", str(folder / "out")]
    assert main(["benchmark", *options, *agents, *quick]) == 0


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Its pictures would take most of the time."""
    monkeypatch.setattr("mfcbf_gym.experiments.report.Report.write", lambda *arguments: None)


@pytest.mark.parametrize("name", NAMES)
def test_every_id(name, tmp_path):
    env = make(name)
    setup = env.unwrapped.core.setup
    options = ["--task", setup.scenario.task, "--form", setup.form.name]
    learn_predict_save_and_benchmark(
        env, [*options, "--set", f"horizon={2 * setup.form.step_time}"], tmp_path
    )


@pytest.mark.parametrize("name", SUITE_TASKS)
def test_every_task_of_the_suites(name, tmp_path):
    env = gym.make(env_id(load_scenario(name).task, SUITE_TASKS[name].form), scenario=name)
    horizon = 2 * env.unwrapped.core.setup.form.step_time
    learn_predict_save_and_benchmark(env, ["--scenario", name, "--set", f"horizon={horizon}"], tmp_path)


def test_no_part_of_an_observation_is_empty_and_a_map_takes_little_memory():
    space = make("Navigation", n_agents=4).observation_space
    assert space["hazards"].shape == (1, 3)
    assert (space["map"].dtype, space["positions"].dtype) == (np.float32, np.float64)
