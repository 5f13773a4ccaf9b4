import itertools

import numpy as np
import plain
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from mfcbf_gym.safety import Disk, Domain, Mask, Polygon, RiskFilter
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.robots import direct

ROOM = Domain(size=(4, 3), origin=(10, 20), boundary="walls")
MOTION = {"diffusion": 0.01, "dt": 0.1, "max_speed": 1.0, "horizon": 20}


def exposure(hazards, domain, points, t=0.0):
    """Return Σ exp(−k·d) at each point, over disks and edges and their images."""
    limits = Limits(MOTION["max_speed"], MOTION["max_speed"], True)
    speeds = MOTION["diffusion"], MOTION["dt"], direct(limits, 0.0)
    total = np.zeros(len(points))
    for hazard in hazards:
        k = (
            tuning.steepness(*speeds)
            if hazard.velocity == (0, 0)
            else tuning.moving_steepness(hazards, domain, *speeds)
        )
        if isinstance(hazard, Disk):
            pieces, radius = (
                [shapely.Point(np.add(hazard.center, np.multiply(hazard.velocity, t)))],
                hazard.radius,
            )
        else:
            corners = shapely.get_coordinates(plain.as_shapely(hazard, t).simplify(1e-9))
            pieces, radius = map(shapely.LineString, itertools.pairwise(corners)), 0
        for piece in pieces:
            gaps = (
                shapely.distance(np.array(plain.tiled(piece, domain))[:, None], shapely.points(points))
                - radius
            )
            total += np.exp(-k * gaps).sum(axis=0)
    return total


@given(st.integers(0, 999), st.sampled_from(["periodic", "walls"]), st.sampled_from([0.01, 2.0]))
def test_a_steps_expected_exposure_is_within_its_allowance_by_quadrature(seed, boundary, risk):
    rng, domain = np.random.default_rng(seed), Domain(size=(4, 3), origin=(10, 20), boundary=boundary)
    hazards = [
        Disk((10.4, 21), 0.3),
        Disk((13, 22.2), 0.2, velocity=(-0.3, 0.1)),
        Polygon([(12, 20.1), (13.9, 20.1), (13.9, 21), (13.5, 20.4)]),
        Mask(np.array([[1, 0], [1, 1]]), center=(11.5, 22.5), size=(0.6, 0.8)),
    ]
    union = shapely.union_all([copy for h in hazards for copy in plain.tiled(plain.as_shapely(h), domain)])
    points = domain.origin + rng.random((300, 2)) * domain.size
    gaps = shapely.distance(union, shapely.points(points))
    points = points[(gaps > 0.12) & (gaps < 0.3)][:3]
    ways = np.diff(shapely.get_coordinates(shapely.shortest_line(shapely.points(points), union)), axis=0)[::2]
    nominal = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    result = RiskFilter(hazards, domain=domain, risk=risk, look_ahead=False, **MOTION).apply(points, nominal)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    noise = np.sqrt(2 * 0.01 * 0.1) * np.array(list(itertools.product(nodes, nodes)))
    after = exposure(
        hazards, domain, ((points + 0.1 * result.velocities)[:, None] + noise).reshape(-1, 2), 0.1
    )
    expected = (after.reshape(3, -1) @ np.outer(weights, weights).ravel()).sum() / (2 * np.pi)
    allowance = exposure(hazards, domain, points).sum() + risk * 0.1 / 20
    assert expected <= result.risk_bound * (1 + 1e-6)
    assert np.linalg.norm(result.velocities, axis=1).max() <= 1 + 1e-12
    if result.feasible:
        assert result.risk_bound == pytest.approx(allowance, rel=1e-5)
        assert expected > 0.1 * allowance or np.allclose(result.velocities, nominal)  # and it is not timid


def test_safe_velocities_pass_unchanged(rng):
    velocities = rng.uniform(-0.7, 0.7, (50, 2))
    result = RiskFilter([Disk((13, 22), 0.3)], domain=ROOM, **MOTION).apply(
        rng.uniform(0, 1, (50, 2)) + ROOM.origin, velocities
    )
    assert np.array_equal(result.velocities, velocities)
    assert result.feasible


