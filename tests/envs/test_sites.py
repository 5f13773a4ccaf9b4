import pickle

import numpy as np
import plain
import pytest
import shapely
from gymnasium.utils.env_checker import check_env
from running import episode, make, same, site, steps
from scipy.spatial import KDTree

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.scenario import ShepherdingScenario
from mfcbf_gym.wrappers import to_pettingzoo

UNITS = [(1e-6, 0.01, (0.5, -0.2)), (1000, 3600, (5e8, 4e9))]
PEN = Polygon([(16, 8), (20, 8), (20, 12), (16, 12)])


def paddock(length=1.0, time=1.0, origin=(0.0, 0.0)):
    yard = site(length, time, origin)
    kept = {name: getattr(yard, name) for name in ("size", "origin", "max_speed", "diffusion", "horizon")}
    pen = Polygon(np.multiply(PEN.vertices, length) + origin)
    return ShepherdingScenario(hazards=yard.hazards[1:3], goal=pen, n_leaders=10, n_followers=60, **kept)


@pytest.mark.parametrize("units", UNITS, ids=["small", "large"])
@pytest.mark.parametrize(
    ("name", "filter", "agent"),
    [
        ("Coverage", {"correction_penalty": 1}, "feedback"),
        ("Coverage", {}, "adversary"),
        ("Coverage", {"method": "sampled"}, "random"),
        ("Coverage", {"method": "continuous"}, "random"),
        ("CoverageField", {}, "feedback"),
        ("CoverageDensity", {}, "feedback"),
        ("Shepherding", {}, "feedback"),
        ("Shepherding", {"method": "sampled", "followers": "leaders"}, "random"),
        ("ShepherdingField", {}, "nominal"),
    ],
)
def test_an_episode_is_the_same_in_any_units(name, filter, agent, units):
    (length, time, origin), runs = units, []
    for scale in ((1.0, 1.0, (0.0, 0.0)), units):
        env = make(name, filter, scenario=(site if "Cov" in name else paddock)(*scale))
        policy, (observation, _) = make_agent(agent, env, seed=0), env.reset(seed=0)
        for _ in range(2 if "Field" in name or "Density" in name else 10):
            observation, reward, _, _, info = env.step(policy.predict(observation)[0])
        assert observation in env.observation_space
        runs.append((info | {"reward": reward}, env.unwrapped))
    (info, task), (scaled_info, scaled) = runs
    scaled_info["correction"] *= time / length
    assert scaled_info == pytest.approx(info, rel=2e-3, abs=1e-7)
    assert (scaled.positions - origin) / length == pytest.approx(task.positions, abs=2e-3)
    assert (scaled.time / time, scaled.metadata) == (pytest.approx(task.time), task.metadata)


@pytest.mark.parametrize("scenario", [site, paddock])
def test_local_views_and_rewards_are_the_same_in_any_units(scenario):
    results = []
    for units in ((), *UNITS):
        env = to_pettingzoo(make(scenario().task.title(), scenario=scenario(*units)))
        env.reset(seed=0)
        views, rewards, *_ = env.step(dict.fromkeys(env.agents, np.ones(2)))
        results.append(np.c_[list(views.values()), list(rewards.values())])
    assert results[1] == pytest.approx(results[0], abs=1e-4)
    assert results[2] == pytest.approx(results[0], abs=1e-4)


@pytest.mark.filterwarnings("error", "ignore:.*is different from the unwrapped version")
@pytest.mark.parametrize("name", ["Coverage", "CoverageField", "CoverageDensity"])
def test_a_map_passes_gymnasiums_checks_and_survives_a_pickle(name):
    env = make(name, {}, scenario="office", render_mode="rgb_array")
    check_env(env)
    twin = pickle.loads(pickle.dumps(env))
    assert same(steps(twin), steps(env))


def test_lost_fraction_agrees_with_shapely_on_whole_paths():
    yard = site(dt=1, horizon=12, start=Disk((9, 6), 4), n_agents=300, diffusion=0.01)
    env, rng = make("Coverage", scenario=yard), np.random.default_rng(0)
    union, lost = shapely.union_all([plain.as_shapely(h) for h in yard.hazards]), np.zeros(300, bool)
    env.reset(seed=0)
    for _ in range(4):  # too few steps to reach a wall that matters
        before = env.unwrapped.positions
        info = env.step(rng.uniform(-0.7, 0.7, 600))[-1]
        lost |= shapely.intersects(
            shapely.linestrings(np.stack([before, env.unwrapped.positions], axis=1)), union
        )
        assert info["lost_fraction"] == pytest.approx(lost.mean())
    assert info["cost"] == pytest.approx(shapely.contains_xy(union, *env.unwrapped.positions.T).mean())
    assert info["lost_fraction"] > 2 * info["cost"] > 0


@pytest.mark.parametrize("filter", [None, {}, {"method": "sampled"}, {"method": "continuous"}])
def test_max_speed_limits_the_speed_itself(filter):
    env = make("Coverage", filter, scenario=site(diffusion=0, start=Disk((9, 4), 0.9)))
    env.reset(seed=0)
    for _ in range(5):
        before = env.unwrapped.positions
        env.step(np.ones(200))
        assert np.linalg.norm(env.unwrapped.positions - before, axis=1).max() == pytest.approx(
            env.unwrapped.dt
        )


