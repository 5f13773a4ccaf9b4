import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from running import episode, make, same, steps

from mfcbf_gym.safety import (
    CrowdingBarrier,
    Disk,
    KernelOverlapBarrier,
    LooseThresholdWarning,
    Polygon,
    SafetyFilter,
)
from mfcbf_gym.wrappers import SafetyFilterWrapper

HOSTILE = ["adversary", "random", "wind", "flip"]


def hostile(env, name):
    ones = np.ones(env.action_space.shape)
    return {"wind": lambda _: ones, "flip": lambda step: (-1) ** step * ones}.get(name, name)


@pytest.mark.parametrize("policy", HOSTILE)
@pytest.mark.parametrize("name", ["Coverage", "CoverageField", "CoverageDensity"])
def test_the_default_filter_holds_against_hostile_coverage(name, policy):
    env = make(name, {}, horizon=20)
    cost = episode(env, hostile(env, policy))["cost"]
    assert cost.mean() <= 1e-3
    assert cost.max() <= 1e-2


@pytest.mark.parametrize("policy", HOSTILE)
@pytest.mark.parametrize("name", ["Shepherding", "ShepherdingField"])
def test_the_default_filter_holds_against_hostile_shepherding(name, policy):
    env = make(name, {}, horizon=40)
    run = episode(env, hostile(env, policy))
    assert run["leaders_inside"].mean() <= 1e-3
    assert run["followers_inside"].mean() <= 2e-3


def test_the_papers_qp_leaks_where_the_default_holds():
    costs = [
        episode(make("Coverage", f, horizon=10), "adversary")["cost"].mean()
        for f in (None, {"method": "continuous"})
    ]
    assert costs[0] > 0.9
    assert 0.005 < costs[1] < 0.05


@pytest.mark.parametrize("policy", ["nominal", "adversary"])
@pytest.mark.parametrize("name", ["Coverage", "CoverageField"])
@pytest.mark.parametrize("case", ["moving", "wall", "polygon"])
def test_moving_hazards_walls_and_polygons(case, name, policy):
    settings = {
        "moving": {"hazard_speed": 1.0 if name == "Coverage" else 0.2},
        "wall": {"boundary": "walls", "size": (5, 4), "hazards": [(2, 0, 0.5), (-1, 1.9, 0.5)]},
        "polygon": {"hazards": [Polygon([(1.5, -1), (3, -1), (3, 1), (1.5, 1), (2, 0)])]},
    }[case]
    assert episode(make(name, {}, horizon=20, **settings), policy)["cost"].mean() <= 2e-3
    assert episode(make(name, None, horizon=20, **settings), policy)["cost"].mean() > 0.01


@pytest.mark.parametrize("method", ["sampled", "continuous"])
def test_a_hazard_that_comes_to_a_still_swarm_is_dodged(method):
    """Only the ∂H/∂t term makes these agents move in time."""
    settings = {"diffusion": 0, "hazards": [Disk((-2.5, 0), 0.5, velocity=(1, 0))], "horizon": 4}
    assert (
        episode(make("Coverage", {"method": method, "max_fraction": 0.01}, **settings))["cost"].max() < 0.01
    )


def test_the_margin_is_what_makes_the_papers_filter_act():
    """With u = 0, only the diffusion term brings the swarm to the hazards."""
    with pytest.warns(LooseThresholdWarning):
        loose = episode(make("Coverage", {"method": "continuous", "margin": 0}))["cost"]
    assert loose[-500:].mean() > 0.08
    assert episode(make("Coverage", {"method": "continuous"}))["cost"].mean() < 2e-4


@pytest.mark.parametrize("name", ["Coverage", "CoverageField"])
def test_a_start_inside_a_hazard_recovers(name):
    run = episode(make(name, {}, hazards=[(0, 0, 0.6)], horizon=60))
    assert run["barrier"][0] < -0.05
    assert run["barrier"][-1] > -0.01  # it returns in expectation, and the noise moves it by about 0.003
    assert run["cost"][-1] < run["cost"][0] / 10


