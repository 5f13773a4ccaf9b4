"""The risk filter and the local filter in envs with imperfect sensing. Touches come from the true paths."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import plain
import pytest
from running import episode, make, paddock

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety.estimation import kalman

SENSING = {"position_noise": 0.005, "delay": 0.09, "dropout": 0.1}
ROOM = {"n_agents": 16, "size": (2, 2), "horizon": 12}
DYNAMICS = [{"dynamics": "single_integrator"}, {}, {"dynamics": "unicycle", "max_turn_rate": 4}]
CAR = Path(__file__).parents[3] / "examples/car.py"


def run(env, agent, seed=0):
    """Return the least distance between two robots, the steps flagged, and the last info."""
    policy, (observation, info), ended = make_agent(agent, env, seed=seed), env.reset(seed=seed), False
    least, flagged = np.inf, 0
    while not ended:
        before = env.unwrapped.positions
        observation, _, _, ended, info = env.step(policy.predict(observation)[0])
        least = min(least, plain.least_gaps(before, env.unwrapped.positions).min())
        flagged += not info["filter_feasible"]
    return least, flagged, info


def test_the_kalman_filter_is_the_one_of_the_textbook():
    """A unicycle's, in real matrices: the state is e and w, each with an x and a y."""
    rng, noise = np.random.default_rng(0), kalman.Noise(0.3, 0.5, 0.02, 0.01)
    ours, theirs = kalman.of_one_reading(noise), np.diag([0.3, 0.3, 0.5, 0.5])
    for a, of_position, of_state in rng.normal(size=(9, 3, 2)) @ (1, 1j):
        step = np.eye(4)
        step[:2, 2:] = [[a.real, -a.imag], [a.imag, a.real]]
        theirs = step @ theirs @ step.T + np.diag([0.02, 0.02, 0.01, 0.01])
        gain = theirs @ np.linalg.inv(theirs + np.diag([0.3, 0.3, 0.5, 0.5]))
        theirs = theirs - gain @ theirs
        ours, e, w = kalman.corrected(kalman.predicted(ours, a, noise), of_position, of_state, noise)
        assert np.array([e, w]).view(float) == pytest.approx(
            gain @ np.array([of_position, of_state]).view(float)
        )
        assert (ours.position, ours.state) == pytest.approx((theirs[0, 0], theirs[2, 2]))


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("agent", ["feedback", "random"])
def test_the_estimates_err_by_no_more_than_their_variance_says(dynamics, agent):
    env, errors = make("Navigation", {}, n_agents=64, diffusion=1e-5, **SENSING | dynamics), []
    policy, observation = make_agent(agent, env, seed=0), env.reset(seed=0)[0]
    stage = env._filter._protections[0]
    ahead = stage.estimator.kinematics.lag + stage.estimator.kinematics.offset
    for _ in range(300):
        true = env.unwrapped.states
        observation = env.step(policy.predict(observation)[0])[0]
        error = true - np.vstack([stage.estimates.positions, stage.estimates.state]).T
        error = error[:, :2] + (ahead * error[:, 2:] if ahead else 0)
        errors.append(error / np.sqrt(stage.estimator.errors.variances)[:, None])
    assert 0.7 < np.std(errors) < 1.05 and np.abs(errors).max() < 5


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize(
    ("method", "more"), [("risk", {"diffusion": 1e-5}), ("local", {"sensing_range": 0.6})]
)
def test_robots_arrive_and_a_rush_touches_nothing(method, more, dynamics):
    env = make("Navigation", {"method": method}, **ROOM | SENSING | dynamics | more | {"horizon": 30})
    for agent in ("adversary", "random", "feedback"):
        least, flagged, info = run(env, agent)
        assert (least > 0.1, flagged, info["lost_fraction"], info["model_holds"]) == (True, 0, 0, True)
        assert info["risk_bound"] == pytest.approx(0.01)
    assert info["goal_fraction"] >= 0.85


