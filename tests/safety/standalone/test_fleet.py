"""`RiskFilter` and `LocalFilter` round a plant that is written here, with its own readings."""

import itertools
import re

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import lab
from mfcbf_gym.safety import Disk, Domain, LocalFilter, ModelWarning, Polygon, RiskFilter

DT, SPEED, RADIUS = 0.03, 0.5, 0.05
ROOM = Domain(size=(4, 4), boundary="walls")
MOTION = {"domain": ROOM, "diffusion": 0, "dt": DT, "max_speed": SPEED, "horizon": 60, "agent_radius": RADIUS}
SENSING = {"position_noise": 0.005, "delay": 0.09}
GRID = np.mgrid[-1.5:1.5:8j, -1.5:1.5:5j].reshape(2, -1).T
both = pytest.mark.parametrize("kind", [RiskFilter, LocalFilter])


def toward(goals, points, gain=3.0):
    ways = gain * (goals - points)
    return ways / np.maximum(np.linalg.norm(ways, axis=1, keepdims=True) / SPEED, 1)


def drive(
    shield,
    goals,
    steps=600,
    noise=0.0,
    late=0,
    dropout=0.0,
    acceleration=np.inf,
    starts=GRID,
    plant=None,
    gain=3.0,
    **more,
):
    """Return the true path, and the results. `plant` may change the velocities that the robots take."""
    rng, path, results, velocities = np.random.default_rng(0), [starts], [], np.zeros(starts.shape)
    for step in range(steps):
        readings = path[max(step - late, 0)] + rng.normal(0, noise, starts.shape)
        nominal = toward(goals, readings, gain)
        readings[(rng.random(len(starts)) < dropout) & (step > 0)] = np.nan
        results.append(shield.apply(readings, nominal, **more))
        change = results[-1].velocities - velocities
        velocities = velocities + change / np.maximum(
            np.linalg.norm(change, axis=1, keepdims=True) / (acceleration * DT), 1
        )
        path.append(path[-1] + DT * (plant(step, velocities.copy()) if plant else velocities))
    return np.array(path), results


def least_distance(path):
    return min(plain.least_gaps(a, b).min() for a, b in itertools.pairwise(path))


def assert_safe(path, results):
    assert least_distance(path) > 2 * RADIUS and np.abs(path).max() < 2 - RADIUS
    assert (
        results[-1].model_holds and results[-1].risk_bound <= 0.01 and all(each.feasible for each in results)
    )


def arrived(path, goals):
    return np.mean(np.linalg.norm(path[-1] - goals, axis=1) < 2 * RADIUS)


@both
@pytest.mark.parametrize("motors", [{}, {"dynamics": "double_integrator", "max_acceleration": 2}])
def test_robots_cross_on_late_noisy_and_missed_readings(kind, motors):
    shield, goals = (
        kind([], dropout=0.1, **MOTION | SENSING | motors),
        np.random.default_rng(1).permutation(GRID),
    )
    path, results = drive(shield, goals, 1900, 0.005, 3, 0.1, motors.get("max_acceleration", np.inf), gain=1)
    assert_safe(path, results)
    if kind is RiskFilter or not motors:  # the local filter needs more room than this for slow motors
        assert arrived(path, goals) >= 0.95


@both
@pytest.mark.parametrize(("noise", "late"), [(0.01, 3), (0.005, 6)])
def test_twice_the_declared_noise_or_delay_is_reported(kind, noise, late):
    with pytest.warns(ModelWarning, match="position_noise=" if late == 3 else "delay") as caught:
        results = drive(kind([], **MOTION | SENSING), -GRID, 30, noise, late)[1]
    assert not results[-1].model_holds and len(caught) == 1
    if late == 3:
        enough = float(re.search(r"position_noise=(\S+)", str(caught[0].message))[1])
        shield = kind([], **MOTION | SENSING | {"position_noise": enough})
        assert drive(shield, -GRID, 99, noise, late)[1][-1].model_holds


def test_a_body_that_is_faster_than_declared_is_reported_with_its_speed():
    shield, controlled = RiskFilter([], uncontrolled_speed=0.1, **MOTION), [True, False]
    for x in (1, 1.0029, 1.0119):
        assert shield.apply([(0, 0), (x, 0)], np.zeros((2, 2)), controlled=controlled).model_holds
    with pytest.warns(ModelWarning, match=r"uncontrolled_speed=0\.42 "):  # 1.4 times 0.3
        shield.apply([(0, 0), (1.0209, 0)], np.zeros((2, 2)), controlled=controlled)
    assert not shield.apply([(0, 0), (1.0299, 0)], np.zeros((2, 2)), controlled=controlled).rejected.any()


