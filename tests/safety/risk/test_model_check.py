"""`RiskFilter` in loops that break its model, and in ones that do not."""

import re
import warnings

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfcbf_gym.safety import Disk, Domain, ModelWarning, RiskFilter

DT = 0.033
ANGLES = np.linspace(0, 2 * np.pi, 50, endpoint=False)
RING = 5 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def rush(
    *,
    starts=RING,
    steps=250,
    shift=0.0,
    pace=lambda rng: 1,
    tell_time=False,
    noise=0.0,
    delay=0,
    lag=0.0,
    stalled=(),
    precision=float,
    coarse_plant=False,
    seed=0,
    **declared,
):
    """Rush a disk of radius 2. Return the touches on the true paths, the results and the warnings."""
    rng, radius = np.random.default_rng(seed), declared.get("agent_radius", 0)
    room = Domain(size=(20, 20), origin=(shift - 10, shift - 10), boundary="walls")
    declared = {"diffusion": 0, "dt": DT, "max_speed": 1, "horizon": 100} | declared
    shield, path = RiskFilter([Disk((shift, shift), 2)], domain=room, **declared), [starts + shift]
    touched, results, t, velocities = np.zeros(len(starts), bool), [], 0.0, np.zeros(starts.shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        for step in range(steps + 1):
            seen = path[max(step - delay, 0)].astype(precision)
            results.append(shield.apply(seen, shift - seen, t=t if tell_time else None))
            velocities = velocities + (results[-1].velocities - velocities) * min(DT / (lag or DT), 1)
            velocities[list(stalled)] = 0
            t += (length := DT * pace(rng))
            after = path[-1] + length * velocities + rng.normal(0, noise, starts.shape)
            path.append(after.astype(precision if coarse_plant else float).astype(float))
            if step < steps:
                touched |= np.linalg.norm(path[-1] - shift, axis=1) < 2 + radius
                touched |= plain.least_gaps(*path[-2:]) < 2 * radius
    return touched.sum(), results, [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("loop", "setting"),
    [
        ({"pace": lambda rng: 1.2, "tell_time": True}, "max_dt"),
        ({"pace": lambda rng: 1.2}, "max_dt"),
        ({"noise": 1e-3}, "diffusion"),
    ],
)
def test_a_broken_model_is_reported_once_with_a_setting_that_covers_it(loop, setting):
    touches, results, (message,) = rush(**loop)
    assert results[0].model_holds and not any(each.model_holds for each in results[2:])
    assert touches == 0  # since the filter allows for the errors from then on
    touches, results, messages = rush(**loop, **{setting: float(re.search(rf"{setting}=(\S+)", message)[1])})
    assert (touches, results[-1].model_holds, messages) == (0, True, [])
    assert results[-1].risk_bound < 0.01


@pytest.mark.parametrize("radius", [0, 0.15])
@pytest.mark.parametrize("coarse_plant", [False, True])
def test_the_filter_allows_for_single_precision_far_from_the_origin(coarse_plant, radius):
    touches, results, messages = rush(
        shift=1e5, precision=np.float32, coarse_plant=coarse_plant, agent_radius=radius, steps=1000
    )
    assert (touches, results[-1].model_holds, messages) == (0, True, [])
    assert results[-1].risk_bound < 0.01


@pytest.mark.parametrize("fault", [{"delay": 3}, {"lag": 0.1}, {"stalled": [0]}])
@pytest.mark.parametrize("diffusion", [0, 1e-4])
def test_robots_that_are_late_slow_or_stalled_are_reported(fault, diffusion):
    noisy = {"diffusion": diffusion, "noise": np.sqrt(2 * diffusion * DT), "agent_radius": 0.15}
    touches, results, messages = rush(**fault, **noisy)
    assert (results[10].model_holds, len(messages)) == (False, 1)
    assert results[-1].risk_bound >= touches


@pytest.mark.parametrize("tell_time", [False, True])
@pytest.mark.parametrize("radius", [0, 0.15])
def test_any_step_up_to_max_dt_is_safe(tell_time, radius):
    touches, results, messages = rush(
        pace=lambda rng: rng.uniform(0.2, 3), tell_time=tell_time, max_dt=3 * DT, agent_radius=radius
    )
    assert (touches, results[-1].model_holds, messages) == (0, True, [])
    assert results[-1].risk_bound == pytest.approx(0.01 * 251 * DT / 100, rel=0.01)


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
@pytest.mark.parametrize("varying", [{}, {"max_dt": 0.2}])
@pytest.mark.expensive
def test_a_true_model_gives_under_one_false_alarm_in_a_hundred(boundary, varying):
    """Half of the agents press on the walls, which reflect them."""
    rng, room, alarms = np.random.default_rng(0), Domain(size=(4, 4), boundary=boundary), 0
    shield = RiskFilter([], domain=room, diffusion=0.01, dt=0.1, max_speed=1, horizon=10, **varying)
    for _ in range(200):
        shield.reset()
        points, wind = rng.uniform(-2, 2, (20, 2)), np.tile([(0.3, 0), (0, 0.01)], (10, 1))
        for _ in range(100):
            result, length = shield.apply(points, wind), rng.uniform(0.1, 0.2) if varying else 0.1
            points = points + length * result.velocities + rng.normal(0, np.sqrt(0.02 * length), (20, 2))
            points = room.offset(points) if room.periodic else 2 * points.clip(-2, 2) - points
        alarms += not result.model_holds
    assert alarms < 2


def test_noise_a_little_above_the_declared_is_found():
    results = rush(diffusion=1e-4, noise=1.15 * np.sqrt(2e-4 * DT))[1]
    assert not results[50].model_holds


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.sets(st.sampled_from(range(5)), min_size=1, max_size=2))
@pytest.mark.expensive
def test_no_touch_goes_unreported_whatever_breaks_the_model(seed, chosen):
    rng = np.random.default_rng(seed)
    diffusion, size = rng.choice([0, 1e-6, 1e-4]), 10 ** rng.uniform(-3, 0)
    loop = {
        "noise": np.sqrt(2 * diffusion * DT),
        "agent_radius": rng.choice([0, 0.1]),
        "diffusion": diffusion,
    }
    faults = [
        {"noise": loop["noise"] + 0.01 * size},
        {"delay": rng.integers(1, 5)},
        {"pace": lambda rng: 1 + size * rng.random(), "tell_time": seed % 2},
        {"stalled": [0, 5]},
        {"precision": np.float32, "shift": 1e6 * size, "coarse_plant": seed % 2},
    ]
    for k in chosen:
        loop |= faults[k]
    touches, results, _ = rush(
        starts=RING[::4] * rng.uniform(0.7, 0.9, (13, 1)), steps=150, seed=seed, **loop
    )
    assert not touches or not results[-1].model_holds or results[-1].risk_bound >= 1


