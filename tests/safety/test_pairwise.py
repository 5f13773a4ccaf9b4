import copy
import itertools
import signal
import subprocess
import sys
import time

import cvxpy
import numpy as np
import pytest
from running import episode, make

from mfcbf_gym.safety import Disk, pairwise


def test_the_velocities_solve_the_qp_as_cvxpy_states_it(rng):
    disk, rate, room = Disk((0, 0), 0.3, velocity=(0.05, 0)), 4.0, 0.05 + 0.01
    robots = {"n_agents": 20, "size": (1.6, 1.6), "dynamics": "single_integrator", "hazards": [disk]}
    env = make(
        "Navigation", {"method": "pairwise", "rate": rate, "margin": 0.01}, start_clearance=0.02, **robots
    )
    points, action = env.reset(seed=0)[0]["positions"], rng.uniform(-0.6, 0.6, (20, 2))
    ours = (env.step(action)[0]["positions"] - points) / 0.03
    v, apart = cvxpy.Variable((20, 2)), np.linalg.norm(points, axis=1)
    constraints = [v >= -rate * (0.8 + points - room), -v >= -rate * (0.8 - points - room)]
    constraints += [
        cvxpy.sum(cvxpy.multiply(points / apart[:, None], v - np.tile(disk.velocity, (20, 1))), axis=1)
        >= -rate * (apart - 0.3 - room)
    ]
    for i, j in itertools.combinations(range(20), 2):
        distance = np.linalg.norm(points[i] - points[j])
        constraints += [(points[i] - points[j]) / distance @ (v[i] - v[j]) >= -rate * (distance - 2 * room)]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(v - 0.5 * action)), constraints).solve(cvxpy.CLARABEL)
    assert np.abs(v.value - 0.5 * action).max() > 0.05
    assert ours == pytest.approx(v.value, abs=1e-3)


@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator", "unicycle"])
@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_robots_that_rush_a_disk_touch_nothing(dynamics, boundary):
    robots = {
        "n_agents": 20,
        "hazards": [(1.8, 0, 0.4)],
        "horizon": 6,
        "dynamics": dynamics,
        "boundary": boundary,
    }
    found = episode(make("Navigation", {"method": "pairwise"}, **robots), "adversary")
    assert (found["lost_fraction"][-1], found["collided_fraction"][-1], found["filter_feasible"].all()) == (
        0,
        0,
        True,
    )


def test_a_step_with_no_solution_is_flagged():
    env = make(
        "Navigation",
        {"method": "pairwise"},
        n_agents=1,
        hazards=[Disk((-1, 0), 0.5, velocity=(3, 0))],
        horizon=1,
    )
    assert not episode(env, options={"positions": [(0, 0)]})["filter_feasible"].all()


def in_a_jam():
    env = make(
        "Navigation", {"method": "pairwise"}, n_agents=20, size=(1.2, 1.2), dynamics="single_integrator"
    )
    action = -np.sign(env.reset(seed=0)[0]["positions"])
    for _ in range(10):
        env.step(action)
    return env, action


def test_the_last_iterate_stands_when_the_solver_runs_out_of_iterations(monkeypatch):
    env, action = in_a_jam()
    start, exact = env.unwrapped.positions, copy.deepcopy(env).step(action)[0]["positions"]
    monkeypatch.setitem(pairwise._SOLVER, "max_iter", 20)
    observation, *_, info = env.step(action)
    assert np.abs(observation["positions"] - exact).max() < 0.1 * np.abs(start - exact).max()
    assert not info["filter_feasible"]


@pytest.mark.expensive
def test_ctrl_c_within_the_solver_is_raised():
    code = """
import signal, gymnasium as gym, mfcbf_gym.safety.pairwise as pairwise
from mfcbf_gym.wrappers import SafetyFilterWrapper

signal.signal(signal.SIGINT, signal.default_int_handler)
env = SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", n_agents=24, size=(1.5, 1.5)), method="pairwise")
action = -env.reset(seed=0)[0]["positions"]
for _ in range(100):
    env.step(action)
pairwise._SOLVER.update(eps_abs=1e-300, eps_rel=1e-300, max_iter=10**9)
print(flush=True)
env.step(action)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