@both
@pytest.mark.parametrize("speed", [0, 0.2])
def test_the_others_keep_clear_of_bodies_that_stall_or_walk(kind, speed):
    controlled, goals = np.arange(40) % 13 != 7, np.add(GRID[::-1], (0, 0.3))

    def plant(step, velocities):
        velocities[~controlled] = speed * np.cos(step * DT), 0
        return velocities

    path, results = drive(kind([], **MOTION), goals, 1200, plant=plant, controlled=controlled)
    assert_safe(path, results)
    assert arrived(path[:, controlled], goals[controlled]) > 0.9


@both
@pytest.mark.parametrize("motors", [{}, {"dynamics": "double_integrator", "max_acceleration": 2}])
def test_a_parked_robot_gives_way_to_a_person(kind, motors):
    def plant(step, velocities):
        return np.array([velocities[0], (0.2, 0)])

    starts, shield = np.array([(0, 0), (-1, 0.01)]), kind([], uncontrolled_speed=0.2, **MOTION | motors)
    assert_safe(*drive(shield, starts, 400, starts=starts, plant=plant, controlled=[True, False]))


def test_robots_with_slow_motors_pass_each_other_under_the_local_filter():
    starts = np.array([(-1.2, 0), (1.2, 0.01)])
    shield = LocalFilter([], dynamics="double_integrator", max_acceleration=1, **MOTION)
    path, results = drive(shield, -starts, 1900, starts=starts, gain=1)
    assert_safe(path, results)
    assert arrived(path, -starts) == 1


def test_a_little_diffusion_leaves_the_local_filters_bound_within_risk():
    shield = LocalFilter([], **MOTION | SENSING | {"diffusion": 1e-7})
    assert_safe(*drive(shield, -GRID, 900, 0.005, 3))


def test_commands_that_are_late_keep_clear_of_a_moving_hazard():
    shield = RiskFilter([Disk((-1.5, 0.01), 0.1, velocity=(0.15, 0))], delay=1.5, **MOTION)
    point, sent = np.zeros((1, 2)), [np.zeros((1, 2))] * 50
    for step in range(600):
        sent.append(shield.apply(point, -0.3 * point).velocities)
        point = point + DT * sent[step]
        assert np.linalg.norm(point - (0.15 * DT * (step + 1) - 1.5, 0.01)) > 0.15


def test_a_radius_stays_with_its_id():
    shield, points = RiskFilter([], **MOTION | {"agent_radius": [0.05, 0.3]}), np.array([(-1.0, 0), (1.0, 0)])
    shield.apply(points, 0 * points, ids=["small", "large"])
    points = points[::-1]
    for _ in range(99):
        points = points + DT * shield.apply(points, points, ids=["large", "small"]).velocities
    assert 2 - np.abs(points[:, 0]) == pytest.approx([0.3, 0.05], abs=0.02)
    with pytest.raises(ValueError, match="agent_radius"):
        shield.apply(points, points, ids=["large", "new"])


def test_a_missed_reading_may_have_no_nominal_velocity():
    shield = RiskFilter([], **MOTION | SENSING)
    shield.apply([(0.0, 0.0)], [(0.1, 0.2)])
    assert shield.apply([(np.nan, np.nan)], [(np.nan, np.nan)]).velocities.tolist() == [[0.1, 0.2]]


@both
@pytest.mark.parametrize(
    "name", ["agent_radius", "max_speed", "domain", "dynamics", "progress", "rate", "hazard"]
)
def test_a_setting_cannot_be_assigned(kind, name):
    with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
        setattr(kind([], **MOTION), name, 0.1)


@both
def test_each_robot_gets_the_room_of_its_own_radius(kind):
    radii = np.where(np.arange(40) % 3, 0.03, 0.12)
    path, results = drive(kind([], **MOTION | {"agent_radius": radii}), np.zeros(2), 300)
    gaps = np.linalg.norm(path[:, :, None] - path[:, None], axis=3) - radii - radii[:, None] + 9 * np.eye(40)
    assert (
        0 < gaps[:, radii < 0.1][:, :, radii < 0.1].min() < 0.02
        and gaps.min() > 0
        and results[-1].risk_bound < 0.01
    )


