import numpy as np
import plain
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from mfcbf_gym.geometry import paths, region
from mfcbf_gym.safety import Disk, Domain, Mask, Polygon


def touched(domain, hazards, starts, steps, t=0.0, dt=1.0):
    shares = np.full(len(starts), np.inf)
    rims = paths.outline_for_paths(domain.frame, tuple(hazards), dt)
    paths.first_touches(
        rims, np.array(starts, float).T.copy(), np.array(steps, float).T.copy(), t, dt, shares
    )
    return shares


@given(st.integers(0, 999), st.sampled_from(["periodic", "walls"]), st.sampled_from([0.05, 0.5, 2]))
def test_paths_touch_what_shapely_says_they_do(seed, boundary, length):
    rng, domain = np.random.default_rng(seed), Domain(size=(6, 4), origin=(100, -50), boundary=boundary)
    hazards = [
        Disk((100.2, -48), 0.4),
        Polygon(np.add([(2, 0), (2.01, 0), (2.01, 3), (3, 3.5), (2, 3.01)], domain.origin)),
        Mask(rng.random((5, 6)) < 0.4, center=(105, -47), size=(2, 1.5)),
    ]
    starts = domain.origin + rng.random((400, 2)) * domain.size
    starts = starts[~region.inside(region.pack(domain.frame, hazards), starts.T.copy(), 0.0)]
    steps = rng.uniform(-length, length, starts.shape)
    union = shapely.union_all([copy for h in hazards for copy in plain.tiled(plain.as_shapely(h), domain)])
    lines = shapely.linestrings(np.stack([starts, starts + steps], axis=1))
    hits, shares = shapely.intersects(lines, union), touched(domain, hazards, starts, steps)
    assert np.array_equal(shares <= 1, hits)
    way = shapely.distance(shapely.points(starts), shapely.intersection(lines, union)) / shapely.length(lines)
    assert shares[hits] == pytest.approx(way[hits], abs=2e-3)


@pytest.mark.parametrize("boundary", ["periodic", "walls"])
def test_a_moving_hazard_touches_an_agent_that_it_passes_within_one_step(boundary):
    fence = Polygon([(-1, -1), (-0.99, -1), (-0.99, 1), (-1, 1)], velocity=(2, 0))
    shares = touched(
        Domain(boundary=boundary), [fence], [(0.01, 0), (0, 1.1), (0, 0)], [(0, 0), (0, 0), (1.5, 0)]
    )
    assert shares == pytest.approx([0.5, np.inf, np.inf])


def test_steps_that_end_exactly_on_an_edge_do_not_slip_through():
    box, starts = Polygon([(0.3, -1), (1, -1), (1, 1), (0.3, 1)]), np.c_[0.1 * np.arange(5), np.zeros(5)]
    assert np.any(touched(Domain(), [box], starts, [(0.1, 0)] * 5)[2:4] <= 1)