def test_the_wrapper_applies_what_the_standalone_filter_returns():
    rows, env = [(1.3, 0, 0.5)], make("Coverage", {"correction_penalty": 2}, diffusion=0)
    env.reset(seed=0, options={"hazards": rows})
    start, action = env.unwrapped.positions, np.tile([1.0, 0.0], (720, 1))
    shield = SafetyFilter(KernelOverlapBarrier(rows, bandwidth=0.2), diffusion=0, dt=0.01, max_speed=5)
    expected = shield.apply(start, 5 * action)
    _, reward, *_, info = env.step(action)
    assert (env.unwrapped.positions - start) / 0.01 == pytest.approx(expected.velocities, abs=1e-9)
    assert info["barrier"] == pytest.approx(expected.barrier)
    assert info["correction"] == pytest.approx(
        np.sqrt(((expected.velocities - 5 * action) ** 2).sum(axis=1).mean())
    )
    assert info["filter_active"]
    assert reward == pytest.approx(1 - info["coverage_error"] - 2 * info["correction"])


def test_filtered_and_unfiltered_runs_share_their_noise():
    ends = []
    for filter in (None, {}):
        env = make("Coverage", filter, hazards=[(1.3, 0, 0.3)], horizon=0.2)
        episode(env)
        ends.append(env.unwrapped.positions)
    far = ends[0][:, 0] < -0.7
    assert ends[1][far] == pytest.approx(ends[0][far], abs=1e-9)
    assert abs(ends[1] - ends[0]).max() > 0.01


def test_wrappers_in_between_change_nothing():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    inner = gym.wrappers.TransformAction(
        gym.wrappers.FlattenObservation(make("Coverage", horizon=4)), np.negative, None
    )
    outer, direct = SafetyFilterWrapper(Twice(inner)), make("Coverage", {}, horizon=4)
    stacked, expected = episode(outer, lambda _: -np.ones(1440)), episode(direct, lambda _: np.ones(1440))
    assert np.array_equal(outer.unwrapped.positions, direct.unwrapped.positions)
    assert stacked["barrier"] == pytest.approx(expected["barrier"].reshape(-1, 2).min(axis=1))


def test_an_impossible_step_is_flagged():
    run = episode(
        make("Coverage", {}, max_speed=0.01, hazards=[Disk((-2, 0), 0.5, velocity=(2, 0))], horizon=1)
    )
    assert not run["filter_feasible"][20:40].any()


def test_cvxpy_agrees_with_the_exact_solver_and_survives_a_pickle():
    envs = [
        make("Shepherding", {"method": "continuous", "solver": s}, n_followers=50) for s in ("exact", "cvxpy")
    ]
    for env in envs:
        env.reset(seed=0)
        assert steps(env)[-1][-1]["filter_active"]
    assert envs[1].unwrapped.followers == pytest.approx(envs[0].unwrapped.followers, abs=1e-7)
    assert same(steps(pickle.loads(pickle.dumps(envs[1]))), steps(envs[1]))


@pytest.mark.parametrize("name", ["Coverage", "CoverageDensity"])
@pytest.mark.expensive
def test_a_crowding_cap_holds_beside_the_hazards(name):
    cap = CrowdingBarrier(max_crowding=4)
    crowding = []
    for barriers in ([], [cap]):
        env = make(
            name,
            {"barriers": barriers},
            start=None,
            start_clearance=0.5,
            n_hazards=1,
            horizon=6,
            **({} if "Density" in name else {"n_agents": 300}),
        )
        run = episode(env, "adversary")
        swarm = env.unwrapped._episode.swarms[0]
        crowding.append(4 - cap.evaluate(swarm.positions.T, swarm.weights, 0).value)
        assert run["cost"].mean() < 1e-3
    assert crowding[1] < 4.2 < crowding[0]


def test_followers_off_leaves_them_to_their_drift():
    env = make("Shepherding", {"followers": "off"}, diffusion=0, n_followers=40, n_leaders=10)
    env.reset(seed=0)
    leaders, followers = env.unwrapped.positions, env.unwrapped.followers
    steps(env, 1)
    moved = plain.TORUS.offset(env.unwrapped.followers - followers) / 0.01
    assert moved == pytest.approx(1000 / 820 * plain.drift(leaders, followers), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metod": "sampled"}, "did you mean 'method'"),
        ({"followers": "both"}, "followers"),
        ({"rate": -1}, "rate"),
        ({"max_fraction": 2}, "max_fraction"),
        ({"max_fraction": 0.1, "threshold": 0.1}, "not both"),
        ({"barriers": [3]}, "barriers"),
        ({"bandwidth": 50}, "bandwidth"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        make("Coverage", options)


def test_a_second_filter_and_a_foreign_env_are_refused():
    with pytest.raises(ValueError, match="filtered already"):
        SafetyFilterWrapper(make("Coverage", {}))
    with pytest.raises(TypeError, match="mfcbf"):
        SafetyFilterWrapper(gym.make("CartPole-v1"))
