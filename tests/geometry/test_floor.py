import numpy as np
import plain
import pytest
import shapely
from running import site

from mfcbf_gym.geometry import clearance, floor, mesh, shares
from mfcbf_gym.safety import Disk, Domain, Mask, Polygon

ROOM = Domain(size=(10, 6), origin=(0, 0), boundary="walls")


def fence(x, bottom, top, thickness=1e-4):
    return Polygon([(x, bottom), (x + thickness, bottom), (x + thickness, top), (x, top)])


def test_the_floor_is_the_free_part_that_holds_the_start():
    yard = site()
    free = shapely.box(0, 0, 20, 12) - shapely.union_all([plain.as_shapely(h) for h in yard.hazards])
    pocket, main = sorted(shapely.area(free.geoms))
    assert yard.floor.area == pytest.approx(main, rel=0.004)
    assert (yard.floor.parts_cut_off, yard.floor.area_cut_off) == (1, pytest.approx(pocket, rel=0.03))


@pytest.mark.parametrize(("boundary", "area"), [("walls", 18), ("periodic", 60)])
def test_the_thinnest_fence_parts_a_room_but_not_a_torus(boundary, area):
    domain = Domain(size=(10, 6), origin=(0, 0), boundary=boundary)
    assert floor.free_floor(domain, (fence(3, 0, 6),), Disk((1, 1), 1), "start").area == pytest.approx(
        area, 0.01
    )


def smoothed(hazards, x, y, bandwidth):
    ground = floor.free_floor(ROOM, hazards, None, "start")
    graph = mesh.build(ground.frame, ground.pixels, bandwidth / 3)
    node = mesh.nodes_at(ground.frame, graph.nodes, np.array([[x], [y]]))
    mass = np.bincount(node, [1.0], graph.shares.size)
    smoother = mesh.smoother(graph, ground.area, bandwidth)
    assert mesh.smooth(smoother, graph.shares) == pytest.approx(graph.shares)
    return graph.centers, mesh.smooth(smoother, mass)


def test_smoothing_has_the_bandwidths_variance_in_the_open():
    centers, mass = smoothed((), 5.0, 3.0, 0.5)
    assert np.cov(centers, aweights=mass, bias=True) == pytest.approx(0.25 * np.eye(2), abs=0.002)


def test_smoothing_goes_round_a_fence_and_never_through_it():
    for y, beyond in ((1.0, (0, 1e-12)), (4.9, (0.1, 0.5))):
        centers, mass = smoothed((fence(5.08, 0, 5),), 5.05, y, 0.5)
        assert (mass.sum(), mass.min() >= 0) == (pytest.approx(1), True)
        assert beyond[0] <= mass[centers[0] > 5.08].sum() <= beyond[1]


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_shares_are_exact_for_slivers_too(boundary, rng):
    domain = Domain(size=(10, 6), origin=(0, 0), boundary=boundary)
    hazards = [
        fence(4.3, 1, 5),
        Disk((9.8, 1), 0.7),
        Mask(rng.random((7, 5)) < 0.5, center=(0.5, 4), size=(2.3, 3)),
    ]
    copies = [
        plain.tiled(plain.as_shapely(h), domain)[slice(None) if domain.periodic else slice(4, 5)]
        for h in hazards
    ]
    x, y = np.indices((10, 6))
    exact = shapely.area(shapely.intersection(shapely.box(x, y, x + 1, y + 1), shapely.union_all(copies)))
    assert shares.covered(domain.frame, hazards, (10, 6)) == pytest.approx(exact, rel=2e-3, abs=1e-7)


def test_only_real_bottlenecks_are_narrow_passages():
    hazards = (
        fence(3, 0, 2.9),
        fence(3, 3.1, 6),  # a door of 0.2, the only way to the left
        fence(6, 0, 2),
        fence(6, 2.25, 5),  # a door of 0.25, beside a way round
        Polygon([(8, 0), (9, 0), (9, 1), (8.6, 1), (8.6, 0.3), (8.4, 0.3), (8.4, 1), (8, 1)]),  # a dead end
    )
    ground = floor.free_floor(ROOM, hazards, None, "start")
    first, second = clearance.narrow_passages(ground, hazards, 0.15)
    assert first[:3] == pytest.approx((3, 3, 0.2), abs=0.01)
    assert first.area_behind == pytest.approx(18, rel=0.05)
    assert second == pytest.approx((6, 2.125, 0.25, 0), abs=0.01)
    assert not clearance.narrow_passages(ground, hazards, 0.09)
