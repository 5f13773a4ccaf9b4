import numpy as np
import pytest
from scipy import stats

from mfcbf_gym.compiled.vectors import Vector
from mfcbf_gym.geometry.domain import Domain, folded, travel
from mfcbf_gym.swarm.particles import displace, population

WIDE = Domain(size=(100, 100)).frame


def noise(size, key=1, step=0):
    swarm = population(np.zeros((2, size)), 0.5, key=key)
    displace(WIDE, swarm, swarm.velocities, 0.5, 1.0, step)
    return swarm.positions


def test_noise_is_standard_normal_into_the_tails():
    sample = noise(1_000_000).ravel()
    assert stats.kstest(sample, "norm").pvalue > 0.01
    assert stats.normaltest(sample).pvalue > 0.01
    for level in (3, 4):
        assert (
            stats.binomtest(int((abs(sample) > level).sum()), sample.size, 2 * stats.norm.sf(level)).pvalue
            > 0.01
        )


def test_noise_is_independent_across_axes_agents_steps_and_keys():
    x, y = noise(200_000)
    for other in (y, np.roll(x, 1), noise(x.size, step=1)[0], noise(x.size, key=2)[0]):
        table = np.histogram2d(stats.norm.cdf(x), stats.norm.cdf(other), bins=20)[0]
        assert stats.chi2_contingency(table).pvalue > 0.001


def test_a_step_has_the_mean_and_variance_of_euler_maruyama():
    swarm = population(np.zeros((2, 200_000)), 0.05)
    swarm.velocities[:] = [[1.0], [-2.0]]
    displace(WIDE, swarm, swarm.velocities, 0.05, 0.1, 0)
    assert swarm.positions.mean(axis=1) == pytest.approx([0.1, -0.2], abs=1e-3)
    assert swarm.positions.var(axis=1) == pytest.approx([0.01, 0.01], rel=0.01)


@pytest.mark.parametrize(
    ("boundary", "expected"),
    [("periodic", [[-1.5, 1.0], [0.75, 0.5]]), ("walls", [[1.5, 1.0], [-0.75, -0.5]])],
)
def test_points_wrap_or_reflect(boundary, expected):
    points = np.array([[2.5, 9.0], [-1.25, 2.5]])
    points = folded(Domain(size=(4, 2), boundary=boundary).frame, points)
    assert points == pytest.approx(np.array(expected))


def test_a_traveller_bounces_off_a_wall():
    for boundary, place, speed in [("walls", 1.5, -1.0), ("periodic", -1.5, 1.0)]:
        frame = Domain(size=(4, 4), boundary=boundary).frame
        there, velocity = travel(frame, Vector(1.0, 0.0), Vector(1.0, 0.0), 1.5)
        assert (there.x, velocity.x) == pytest.approx((place, speed))
