"""`binding` against the multipliers of a QP that cvxpy solves on Shapely's nearest points."""

import cvxpy as cp
import numpy as np
import plain
import pytest
import shapely

from mfcbf_gym.safety import (
    Disk,
    Domain,
    KernelOverlapBarrier,
    LocalFilter,
    Mask,
    Polygon,
    RiskFilter,
    SafetyFilter,
)
from mfcbf_gym.safety.pairwise import Pairwise
from mfcbf_gym.scenario import CoverageScenario

ROOM = Domain(size=(4, 3), origin=(0, 0), boundary="walls")
WORLD = {"domain": ROOM, "diffusion": 0, "dt": 0.1, "max_speed": 1, "horizon": 10, "progress": False}
HAZARDS = [
    Disk((0.55, 0.55), 0.3),
    Polygon([(1.2, 0.3), (2.2, 0.25), (1.5, 1)]),
    Mask(np.array([[1, 0], [1, 1]]), center=(3, 2), size=(1, 1)),
]
RADIUS = 0.08


def convex_parts():
    """Return the disk, and each edge of the other hazards and of the room."""
    outlines = [shapely.box(0, 0, 4, 3), *(plain.as_shapely(each).simplify(0) for each in HAZARDS[1:])]
    corners = [each.exterior.coords for each in outlines]
    edges = [shapely.LineString(ring[k : k + 2]) for ring in corners for k in range(len(ring) - 1)]
    return [shapely.Point(0.55, 0.55).buffer(0.3, 512), *edges]


def active_points(position, nominal, margin):
    """Return the nearest points of the parts that have a large multiplier, the largest first."""
    points = shapely.get_coordinates(shapely.shortest_line(convex_parts(), shapely.Point(position)))[::2]
    distances = np.linalg.norm(position - points, axis=1)
    velocity = cp.Variable(2)
    keeps_clear = distances + 0.1 * ((position - points) / distances[:, None]) @ velocity >= RADIUS + margin
    cp.Problem(cp.Minimize(cp.sum_squares(velocity - nominal)), [keeps_clear]).solve()
    order = np.argsort(-keeps_clear.dual_value)
    return points[order][keeps_clear.dual_value[order] > max(0.7 * keeps_clear.dual_value.max(), 1e-4)]


@pytest.mark.parametrize("kind", [RiskFilter, LocalFilter])
def test_it_lies_on_the_active_constraint_for_hazards_walls_and_maps(kind, rng):
    everything = shapely.union_all([*convex_parts(), *map(plain.as_shapely, HAZARDS)])
    places = rng.random((3000, 2)) * (4, 3)
    gaps = shapely.distance(everything, shapely.points(places)) - RADIUS
    shield = kind(HAZARDS, **WORLD, agent_radius=RADIUS)
    found = []
    for position in places[(gaps > 0.01) & (gaps < 0.05)][:90]:
        nominal = 0.9 * np.array([np.cos(angle := rng.uniform(0, 7)), np.sin(angle)])
        shield.reset()
        result = shield.apply([position], [nominal])
        active = active_points(position, nominal, shield.safety_margin)
        if np.linalg.norm(result.velocities - nominal) > 0.02:
            assert np.linalg.norm(active - result.binding, axis=1).min() < 1e-3
            found.append(result.binding[0])
        elif np.array_equal(result.velocities[0], nominal):
            assert np.isnan(result.binding).all()
    assert (shapely.distance(np.array(convex_parts())[:, None], shapely.points(found)) < 1e-3).any(
        axis=1
    ).sum() >= 6


def from_a_scenario(kind):
    site = {"size": (4, 3), "origin": (0, 0), "max_speed": 1, "dt": 0.1, "hazards": HAZARDS, "n_agents": 4}
    return kind.from_scenario(CoverageScenario(**site, agent_radius=RADIUS))


@pytest.mark.parametrize("kind", [RiskFilter, LocalFilter, Pairwise])
def test_it_lies_on_the_robot_that_is_in_the_way_and_not_on_the_nearest(kind):
    shield = from_a_scenario(kind) if kind is Pairwise else kind([], **WORLD, agent_radius=RADIUS)
    positions = np.array([(1, 2), (1.21, 2), (1, 2.19), (2, 1.5)])
    binding = shield.apply(positions, np.array([(1, 0), (-1, 0), (0, 0), (0.1, 0)]), 0.0).binding
    assert binding[:2] == pytest.approx(np.array([(1.21 - RADIUS, 2), (1 + RADIUS, 2)]), abs=1e-6)
    assert np.isnan(binding[3]).all()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"diffusion": 1e-4},
        {"agent_radius": RADIUS, "position_noise": 1e-9, "delay": 0.2},
        {"agent_radius": RADIUS, "dynamics": "double_integrator"},
    ],
    ids=str,
)
def test_it_is_on_the_hazard_under_any_model_and_can_be_read_later(settings):
    shield = RiskFilter([Disk((3, 1.5), 0.5)], **WORLD | settings)
    path = [np.array([(1.0, 1.5)])]
    results = []
    for step in range(40):
        results.append(shield.apply(path[max(step - round(10 * shield.delay), 0)], [(1, 0)]))
        path.append(path[-1] + 0.1 * results[-1].velocities)
    points = np.vstack([each.binding for each in results])
    corrected = ~np.isnan(points[:, 0])
    assert corrected[-15:].all() and not corrected[:5].any() and np.allclose(points[corrected], (2.5, 1.5))


def test_the_papers_filter_names_the_hazard_that_it_steers_from():
    barrier = KernelOverlapBarrier([Disk((0, 0), 0.5), Disk((-2, 0), 0.2)], bandwidth=0.2, threshold=0.005)
    result = SafetyFilter(barrier, diffusion=0.01, dt=0.01).apply([(-1, 0), (2.5, 2.5)], [(5, 0), (1, 0)])
    assert result.binding[0] == pytest.approx((-0.5, 0)) and np.isnan(result.binding[1]).all()
