"""Robots that leave the filter's control and return, on late readings, against their true paths."""

import numpy as np
import plain
import pytest

from mfcbf_gym.safety import Disk, Domain, LocalFilter, RiskFilter

DT, SPEED, RADIUS, ACCELERATION, TURN_RATE = 0.05, 1.0, 0.1, 5.0, 4.0
POST = Disk((0, 0), 0.3)
MOTION = {
    "domain": Domain(size=(10, 6), boundary="walls"),
    "dt": DT,
    "horizon": 60,
    "max_speed": SPEED,
    "diffusion": 0,
    "agent_radius": RADIUS,
}
MOTORS = {
    "single_integrator": {},
    "double_integrator": {"max_acceleration": ACCELERATION},
    "unicycle": {"max_turn_rate": TURN_RATE},
}
both = pytest.mark.parametrize("kind", [RiskFilter, LocalFilter])


def at_most(vectors, length):
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / length, 1)


def touches(before, after, controlled):
    """Whether a controlled robot's straight path meets the post or another robot's."""
    post = np.zeros((1, 2))
    for i in np.flatnonzero(controlled):
        others = [(post, post, POST.radius)]
        others += [(before[[j]], after[[j]], RADIUS) for j in range(len(before)) if j != i]
        for start, end, radius in others:
            pair = np.r_[before[[i]], start], np.r_[after[[i]], end]
            if plain.least_gaps(*pair).min() < RADIUS + radius:
                return True
    return False


def random_episode(kind, dynamics, seed):
    """Six robots rush the post. Return whether each step was reported safe, and whether one touched."""
    rng = np.random.default_rng(seed)
    late, noise = int(rng.integers(1, 6)), rng.choice([0, 0.003])
    sensing = {"delay": late * DT, "position_noise": noise, "dropout": 0.1}
    shield = kind([POST], dynamics=dynamics, **MOTORS[dynamics], **MOTION, **sensing)
    angles = np.arange(6) * np.pi / 3
    history = [np.c_[2 * np.cos(angles), 2 * np.sin(angles), rng.uniform(-3, 3, 6)]]
    controlled, present, seen = np.ones((3, 6), bool)
    velocities, by_hand, steps = np.zeros((6, 2)), np.zeros((6, 2)), []
    for step in range(150):
        points, headings = history[-1][:, :2], history[-1][:, 2]
        switched = rng.random(6) < np.where(controlled, 0.01, 0.15) * (step > 0)
        controlled = controlled ^ switched
        by_hand[switched] = at_most(-points + rng.normal(0, 1, (6, 2)), SPEED)[switched]
        seen = seen ^ (rng.random(6) < np.where(seen, 0.03, 0.15) * (step > 0))
        present = present ^ (rng.random(6) < np.where(present, 0.01, 0.3 * seen) * (step > 0))
        shown = history[max(step - late, 0)] + rng.normal(0, noise, (6, 3)) * (1, 1, 1 / RADIUS)
        readings = shown[:, :2]
        if dynamics == "unicycle":
            readings = np.c_[readings, np.cos(shown[:, 2]), np.sin(shown[:, 2])]
        readings = np.where(seen[:, None], readings, np.nan)
        ids = rng.permutation(np.flatnonzero(present))
        nominal = at_most(-3 * shown[:, :2], SPEED)
        result = shield.apply(readings[ids], nominal[ids], ids=ids, controlled=controlled[ids])
        assert not result.velocities[~controlled[ids]].any()
        wanted, turns = np.zeros((6, 2)), np.zeros(6)  # a robot that has left waits outside
        if dynamics == "unicycle":
            ahead = np.c_[np.cos(headings), np.sin(headings)]
            wanted[ids] = SPEED * result.commands[:, :1] * ahead[ids]
            turns[ids] = TURN_RATE * result.commands[:, 1]
        else:
            wanted[ids] = result.velocities
        if dynamics == "double_integrator":
            wanted = velocities + at_most(wanted - velocities, ACCELERATION * DT)
        velocities = np.where(controlled[:, None], wanted, by_hand) * present[:, None]
        turns = np.where(controlled, turns, TURN_RATE)
        after = (points + DT * velocities).clip((-4.5, -2.5), (4.5, 2.5))
        history.append(np.c_[after, headings + DT * turns])
        assert result.model_holds
        steps.append((result.feasible, touches(points[ids], after[ids], controlled[ids])))
    return np.array(steps)


@both
@pytest.mark.parametrize("dynamics", MOTORS)
@pytest.mark.expensive
def test_nothing_touches_in_a_step_that_is_reported_safe(kind, dynamics):
    safe, touched = np.vstack([random_episode(kind, dynamics, seed) for seed in range(8)]).T
    assert not (safe & touched).any()
    assert safe.mean() > 0.2
    assert touched.any()  # those that are driven by hand do run into the others


@both
def test_a_moving_robot_that_is_handed_back_stands_until_it_is_seen_and_then_goes_on(kind):
    shield, path = kind([POST], delay=3 * DT, **MOTION), [np.array([[-1.44, 0]])]
    for step in range(40):
        nominal = [[1.0, 0]] if step < 30 else [[-1.0, 0]]
        result = shield.apply(path[max(step - 3, 0)], nominal, controlled=[step >= 20])
        path.append(path[-1] + DT * (result.velocities if step >= 20 else np.array([SPEED, 0])))
    assert np.linalg.norm(path, axis=2).min() > POST.radius + RADIUS
    assert path[20][0, 0] == path[23][0, 0] > path[-1][0, 0] + 0.3
    assert result.model_holds


@both
def test_a_stall_that_is_declared_at_once_is_within_the_model(kind):
    shield, path = kind([], delay=3 * DT, uncontrolled_speed=0, **MOTION), [np.array([[-4.0, 0]])]
    for step in range(30):
        result = shield.apply(path[max(step - 3, 0)], [[1.0, 0]], controlled=[step < 20])
        path.append(path[-1] + DT * result.velocities)
        assert result.model_holds and result.feasible
    assert path[-1][0, 0] == pytest.approx(-3)


def test_rows_without_ids_that_change_their_number_are_not_taken_to_have_stood_still():
    shield, path = RiskFilter([POST], delay=4 * DT, **MOTION), [np.array([[-1.44, 0]])]
    for step in range(40):
        readings = np.r_[path[max(step - 4, 0)], np.full((int(step >= 20), 2), 2.0)]
        nominal = np.array([(1.0, 0), (0, 0)])[: len(readings)]
        path.append(path[-1] + DT * shield.apply(readings, nominal).velocities[:1])
    assert np.linalg.norm(path, axis=2).min() > POST.radius + RADIUS


@pytest.mark.parametrize("sensing_range", [None, 1.5])
def test_robots_that_miss_each_other_for_long_do_not_collide(sensing_range):
    settings = MOTION | {"dropout": 0.1, "fleet_size": 2, "sensing_range": sensing_range}
    shields = [LocalFilter([], **settings) for _ in range(2)]
    path = [np.array([[-2.0, 0], [0, -2.0]])]
    for step in range(80):
        results = [
            shield.apply(path[-1][[i]], np.eye(2)[[i]], neighbours=[[*path[0][1 - i], step]])
            for i, shield in enumerate(shields)
        ]
        path.append(path[-1] + DT * np.vstack([result.velocities for result in results]))
        assert plain.least_gaps(*path[-2:]).min() > 2 * RADIUS
    assert np.linalg.norm(path[-1] - path[0], axis=1).min() > 0.5
