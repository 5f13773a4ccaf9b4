import gymnasium as gym
import numpy as np
import plain
import pytest
from running import episode, make, paddock

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper

POND = Disk((130, 60), 25)


def drown(filter, seed=0, **changes):
    """Run dogs that take the pond for the pen."""
    scenario = paddock(hazards=[POND], horizon=240, **changes)
    env = make("Shepherding", filter, scenario=scenario)
    agent = make_agent("feedback", make("Shepherding", scenario=scenario.replace(hazards=[], goal=POND)))
    return episode(env, lambda _: agent.predict(seen(env))[0], seed)


def seen(env):
    episode = env.unwrapped.core.episode
    return episode.observations.present(episode.look()[1])


def one_step(dog, action, sheep, hazards=None, **options):
    scenario = paddock(n_leaders=1, n_followers=len(sheep), **({"hazards": hazards} if hazards else {}))
    env = make("Shepherding", options, scenario=scenario)
    env.reset(seed=0, options={"leaders": [dog], "followers": sheep})
    info = env.step(action)[-1]
    return (env.unwrapped.positions[0] - dog) / env.unwrapped.dt, info


@pytest.mark.parametrize("options", [{}, {"method": "sampled"}])
def test_a_dog_that_drives_sheep_at_a_fence_withdraws(options):
    velocity, info = one_step((75, 30), [1, 0], [(92, 29), (92, 31)], **options)
    assert velocity == pytest.approx([-4, 0], abs=0.01)
    assert info["filter_feasible"]
    assert info["correction"] == pytest.approx(8 / 3**0.5, rel=0.01)


@pytest.mark.parametrize(
    ("dog", "sheep"), [((75, 75), (92, 75)), ((92, 13), (92, 30)), ((40, 30), (92, 30)), ((30, 30), (47, 30))]
)
def test_a_dog_is_free_at_the_gate_along_the_fence_out_of_range_and_in_the_open(dog, sheep):
    assert not one_step(dog, [1, 0], [np.subtract(sheep, 0.5), np.add(sheep, 0.5)])[1]["filter_active"]


def test_a_dog_may_not_alarm_sheep_that_would_huddle_across_a_fence():
    assert one_step((98, 10), [0, 1], [(98, 35)])[0] == pytest.approx([0, 4])
    assert one_step((98, 10), [0, 1], [(98, 35), (115, 35), (115, 37)])[0][1] < 0


@pytest.mark.parametrize(
    ("dog", "sheep", "hazards"),
    [
        ((0.1, 0.1), (9, 9), [Disk((16, 16), 6)]),
        ((101.2, 30), (116, 30), [*paddock().hazards[:1], Disk((128, 30), 8)]),
    ],
)
def test_a_dog_that_cannot_withdraw_makes_the_step_infeasible(dog, sheep, hazards):
    assert not one_step(dog, [0, 0], [sheep], hazards)[1]["filter_feasible"]


@pytest.mark.parametrize("options", [{}, {"method": "sampled"}, {"followers": "off"}])
def test_the_sheep_keep_their_own_velocities(options, rng):
    scenario = paddock(diffusion=0)
    env = make("Shepherding", options, scenario=scenario)
    env.reset(
        options={
            "leaders": [(80, 20), (85, 40), (90, 5)],
            "followers": rng.uniform((92, 15), (99.9, 45), (60, 2)),
        }
    )
    for _ in range(20):
        leaders, followers = env.unwrapped.positions, env.unwrapped.followers
        env.step(np.tile([1, 0], 3))
        expected = followers + scenario.dt * plain.flock_drift(leaders, followers, scenario)
        assert env.unwrapped.followers == pytest.approx(expected, abs=1e-9)


@pytest.mark.expensive
@pytest.mark.parametrize("changes", [{}, {"dynamics": "double_integrator", "max_acceleration": 8}])
def test_the_filter_saves_a_flock_from_the_pond(changes):
    free, guarded = (drown(options, **changes)["lost_fraction"][-1] for options in (None, {}))
    assert free > 0.8
    assert guarded <= free / 20


@pytest.mark.expensive
def test_the_bound_counts_sheep_that_wander_in():
    scenario = paddock(hazards=[POND], follower_start=Disk(POND.center, 30), n_followers=100, horizon=100)
    envs = VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Shepherding-v0", 16, scenario=scenario))
    envs.reset(seed=0)
    for _ in range(envs.spec.max_episode_steps):
        info = envs.step(np.zeros((16, 6)))[-1]
    assert 5 < 103 * info["lost_fraction"].mean() < info["risk_bound"].mean()


def test_the_dogs_themselves_stay_out_of_the_pond():
    run = episode(
        make("Shepherding", {}, scenario=paddock(horizon=60, leader_start=Disk((170, 70), 8))), "adversary"
    )
    assert run["lost_fraction"][-1] == 0
    assert run["filter_active"].mean() > 0.5
    assert run["risk_bound"][-1] == pytest.approx(0.01)
