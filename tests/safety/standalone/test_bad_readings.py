"""Both filters under a tracker that errs, with nothing declared for it. The plant is `benchmarks.lab`."""

import copy

import numpy as np
import pytest
from running import episode, make

from benchmarks import faults, lab
from mfcbf_gym.safety import Domain, LocalFilter, RiskFilter

both = pytest.mark.parametrize("kind", [RiskFilter, LocalFilter])
NOISY_OR_EXACT = [faults.TRACKER, {"position_noise": 0, "diffusion": 0}]
PAIR = np.array([-1, 1 + 0.01j])


@both
@pytest.mark.parametrize("tracker", NOISY_OR_EXACT)
@pytest.mark.parametrize("name", list(faults.FAULTS)[1:])
def test_bad_readings_and_no_others_are_rejected(kind, name, tracker):
    run = faults.crossing(kind, faults.FAULTS[name](), seed=1, steps=400, **tracker)
    assert run.touched == 0 and run.faulty.any()
    assert not (run.rejected & ~run.faulty)[12:].any()  # a bad first reading takes some to undo
    assert run.rejected[run.faulty].mean() > 0.95
    if tracker["position_noise"]:
        assert run.results[-1].model_holds


@both
def test_an_outlier_counts_exactly_as_a_missed_reading(kind):
    run, rng = faults.crossing(kind, None, seed=0, steps=1), np.random.default_rng(0)
    shields = [copy.deepcopy(run.shield) for _ in range(2)]
    points = lab.pairs(run.path[0]) + lab.DT * run.results[0].velocities
    for step in range(300):
        readings, spoilt = rng.normal(points, 0.002), (np.arange(32) == step % 50)[:, None]
        results = [
            shield.apply(np.where(spoilt, readings + error, readings), -points)
            for shield, error in zip(shields, (0.3, np.nan), strict=True)
        ]
        assert np.array_equal(results[0].velocities, results[1].velocities)
        assert np.array_equal(results[0].rejected, spoilt[:, 0]) and not results[1].rejected.any()
        points = points + lab.DT * results[0].velocities


@pytest.mark.parametrize("robots", ["unicycles", "differential drives"])
def test_a_heading_that_flips_is_rejected(robots):
    def fault(step, readings, rng):
        readings[0, 2:] *= -1 if step in (50, 51, 52) else 1
        return readings

    run = lab.run(RiskFilter, PAIR, -PAIR, 100, 0, fault=fault, **faults.TRACKER | lab.ROBOTS[robots])
    assert np.array_equal(run.rejected, run.faulty) and run.results[-1].model_holds


@both
def test_names_that_stay_swapped_are_not_believed(kind):
    run = faults.crossing(kind, lab.swapped(frames=100), seed=2, steps=450)
    assert run.touched == 0 and np.array_equal(run.rejected, run.faulty)


def test_a_tracker_that_reports_zeros_for_a_lost_body_is_not_believed():
    def fault(step, readings, rng):
        readings[0] *= not 20 <= step < 120
        return readings

    run = lab.run(RiskFilter, PAIR + 1j, 1j - PAIR, 500, 0, fault=fault, **faults.TRACKER)
    assert (run.touched, run.arrived) == (0, 1) and np.array_equal(run.rejected, run.faulty)


def test_a_tracker_that_rounds_its_numbers_stops_nobody():
    def fault(step, readings, rng):
        return readings.round(3)

    run = lab.run(RiskFilter, PAIR, -PAIR, 900, 0, fault=fault, noise=0, position_noise=0.0003)
    assert (run.touched, run.arrived, run.rejected.sum(), run.warnings) == (0, 1, 0, [])


@both
@pytest.mark.parametrize("tracker", NOISY_OR_EXACT)
def test_a_robot_that_is_carried_into_anothers_way_is_avoided_at_once_and_found_again(kind, tracker):
    def carry(step, positions, nearest):
        ahead = positions[0] + 0.26
        return np.array([0, (ahead - positions[1]) / lab.DT * (step == 50)])

    starts, goals = np.array([-1, 2j]), np.array([1, 2j])
    run = lab.run(kind, starts, goals, 600, 0, wind=carry, **tracker)
    assert abs(np.diff(run.path[51:], axis=1)).min() > 2 * lab.RADIUS
    assert np.flatnonzero(run.rejected[:, 1]).tolist() == list(range(51, 60))
    assert run.arrived == 1 and "row 1 was found" in run.warnings[0]


def test_the_others_keep_clear_of_a_robot_that_stalls_under_an_exact_tracker():
    shield = RiskFilter([], diffusion=0, dt=0.02, max_speed=0.5, horizon=9, agent_radius=0.1)
    points, least = np.array([(0.0, 0.0), (-0.5, 0.0)]), np.inf
    with pytest.warns(UserWarning, match="mark it in controlled"):
        for _ in range(200):
            points[1] += 0.02 * shield.apply(points, [(0.5, 0), (0.5, 0)]).velocities[1]
            least = min(least, np.hypot(*points[1]))
    assert least > 0.2 and points[1, 0] > 0.5


@pytest.mark.parametrize("fault", ["vanishes", "freezes"])
def test_robots_with_a_filter_each_allow_for_a_neighbours_bad_readings(fault):
    settings = {"dt": 0.02, "max_speed": 0.5, "horizon": 9, "agent_radius": 0.1, "diffusion": 0}
    settings |= {"domain": Domain(size=(8, 8), boundary="walls"), "position_noise": 0.002, "sensing_range": 1}
    shields, rng = [LocalFilter([], progress=False, **settings) for _ in range(2)], np.random.default_rng(0)
    points, readings, least = np.array([(-0.3, 0.0), (0.3, 0.0)]), None, np.inf
    for step in range(40):
        last, readings = readings, points + rng.normal(0, 0.002, (2, 2))
        if 15 <= step < 24:
            readings = (
                last if fault == "freezes" else rng.uniform(2, 4, (2, 2)) * (1, -1) ** np.arange(2)[:, None]
            )
        for k, shield in enumerate(shields):
            points[k] += (
                0.02 * shield.apply(readings[[k]], [(0.5 - k, 0)], neighbours=readings[[1 - k]]).velocities[0]
            )
        least = min(least, points[1, 0] - points[0, 0])
    assert 0.2 < least < 0.25


@pytest.mark.parametrize("method", ["risk", "local"])
def test_an_env_makes_outliers_and_its_filter_rejects_them(method):
    env = make("Navigation", {"method": method}, n_agents=32, outliers=0.05, position_noise=0.002, horizon=20)
    env.reset(seed=0)
    errors = [env.step(np.zeros(64))[0]["positions"] - env.unwrapped.positions for _ in range(300)]
    assert np.mean(np.linalg.norm(errors, axis=2) > 0.02) == pytest.approx(0.05, abs=0.01)
    infos = episode(env, "feedback")
    assert infos["cost"].max() == 0 and infos["model_holds"].all() and infos["risk_bound"][-1] < 0.011
    assert infos["goal_fraction"][-1] > 0.9