@pytest.mark.parametrize("method", ["risk", "local"])
@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("diffusion", [0, 1e-6])
@pytest.mark.parametrize("chosen", [names for k in (1, 2) for names in itertools.combinations(SENSING, k)])
def test_each_cause_is_safe_alone_and_in_pairs(chosen, diffusion, dynamics, method):
    settings = ROOM | dynamics | {name: SENSING[name] for name in chosen} | {"horizon": 4.5}
    least, _, info = run(make("Navigation", {"method": method}, diffusion=diffusion, **settings), "adversary")
    assert (0.1 < least < 0.35, info["lost_fraction"], info["model_holds"]) == (True, 0, True)
    assert info["risk_bound"] < 0.011


def test_a_filter_that_takes_the_same_readings_for_true_lets_robots_collide():
    assert (
        run(
            make(
                "Navigation",
                {"method": "pairwise", "rate": 30},
                **ROOM | SENSING | DYNAMICS[0] | {"horizon": 4.5},
            ),
            "adversary",
        )[0]
        < 0.1
    )


@pytest.mark.parametrize("method", ["risk", "local"])
def test_a_dynamics_of_your_own_is_safe_on_readings(method):
    car = runpy.run_path(str(CAR))["Car"]()
    env = make("Navigation", {"method": method}, dynamics=car, **ROOM | SENSING | {"horizon": 6})
    least, _, info = run(env, "adversary")
    assert (least > 0.1, info["lost_fraction"], info["model_holds"]) == (True, 0, True)


@pytest.mark.parametrize("agent", ["feedback", "adversary"])
def test_points_cover_the_office_and_none_is_lost(agent):
    found = episode(
        make("Coverage", {}, scenario="office", position_noise=0.02, delay=0.3, horizon=60), agent
    )
    assert (found["lost_fraction"][-1], found["model_holds"][-1]) == (0, True)
    assert found["risk_bound"][-1] < 0.011


@pytest.mark.parametrize("boundary", ["periodic", "walls"])
@pytest.mark.parametrize("followers", ["direct", "off"])
def test_leaders_and_followers_are_filtered_on_readings(boundary, followers):
    settings = {"n_leaders": 10, "n_followers": 50, "horizon": 4, "boundary": boundary, "hazard_speed": 0.2}
    env = make("Shepherding", {"risk": 0.01, "followers": followers}, **settings | SENSING)
    found = episode(env, "adversary")
    assert not found["leaders_inside"].any() and found["model_holds"].all()
    assert followers == "off" or found["lost_fraction"][-1] == 0


def test_a_flock_and_the_papers_barrier_run_on_readings():
    flock = episode(
        make("Shepherding", {}, scenario=paddock(horizon=60), position_noise=0.1, delay=0.5), "feedback"
    )
    assert not flock["leaders_inside"].any() and flock["model_holds"].all()
    inside = [
        episode(make("Coverage", {"method": "sampled"}, horizon=3, delay=delay), "adversary")["cost"].mean()
        for delay in (0, 0.1)
    ]
    assert inside[1] > 10 * inside[0]


@pytest.mark.parametrize("method", ["risk", "local"])
def test_with_a_loose_risk_the_touches_are_within_the_bound(method):
    crowded = {"n_agents": 16, "size": (1, 1), "diffusion": 2e-3, "start_clearance": 0.05, "horizon": 6}
    env = make("Navigation", {"method": method, "risk": 5}, **crowded | SENSING | DYNAMICS[0])
    touches, bounds = [], []
    for seed in range(8):
        found = episode(env, "adversary", seed)
        touches.append(16 * (found["lost_fraction"][-1] + found["collided_fraction"][-1]))
        bounds.append(env._filter._protections[0].budget.bound[0])  # `info` raises it to the touches
    assert 0 < np.mean(touches) <= np.mean(bounds)


def test_too_short_a_range_is_refused_with_one_that_is_safe():
    settings = ROOM | DYNAMICS[0] | {"position_noise": 0.005, "delay": 0.09}
    with pytest.raises(ValueError, match=r"sensing_range must be at least (\S+)") as refusal:
        make("Navigation", {"method": "local"}, sensing_range=0.15, **settings)
    least = float(str(refusal.value).split()[5])
    assert run(make("Navigation", {"method": "local"}, sensing_range=least, **settings), "adversary")[0] > 0.1
