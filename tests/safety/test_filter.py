import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfcbf_gym.safety import (
    BarrierTerms,
    CrowdingBarrier,
    Disk,
    KernelOverlapBarrier,
    LooseThresholdWarning,
    SafetyFilter,
)

ROWS = np.array([(2.0, 0.5, 0.5), (-3.0, 3.0, 0.4)])
DIFFUSION, DT = 0.05, 0.02
METHODS = ["sampled", "continuous", "per_agent"]
seeds, boxes = st.integers(0, 9999), st.sampled_from([None, 0.01, 1.0, 5.0])


def shield(hazards=ROWS, **options):
    barrier = KernelOverlapBarrier(hazards, bandwidth=0.2, threshold=3e-4)
    return SafetyFilter(barrier, **{"diffusion": DIFFUSION, "dt": DT} | options)


def swarm(seed, nearest=0.6):
    """Return agents in a ring round the first hazard, with velocities that lean toward it."""
    rng = np.random.default_rng(seed)
    ring = rng.uniform(nearest, 1.6, 25) * np.exp(2j * np.pi * rng.random(25))
    offsets = np.c_[ring.real, ring.imag]
    return plain.TORUS.offset(ROWS[0, :2] + offsets), rng.normal(-offsets, 1.5)


@given(seeds, boxes, st.sampled_from(METHODS), st.floats(0, 1), st.sampled_from([0.0, 3.0]), st.booleans())
def test_the_output_is_finite_and_within_the_box(seed, box, method, nearest, circulation, compiled):
    positions, nominal = swarm(seed, nearest)
    options = {} if compiled else {"alpha": np.tanh}
    result = shield(method=method, max_speed=box, circulation=circulation, **options).apply(
        positions, 10 * nominal
    )
    assert abs(result.velocities).max() <= (box or 1000)


@pytest.mark.parametrize("options", [{}, {"circulation": 3.0}, {"alpha": lambda h: 0.1 * h}])
@given(seed=seeds, box=boxes, speed=st.sampled_from([0.0, 1.0]))
def test_the_sampled_condition_holds_whenever_it_is_said_to(options, seed, box, speed):
    positions, nominal = swarm(seed)
    hazards = [Disk((x, y), radius, velocity=(speed, 0)) for x, y, radius in ROWS]
    result = shield(hazards, max_speed=box, **options).apply(positions, nominal)
    now = plain.disks_potential(ROWS, 0.2, positions)[0].mean()
    landing = positions + (result.velocities - (speed, 0)) * DT
    after = plain.disks_potential(ROWS, 0.2, landing, blur=2 * DIFFUSION * DT)[0].mean()
    assert result.barrier == pytest.approx(3e-4 - now, abs=1e-8)
    assert result.feasible == (after <= now + DT * 0.1 * (3e-4 - now) + 1e-8)
    assert result.feasible or box is not None


@pytest.mark.parametrize("options", [{}, {"circulation": 3.0}, {"alpha": lambda h: 0.1 * h}])
@given(seed=seeds, box=boxes, speed=st.sampled_from([0.0, 1.0]))
def test_the_continuous_condition_holds_whenever_it_is_said_to(options, seed, box, speed):
    positions, nominal = swarm(seed)
    hazards = [Disk((x, y), radius, velocity=(speed, 0)) for x, y, radius in ROWS]
    result = shield(hazards, method="continuous", max_speed=box, margin=1e-5, **options).apply(
        positions, nominal
    )
    level, gradient, laplacian = plain.disks_potential(ROWS, 0.2, positions)
    growth = ((gradient * (result.velocities - (speed, 0))).sum(axis=1) + DIFFUSION * laplacian).mean()
    assert result.feasible == (growth <= 0.1 * (3e-4 - level.mean()) - 1e-5 + 1e-7)
    assert result.feasible or box is not None


@pytest.mark.parametrize("options", [{}, {"solver": "cvxpy"}])
def test_per_agent_projects_each_agent_on_its_own(options):
    positions, nominal = swarm(1)
    level, gradient, laplacian = plain.disks_potential(ROWS, 0.2, positions)
    excess = (gradient * nominal).sum(axis=1) + DIFFUSION * laplacian - 0.1 * (3e-4 - level)
    expected = nominal - (np.maximum(excess, 0) / (gradient**2).sum(axis=1))[:, None] * gradient
    assert shield(method="per_agent", **options).apply(positions, nominal).velocities == pytest.approx(
        expected, abs=1e-4
    )


