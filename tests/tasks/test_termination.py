"""A task that ends its own episodes, through every env, adapter and command."""

import csv
import json
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from running import make

from mfcbf_gym import register_task
from mfcbf_gym.agents.training.learners import Learners
from mfcbf_gym.agents.training.settings import TrainSettings
from mfcbf_gym.cli import main
from mfcbf_gym.tasks import Task
from mfcbf_gym.tasks.navigation import Navigation
from mfcbf_gym.wrappers import (
    SafetyFilterWrapper,
    VectorSafetyFilterWrapper,
    to_multiagent,
    to_pettingzoo,
)


class Timer(Task):
    """It ends after a time that it draws, unless the horizon comes first."""

    defaults: ClassVar = {"n_agents": 4, "horizon": 4, "dt": 0.25, "decision_interval": 0.5, "n_hazards": 0}

    def start(self, rng):
        self.end = rng.uniform(0.3, 3.4)

    def measure(self, state):
        return {"end": self.end, "time": state.time}

    def reward(self, state, measures):
        return 1.0

    def terminated(self, state):
        return state.time >= self.end


class UntilHome(Navigation):
    def terminated(self, state):
        return np.linalg.norm(state.goals - state.positions, axis=1).max() < 0.1 or state.collided.any()


register_task(Timer)
register_task(UntilHome)
TIMER, NAME = "Timer-v0", f"{__file__}:Timer"


def test_a_single_env_and_pettingzoo_terminate_when_the_task_says():
    env, agents = SafetyFilterWrapper(gym.make(TIMER), risk=0.1), to_pettingzoo(gym.make(TIMER))
    end = env.reset(seed=0)[1]["end"]
    agents.reset(seed=0)
    while agents.agents:
        _, _, terminated, truncated, info = env.step(np.zeros(8))
        theirs = agents.step(dict.fromkeys(agents.agents, (0, 0)))
        assert (terminated, truncated) == (info["time"] >= end, False)
        assert (set(theirs[2].values()), set(theirs[3].values())) == ({terminated}, {False})
    assert terminated is True


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_env_ends_each_episode_as_gymnasiums_does(mode):
    ours = gym.make_vec(TIMER, 4, autoreset_mode=mode, max_episode_steps=9)
    singles = [lambda: gym.make(TIMER, max_episode_steps=9)] * 4
    theirs = gym.vector.SyncVectorEnv(singles, autoreset_mode=gym.vector.AutoresetMode(mode))
    arrays = to_multiagent(
        VectorSafetyFilterWrapper(gym.make_vec(TIMER, 4, autoreset_mode=mode, max_episode_steps=9), risk=0.1)
    )
    ours.reset(seed=0), theirs.reset(seed=0), arrays.reset(seed=0)
    counts = np.zeros(2)
    for _ in range(40):
        results = ours.step(np.zeros((4, 8))), theirs.step(np.zeros((4, 8))), arrays.step(np.zeros((4, 4, 2)))
        assert all(np.array_equal(each[2:4], results[1][2:4]) for each in results)
        assert np.array_equal(results[0][1], results[1][1]) and np.array_equal(
            results[2][1][:, 0], results[1][1]
        )
        counts += np.sum(results[0][2:4], axis=1)
    assert counts.all()


def test_the_learners_return_counts_nothing_after_a_termination():
    learners = Learners(gym.make_vec(TIMER, 1), TrainSettings(discount=0.9, num_envs=1).tuned("coverage"))
    learners.seed(0)
    learners.reset()
    rewards = []
    ended = [False]
    while not ended[0]:
        _, reward, ended, infos = learners.step(np.zeros((1, 8)))
        rewards.append(reward[0])
    discounts = 0.9 ** np.arange(len(rewards))
    assert not infos[0]["TimeLimit.truncated"] and learners.log.rows[0]["return"] == len(rewards)
    assert discounts @ rewards == pytest.approx((1 - 0.9) * discounts.sum() - 1)


def test_the_state_has_headings_collisions_and_goals_where_they_exist():
    env = gym.make("UntilHome-v0", n_agents=2, dynamics="unicycle")
    env.reset(seed=0, options={"positions": [(0, 0), (1, 1)], "goals": [(0, 0), (1, 1.0625)]})
    assert env.step(np.zeros(4))[2]
    state = env.unwrapped.core.episode.task.state
    assert np.array_equal(state.headings, env.unwrapped.states[:, 2:])
    assert (state.goals.tolist(), state.collided.tolist()) == ([[0, 0], [1, 1.0625]], [False, False])
    (points := make("Coverage")).reset(seed=0)
    state = points.unwrapped.core.episode.task.state
    assert state.headings is state.collided is state.goals is None


def test_an_answer_that_is_no_boolean_is_refused(monkeypatch):
    monkeypatch.setattr(Timer, "terminated", lambda self, state: state.lost)
    (env := gym.make(TIMER)).reset(seed=0)
    with pytest.raises(ValueError, match=r"Timer\.terminated must be true or false"):
        env.step(np.zeros(8))


@pytest.mark.expensive
def test_a_benchmark_holds_the_last_values_and_gives_the_duration(tmp_path):
    assert (
        main(
            [
                "benchmark",
                "--task",
                NAME,
                "--seeds",
                "4",
                "--filters",
                "off",
                "--agents",
                "nominal",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    arm = json.loads((tmp_path / "results.json").read_text())["arms"][0]
    ends = [np.ceil(gym.make(TIMER).reset(seed=seed)[1]["end"] * 4) / 4 for seed in range(4)]
    assert arm["times"][-1] == 4
    assert arm["metrics"]["duration"]["mean"] == arm["curves"]["time"]["mean"][-1] == np.mean(ends)


@pytest.mark.expensive
@pytest.mark.parametrize("form", ["agents", "field"])
def test_training_logs_episodes_of_unequal_length(form, tmp_path):
    options = f"--form {form} --steps 300 --num-envs 3 --eval-episodes 3 --no-filter"
    assert main(["train", "--task", NAME, *options.split(), "--out", str(tmp_path)]) == 0
    returns = [float(row["return"]) for row in csv.DictReader((tmp_path / "progress.csv").open())]
    assert np.mean(returns) == pytest.approx(7.9 if form == "agents" else 4.2, rel=0.2)
