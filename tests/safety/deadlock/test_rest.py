"""A robot that can get no nearer comes to rest, and a queue does not shuffle back and forth."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Domain, Polygon, RiskFilter

DT = 0.04
DYNAMICS = ["single_integrator", "double_integrator", "unicycle"]
CUP = Polygon([(-1, 1), (0.2, 1), (0.2, -1), (-1, -1), (-1, -0.8), (0, -0.8), (0, 0.8), (-1, 0.8)])
ARC = np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 30)).view(float).reshape(-1, 2)
BOWL = Polygon(np.vstack([ARC, 1.2 * ARC[::-1]]))


def box(left, bottom, right, top):
    return Polygon([(left, bottom), (right, bottom), (right, top), (left, top)])


def crowd(count, center, spacing, seed=0):
    rng, places = np.random.default_rng(seed), np.array([divmod(k, 7) for k in range(count)])
    return rng.permutation(center + spacing * (places - places.mean(0) + rng.uniform(-0.1, 0.1, (count, 2))))


def drive(hazards, starts, goals, seconds, radius=0.1):
    """Return the path and the velocities, at a top speed of 1. `goals` may be a function."""
    room, points, path, velocities = Domain(size=(12, 8), boundary="walls"), np.array(starts, float), [], []
    shield = RiskFilter(
        hazards, domain=room, diffusion=0, dt=DT, max_speed=1, horizon=60, agent_radius=radius
    )
    for step in range(round(seconds / DT)):
        aims = goals(step * DT, points) if callable(goals) else goals
        result = shield.apply(points, 5 * (aims - points))
        points = points + DT * result.velocities
        path.append(points)
        velocities.append(result.velocities)
    assert result.risk_bound < 0.011
    return np.array(path), np.array(velocities)


def navigate(agent, starts, goals, seconds, options=None, **settings):
    """Return the same from `Navigation-v0`, whose top speed is 0.5."""
    env = make("Navigation", {}, n_agents=len(starts), horizon=seconds, dt=DT, **settings)
    policy, ended = make_agent(agent, env), False
    seen = env.reset(seed=0, options={"positions": starts, "goals": goals} | (options or {}))[0]
    path = [seen["positions"]]
    while not ended:
        seen, _, _, ended, _ = env.step(policy.predict(seen)[0])
        path.append(seen["positions"])
    return np.array(path[1:]), np.diff(path, axis=0) / (0.5 * DT)


def assert_at_rest(path, velocities, goals):
    """From 5 s after the robots first came about as near as they end."""
    distances = np.linalg.norm(path - goals, axis=2).mean(axis=1)
    late = velocities[np.argmax(distances < 1.005 * distances[-1] + 0.002) + round(5 / DT) :]
    assert len(late) > 50
    assert np.linalg.norm(late, axis=2).max() < 0.02


def reversals(velocities):
    """Return how often a robot sets off against its last direction, in a second."""
    last, count = np.zeros(velocities.shape[1:]), 0
    for now in velocities:
        moving = np.linalg.norm(now, axis=1) > 1e-3
        count += np.sum(moving & (np.sum(now * last, axis=1) < 0))
        last[moving] = now[moving]
    return count / len(last) / (len(velocities) * DT)


@pytest.mark.parametrize("radius", [0, 0.1])
@pytest.mark.parametrize(
    ("hazard", "goal", "nearest"),
    [
        (CUP, (3, 0), 3),
        (BOWL, (3, 0), 2),
        (box(0, -4, 0.1, 4), (2, 0.5), 2),
        (Disk((0, 0), 0.5), (0, 0), 0.5),
        (Disk((0, 0), 0.5), (0.3, 0), 0.2),
        (Disk((0, 0), 0.5), (0.5, 0), 0),
        (Disk((0, 0), 0.5), (0, 0.5), 0),
        (box(-1, -1, 1, 1), (0.9, 0.1), 0.1),
    ],
)
def test_a_robot_rests_as_near_to_its_goal_as_it_can_get(hazard, goal, nearest, radius):
    path, velocities = drive([hazard], [(-2, 0.1)], goal, 16, radius)
    assert_at_rest(path, velocities, goal)
    assert np.linalg.norm(path[-1] - goal) == pytest.approx(nearest + radius, rel=0.04, abs=0.015)


def test_a_robot_moves_on_when_its_goal_changes_or_the_way_clears():
    path, _ = drive([CUP], [(-2, 0)], lambda t, _: (3, 0) if t < 8 else (-3, 2), 14)
    assert path[-1, 0] == pytest.approx((-3, 2), abs=1e-3)
    gate = Polygon([(0.2, -0.6), (0.4, -0.6), (0.4, 0.6), (0.2, 0.6)], velocity=(0, 0.08))
    path, velocities = drive([box(0, -4, 0.2, -0.2), box(0, 0.2, 0.2, 4), gate], [(-2, 0)], (3, 0), 16)
    assert np.linalg.norm(velocities[round(3 / DT) : round(5 / DT)], axis=2).max() < 0.02
    assert path[-1, 0] == pytest.approx((3, 0), abs=1e-3)


@pytest.mark.parametrize("hazards", [[], [Disk((2, 0.3), 0.5)], [box(0, -4, 0.1, 4)], [CUP]])
def test_forty_robots_that_are_sent_to_one_point_rest(hazards):
    assert_at_rest(*drive(hazards, crowd(40, (-3, 0), 0.4), (2, 0.3), 20), (2, 0.3))


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_they_rest_with_any_dynamics(dynamics):
    goals = np.tile((0.3, 0.1), (40, 1))
    assert_at_rest(*navigate("nominal", crowd(40, (0, 0), 0.5), goals, 16, dynamics=dynamics), goals)


def test_a_crowd_at_rest_lets_a_robot_through_and_disperses():
    starts, places = np.vstack([crowd(40, (0, 0), 0.4), (-5.5, 0.3)]), crowd(41, (0, 0), 0.5, 1)
    meeting = np.vstack([np.zeros((40, 2)), (5, 0)])
    path, _ = drive([], starts, lambda t, _: meeting if t < 20 else places, 40)
    assert path[round(19 / DT), -1] == pytest.approx((5, 0), abs=1e-3)
    assert path[-1] == pytest.approx(places, abs=0.01)


def test_a_robot_stops_pushing_one_that_is_wedged_in_a_dead_end():
    slot = Polygon([(-1, 1), (2.2, 1), (2.2, -1), (-1, -1), (-1, -0.12), (2, -0.12), (2, 0.12), (-1, 0.12)])
    velocities = drive([slot], [(1, 0), (-2, 0)], np.array([(1, 0), (1.8, 0)]), 50)[1]
    assert np.mean(np.linalg.norm(velocities[round(20 / DT) :], axis=2).max(axis=1) > 0.02) < 0.2


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_a_queue_at_a_doorway_seldom_reverses_and_shoves_nobody_far(dynamics):
    goals, walls = crowd(40, (1.1, 0), 0.24, 1), [box(0, -2, 0.1, -0.12), box(0, 0.12, 0.1, 2)]
    path, velocities = navigate(
        "feedback", crowd(40, (-1, 0), 0.25), goals, 50, dynamics=dynamics, hazards=walls
    )
    waiting, distances = path[..., :1] < 0.1, np.linalg.norm(path - goals, axis=2)
    assert distances[-1].max() < 0.1
    assert reversals((velocities * waiting)[: waiting.any(axis=(1, 2)).sum()]) < 0.2
    assert (distances * np.maximum.accumulate(distances < 0.03)).max() < 0.5


@pytest.mark.parametrize("agent", ["feedback", "nominal"])
def test_a_unicycle_reaches_goals_at_the_rim_of_a_disk(agent):
    robot = {"dynamics": "unicycle", "max_turn_rate": 4, "hazards": [Disk((0, 0), 0.5)]}
    for goal in 0.57 * np.exp(2j * np.pi * np.arange(10) / 10).view(float).reshape(-1, 1, 2):
        path, velocities = navigate(agent, [(-1.5, 0.1)], goal, 15, **robot)
        assert np.linalg.norm(path[-1] - goal) < 0.1
        assert_at_rest(path, velocities, goal)


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_feedback_rests_beside_a_goal_in_a_hazard_which_reset_names(dynamics):
    with pytest.warns(UserWarning, match=r"^goals\[0\] at \(0\.2, 0\.1\) cannot be reached"):
        found = navigate("feedback", [(-1.5, 0)], [(0.2, 0.1)], 15, dynamics=dynamics, hazards=[(0, 0, 0.5)])
    assert_at_rest(*found, (0.2, 0.1))


def test_reset_names_goals_at_a_rim_at_a_wall_and_behind_one():
    env = make("Navigation", n_agents=4, hazards=[Disk((0, 0), 0.5), box(1, -2, 1.05, 2)])
    starts, goals = [(-1, k / 2) for k in range(4)], [(0, 0.56), (0.5, 0), (-1.98, 0), (1.5, 0)]
    with pytest.warns(UserWarning, match=r"^goals\[1\].*goals\[2\].*goals\[3\]"):
        env.reset(options={"positions": starts, "goals": goals})


def test_feedback_plans_on_the_hazards_that_reset_was_given():
    path, _ = navigate("feedback", [(-0.5, 0)], [(1.5, 0)], 20, {"hazards": [CUP]}, hazards=[(1.5, 1.5, 0.1)])
    assert path[-1, 0] == pytest.approx((1.5, 0), abs=0.01)


def test_a_queue_that_closes_round_a_hazard_does_not_wait_for_ever():
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples/own_robots.py"))
    for seed in range(12):
        shield = example["new_filter"]()
        assert example["swap"](lambda *given, own=shield: own.apply(*given).velocities, seed)[2] >= 19
