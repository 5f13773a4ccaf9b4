import json
from pathlib import Path

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfcbf_gym.safety import Disk, Domain, KernelOverlapBarrier, Mask, Polygon, SafetyFilter
from mfcbf_gym.swarm.interaction import leader_repulsion

ROOM = Domain(size=(6, 4), boundary="walls")
ROWS = [(2.0, 0.5, 0.5), (-3.0, 3.0, 0.5), (0.0, -2.2, 0.3)]
MANY = [(x, y, 0.3) for x in (-3, -1, 1) for y in (-2.9, -1, 0.5, 2)]
ELL = Polygon([(0, 0), (2, 0), (2, 0.6), (0.7, 0.6), (0.7, 1.5), (0, 1.5)])
ELL_PIECES = [plain.box_nodes((0, 0), (2, 0.6)), plain.box_nodes((0, 0.6), (0.7, 1.5))]
# Each case: the hazards, the domain, the same set as quadrature nodes, and the tolerance.
CASES = {
    "disks across the seam": (ROWS, plain.TORUS, [plain.disk_nodes(*row) for row in ROWS], 1e-6),
    "many disks": (MANY, plain.TORUS, [plain.disk_nodes(*row, 12) for row in MANY], 1e-4),
    "a narrow torus": ([(0.2, 0.9, 0.4)], Domain(size=(7, 2)), [plain.disk_nodes(0.2, 0.9, 0.4)], 1e-6),
    "a disk at a wall": ([(2.5, 1.4, 0.5)], ROOM, [plain.disk_nodes(2.5, 1.4, 0.5)], 1e-6),
    "a concave polygon": ([ELL], ROOM, ELL_PIECES, 3e-3),
    "a union": ([ELL, Disk((0.35, 0.4), 0.3), ELL], plain.TORUS, ELL_PIECES, 3e-3),
    "a mask": (
        [Mask(np.array([[1, 0], [1, 1]]), center=(1, 1), size=(2, 1))],
        plain.TORUS,
        [plain.box_nodes((0, 0.5), (2, 1)), plain.box_nodes((0, 1), (1, 1.5))],
        3e-3,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_potential_matches_quadrature(case, rng):
    hazards, domain, pieces, tolerance = CASES[case]
    points = plain.uniform(rng, 300, domain)
    found = KernelOverlapBarrier(hazards, bandwidth=0.2, domain=domain).potential(points)
    for ours, exact in zip(found, plain.potential(pieces, 0.2, points, domain), strict=True):
        assert abs(ours - exact).max() < tolerance * abs(exact).max()


def test_the_far_tail_keeps_its_relative_accuracy():
    points = np.c_[np.linspace(0.6, 2, 15), np.zeros(15)]
    level, gradient, _ = KernelOverlapBarrier([(0, 0, 0.5)], bandwidth=0.2).potential(points)
    exact = plain.disks_potential([(0, 0, 0.5)], 0.2, points)
    assert level / exact[0] == pytest.approx(1, abs=1e-4)
    assert gradient[:, 0] / exact[1][:, 0] == pytest.approx(1, abs=1e-4)


def test_values_computed_elsewhere_by_brute_force():
    known = json.loads((Path(__file__).parent / "brute_force.json").read_text())
    barrier = KernelOverlapBarrier(known["disks_x_y_radius"], bandwidth=0.2, threshold=0.01)
    for ours, name in zip(barrier.potential(known["positions"]), ("C", "grad_C", "laplacian_C"), strict=True):
        assert ours == pytest.approx(np.array(known[name]), abs=1e-6)
    shield = SafetyFilter(barrier, diffusion=0.05, rate=0.1, margin=0.001, method="continuous")
    result = shield.apply(known["positions"], known["nominal_velocities"])
    assert result.barrier == pytest.approx(known["barrier"])
    assert result.velocities == pytest.approx(np.array(known["safe_velocities"]), abs=1e-6)
    pushes = leader_repulsion.repulsion(
        plain.TORUS.frame, np.pi, np.transpose(known["follower_minus_leader"])
    )
    assert pytest.approx(np.array(known["repulsion"]), abs=1e-5) == pushes.T


@pytest.mark.parametrize(
    "hazard", [Disk((2.5, 0), 0.5), Disk((2.9, 0), 0.5), Polygon([(2, 0), (3, -1), (3, 1)])]
)
def test_the_wall_term_vanishes(hazard):
    wall = np.c_[np.full(9, 3.0), np.linspace(-1, 1, 9)]
    _, gradient, _ = KernelOverlapBarrier([hazard], bandwidth=0.2, domain=ROOM).potential(wall)
    assert abs(gradient[:, 0]).max() < 1e-6 * abs(gradient[:, 1]).max()


@pytest.mark.parametrize("domain", [plain.TORUS, ROOM])
@pytest.mark.parametrize(
    "hazard", [Disk((2, 1), 0.5, velocity=(0.7, -0.4)), Polygon(ELL.vertices, velocity=(0.7, -0.4))]
)
def test_the_time_derivative_matches_finite_differences(hazard, domain, rng):
    barrier = KernelOverlapBarrier([hazard], bandwidth=0.2, domain=domain)
    points, weights = plain.uniform(rng, 200, domain), np.full(200, 1 / 200)
    for t in (0.3, 4.0):
        slope = (barrier.overlap(points, t - 1e-5) - barrier.overlap(points, t + 1e-5)) / 2e-5
        assert barrier.evaluate(points, weights, t).time_derivative == pytest.approx(slope, rel=1e-4)


def test_the_expectation_over_noise_matches_sampling(rng):
    barrier, point = KernelOverlapBarrier(ROWS, bandwidth=0.2, threshold=0.0), np.array([[1.2, 0.5]])
    sampled = barrier.overlap(point + rng.normal(0, 0.15, (400_000, 2)))
    assert -barrier.expected(point, np.ones(1), 0.0, 0.15**2) == pytest.approx(sampled, rel=0.01)


def test_inside_follows_each_shape():
    mask = Mask(np.array([[1, 0], [0, 0]]), center=(-2, -2), size=(1, 1))
    barrier = KernelOverlapBarrier([ELL, mask, Disk((3, -1), 0.5, velocity=(0, 1))], bandwidth=0.2)
    points = [(0.3, 1.2), (1.2, 1.2), (-2.2, -1.8), (-2.2, -2.2), (-3.1, -1), (-3.1, 1)]
    assert barrier.inside(points).tolist() == [True, False, True, False, True, False]
    assert barrier.inside(points, 2.0).tolist()[-2:] == [False, True]


@pytest.mark.parametrize(("bandwidth", "lowest"), [(0.2, 0.0268), (0.25, 0.0396)])
def test_the_certificate_of_the_papers_layout(bandwidth, lowest):
    rows = [(2.2 * np.cos(a), 2.2 * np.sin(a), 0.5) for a in np.arange(5) * 2 * np.pi / 5]
    barrier = KernelOverlapBarrier(rows, bandwidth=bandwidth, max_fraction=0.02)
    assert barrier.certificate.inside == pytest.approx(lowest, rel=0.01)
    assert barrier.threshold == pytest.approx(0.02 * lowest, rel=0.01)


@given(st.sampled_from(list(CASES)), st.integers(0, 999), st.sampled_from([0.2, 0.6]))
def test_the_fraction_inside_never_exceeds_theorem_3s_bound(case, seed, bandwidth):
    """The worst swarm stands where C is lowest, inside and outside, and nearly attains the bound."""
    hazards, domain, *_ = CASES[case]
    barrier = KernelOverlapBarrier(hazards, bandwidth=bandwidth, threshold=0, domain=domain)
    rng = np.random.default_rng(seed)
    points = plain.uniform(rng, 20_000, domain)
    points = points[np.argsort(barrier.potential(points)[0])]
    inside, number = barrier.inside(points), rng.integers(1, 10)
    worst = np.vstack([points[inside][:number], points[~inside][: 10 - number]])
    assert number / 10 <= barrier.fraction_bound(worst) <= 2 * number / 10
    assert inside.mean() <= barrier.fraction_bound(points)


@pytest.mark.parametrize(
    ("build", "word"),
    [
        (lambda: Disk((0, 0), -1), "radius"),
        (lambda: Disk((0, np.nan), 1), "center"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "vertices"),
        (lambda: Mask(np.zeros((3, 3))), "mask"),
        (lambda: KernelOverlapBarrier(ROWS, bandwidth=0), "bandwidth"),
        (lambda: KernelOverlapBarrier(ROWS, bandwidth=0.2, threshold=0.1, max_fraction=0.1), "not both"),
        (lambda: KernelOverlapBarrier([(9, 0, 1)], bandwidth=0.2, domain=ROOM), "walls"),
    ],
)
def test_bad_shapes_and_settings_are_named(build, word):
    with pytest.raises(ValueError, match=word):
        build()