def test_a_reset_trusts_the_model_again_and_a_time_that_goes_back_does_not():
    shield, points = RiskFilter([], diffusion=0, dt=1, max_speed=1, horizon=9), np.zeros((1, 2))
    shield.apply(points, points, t=5)
    with pytest.warns(ModelWarning, match="call reset"):
        assert not shield.apply(points, points, t=0).model_holds
    shield.reset()
    assert shield.apply(points + 1, points, t=0).model_holds


def test_an_empty_fleet_is_filtered_and_keeps_the_bound():
    shield = RiskFilter([Disk((0, 0), 1)], diffusion=0, dt=1, max_speed=1, horizon=9)
    assert shield.apply(np.empty((0, 2)), np.empty((0, 2))).velocities.shape == (0, 2)
    shield.apply([(0.1, 0)], [(0, 0)])
    assert shield.apply(np.empty((0, 2)), np.empty((0, 2))).risk_bound >= 1


def test_max_dt_is_at_least_dt_and_needs_the_time_among_moving_hazards():
    motion = {"diffusion": 0, "dt": 0.1, "max_speed": 1, "horizon": 9}
    with pytest.raises(ValueError, match=r"max_dt must be at least 0\.1"):
        RiskFilter([], max_dt=0.05, **motion)
    with pytest.raises(ValueError, match="t is required"):
        RiskFilter([Disk((0, 0), 1, velocity=(0.1, 0))], max_dt=0.2, **motion).apply([(2, 2)], [(0, 0)])
