import numpy as np
import plain
import pytest
from running import make

from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.swarm.interaction import leader_repulsion, pairs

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
    mass = grids.deposit(frame, sources.T.copy(), np.full(200, 1 / 200), leader_repulsion.MESH)
    grids.sample(
        frame, leader_repulsion.mesh_field(frame, np.pi, mass), points.T.copy(), out := np.empty((2, 60))
    )
    error = np.linalg.norm(out.T - plain.drift(sources, points, domain), axis=1)
    assert np.sqrt(np.mean(error**2)) < 2e-3


@pytest.mark.parametrize(("domain", "mirrored"), [*((each, False) for each in DOMAINS), (DOMAINS[2], True)])
def test_the_response_is_the_adjoint_of_the_field(domain, mirrored, rng):
    mass, vectors = rng.random((12, 10)), rng.normal(size=(2, 12, 10))
    pushed = (vectors * leader_repulsion.mesh_field(domain.frame, 2.0, mass, mirrored)).sum()
    assert (
        mass * leader_repulsion.mesh_response(domain.frame, 2.0, vectors, mirrored)
    ).sum() == pytest.approx(pushed)


def test_large_swarms_take_the_mesh():
    assert pairs.pairs_suit(plain.TORUS.frame, np.pi, 100, 720)
    assert not pairs.pairs_suit(plain.TORUS.frame, np.pi, 10_000, 1_000_000)


@pytest.mark.parametrize(
    ("mirrored", "length", "leaders", "error"),
    [(False, 0.5, 3, 1e-9), (True, 2, 3, 2e-3), (True, 2, 1500, 1e-2)],
)
def test_a_rooms_drift_is_the_sum_over_the_leaders_and_any_mirror_images(mirrored, length, leaders, error):
    settings = {"repulsion_length": length, "repulsion_mirrored": mirrored, "repulsion_strength": 1}
    env = make("Shepherding", size=(8, 5), origin=(10, -20), max_speed=1, n_leaders=leaders, **settings)
    seen, _ = env.reset(seed=0)
    sources, points = seen["leaders"] - (10, -20), seen["followers"][:30] - (10, -20)
    env.step(np.zeros(2 * leaders))
    if mirrored:
        images = np.vstack([sources * flip for flip in ((1, 1), (-1, 1), (1, -1), (-1, -1))])
        expected = 4 * plain.drift(images, points, Domain(size=(16, 10)), length, 3)
    else:
        expected = plain.drift(sources, points, DOMAINS[2], length)
    moved = (env.unwrapped.followers - seen["followers"])[:30] / env.unwrapped.dt
    assert moved == pytest.approx(expected, abs=error)
