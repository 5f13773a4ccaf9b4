"""A setting that is changed later takes effect everywhere at once, or is refused."""

import gymnasium as gym
import numpy as np
import pytest
from running import make, same, steps

from mfcbf_gym.agents import make_agent
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.safety import CrowdingBarrier, KernelOverlapBarrier
from mfcbf_gym.scenario import ShepherdingScenario
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_multiagent, to_pettingzoo, to_sb3

OLD = ShepherdingScenario(n_followers=30, horizon=3)
NEW = OLD.replace(
    size=(9, 7),
    diffusion=0.05,
    dt=0.02,
    max_speed=2,
    n_followers=50,
    goal_center=(2, 1),
    filter={"correction_penalty": 1},
)
ROUTES = {
    "unwrapped": lambda env: setattr(env.unwrapped, "scenario", NEW),
    "wrapper": lambda env: setattr(env, "scenario", NEW),
    "set_wrapper_attr": lambda env: env.set_wrapper_attr("scenario", NEW),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("filter", [{}, {"risk": 0.01}])
def test_a_scenario_changes_physics_filter_and_agent_at_the_next_reset(filter, route):
    env, old, new = (make("ShepherdingField", filter, scenario=each) for each in (OLD, OLD, NEW))
    agent = make_agent("feedback", env)
    env.reset(seed=0), old.reset(seed=0)
    ROUTES[route](env)
    assert same(steps(env, 1), steps(old, 1))
    start = new.reset(seed=1)
    assert same([env.reset(seed=1), *steps(env)], [start, *steps(new)])
    assert np.array_equal(agent.predict(start[0])[0], make_agent("feedback", new).predict(start[0])[0])
    assert (env.unwrapped.dt, env.unwrapped.spec.kwargs["scenario"]) == (0.02, NEW)


@pytest.mark.parametrize("route", ["set_attr", "unwrapped", "sb3"])
def test_each_env_of_a_vector_may_get_its_own_scenario(route):
    envs = VectorSafetyFilterWrapper(
        gym.make_vec("mfcbf/ShepherdingField-v0", 2, scenario=OLD, num_threads=1)
    )
    envs.reset(seed=0), steps(envs, 1)
    if route == "sb3":
        to_sb3(envs).set_attr("scenario", NEW, [1])
    else:
        (envs if route == "set_attr" else envs.unwrapped).set_attr("scenario", [OLD, NEW])
    sync = gym.vector.SyncVectorEnv(
        [lambda each=each: make("ShepherdingField", {}, scenario=each) for each in (OLD, NEW)]
    )
    start = sync.reset(seed=1)
    assert same([envs.reset(seed=1), *steps(envs, 5)], [start, *steps(sync, 5)])
    with pytest.raises(ValueError, match="different scenarios"):
        make_agent("feedback", envs).predict(start[0])


def test_the_parallel_env_follows_too():
    moved = OLD.replace(goal_center=(2, 1))
    env, new = (to_pettingzoo(make("Shepherding", {}, scenario=each)) for each in (OLD, moved))
    env.scenario = moved
    assert same(env.reset(seed=0), new.reset(seed=0))


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (NEW, "spaces"),
        (OLD.replace(filter={"risk": 1}), "change the filter"),
        (OLD.replace(bandwidth=50), "bandwidth"),
        ("corridor", "shepherding scenario"),
    ],
)
def test_a_scenario_that_cannot_be_followed_is_refused_and_nothing_changes(scenario, message):
    env, twin = (make("Shepherding", {}, scenario=OLD) for _ in range(2))
    with pytest.raises(ValueError, match=message):
        env.scenario = scenario
    assert same([env.reset(seed=0), *steps(env)], [twin.reset(seed=0), *steps(twin)])


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        *(
            (make("Coverage").unwrapped, name)
            for name in ("horizon", "n_agents", "dt", "hazards", "bandwidth")
        ),
        *(
            (KernelOverlapBarrier([(0, 0, 1)], bandwidth=0.2), name)
            for name in ("hazards", "bandwidth", "domain")
        ),
        (CrowdingBarrier(max_crowding=2), "bandwidth"),
    ],
)
def test_a_single_setting_cannot_be_assigned(owner, name):
    with pytest.raises(AttributeError, match=name):
        setattr(owner, name, 1)


@pytest.mark.parametrize(
    ("name", "filter", "settings", "idle"),
    [
        ("Coverage", None, {"action_grid": 4}, "action_grid"),
        ("CoverageDensity", None, {"n_agents": 4}, "n_agents"),
        ("Coverage", {"followers": "off"}, {}, "followers"),
        ("Coverage", {"rate": 1, "alpha": np.tanh}, {}, "rate"),
    ],
)
def test_a_keyword_with_no_effect_is_refused(name, filter, settings, idle):
    with pytest.raises(ValueError, match=f"{idle} has no effect"):
        make(name, filter, **settings)


def test_a_dispatcher_assigns_goals_within_an_episode():
    env, wanted = make("Navigation", {}, n_agents=2, position_noise=0.001), [(1.0, 1.0), (-1.0, -1.0)]
    agent, (observation, info) = make_agent("feedback", env), env.reset(seed=0)
    for step in range(600):
        if step == 50:
            env.unwrapped.goals = wanted
            with pytest.raises(ValueError, match="goals must lie within the walls"):
                env.unwrapped.goals = [(9, 0), (0, 0)]
        observation, *_, info = env.step(agent.predict(observation)[0])
    assert observation["goals"].tolist() == [[1, 1], [-1, -1]]
    assert env.unwrapped.positions == pytest.approx(np.array(wanted), abs=0.05)
    assert info["goal_fraction"] == 1


def test_each_env_of_a_vector_takes_its_own_goals():
    envs = VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Navigation-v0", 2, n_agents=1))
    envs.reset(seed=0)
    envs.set_attr("goals", [[(1, 0)], [(0, 1)]])
    assert envs.step(np.zeros((2, 2)))[0]["goals"].tolist() == [[[1, 0]], [[0, 1]]]


@pytest.mark.parametrize("name", ["Navigation", "CoverageDensity", "Shepherding"])
def test_a_write_into_the_state_is_refused(name):
    env = make(name)
    env.reset(seed=0)
    properties = [key for key, value in vars(SwarmEnv).items() if isinstance(value, property)]
    arrays = [each for key in properties if isinstance(each := getattr(env.unwrapped, key, None), np.ndarray)]
    assert len(arrays) >= 5
    for array in arrays:
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0


@pytest.mark.parametrize("name", ["risk", "max_speed", "goals", "positions"])
def test_our_wrappers_and_vector_envs_refuse_an_assigned_setting(name):
    envs = gym.make_vec("mfcbf/Navigation-v0", 1, n_agents=2)
    for each in (
        make("Navigation", {}, n_agents=2),
        envs,
        VectorSafetyFilterWrapper(envs),
        to_multiagent(envs),
    ):
        with pytest.raises(AttributeError, match=f"{name} cannot be set"):
            setattr(each, name, 1)
