import numpy as np
import plain
import pytest

from mfcbf_gym.safety import CrowdingBarrier, Domain

pytestmark = pytest.mark.parametrize("domain", [Domain(size=(5, 3)), Domain(size=(5, 3), boundary="walls")])


def test_the_terms_match_the_sum_over_pairs(domain, rng):
    points, weights = plain.uniform(rng, 40, domain), rng.dirichlet(np.ones(40))
    offsets = points[:, None] - plain.images(points, domain)
    squared = (offsets**2).sum(axis=2)
    kernel = np.tile(weights, 9) * np.exp(-squared / 0.18) * domain.area / (0.18 * np.pi)
    terms = CrowdingBarrier(max_crowding=3, bandwidth=0.3, domain=domain).evaluate(points, weights, 0)
    assert terms.value == pytest.approx(3 - weights @ kernel.sum(axis=1))
    assert terms.gradient == pytest.approx(2 * np.einsum("ij,ijk->ik", kernel, offsets) / 0.09, abs=1e-5)
    assert terms.laplacian == pytest.approx(-2 * (kernel * (squared / 0.09 - 2)).sum(axis=1) / 0.09, abs=1e-4)


def test_the_expectation_matches_sampling(domain, rng):
    barrier, weights = CrowdingBarrier(max_crowding=3, domain=domain), np.full(6, 1 / 6)
    points = rng.uniform((2, 1), (2.5, 1.5), (6, 2))
    samples = [barrier.evaluate(rng.normal(points, 0.2), weights, 0).value for _ in range(3000)]
    assert barrier.expected(points, weights, 0, 0.04) == pytest.approx(
        np.mean(samples), abs=4 * np.std(samples) / 54
    )