@both
def test_a_robot_that_is_not_seen_stops_and_the_others_keep_clear(kind):
    shield, rng = kind([], **MOTION | SENSING | {"diffusion": 1e-6}), np.random.default_rng(0)
    path, speeds = [np.array([(-0.5, 0), (1.5, 0.02)])], []
    for step in range(400):
        readings = path[max(step - 3, 0)] + rng.normal(0, 0.005, (2, 2))
        nominal = toward(np.array([(1.5, 0), (-1.5, 0)]), readings)
        readings[0] = np.nan if 20 < step < 300 else readings[0]
        velocities = (result := shield.apply(readings, nominal)).velocities
        path.append(path[-1] + DT * velocities + rng.normal(0, np.sqrt(2e-6 * DT), (2, 2)))
        speeds.append(np.linalg.norm(velocities[0]))
    assert speeds[25] > speeds[35] > 0 == max(speeds[41:300]) and speeds[310] > 0.4
    assert least_distance(path) > 2 * RADIUS and path[-1][1, 0] < -1.4 and result.model_holds


@both
@pytest.mark.parametrize("declared", [{}, SENSING | {"dynamics": "double_integrator", "max_acceleration": 2}])
@pytest.mark.expensive
def test_robots_join_leave_and_change_rows_while_a_hazard_is_moved(kind, declared):
    if kind is LocalFilter and declared:  # slower motors hem a robot in, and the hazard may catch it
        declared = declared | {"max_acceleration": 10}
    noise, late, rng = declared.get("position_noise", 0), 3 * bool(declared), np.random.default_rng(0)
    post = Polygon([(-1.9, -1.9), (-1.75, -1.9), (-1.9, -1.75)])
    shield, paths = kind([post], **MOTION | declared), {f"r{k}": [point] for k, point in enumerate(GRID)}
    goals = dict(zip(paths, rng.permutation(GRID), strict=True))
    for step in range(900):
        center = np.array([0.0, 1.85 - 0.05 * step * DT])
        shield.hazards = [post, Disk(center, 0.1)][: 1 + (step < 800)]
        spots, others = rng.uniform(-1.7, 1.7, (50, 1, 2)), [center, *(path[-1] for path in paths.values())]
        room = np.linalg.norm(spots - others, axis=2).min(axis=1)
        if step % 10 == 0 and room.max() > 0.45:
            spot = spots[room.argmax(), 0]
            del paths[next(iter(paths))]
            paths[f"n{step}"], goals[f"n{step}"] = [spot], GRID[step % 40]
        ids = rng.permutation(list(paths)) if step % 50 == 0 else list(paths)
        readings = np.array([paths[k][max(len(paths[k]) - 1 - late, 0)] for k in ids]) + rng.normal(
            0, noise, (40, 2)
        )
        result = shield.apply(readings, toward(np.array([goals[k] for k in ids]), readings, 1), ids=ids)
        before = np.array([paths[k][-1] for k in ids])
        for k, point in zip(ids, before + DT * result.velocities, strict=True):
            paths[k].append(point)
        assert plain.least_gaps(before, before + DT * result.velocities).min() > 2 * RADIUS
        assert step >= 800 or np.linalg.norm(before - center, axis=1).min() > 0.1 + RADIUS
    assert sum(k.startswith("n") for k in goals) > 30
    assert result.model_holds and 0 < result.risk_bound <= 0.01


def test_a_hazard_that_is_added_stands_where_it_is_given_and_keeps_its_velocity():
    shield, points, least = RiskFilter([], **MOTION), np.array([(1.0, 0.01)]), np.inf
    for step in range(900):
        if step == 500:
            shield.hazards = [Disk((0, 0), 0.2, velocity=(0.15, 0))]
        result = shield.apply(points, toward(np.array([1.0, 0]), points))
        least = min(least, np.linalg.norm(points - (0.15 * DT * (step - 500), 0)) if step >= 500 else np.inf)
        points = points + DT * result.velocities
    assert 0.25 < least < 0.5 and result.risk_bound == pytest.approx(0.01 * 900 * DT / 60)


