"""A disturbance that is declared, one that is not, and differential drives."""

import re

import gymnasium as gym
import numpy as np
import pytest
from running import episode, make

from benchmarks import faults, lab
from mfcbf_gym.safety import LocalFilter, RiskFilter
from mfcbf_gym.wrappers import to_multiagent

KINDS = pytest.mark.parametrize(
    ("kind", "radius"), [(RiskFilter, 0), (RiskFilter, lab.RADIUS), (LocalFilter, lab.RADIUS)]
)
DRIVE = {"dynamics": "unicycle", "max_turn_rate": 4, "max_acceleration": 1, "max_turn_acceleration": 10}


@KINDS
@pytest.mark.parametrize("robots", lab.ROBOTS)
@pytest.mark.parametrize("sensing", [{}, {"position_noise": 0.002, "delay": 2 * lab.DT}])
def test_a_wind_that_always_pushes_toward_the_nearest_thing_makes_none_touch(kind, radius, robots, sensing):
    run = faults.rush(kind, robots, radius, 0, lab.toward_the_nearest, 450, disturbance=0.15, **sensing)
    assert (run.touched, run.warnings, run.rejected.sum()) == (0, [], 0)
    assert run.results[-1].risk_bound < 0.011
    assert np.median(abs(run.path[-1])) < 0.8 * np.median(abs(run.path[0]))  # they have pressed on


@KINDS
@pytest.mark.parametrize("robots", lab.ROBOTS)
def test_a_steady_wind_that_is_not_declared_is_named_and_allowed_for(kind, radius, robots):
    run = faults.rush(kind, robots, radius, 0, lab.steady, 450)
    assert run.touched == 0 and not run.results[-1].model_holds
    assert 0.15 <= float(re.search(r"disturbance=(\S+)", run.warnings[0])[1]) <= 0.3


@pytest.mark.parametrize("noise", [0.003, 0.05])
def test_noise_that_is_not_declared_is_named_and_allowed_for(noise):
    starts = lab.ring(8, 3, np.random.default_rng(0))
    run = lab.run(RiskFilter, starts, -starts, 1500, 0, noise=noise)
    assert run.touched == 0 and run.arrived > 0.8
    assert noise <= float(re.search(r"position_noise=(\S+)", run.warnings[0])[1]) <= 2 * noise


def test_robots_slow_down_where_no_margin_covers_their_errors():
    def slipping(step, positions, nearest):
        return 0.9 * lab.SPEED * 1j

    run = lab.run(RiskFilter, np.array([-3 - 3j]), np.array([3 - 3j]), 30, 0, wind=slipping)
    assert np.hypot(*run.results[-1].velocities[0]) < 0.75 * lab.SPEED


@pytest.mark.parametrize("robot", [{"dynamics": "single_integrator"}, {}, DRIVE])
def test_an_env_draws_a_slowly_turning_drift_for_each_agent(robot):
    env = make("Navigation", n_agents=20, disturbance=0.1, **robot)
    path = [env.reset(seed=0, options={"positions": lab.pairs(lab.ring(20, 1, np.random.default_rng(0)))})[0]]
    path += [env.step(np.zeros(40))[0] for _ in range(100)]
    drifts = np.diff([each["positions"] @ (1, 1j) for each in path], axis=0) / 0.03
    assert abs(drifts) == pytest.approx(0.1)
    assert 0 < abs(np.angle(drifts[1:] / drifts[:-1])).max() < 0.02 and abs(drifts[0].mean()) < 0.06


@pytest.mark.parametrize("method", ["risk", "local"])
@pytest.mark.parametrize("robot", [{"disturbance": 0.15}, DRIVE, DRIVE | {"disturbance": 0.03}])
@pytest.mark.parametrize("agent", ["feedback", "adversary"])
def test_an_envs_filter_keeps_them_safe(method, robot, agent):
    infos = episode(make("Navigation", {"method": method}, n_agents=16, horizon=40, **robot), agent)
    assert infos["cost"].max() == 0 and infos["model_holds"].all() and infos["risk_bound"][-1] < 0.011
    assert agent == "adversary" or infos["goal_fraction"][-1] > (0.9 if method == "risk" else 0.6)


def test_a_drives_speeds_change_at_their_limits_and_are_observed():
    env = make("Navigation", n_agents=1, **DRIVE)
    path = [env.reset(seed=0, options={"positions": [(0, 0)]})[0], *(env.step([1, -1])[0] for _ in range(20))]
    speeds = np.array([each["speeds"][0] for each in path]) * (0.5, 4)
    ramp = 0.03 * np.arange(21)[:, None] * (1, 10)
    assert speeds == pytest.approx(np.minimum(ramp, (0.5, 4)) * (1, -1))
    positions, headings = (
        np.array([each[name][0] @ (1, 1j) for each in path]) for name in ("positions", "headings")
    )
    assert np.diff(positions) / 0.03 == pytest.approx(speeds[1:, 0] * headings[:-1])
    assert np.angle(headings[1:] / headings[:-1]) / 0.03 == pytest.approx(speeds[1:, 1])


def test_a_drives_view_holds_its_speeds():
    envs = to_multiagent(gym.make_vec("mfcbf/Navigation-v0", 1, n_agents=2, **DRIVE), neighbours=0)
    envs.reset(seed=0)
    views = envs.step(np.array([[(1.0, -1.0), (0.0, 0.0)]]))[0]
    assert views[0, :, -4:-2] == pytest.approx(np.array([(0.06, -0.075), (0, 0)]))


@pytest.mark.parametrize("kind", [RiskFilter, LocalFilter])
@pytest.mark.parametrize("limits", [(0.2, 2.0), (0.5, None), (None, 3.0)])
def test_drives_that_are_slow_to_stop_never_touch_and_get_commands_within_reach(kind, limits):
    robot = {
        name: each
        for name, each in zip(("max_acceleration", "max_turn_acceleration"), limits, strict=True)
        if each
    }
    run = faults.rush(kind, "unicycles", lab.RADIUS, 1, None, 900, **robot)
    assert (run.touched, run.warnings) == (0, []) and run.results[-1].risk_bound < 0.011
    changes = np.diff([each.commands for each in run.results], axis=0) * (lab.SPEED, 4) / lab.DT
    assert np.all(abs(changes).max(axis=(0, 1)) <= [1.000001 * (each or np.inf) for each in limits])