def test_agents_start_on_the_floor_a_berth_from_the_hazards():
    yard = site(start=None, n_agents=20_000)
    env = make("Coverage", {}, scenario=yard)
    assert env.reset(seed=0)[1]["risk_bound"] < 1e-5
    points = shapely.points(env.unwrapped.positions)
    filled = [shapely.Polygon(plain.as_shapely(h).exterior) for h in yard.hazards]
    assert shapely.distance(shapely.union_all(filled), points).min() == pytest.approx(
        yard.start_clearance, rel=0.05
    )


def test_coverage_error_is_small_when_even_and_does_not_see_through_a_fence():
    grid = (np.indices((40, 24)).reshape(2, -1).T + 0.5) / 2
    fence = site().hazards[:1]
    even = make("Coverage", scenario=site(hazards=fence, n_agents=960)).reset(options={"positions": grid})[1]
    assert even["coverage_error"] < 0.03
    sealed = [Polygon([(10, 0), (10.002, 0), (10.002, 11.9), (10, 11.9)])]
    left = make("Coverage", scenario=site(hazards=sealed, n_agents=480)).reset(
        options={"positions": grid[:480]}
    )[1]
    assert left["coverage_error"] == pytest.approx(0.5, abs=0.004)


def test_a_policy_sees_the_map_whole_and_nearby():
    env = make("Coverage", scenario=site(n_agents=2))
    options = {"positions": [(9.9, 3), (5, 3)]}
    plan = env.reset(options=options)[0]["map"]
    assert plan.shape == (64, 39)
    assert (plan[48, 13], plan[16, 9], plan[31:33, 9].sum() > 0) == (pytest.approx(1), 0, True)
    channel = make("CoverageField", scenario=site()).reset(seed=0)[0].reshape(2, 16, 16)[1]
    assert channel.mean() == pytest.approx(1 - site().floor.area / 240, rel=1e-4)
    near, far = (view[25:50].reshape(5, 5) for view in to_pettingzoo(env).reset(options=options)[0].values())
    assert (near[2].min() > 0.85, near[0].max(), far.max()) == (True, 0, 0)


def test_a_goal_may_be_any_shape():
    env = make("Shepherding", scenario=paddock(), n_followers=3)
    env.reset(seed=0, options={"followers": [(16.1, 8.1), (15.5, 10), (13, 4)]})
    reward, info = (
        env.unwrapped.core.present_reward(),
        env.reset(seed=0, options={"followers": env.unwrapped.followers})[1],
    )
    assert info["goal_fraction"] == pytest.approx(1 / 3)
    assert reward == pytest.approx((1 / 3 + 1 - (0.5 + 5) / 3 / np.hypot(20, 12)) / 2)


def test_a_strip_thinner_than_a_cell_costs_its_share_of_a_density():
    strip = Polygon([(1, -3), (1.02, -3), (1.02, 3), (1, 3)])
    info = make("CoverageDensity", hazards=[strip], start=None).reset(seed=0)[1]
    assert info["cost"] == pytest.approx(0.12 / (2 * np.pi) ** 2, rel=1e-3)
    assert "lost_fraction" not in info


@pytest.mark.expensive
@pytest.mark.parametrize("scenario", ["office", "warehouse", "micro", site(boundary="periodic")])
def test_feedback_covers_a_site_evenly_and_an_adversary_loses_nobody(scenario, rng):
    env = make("Coverage", {}, scenario=scenario)
    assert episode(env, "feedback")["lost_fraction"][-1] == 0
    task, floor = env.unwrapped, env.unwrapped.scenario.floor
    points = task.scenario.domain.center + plain.uniform(rng, 20_000, task.scenario.domain)
    distances = KDTree(task.positions).query(points[floor.holds(points.T)])[0]
    assert np.quantile(distances, 0.9) < 0.7 * np.sqrt(floor.area / len(task.positions))
    assert episode(make("Coverage", {}, scenario=scenario, dt=1), "adversary")["lost_fraction"][-1] == 0
    assert episode(make("Coverage", scenario=scenario, dt=1), "adversary")["lost_fraction"][-1] == 1


def test_the_coverage_target_follows_a_hazard_that_moves():
    room = {"size": (10, 6), "origin": (0, 0), "max_speed": 1, "dt": 0.5, "n_agents": 400}
    left = np.random.default_rng(0).uniform(0, (5, 6), (400, 2))
    errors = []
    for hazard in (Disk((3, 3), 2.5, velocity=(1, 0)), Disk((7, 3), 2.5)):
        env = make("Coverage", hazards=[hazard], horizon=4, **room)
        errors.append(episode(env, "nominal", options={"positions": left})["coverage_error"])
    assert errors[0][0] > errors[0][-1] + 0.2
    assert errors[0][-1] == pytest.approx(errors[1][-1], abs=0.04)
