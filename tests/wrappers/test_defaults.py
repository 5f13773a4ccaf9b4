"""The filter that a user gets without asking for one, and what it reports."""

import gymnasium as gym
import numpy as np
import pytest
from running import episode, make, paddock, site

from mfcbf_gym.safety import CrowdingBarrier, Disk, Domain, KernelOverlapBarrier, Polygon, SafetyFilter
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper

LATE = {"position_noise": 0.02, "delay": 0.3}


@pytest.mark.parametrize("name", ["Coverage", "CoverageField"])
def test_imperfect_sensing_on_the_papers_task_loses_nobody(name):
    found = episode(make(name, {}, n_agents=200, horizon=15, **LATE), "adversary")
    assert found["lost_fraction"][-1] == 0
    assert found["model_holds"].all()


@pytest.mark.parametrize("sensing", [{"position_noise": 0.02}, {"delay": 0.3}, {"dropout": 0.1}])
@pytest.mark.parametrize("named", [{"method": "sampled"}, {"max_fraction": 0.01}])
def test_the_papers_barrier_on_readings_says_that_its_model_does_not_hold(sensing, named):
    env = make("Coverage", named, n_agents=20, horizon=0.05, **sensing)
    assert not env.reset(seed=0)[1]["model_holds"]
    assert not episode(env)["model_holds"].any()
    envs = VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Coverage-v0", 2, n_agents=20, **sensing), **named)
    assert envs.reset(seed=0)[1]["model_holds"].tolist() == [False, False]


@pytest.mark.parametrize("method", ["local", "pairwise"])
@pytest.mark.expensive
def test_every_filter_guards_a_flock(method):
    scenario = paddock(horizon=150)

    def lost(**options):
        env = make("Shepherding", {"method": method} | options, scenario=scenario)
        starts = {
            "followers": np.random.default_rng(0).uniform((115, 28), (122, 42), (60, 2)),
            "leaders": [(104, 30), (104, 35), (104, 40)],
        }
        found = episode(env, lambda step: np.tile((0.4, 0), 3) * (step * scenario.dt < 18), options=starts)
        return 63 * found["lost_fraction"][-1], found.get("risk_bound", [np.inf])[-1]

    guarded, bound = lost()
    assert guarded < lost(followers="off")[0] / 4
    assert guarded <= bound


@pytest.mark.expensive
@pytest.mark.parametrize("seed", [0, 4])
def test_a_noisy_jam_under_the_local_filter_stays_within_the_risk(seed):
    env = make(
        "Navigation",
        {"method": "local"},
        layout="warehouse",
        lifelong=True,
        diffusion=1e-5,
        sensing_range=0.8,
    )
    env.reset(seed=seed)
    found = episode(env, "feedback", seed)
    assert (found["lost_fraction"][-1], found["collided_fraction"][-1]) == (0, 0)
    assert found["risk_bound"][-1] <= 0.0101
    assert found["goals_reached"][-1] > 32  # a filter that froze them would be safe too


def test_the_local_filter_refuses_noise_that_makes_every_robot_a_neighbour():
    with pytest.raises(ValueError, match="position_noise"):
        make("Navigation", {"method": "local"}, n_agents=8000, size=(30, 30), position_noise=3)


@pytest.mark.filterwarnings("error::mfcbf_gym.safety.ModelWarning")
@pytest.mark.parametrize("dynamics", ["unicycle", "double_integrator"])
def test_robots_that_are_crushed_at_a_wall_raise_no_false_alarm(dynamics):
    room = {"size": (2, 2), "max_speed": 0.5, "dt": 0.05, "horizon": 6, "n_agents": 10, "diffusion": 2e-5}
    sweeping = Polygon([(-0.1, -0.97), (0.1, -0.97), (0.1, 0.97), (-0.1, 0.97)], velocity=(0.25, 0))
    room |= {"hazards": [sweeping], "start_clearance": 0.05}
    robots = {"agent_radius": 0.05, "dynamics": dynamics, "position_noise": 0.01}
    env = make("Coverage", {"risk": 5, "look_ahead": False}, version=2, **room, **robots)
    ahead = {"positions": np.c_[np.full(10, 0.6), np.linspace(-0.8, 0.8, 10)]}
    found = [episode(env, "adversary", seed, ahead) for seed in range(20)]
    assert all(each["model_holds"].all() for each in found)
    assert any(each["lost_fraction"][-1] for each in found)


def test_a_barrier_with_no_domain_takes_the_sites():
    scenario, sigma = site(), 0.3
    env = make(
        "Coverage", {"method": "sampled", "barriers": [CrowdingBarrier(max_crowding=8)]}, scenario=scenario
    )
    info, points = env.reset(seed=0)[1], env.unwrapped.positions
    images = np.vstack(
        [points * signs for signs in ((1, 1), (-1, 1), (1, -1), (-1, -1))]
    )  # in the near walls
    overlap = np.exp(-((points[:, None] - images) ** 2).sum(axis=2) / (2 * sigma**2)).sum() / len(points) ** 2
    crowding = overlap * scenario.domain.area / (2 * np.pi * sigma**2)
    assert crowding > 20
    assert info["barrier"] == pytest.approx(8 - crowding, rel=1e-3)
    assert env.step(np.zeros(env.action_space.shape))[4]["correction"] > 0


def test_barriers_that_are_held_together_share_one_domain():
    room = Domain(size=(20, 12), origin=(0, 0), boundary="walls")
    shape, crowding = [Disk((15, 4), 1)], CrowdingBarrier(max_crowding=8, domain=room)
    given, taken = (KernelOverlapBarrier(shape, bandwidth=0.3, domain=each) for each in (room, None))
    SafetyFilter([taken, crowding], diffusion=0, dt=0.1)
    assert (taken.threshold, taken.overlap([(14, 4)])) == (given.threshold, given.overlap([(14, 4)]))
    with pytest.raises(ValueError, match="barriers must have the domain of the env"):
        make("Coverage", {"barriers": [crowding]})
