import numpy as np
import plain
import pytest

from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.swarm import interaction, pairs

DOMAINS = [plain.TORUS, Domain(size=(8, 6)), Domain(size=(8, 5), boundary="walls")]


@pytest.mark.parametrize("leaders", [1, 40])
@pytest.mark.parametrize("domain", DOMAINS)
def test_pair_drift_matches_the_image_sum(domain, leaders, rng):
    sources, points = plain.uniform(rng, leaders, domain), plain.uniform(rng, 1100 // leaders, domain)
    points[0] = sources[0]  # g(0) = 0
    fit, out = pairs.fit_pairs(domain.frame, np.pi), np.empty((2, len(points)))
    pairs.pair_drift(domain.frame, fit, 1.22, sources.T.copy(), points.T.copy(), out)
    assert pytest.approx(1.22 * plain.drift(sources, points, domain), abs=1e-3) == out.T


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_mesh_drift_is_within_its_stated_error(domain, rng):
    frame, sources, points = domain.frame, plain.uniform(rng, 200, domain), plain.uniform(rng, 60, domain)
    mass = grids.deposit(frame, sources.T.copy(), np.full(200, 1 / 200), interaction.MESH)
    grids.sample(frame, interaction.mesh_field(frame, np.pi, mass), points.T.copy(), out := np.empty((2, 60)))
    error = np.linalg.norm(out.T - plain.drift(sources, points, domain), axis=1)
    assert np.sqrt(np.mean(error**2)) < 2e-3


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_response_is_the_adjoint_of_the_field(domain, rng):
    mass, vectors = rng.random((12, 10)), rng.normal(size=(2, 12, 10))
    pushed = (vectors * interaction.mesh_field(domain.frame, 2.0, mass)).sum()
    assert (mass * interaction.mesh_response(domain.frame, 2.0, vectors)).sum() == pytest.approx(pushed)


def test_large_swarms_take_the_mesh():
    assert pairs.pairs_suit(plain.TORUS.frame, np.pi, 100, 720)
    assert not pairs.pairs_suit(plain.TORUS.frame, np.pi, 10_000, 1_000_000)
