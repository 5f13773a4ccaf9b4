import numpy as np
import plain
import pytest
from running import episode, make, steps

from mfcbf_gym.geometry import grids


def test_the_papers_start():
    for seed in range(10):
        coverage, herding = make("Coverage").unwrapped, make("Shepherding").unwrapped
        coverage.reset(seed=seed)
        herding.reset(seed=seed)
        centers = herding.hazard_centers
        apart = np.linalg.norm(plain.TORUS.offset(centers[:, None] - centers), axis=2) + 9 * np.eye(5)
        assert apart.min() >= 1.25
        assert np.linalg.norm(centers, axis=1).min() >= 1.75
        assert not plain.in_disks(
            np.c_[centers, [0.75] * 5], np.vstack([herding.positions, herding.followers])
        ).any()
        assert (len(herding.positions), len(herding.followers), len(coverage.positions)) == (100, 720, 720)
        assert 0.98 < np.linalg.norm(coverage.positions, axis=1).max() <= 1


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_an_action_is_scaled_and_clipped_per_component(shape):
    env = make("Coverage", n_agents=2, diffusion=0)
    env.reset(options={"positions": [[0, 0], [3.14, 1]]})
    env.step(np.reshape([0.5, -7, 1, 0], shape))
    assert env.unwrapped.positions == pytest.approx(np.array([[0.025, -0.05], [3.19 - 2 * np.pi, 1]]))


def test_a_field_moves_agents_for_one_time_unit_and_the_cost_is_a_time_mean():
    env = make("CoverageField", n_agents=1, diffusion=0, hazards=[[0.75, 0, 0.24]])
    env.reset(options={"positions": [[0, 0]]})
    *_, info = env.step(np.repeat([1.0, 0.0], 64))
    assert env.unwrapped.positions == pytest.approx(np.array([[1, 0]]))
    assert info["cost"] == pytest.approx(9 / 20)


def test_the_field_spaces_do_not_depend_on_the_swarms_size():
    small, large = make("ShepherdingField", n_followers=5), make("ShepherdingDensity")
    assert (small.observation_space, small.action_space) == (large.observation_space, large.action_space)


def test_coverage_error_is_the_total_variation_distance(rng):
    rows, points = [(2, 1, 0.8), (-3, 0, 0.5)], rng.normal(0, 1, (50, 2)).clip(-3, 3)
    _, info = make("Coverage", n_agents=50).reset(options={"hazards": rows, "positions": points})
    cells, fine = (grids.centers(plain.TORUS.frame, (n, n)).T for n in (30, 90))

    def smoothed(sources):
        mass = np.exp(-(plain.TORUS.offset(cells[:, None] - sources) ** 2).sum(axis=2) / 0.5).sum(axis=1)
        return mass / mass.sum()

    exact = abs(smoothed(points) - smoothed(fine[~plain.in_disks(rows, fine)])).sum() / 2
    assert info["coverage_error"] == pytest.approx(exact, abs=0.003)
    assert info["cost"] == pytest.approx(plain.in_disks(rows, points).mean())


@pytest.mark.parametrize(("leaders", "followers", "tolerance"), [(20, 50, 1e-3), (400, 10_001, 1e-2)])
def test_followers_drift_away_from_leaders_and_the_info_counts_them(leaders, followers, tolerance):
    env = make(
        "Shepherding",
        n_leaders=leaders,
        n_followers=followers,
        diffusion=0,
        start_clearance=None,
        goal_center=(3, 1),
    )
    observation, _ = env.reset(seed=0)
    task, start = env.unwrapped, env.unwrapped.followers[:50]
    *_, info = env.step(np.zeros((leaders, 2)))
    moved = plain.TORUS.offset(task.followers[:50] - start) / 0.01
    assert moved == pytest.approx(1000 / 820 * plain.drift(task.positions, start), abs=tolerance)
    inside = [plain.in_disks(observation["hazards"], each) for each in (task.positions, task.followers)]
    assert (info["leaders_inside"], info["followers_inside"]) == pytest.approx(
        [each.mean() for each in inside]
    )
    assert info["cost"] == pytest.approx(np.concatenate(inside).mean())
    assert info["goal_fraction"] == pytest.approx(plain.in_disks([3, 1, 1], task.followers).mean())


@pytest.mark.parametrize("name", ["CoverageDensity", "ShepherdingDensity"])
def test_a_filtered_density_keeps_its_mass(name):
    env = make(name, {})
    env.reset(seed=0)
    steps(env, 5)
    density = env.unwrapped.density
    assert density.min() >= 0
    assert density.mean(axis=(1, 2)) * plain.TORUS.area == pytest.approx(1, abs=1e-10)


@pytest.mark.expensive
def test_agents_approach_the_density_like_the_inverse_square_root():
    def final(name, seed=0, **settings):
        env = make(name, n_hazards=0, horizon=3, density_grid=128, **settings)
        episode(
            env, lambda _: np.repeat([0.3, 0.1], 64) * np.tile(np.sin(np.arange(8) * np.pi / 4), 16), seed
        )
        return env.unwrapped.density[0].reshape(16, 8, 16, 8).mean(axis=(1, 3))

    limit, sizes = final("CoverageDensity"), [300, 3000, 30_000]
    errors = [
        np.mean([np.linalg.norm(final("CoverageField", s, n_agents=n) - limit) for s in range(8)])
        for n in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.07)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"diffusion": -1}, "diffusion"),
        ({"dt": float("nan")}, "dt"),
        ({"horizon": float("inf")}, "horizon"),
        ({"n_followers": 2.5}, "n_followers"),
        ({"n_followers": 10**9}, "n_followers must be at most"),
        ({"n_leader": 3}, "did you mean 'n_leaders'"),
        ({"boundary": "open"}, "boundary"),
        ({"goal_center": (9, 0)}, "goal_center"),
        ({"hazards": [[0, 0]]}, r"hazards\[0\]"),
        ({"scenario": "corridor"}, "shepherding scenario"),
        ({"n_hazards": 60}, "cannot place 60 hazards"),
        ({"start_clearance": 5}, "cannot place the leaders"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        make("Shepherding", **settings).reset(seed=0)
