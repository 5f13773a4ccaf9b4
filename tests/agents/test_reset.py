"""An agent forgets an episode when it is told to, and never by a guess from how far the robots moved."""

import numpy as np
import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk

SITE = {"n_agents": 12, "size": (2, 2), "hazards": [Disk((0, 0), 0.4)], "lifelong": True}
LATE = {"dynamics": "unicycle", "delay": 0.06, "sensing_range": 0.8}


def actions(env, agent, steps, **first_call):
    observation, found = env.reset(seed=0)[0], []
    for step in range(steps):
        found.append(agent.predict(observation, deterministic=True, **({} if step else first_call))[0])
        observation = env.step(found[-1])[0]
    return np.array(found)


@pytest.mark.parametrize(("name", "settings"), [("feedback", SITE), ("ppo-filtered", SITE | LATE)])
@pytest.mark.parametrize("told_by", ["its env", "reset", "episode_start"])
def test_an_episode_that_starts_near_the_end_of_the_last_is_as_a_first_one(name, settings, told_by):
    env = make("Navigation", {}, **settings)
    other = env if told_by == "its env" else make("Navigation", {}, **settings)
    other.reset(seed=0)
    expected, agent = actions(env, make_agent(name, env), 60), make_agent(name, other)
    actions(env, agent, 2)
    if told_by == "reset":
        agent.reset()
    first_call = {"episode_start": np.array([True])} if told_by == "episode_start" else {}
    assert np.array_equal(actions(env, agent, 60, **first_call), expected)


def test_a_reset_reaches_an_agent_of_your_own():
    class Mine:
        resets = 0

        def predict(self, observation, deterministic):
            raise NotImplementedError

        def reset(self):
            self.resets += 1

    mine = Mine()
    make_agent(mine, make("Navigation")).reset()
    assert mine.resets == 1
