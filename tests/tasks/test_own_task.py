"""A user's task, through the Python door."""

import copy
import dataclasses
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from running import episode, make, same, steps

from mfcbf_gym import register_task
from mfcbf_gym.agents import make_agent
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.safety import Disk
from mfcbf_gym.tasks import Task
from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper, to_pettingzoo


class Ferry(Task):
    """The agents make for a buoy, and a current carries some followers."""

    current: float = 0.5
    defaults: ClassVar = {"n_agents": 12, "n_followers": 7, "horizon": 3, "hazards": [(2, 0, 0.5)]}

    def start(self, rng):
        self.buoy = rng.uniform(-2, -1, (1, 2))
        return {"followers": np.linspace((0.8, -0.3), (0.8, 0.3), self.scenario.n_followers)}

    def drift(self, state):
        return np.tile((self.current, 0.0), (len(state.followers), 1))

    def measure(self, state):
        return {
            "distance": np.linalg.norm(state.positions - self.buoy, axis=1).mean(),
            "late": state.time > 1,
        }

    def reward(self, state, measures):
        return -measures["distance"]

    def own_rewards(self, state):
        return state.positions[:, 0]

    def observe(self, state):
        return {"buoy": self.buoy, "clock": min(state.time / self.scenario.horizon, 1)}

    def draw(self, state):
        return [Disk(self.buoy[0], 0.3), self.buoy]

    def nominal(self, state):
        return 2 * (self.buoy - state.positions)


register_task(Ferry)
BOTH = pytest.mark.parametrize("name", ["Ferry-v0", "FerryField-v0"])


def test_what_the_task_says_is_what_the_env_returns():
    env = gym.make("Ferry-v0", current=0.25)
    start, _ = env.reset(seed=0)
    for _ in range(150):
        seen, reward, _, _, info = env.step(np.ones(24))
    assert seen["followers"] - start["followers"] == pytest.approx(np.tile((0.25 * 1.5, 0), (7, 1)), abs=1e-6)
    assert (seen["clock"], info["late"]) == (0.5, 1)
    assert (
        -reward
        == info["distance"]
        == pytest.approx(np.linalg.norm(seen["positions"] - seen["buoy"], axis=1).mean())
    )


@pytest.mark.parametrize("form", ["agents", "field"])
@pytest.mark.parametrize("options", [{}, {"risk": 0.01}])
def test_a_task_in_numpy_moves_exactly_as_a_compiled_one(form, options):
    class Idle(Task):
        def reward(self, state, measures):
            return 0

    envs = [
        SafetyFilterWrapper(SwarmEnv(task=Idle, form=form), **options),
        make("Coverage", options, form=form),
    ]
    runs = [(env.reset(seed=1), steps(env, 8))[1] for env in envs]
    for ours, theirs in zip(*runs, strict=True):
        assert same([ours[0]], [theirs[0]])
        assert ours[4].items() < theirs[4].items()


@BOTH
def test_it_keeps_gymnasiums_protocol_and_survives_a_copy_and_a_spec(name):
    check_env(gym.make(name, render_mode="rgb_array").unwrapped)
    env = SafetyFilterWrapper(gym.make(name, current=1))
    env.reset(seed=0)
    assert same(steps(copy.deepcopy(env), 2), steps(env, 2))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.scenario == env.unwrapped.scenario


@BOTH
def test_both_populations_are_filtered_and_nominal_does_as_the_task_says(name):
    free, safe = (episode(env) for env in (gym.make(name), SafetyFilterWrapper(gym.make(name), risk=0.01)))
    assert (free["followers_inside"].max() > 0.5, safe["lost_fraction"][-1]) == (True, 0)
    assert safe["distance"][-1] < 0.6


