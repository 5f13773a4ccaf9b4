"""`RiskFilter` with bodies, and its progress."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import plain
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from mfcbf_gym.safety import Disk, Domain, Polygon, RiskFilter
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.robots import direct

ROOM = Domain(size=(6, 4), boundary="walls")
PACE = {"domain": ROOM, "diffusion": 0, "dt": 0.05, "max_speed": 1.0, "horizon": 60}


def drive(hazards, starts, goals, steps=500, **settings):
    """Head straight for the goals, and return the path (steps, N, 2)."""
    shield, path = RiskFilter(hazards, **PACE | settings), [np.array(starts, float)]
    for _ in range(steps):
        result = shield.apply(path[-1], 5 * (goals - path[-1]))
        assert result.feasible
        path.append(path[-1] + 0.05 * result.velocities)
    return np.array(path)


@given(st.integers(0, 999), st.sampled_from([0.01, 2.0]))
def test_a_pairs_expected_exposure_is_within_the_bound_by_quadrature(seed, risk):
    rng, radius, diffusion = np.random.default_rng(seed), 0.1, 0.002
    k = tuning.steepness(diffusion, 0.05, direct(Limits(1.0, 1.0, True), radius))
    points = np.array([(0, 0), (2 * radius + rng.uniform(5, 15) / k, 0)])
    wishes = rng.uniform(-0.3, 0.3, (2, 2)) + np.array([(0.6, 0), (-0.6, 0)])
    shield = RiskFilter([], agent_radius=radius, risk=risk, **PACE | {"diffusion": diffusion})
    result = shield.apply(points, wishes)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    noise = np.sqrt(4 * diffusion * 0.05) * np.array(list(itertools.product(nodes, nodes)))
    gaps = np.linalg.norm(np.diff(points + 0.05 * result.velocities, axis=0) + noise, axis=1) - 2 * radius
    expected = 2 * np.exp(-k * gaps) @ np.outer(weights, weights).ravel() / (2 * np.pi)
    now = 2 * np.exp(-k * (points[1, 0] - 2 * radius))
    assert result.feasible
    assert expected <= result.risk_bound == pytest.approx(now + risk * 0.05 / 60, rel=1e-4)


def test_safe_velocities_pass_unchanged(rng):
    points, wishes = np.mgrid[-2:3, -1:2].reshape(2, -1).T, rng.uniform(-0.7, 0.7, (15, 2))
    assert np.array_equal(RiskFilter([], agent_radius=0.3, **PACE).apply(points, wishes).velocities, wishes)


def test_with_no_progress_two_robots_head_on_only_slow_down():
    starts = np.array([(-1.0, 0), (1.0, 0)])
    path = drive([], starts, -starts, 100, agent_radius=0.1, progress=False)
    assert not path[..., 1].any()
    assert 0.2 < path[-1, 1, 0] - path[-1, 0, 0] < 0.22


@pytest.mark.parametrize("count", [2, 3, 4, 24])
def test_robots_on_an_exact_ring_swap_sides(count):
    angles = 2 * np.pi * np.arange(count) / count
    starts = 1.5 * np.c_[np.cos(angles), np.sin(angles)].round(12)
    path = drive([], starts, -starts, agent_radius=0.12)
    assert path[-1] == pytest.approx(-starts, abs=1e-3)
    assert min(plain.least_gaps(*pair).min() for pair in itertools.pairwise(path)) > 0.24


def test_a_parked_row_lets_a_robot_through_and_closes_again():
    row = np.c_[np.zeros(15), np.linspace(-1.82, 1.82, 15)]
    goals = np.vstack([row, (2, 0)])
    assert drive([], np.vstack([row, (-2, 0)]), goals, agent_radius=0.12)[-1] == pytest.approx(
        goals, abs=1e-3
    )


def test_two_queues_pass_in_a_corridor_one_robot_wide():
    walls = [Polygon([(-1, s * 0.16), (1, s * 0.16), (1, s * 2), (-1, s * 2)]) for s in (-1, 1)]
    starts = np.c_[[-2.2, -1.8, -1.4, 1.4, 1.8, 2.2], np.zeros(6)]
    shield, points = RiskFilter(walls, agent_radius=0.1, **PACE), starts.copy()
    for _ in range(1000):
        beyond = points[:, 0] * starts[:, 0] < -1.1 * np.abs(starts[:, 0])
        aims = np.where(
            beyond[:, None], -starts, np.c_[points[:, 0] - 0.2 * np.sign(starts[:, 0]), np.zeros(6)]
        )
        points = points + 0.05 * shield.apply(points, 5 * (aims - points)).velocities
    assert points == pytest.approx(-starts, abs=0.01)


@pytest.mark.parametrize("radius", [0, 0.1])
@pytest.mark.parametrize(
    "hazard",
    [
        Disk((0, 0), 0.8),
        Polygon([(-0.5, -1), (0.5, -1), (0.5, 1), (-0.5, 1)]),
        Polygon([(0, -1.5), (0.001, -1.5), (0.001, 1.5), (0, 1.5)]),
        Polygon([(-0.5, -1), (1, 0), (-0.5, 1)]),
        Polygon([(-0.2, -2), (0.2, -2), (0.2, 1.2), (-0.2, 1.2)]),
    ],
    ids=["disk", "box", "fence", "wedge", "against a wall"],
)
@pytest.mark.parametrize("height", [0, -0.3])
@pytest.mark.expensive
def test_an_agent_gets_round_a_convex_hazard_unless_progress_is_off(hazard, radius, height):
    goal = np.array([(2, height)])
    path = drive([hazard], [(-2, height)], goal, agent_radius=radius)
    assert path[-1] == pytest.approx(goal, abs=1e-3)
    assert shapely.LineString(path[:, 0]).distance(plain.as_shapely(hazard)) > radius
    if not height:
        assert drive([hazard], [(-2, 0)], goal, agent_radius=radius, progress=False)[-1, 0, 0] < 0


def test_bodies_that_overlap_count_at_once_and_are_parted():
    shield, points = RiskFilter([], agent_radius=0.1, **PACE), np.array([(0.0, 0), (0, 0), (2.95, 0)])
    for _ in range(10):
        result = shield.apply(points, np.zeros((3, 2)))
        points = points + 0.05 * result.velocities
    assert result.risk_bound == pytest.approx(3, abs=0.01)
    assert np.linalg.norm(points[0] - points[1]) > 0.2
    assert points[2, 0] < 2.9


def test_twenty_unicycles_swap_sides_in_a_loop_of_their_own():
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples/own_robots.py"), run_name="__main__")
    bodies = example["axles"] + 0.025 * example["headings"]
    assert example["arrived"] >= 19
    assert min(plain.least_gaps(*pair).min() for pair in itertools.pairwise(bodies)) > 0.135
    assert np.linalg.norm(bodies, axis=2).min() > 0.2 + 0.0675


@pytest.mark.parametrize(("name", "value"), [("agent_radius", -1), ("agent_radius", "a"), ("progress", "no")])
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        RiskFilter([], **PACE | {name: value})