@given(seeds, st.sampled_from(METHODS), st.floats(-7, 7), st.floats(-7, 7))
def test_shifting_the_scene_across_the_seam_changes_nothing(seed, method, x, y):
    positions, nominal = swarm(seed)
    here = shield(method=method, max_speed=5).apply(positions, nominal)
    moved = np.c_[plain.TORUS.offset(ROWS[:, :2] + (x, y)), ROWS[:, 2]]
    there = shield(moved, method=method, max_speed=5).apply(
        plain.TORUS.offset(positions + np.array([x, y])), nominal
    )
    assert there.velocities == pytest.approx(here.velocities, abs=1e-6)
    assert there.barrier == pytest.approx(here.barrier, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("hazards", [ROWS, []])
def test_a_safe_action_is_left_exactly_as_it_is(method, hazards, rng):
    nominal = rng.uniform(-1, 1, (20, 2))
    result = shield(hazards, method=method, max_speed=1, circulation=2).apply(
        rng.normal(0, 0.1, (20, 2)), nominal
    )
    assert result.feasible
    assert np.array_equal(result.velocities, nominal)


@pytest.mark.parametrize("method", ["sampled", "continuous"])
@pytest.mark.parametrize("solver", ["exact", "cvxpy"])
def test_a_best_effort_pushes_the_near_agent_and_leaves_the_far_one(method, solver):
    fast = [Disk((2, 0.5), 0.5, velocity=(-3, 0))]
    result = shield(fast, method=method, solver=solver, max_speed=1).apply(
        [(1.3, 0.5), (0, 0.5)], np.zeros((2, 2))
    )
    assert not result.feasible
    assert result.velocities == pytest.approx(np.array([(-1, 0), (0, 0)]), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_vanishing_gradient_is_reported(method):
    result = shield(method=method, diffusion=0).apply([ROWS[0, :2]], [(0, 0)])
    assert not result.feasible
    assert abs(result.velocities).max() < 1e-3


def test_circulation_adds_a_sideways_term_that_swaps_sides():
    positions, nominal = [(1.0, 0.5)], [(1.0, 0.0)]
    straight = shield(method="continuous").apply(positions, nominal).velocities[0]
    for t, side in ((0, 1), (20, -1), (35, 1)):
        turned = shield(method="continuous", circulation=0.5).apply(positions, nominal, t=t).velocities[0]
        assert turned == pytest.approx([straight[0], side * 5 * (1 - straight[0])])


class Spread:
    """H = 1 − mean |x|²"""

    def evaluate(self, positions, weights, t):
        return BarrierTerms(
            1 - weights @ (positions**2).sum(axis=1), -2 * positions, np.full(len(weights), -4.0)
        )


@pytest.mark.parametrize("method", ["sampled", "continuous"])
def test_several_barriers_hold_at_once_under_any_class_k_function(method, rng):
    hazard, crowding = KernelOverlapBarrier([(1.5, 0, 0.4)], bandwidth=0.2), CrowdingBarrier(max_crowding=20)
    barriers = [hazard, crowding, Spread()]
    together = SafetyFilter(
        barriers, diffusion=0.01, alpha=lambda h: h + h**3, method=method, dt=0.01, max_speed=3
    )
    positions, weights = rng.normal((-0.3, 0), 0.4, (300, 2)), np.full(300, 1 / 300)
    for _ in range(250):
        result = together.apply(positions, (1.5, 0) - positions)
        positions = positions + 0.01 * result.velocities + rng.normal(0, np.sqrt(2e-4), positions.shape)
        assert result.feasible
    scales = [hazard.threshold, 20, 1]
    margins = [
        b.evaluate(positions, weights, 0).value / scale for b, scale in zip(barriers, scales, strict=True)
    ]
    assert min(margins) > -0.35
    assert sorted(margins)[1] < 0.3  # at least two of them bind


def test_a_barrier_that_returns_nan_is_named():
    class Broken:
        def evaluate(self, positions, weights, t):
            return BarrierTerms(np.nan, positions, weights)

    with pytest.raises(ValueError, match=r"Broken\.evaluate"):
        SafetyFilter(Broken(), diffusion=0, dt=0.1).apply([(0, 0)], [(0, 0)])


def test_a_threshold_that_a_uniform_swarm_meets_is_warned_of():
    with pytest.warns(LooseThresholdWarning):
        SafetyFilter(
            KernelOverlapBarrier(ROWS, bandwidth=0.2, threshold=0.01), diffusion=0.05, method="continuous"
        )


@pytest.mark.parametrize(
    "options",
    [
        {"diffusion": -1},
        {"rate": 0},
        {"dt": None},
        {"method": "qp"},
        {"max_speed": np.inf},
        {"alpha": abs},
        {"margin": np.nan},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        shield(**options)


@pytest.mark.parametrize("velocities", [[(np.nan, 0)], [(0, 0), (0, 0)], "fast"])
def test_bad_velocities_are_refused(velocities):
    with pytest.raises(ValueError, match="velocities"):
        shield().apply([(0, 0)], velocities)


@pytest.mark.parametrize("options", [{}, {"alpha": lambda h: 0.1 * h}])
def test_the_sampled_filter_removes_hardly_more_than_it_must(options):
    spare = []
    for seed in range(20):
        positions, nominal = swarm(seed)
        safe = shield(dt=0.005, **options).apply(positions, nominal).velocities
        now = plain.disks_potential(ROWS, 0.2, positions)[0].mean()
        free, after = (
            plain.disks_potential(ROWS, 0.2, positions + 0.005 * v, blur=0.0005)[0].mean()
            for v in (nominal, safe)
        )
        allowed = now + 0.0005 * (3e-4 - now)
        spare += [(allowed - after) / (free - allowed)] * bool(free > allowed)
    assert 0 < np.mean(spare) < 0.005