@both
def test_unicycles_take_their_commands(kind):
    shield, rng = kind([], dynamics="unicycle", max_turn_rate=4, **MOTION | SENSING), np.random.default_rng(0)
    path, angles, results = [GRID], [rng.uniform(-3, 3, 40)], []
    for step in range(500):
        points, angle = (
            path[max(step - 3, 0)] + rng.normal(0, 0.005, (40, 2)),
            angles[max(step - 3, 0)] + rng.normal(0, 0.1, 40),
        )
        results.append(shield.apply(np.c_[points, np.cos(angle), np.sin(angle)], toward(np.zeros(2), points)))
        speeds, turns = results[-1].commands.T
        path.append(path[-1] + DT * SPEED * speeds[:, None] * np.c_[np.cos(angles[-1]), np.sin(angles[-1])])
        angles.append(angles[-1] + DT * 4 * turns)
    assert_safe(np.array(path), results)
    assert np.linalg.norm(path[-1], axis=1).mean() < 0.8


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from(list(lab.ROBOTS.values())))
def test_a_robots_velocity_depends_on_nothing_beyond_its_range(seed, robot):
    near = np.mgrid[-0.14:0.14:3j, -0.14:0.14:3j].reshape(2, -1).T[[4, 0, 1, 2, 3, 5, 6]] @ (1, 1j)
    own = np.random.default_rng(seed).normal(0, 0.4, 2)

    def commands(others):
        rng = np.random.default_rng(seed)
        told = MOTION | {"dt": lab.DT, "position_noise": 0.005, "sensing_range": 0.9} | robot
        shield, found = LocalFilter([Disk((0.2, 0.2), 0.08)], **told), []
        robots = lab.Robots(np.r_[near, lab.ring(20, 1.6, others)], robot, rng)
        for step in range(9):
            readings = np.hstack(
                [lab.pairs(robots.positions) + rng.normal(0, 0.005, (27, 2)), robots.state(rng, 0, 0)]
            )
            readings[7:][others.random(20) < 0.1 * step] = np.nan
            result = shield.apply(readings, np.r_[[own], np.zeros((6, 2)), others.normal(0, 1, (20, 2))])
            found.append(result.velocities if result.commands is None else result.commands)
            robots.positions = robots.positions + lab.DT * robots.drive(found[-1])
        return np.array(found)[:, 0]

    first = commands(np.random.default_rng(0))
    assert first.tobytes() == commands(np.random.default_rng(1)).tobytes()
    assert np.abs(first - own).max() > 1e-3


def test_one_robot_alone_does_what_it_does_in_the_fleet():
    path, results = drive(LocalFilter([], sensing_range=0.6, **MOTION), -GRID, 200)
    alone, corrected = LocalFilter([], sensing_range=0.6, **MOTION), 0
    for points, result in zip(path, results, strict=False):
        nominal = toward(-GRID, points)[12:13]
        own = alone.apply(points[12:13], nominal, neighbours=np.delete(points, 12, axis=0)).velocities
        assert own == pytest.approx(result.velocities[12:13], abs=1e-9)
        corrected += not np.allclose(own, nominal)
    assert corrected > 10


def test_a_robot_that_was_never_seen_stands_and_the_step_is_flagged():
    shield, nominal = RiskFilter([], **MOTION | SENSING), np.full((2, 2), 0.1)
    result = shield.apply([(0, 0), (np.nan, np.nan)], nominal)
    assert (result.velocities.tolist(), result.feasible) == ([[0.1, 0.1], [0, 0]], False)
    assert shield.apply([(0, 0), (1, 1)], nominal).feasible


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("ids", {"ids": [1, 1]}),
        ("ids", {"ids": [[1], [2]]}),
        ("controlled", {"controlled": [0, 1]}),
        ("agent_radius", {"agent_radius": [0.1]}),
        ("positions", {"positions": [(0, 0), (np.inf, 0)]}),
        ("positions", {"positions": [(0, 0, 1), (1, 0, 1)]}),
        ("velocities", {"velocities": [(0, 0), (np.nan, 0)]}),
    ],
)
def test_a_bad_call_is_refused_by_name_and_changes_nothing(name, arguments):
    shield, usual = (
        RiskFilter([], **MOTION | SENSING),
        {"positions": [(0, 0), (1, 0)], "velocities": np.zeros((2, 2))},
    )
    first = shield.apply(**usual).risk_bound
    with pytest.raises(ValueError, match=name):
        shield.apply(**usual | arguments)
    assert shield.apply(**usual).risk_bound == pytest.approx(2 * first)


@pytest.mark.parametrize(
    "bad",
    [
        {"max_acceleration": 2},
        {"dynamics": "boat"},
        {"max_dt": 0.1, "delay": 0.1},
        {"delay": -1},
        {"sensing_range": 1},
        {"agent_radius": [-1]},
    ],
)
def test_a_bad_setting_is_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        RiskFilter([], **MOTION | bad)


def test_slow_motors_that_are_not_declared_are_reported_and_allowed_for():
    with pytest.warns(ModelWarning, match="dynamics"):
        assert least_distance(drive(RiskFilter([], **MOTION), -GRID, acceleration=2)[0]) > 2 * RADIUS
