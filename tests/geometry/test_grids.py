import numpy as np
import plain
import pytest
from scipy import ndimage

from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.planning.fast_sweeping import cost_to_go

DOMAINS = [Domain(size=(6, 4)), Domain(size=(6, 4), boundary="walls")]


@pytest.mark.parametrize("domain", DOMAINS)
def test_sampling_is_bilinear_and_depositing_is_its_adjoint(domain, rng):
    field = rng.normal(size=(2, 9, 7))
    points = plain.uniform(rng, 1500, domain).T.copy()
    weights = rng.random(1500)
    grids.sample(domain.frame, field, points, sampled := np.empty_like(points))
    cells = (points / [[6], [4]] + 0.5) * [[9], [7]] - 0.5
    mode = "grid-wrap" if domain.periodic else "nearest"
    assert sampled == pytest.approx(
        np.array([ndimage.map_coordinates(f, cells, order=1, mode=mode) for f in field])
    )
    assert (grids.deposit(domain.frame, points, weights, (9, 7)) * field[0]).sum() == pytest.approx(
        weights @ sampled[0]
    )


@pytest.mark.parametrize("domain", DOMAINS)
def test_smoothing_gives_the_gaussian_density_estimate(domain, rng):
    frame, shape, points = domain.frame, (48, 32), plain.uniform(rng, 50, domain)
    along, across = grids.smoothers(frame, shape, 0.5)
    smooth = along @ grids.deposit(frame, points.T.copy(), np.full(50, 0.02), shape) @ across
    offsets = grids.centers(frame, shape).T[:, None] - plain.images(points, domain)
    exact = np.exp(-(offsets**2).sum(axis=2) / 0.5).sum(axis=1)
    assert smooth.ravel() == pytest.approx(exact / exact.sum(), abs=0.01 * smooth.max())


def test_gradient_of_a_wave():
    x, y = grids.centers(plain.TORUS.frame, (64, 48)).reshape(2, 64, 48)
    found = grids.gradient(plain.TORUS.frame, np.sin(x) + np.cos(y))
    assert found == pytest.approx(np.array([np.cos(x), -np.sin(y)]), abs=0.004)


@pytest.mark.parametrize("domain", DOMAINS)
def test_cost_to_go_is_the_distance_on_even_ground(domain):
    points = grids.centers(domain.frame, (90, 60)).T
    distance = np.linalg.norm(domain.offset(points - points[100]), axis=1).reshape(90, 60)
    found = cost_to_go(domain.frame, np.where(distance == 0, 0, 1e9), np.full((90, 60), 2.0), 2)
    assert found == pytest.approx(2 * distance, abs=0.22)
