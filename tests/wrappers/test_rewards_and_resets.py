"""Wrappers of rewards under the multi-agent adapters, and Gymnasium's normalisers under partial resets."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from running import make

from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_multiagent, to_pettingzoo, to_sb3

ROOM = {"n_agents": 12, "size": (1.2, 1.2)}


def navigation():
    return gym.make_vec("mfcbf/Navigation-v0", 2, **ROOM)


def last_step(envs):
    envs = to_multiagent(envs)
    envs.reset(seed=0)
    return [envs.step(np.ones(envs.action_space.shape)) for _ in range(30)][-1]


def pettingzoos_rewards(env, steps=1):
    env = to_pettingzoo(env)
    env.reset(seed=0)
    return np.array([list(env.step(dict.fromkeys(env.agents, (1, 1)))[1].values()) for _ in range(steps)])


@pytest.mark.parametrize("change", [lambda rewards: 0 * rewards, lambda rewards: rewards**2 - 3])
def test_a_transform_changes_each_agents_whole_reward(change):
    changed = last_step(wrappers.vector.TransformReward(navigation(), change))[1]
    assert changed == pytest.approx(change(last_step(navigation())[1]))
    changed = pettingzoos_rewards(wrappers.TransformReward(make("Navigation", **ROOM), change))
    assert changed == pytest.approx(change(pettingzoos_rewards(make("Navigation", **ROOM))))


def test_a_normaliser_scales_each_agents_whole_reward():
    (_, plain, *_, usual), (_, scaled, *_, infos) = map(
        last_step, (navigation(), wrappers.vector.NormalizeReward(navigation()))
    )
    assert scaled == pytest.approx(plain * (infos["swarm_reward"] / usual["swarm_reward"])[:, None])


def test_the_filters_penalty_comes_off_in_full():
    (_, free, *_, infos), (_, penalised, *_) = (
        last_step(VectorSafetyFilterWrapper(navigation(), correction_penalty=weight)) for weight in (0, 2)
    )
    assert infos["swarm_correction"].all()
    assert penalised == pytest.approx(free - 2 * infos["swarm_correction"][:, None] / 0.5)  # over max_speed


class Twice(gym.Wrapper):
    def step(self, action):
        first, (observation, reward, *rest) = self.env.step(action)[1], self.env.step(action)
        return observation, first + reward, *rest


def test_a_wrapper_that_repeats_an_action_adds_each_agents_rewards():
    repeated = pettingzoos_rewards(Twice(make("Navigation", **ROOM)))[0]
    assert repeated == pytest.approx(pettingzoos_rewards(make("Navigation", **ROOM), steps=2).sum(axis=0))


class Halved(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, *rest = self.env.step(actions)
        return observations, rewards / 2, *rest


def test_a_change_that_cannot_be_repeated_is_refused():
    with pytest.raises(ValueError, match="changes the task's reward"):
        last_step(Halved(navigation()))


def test_a_wrapper_of_observations_is_refused():
    with pytest.raises(ValueError, match="DelayObservation has no effect"):
        to_pettingzoo(wrappers.DelayObservation(make("Navigation", **ROOM), 2))
    with pytest.raises(ValueError, match="FlattenObservation has no effect"):
        to_multiagent(wrappers.vector.FlattenObservation(navigation()))


def fields():
    """Two envs whose episodes have three and eight steps."""
    envs = gym.make_vec("mfcbf/CoverageField-v0", 2, n_agents=20)
    envs.set_attr("scenario", [envs.scenario.replace(horizon=steps) for steps in (3, 8)])
    return envs


def run_in_sb3(envs):
    envs = to_sb3(envs)
    envs.seed(0)
    return envs.reset(), [envs.step(np.zeros((2, 128), np.float32)) for _ in range(7)]


def test_sb3s_resets_of_one_env_leave_the_normalisers_right():
    observing = wrappers.vector.NormalizeObservation(fields())
    rewarding = wrappers.vector.NormalizeReward(observing, gamma=0.9)
    normalised = run_in_sb3(rewarding)[1]
    first, steps = run_in_sb3(fields())
    rewards = np.array([step[1] for step in steps])
    assert rewarding.accumulated_reward == pytest.approx(
        [rewards[-1, 0], rewards[::-1, 1] @ 0.9 ** np.arange(7)]
    )
    last = [[step[3][0]["terminal_observation"]] for step in steps if step[2][0]]
    seen = np.vstack([first, *(step[0] for step in steps), *last])
    assert observing.obs_rms.mean == pytest.approx(seen.mean(axis=0), abs=1e-4)
    scale = np.sqrt(observing.obs_rms.var + observing.epsilon)
    assert normalised[-1][0] == pytest.approx((steps[-1][0] - observing.obs_rms.mean) / scale, abs=1e-4)


def test_sb3_refuses_the_multiagent_adapter():
    with pytest.raises(ValueError, match="to_sb3 cannot lie over to_multiagent"):
        to_sb3(to_multiagent(navigation()))
