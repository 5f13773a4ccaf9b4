import itertools

import cvxpy
import numpy as np
import pytest
from running import episode, make

from mfcbf_gym.safety import Disk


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