@pytest.mark.parametrize(
    ("boundary", "start", "speed"), [("walls", 10.5, 1), ("walls", 13.95, 1), ("periodic", 13.95, 1)]
)
def test_no_step_jumps_a_thin_fence_nor_reaches_it_off_a_wall_or_round_the_torus(boundary, start, speed):
    fences = [Polygon([(x, 20), (x + 1e-3, 20), (x + 1e-3, 23), (x, 23)]) for x in (10.3, 10.8, 13.7)]
    domain = Domain(size=(4, 3), origin=(10, 20), boundary=boundary)
    shield = RiskFilter(fences, domain=domain, diffusion=0, dt=2, max_speed=1, horizon=10, progress=False)
    way = 2 * shield.apply([(start, 21.5)], [(speed, 0)]).velocities[0, 0]
    room = 0.3 if start < 11 else 0.35 if domain.periodic else 0.05 + 0.299
    assert room - 0.2 < way < room


@pytest.mark.parametrize(
    ("hazards", "point", "way"),
    [
        ([Disk((12, 21.5), 1)], (12.3, 21.1), (0.6, -0.8)),
        ([Polygon([(11, 20.5), (13, 20.5), (13, 22.5), (11, 22.5)])], (12, 22), (0, 1)),
        ([Disk((11.5, 21.5), 1), Disk((12.5, 21.5), 1)], (12, 21.6), (0, 1)),
        ([Polygon([(10, 20), (11, 20), (11, 23), (10, 23)])], (10.1, 21.5), (1, 0)),
    ],
    ids=["disk", "box", "overlap", "against a wall"],
)
def test_an_agent_inside_is_led_out_by_the_shortest_way_at_full_speed(hazards, point, way):
    result = RiskFilter(hazards, domain=ROOM, **MOTION).apply([point], [(-1, 0)])
    assert result.velocities[0] == pytest.approx(
        way, abs=0.12 * (len(hazards) - 1) + 0.4 * (point[0] < 11) + 1e-9
    )
    assert np.linalg.norm(result.velocities) == pytest.approx(1)
    assert result.risk_bound == pytest.approx(1, abs=1e-3)


def test_an_agent_that_cannot_escape_is_flagged_and_counts_once():
    shield = RiskFilter([Disk((11, 21.5), 0.5, velocity=(5, 0))], domain=ROOM, **MOTION | {"diffusion": 0})
    result = shield.apply([(11.7, 21.5)], [(0, 0)])
    assert not result.feasible
    assert result.velocities[0] == pytest.approx((1, 0), abs=1e-4)
    assert 1 <= result.risk_bound < 1.1
    assert shield.apply([(11.8, 21.5)], [(0, 0)]).risk_bound == pytest.approx(result.risk_bound, abs=1e-3)


def test_the_bound_grows_to_the_risk_over_the_horizon_and_a_reset_clears_it(rng):
    shield, x = (
        RiskFilter([Disk((12, 21.5), 0.3)], domain=ROOM, risk=0.03, **MOTION),
        np.full((30, 2), (11.0, 21.0)),
    )
    for _ in range(200):
        result = shield.apply(x, 5 * ((12, 21.5) - x))
        x = x + 0.1 * result.velocities + rng.normal(0, np.sqrt(0.002), x.shape)
    assert np.linalg.norm(x - (12, 21.5), axis=1).mean() - 0.3 == pytest.approx(shield.berth, rel=0.3)
    assert result.risk_bound == pytest.approx(0.03, rel=0.02)
    shield.reset()
    assert shield.apply([(10.2, 20.2)], [(0, 0)]).risk_bound == pytest.approx(0.03 / 200)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk": 0}, "risk"),
        ({"horizon": 0.01}, "horizon"),
        ({"max_speed": None}, "max_speed"),
        ({"domain": (4, 3)}, "domain"),
        ({"domain": None}, r"hazards\[0\].*outside the domain"),
        ({"diffusion": 100}, "diffusion 100"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        RiskFilter([Disk((12, 21.5), 0.3)], **MOTION | {"domain": ROOM} | changes)