@BOTH
def test_the_vector_env_agrees_with_single_envs(name):
    native = VectorSafetyFilterWrapper(gym.make_vec(name, 3, horizon=2))
    plain = gym.make_vec(name, 3, "sync", wrappers=[SafetyFilterWrapper], horizon=2)
    runs = []
    for envs in (native, plain):
        seen = envs.reset(seed=4)[0]
        runs.append([make_agent("nominal", envs).predict(seen)[0], *(each[:2] for each in steps(envs, 4))])
    assert same(*runs)
    assert len({row.tobytes() for row in runs[0][0]}) == 3


def test_points_show_on_a_grid_where_they_are():
    env = gym.make("FerryField-v0")
    buoy = gym.make("Ferry-v0").reset(seed=2)[0]["buoy"][0]
    env.reset(seed=2)
    *_, marked, clock = env.step(np.zeros(128))[0].reshape(5, 16, 16)
    assert np.unravel_index(marked.argmax(), (16, 16)) == tuple((buoy / np.pi + 1) * 8 // 1)
    assert clock == pytest.approx(np.full((16, 16), 1 / 3))


def test_pettingzoo():
    parallel_api_test(env := to_pettingzoo(SafetyFilterWrapper(gym.make("Ferry-v0", horizon=0.1))))
    env.reset(seed=0)
    seen, rewards, *_, infos = env.step({agent: np.zeros(2) for agent in env.agents})
    assert seen["agent_0"] in env.observation_space("agent_0")
    x = env.state()[-24:][0]
    assert rewards["agent_0"] == pytest.approx((x - infos["agent_0"]["distance"]) / 2)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    ("method", "result"),
    [
        ("start", {"positions": np.zeros((3, 2))}),
        ("start", {"followers": np.full((7, 2), np.nan)}),
        ("start", {"robots": np.zeros((12, 2))}),
        ("start", np.zeros((12, 2))),
        ("drift", np.zeros((2, 7))),
        ("drift", np.full((7, 2), np.inf)),
        ("drift", None),
        ("measure", 1.0),
        ("measure", {"distance": np.nan, "late": 0}),
        ("measure", {"distance": np.zeros(12), "late": 0}),
        ("measure", {"distance": 1, "cost": 0}),
        ("reward", np.nan),
        ("reward", np.zeros(12)),
        ("reward", None),
        ("observe", {"buoy": np.zeros(2)}),
        ("observe", {"buoy": [(np.nan, 0)]}),
        ("observe", {"clock": 2}),
        ("own_rewards", np.zeros(3)),
        ("draw", [np.zeros((4, 3))]),
        ("draw", Disk((0, 0), 1)),
        ("nominal", np.zeros(24)),
    ],
)
def test_a_bad_result_is_an_error_that_names_the_method(method, result, late):
    def broken(self, first, *rest):
        return (
            getattr(Ferry, method)(self, first, *rest) if late and getattr(first, "time", 1) == 0 else result
        )

    def use():
        env = SwarmEnv(task=type("Broken", (Ferry,), {method: broken}), render_mode="rgb_array")
        many = to_pettingzoo(env)
        many.reset(seed=0)
        for _ in range(2):
            many.step(dict.fromkeys(many.agents, (0, 0)))
        env.render()
        make_agent("nominal", env).predict(env.observation_space.sample())

    with pytest.raises(ValueError, match=rf"Broken\.{method}\b"):
        use()


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"curent": 1}, "did you mean 'current'"),
        ({"current": "fast"}, "current must be a float"),
        ({"current": np.nan}, "current must be finite"),
        ({"n_followers": 0}, "n_followers"),
        ({"form": "density"}, "form"),
        ({"scenario": "office"}, "scenario must be"),
    ],
)
def test_a_bad_setting_is_named(settings, named):
    with pytest.raises(ValueError, match=named):
        gym.make("Ferry-v0", **settings)


def test_a_parameter_changes_with_the_scenario_and_a_dataclass_will_do():
    @dataclasses.dataclass
    class Constant(Task):
        level: float = 1.0

        def reward(self, state, measures):
            return self.level

    env = SwarmEnv(task=Constant, n_agents=1)
    env.scenario = env.scenario.replace(level=3)
    env.reset(seed=0)
    assert env.step([0, 0])[1] == 3
