import gymnasium as gym
import numpy as np
import pytest
from running import episode, make, paddock

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Mask


def fenced():
    pixels = np.zeros((120, 200), bool)
    pixels[:30, 100] = pixels[62:, 100] = True
    return {"map": Mask(pixels, center=(100, 60), size=(200, 120)), "hazards": []}


@pytest.mark.expensive
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"n_leaders": 1, "horizon": 700, "hazards": paddock().hazards[2:]},
        {"n_leaders": 10},
        {"length": 1 / 0.3048, "time": 1 / 60},
        fenced(),
    ],
)
def test_dogs_take_a_flock_past_the_hazards_and_hold_it_in_the_pen(changes):
    run = episode(make("Shepherding", {}, scenario=paddock(**changes)), "feedback")
    assert run["goal_fraction"][-100:].min() >= 0.95
    assert run["lost_fraction"][-1] == 0


def test_the_episode_is_the_same_in_other_units():
    ends = []
    for length, time in ((1, 1), (1 / 0.3048, 1 / 60), (1e-3, 1e3)):
        env = make("Shepherding", {}, scenario=paddock(length, time, horizon=15 * time))
        episode(env, "feedback")
        ends.append(np.vstack([env.unwrapped.positions, env.unwrapped.followers]) / length)
    assert ends[1] == pytest.approx(ends[0], abs=0.01)
    assert ends[2] == pytest.approx(ends[0], abs=0.01)


def test_a_dog_walks_round_the_flock_and_not_through_it(rng):
    env = make("Shepherding", scenario=paddock(n_leaders=1, hazards=[], goal=Disk((175, 60), 20)))
    agent, nearest = make_agent("feedback", env), np.inf
    seen, _ = env.reset(
        seed=0, options={"leaders": [(130, 60)], "followers": rng.normal((80, 60), 3, (60, 2))}
    )
    for _ in range(200):
        seen = env.step(agent.predict(seen)[0])[0]
        nearest = min(nearest, np.linalg.norm(seen["followers"] - seen["leaders"], axis=1).min())
    assert nearest > 4
    assert seen["leaders"][0, 0] < seen["followers"][:, 0].min()
    assert seen["followers"][:, 0].mean() > 90


@pytest.mark.parametrize("side", [-1, 1])
def test_the_dogs_stand_so_as_to_push_a_stray_toward_the_flock_beside_it(side, rng):
    scenario = paddock(n_followers=200, hazards=[], goal=Disk((175, 60), 20))
    env = make("Shepherding", scenario=scenario)
    followers = rng.normal((70, 60), 3, (200, 2))
    stray = followers[0] = (66, 60 + 22 * side)
    seen, _ = env.reset(seed=0, options={"leaders": [(40, 60), (40, 50), (40, 70)], "followers": followers})
    agent, dogs = make_agent("feedback", env), seen["leaders"].astype(float)
    for _ in range(200):
        dogs += scenario.dt * scenario.max_speed * agent.predict(seen | {"leaders": dogs})[0].reshape(-1, 2)
    distances = np.linalg.norm(stray - dogs, axis=1)
    push = (1 / distances - 1 / scenario.repulsion_range).clip(0) @ (stray - dogs)
    assert side * push[1] < 0


@pytest.mark.expensive
@pytest.mark.parametrize("corner", [(1, 119), (1, 1), (199, 1)])
def test_a_stray_is_fetched_from_a_corner(corner, rng):
    env = make("Shepherding", scenario=paddock(n_leaders=2, hazards=[], n_followers=20, horizon=400))
    followers = np.vstack([rng.normal((180, 100), 2, (19, 2)), [corner]])
    assert episode(env, "feedback", options={"followers": followers})["goal_fraction"][-1] > 0.99


@pytest.mark.parametrize("name", ["feedback", "strombom"])
def test_a_batch_gets_each_envs_own_action(name):
    scenario = paddock(hazards=None, n_hazards=2)
    envs, env = (
        gym.make_vec("mfcbf/Shepherding-v0", 2, scenario=scenario),
        make("Shepherding", scenario=scenario),
    )
    batch = make_agent(name, envs).predict(envs.reset(seed=0)[0])[0]
    assert np.array_equal(make_agent(name, env).predict(env.reset(seed=1)[0])[0], batch[1])
    with pytest.raises(ValueError, match='form must be "agents"'):
        make_agent(name, make("ShepherdingField", scenario=scenario))


@pytest.mark.parametrize(
    ("dog", "stray", "heading"),
    [((66, 20), (70, 60), (0, 1)), ((24, 20), (25, 60), (-1, 40)), ((74, 60), (70, 60), (0, 0))],
    ids=["drives", "collects", "halts"],
)
def test_strombom_follows_its_three_rules(dog, stray, heading):
    env = make(
        "Shepherding", scenario=paddock(n_leaders=1, n_followers=4, hazards=[], goal=Disk((175, 60), 20))
    )
    seen, _ = env.reset(options={"leaders": [dog], "followers": [(70, 60)] * 3 + [stray]})
    expected = np.divide(heading, np.hypot(*heading) or 1)
    assert make_agent("strombom", env).predict(seen)[0] == pytest.approx(expected, abs=1e-6)
