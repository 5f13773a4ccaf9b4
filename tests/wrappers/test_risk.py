import gymnasium as gym
import numpy as np
import pytest
from running import episode, make, same, site, steps

from mfcbf_gym.safety import Disk, Mask, Polygon, RiskFilter
from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper

RISK = {"risk": 0.01}


@pytest.mark.parametrize("agent", ["nominal", "feedback", "adversary", "random"])
@pytest.mark.parametrize("name", ["Coverage", "CoverageField", "Shepherding", "ShepherdingField"])
def test_the_papers_tasks_lose_nobody(name, agent):
    run = episode(make(name, RISK, dt=0.2 if "Field" not in name else None, horizon=30), agent)
    assert run["lost_fraction"][-1] == 0
    assert 0.01 - 1e-9 <= run["risk_bound"][-1] < 0.1


@pytest.mark.parametrize("boundary", ["periodic", "walls"])
def test_every_shape_still_or_moving_loses_nobody(boundary):
    hazards = [
        Disk((-2, 2), 0.3, velocity=(0.1, 0)),
        Polygon([(2, -2), (2.02, -2), (2.02, -1), (2.4, -0.8), (2, -0.98)], velocity=(0, 0.1)),
        Mask(np.eye(2), center=(-2, -2), size=(0.6, 0.6), velocity=(0.1, 0)),
    ]
    settings = {"hazards": hazards, "boundary": boundary, "horizon": 10, "dt": 0.02, "n_agents": 200}
    assert episode(make("Coverage", RISK, **settings), "adversary")["lost_fraction"][-1] == 0
    assert episode(make("Coverage", None, **settings), "adversary")["lost_fraction"][-1] > 0.9


@pytest.mark.expensive
@pytest.mark.parametrize("risk", [0.5, 5])
def test_the_bound_is_true_and_not_idle(risk):
    env = make("Coverage", {"risk": risk}, n_agents=50, dt=0.05, horizon=5)
    runs = [episode(env, "adversary", seed) for seed in range(120)]
    lost, bound = (np.mean([run[key][-1] for run in runs]) for key in ("lost_fraction", "risk_bound"))
    assert 0 < 50 * lost < risk <= bound * (1 + 1e-9) < 1.5 * risk


@pytest.mark.expensive
def test_the_nominal_shepherd_gathers_more_than_under_the_papers_filter():
    assert (
        np.mean([episode(make("Shepherding", RISK, dt=0.02), seed=s)["goal_fraction"][-1] for s in range(3)])
        > 0.99
    )


@pytest.mark.parametrize("progress", [False, True])
def test_the_wrapper_applies_what_the_standalone_filter_returns(progress):
    yard = site(diffusion=0, start=Disk((9, 4), 0.9), dt=0.5)
    env, action = make("Coverage", {"progress": progress}, scenario=yard), np.tile([1.0, 0.0], (100, 1))
    env.reset(seed=0)
    shield = RiskFilter(
        yard.hazards, domain=yard.domain, diffusion=0, dt=0.5, max_speed=1, horizon=60, progress=progress
    )
    for _ in range(3):
        start = env.unwrapped.positions
        expected, info = shield.apply(start, action), env.step(action)[-1]
        assert (env.unwrapped.positions - start) / 0.5 == pytest.approx(expected.velocities, abs=1e-9)
        assert (info["risk_bound"], info["filter_active"]) == (pytest.approx(expected.risk_bound), True)


def test_followers_that_are_not_steered_are_still_in_the_bound():
    run = episode(make("Shepherding", RISK | {"followers": "off"}, dt=0.05, horizon=20))
    assert 20 < 820 * run["lost_fraction"][-1] <= run["risk_bound"][-1] <= 721
    assert run["leaders_inside"].max() == 0


def test_a_swarm_too_large_for_pairs_is_filtered_too():
    run = episode(make("Shepherding", RISK, n_leaders=400, n_followers=10_001, dt=0.2, horizon=8))
    assert (run["lost_fraction"][-1], run["filter_active"].any()) == (0, True)


def test_a_start_inside_counts_in_the_bound_and_is_led_out():
    env = make("Coverage", RISK, hazards=[(0, 0, 0.6)], horizon=1)
    info = env.reset(seed=0)[1]
    assert info["risk_bound"] >= 720 * info["lost_fraction"] == pytest.approx(720 * info["cost"])
    assert (info["cost"] > 0.3, episode(env)["cost"][-1]) == (True, 0)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Shepherding", {"horizon": 0.05}),
        ("CoverageField", {"hazard_speed": 0.2, "horizon": 2}),
        ("Coverage", None),
    ],
)
def test_the_vector_env_equals_single_ones_across_a_reset(name, settings):
    settings = settings or {"scenario": site(horizon=0.3)}
    native = VectorSafetyFilterWrapper(gym.make_vec(f"mfcbf/{name}-v0", 3, **settings), **RISK)
    plain = gym.vector.SyncVectorEnv([lambda: make(name, RISK, **settings)] * 3)
    assert same([native.reset(seed=0), *steps(native, 8)], [plain.reset(seed=0), *steps(plain, 8)])


@pytest.mark.parametrize(
    ("name", "stored", "options", "method"),
    [
        ("Coverage", {}, {}, "risk"),
        ("CoverageDensity", {}, {}, "sampled"),
        ("Coverage", {}, {"max_fraction": 0.02}, "sampled"),
        ("Coverage", {"risk": 1}, {"method": "continuous"}, "continuous"),
        ("Coverage", {"method": "sampled", "circulation": 1}, RISK, "risk"),
    ],
)
def test_which_filter_a_site_gets(name, stored, options, method):
    assert make(name, options, scenario=site(filter=stored))._filter.settings.method == method


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("CoverageDensity", {}, "Density"),
        ("Coverage", {"method": "sampled"}, "risk belongs"),
        ("Coverage", {"risk": -1}, "risk"),
        ("Coverage", {"alpha": np.tanh}, "alpha has no effect"),
        ("Shepherding", {"followers": "leaders"}, "followers.*does not apply"),
        *(
            ("Coverage", {name: value}, f"{name} does not apply")
            for name, value in {"bandwidth": 1, "threshold": 0, "circulation": 1, "solver": "cvxpy"}.items()
        ),
    ],
)
def test_what_the_risk_filter_cannot_honour_is_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilterWrapper(make(name), **RISK | options)
