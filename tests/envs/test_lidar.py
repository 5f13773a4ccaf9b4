"""Lidar and the listed neighbours, against Shapely and NumPy."""

import numpy as np
import pytest
import shapely
import shapely.affinity
from running import make

from mfcbf_gym.safety import Disk, Mask, Polygon
from mfcbf_gym.wrappers import to_pettingzoo

RAYS, RADIUS, SIDE = 16, 0.05, 3.0
PIXELS = np.random.default_rng(0).random((6, 6)) < 0.25
HAZARDS = [
    Polygon([(-1.2, -1.1), (-0.4, -1.0), (-0.9, -0.8), (-1.0, -0.3)]),
    Disk((0.9, -0.7), 0.3, velocity=(0.2, 0.1)),
    Mask(PIXELS, center=(0.5, 0.6), size=(0.9, 0.9)),
]


def disk(center, radius):
    return shapely.Point(center).buffer(radius, quad_segs=256)


def solids(task):
    boxes = [
        shapely.box(*(low := np.array([0.05 + 0.15 * j, 0.9 - 0.15 * i])), *low + 0.15)
        for i, j in np.argwhere(PIXELS)
    ]
    return [shapely.Polygon(HAZARDS[0].vertices), disk(task.hazard_centers[1], 0.3), *boxes]


@pytest.mark.parametrize(
    "settings",
    [
        {"sensing_range": 0.4},
        {"sensing_range": 2.5, "dynamics": "unicycle"},
        {"sensing_range": 1.2, "boundary": "periodic"},
        {"sensing_range": 0.8, "dynamics": "unicycle", "position_noise": 0.02, "delay": 0.09},
    ],
)
def test_each_ray_ends_where_shapely_says(settings):
    env = make(
        "Navigation", n_agents=20, size=(SIDE, SIDE), hazards=HAZARDS, start_clearance=0.01, **settings
    )
    agents, task, reach, rng = (
        to_pettingzoo(env, lidar=RAYS),
        env.unwrapped,
        settings["sensing_range"],
        np.random.default_rng(0),
    )
    agents.reset(seed=1)
    for _ in range(10):
        views = agents.step({agent: rng.uniform(-1, 1, 2) for agent in agents.agents})[0]
    readings, got = task.core.episode.readings[0], np.array(list(views.values()))[:, :RAYS] * reach
    assert (abs(readings.positions.T - task.positions).max() > 0.01) == ("delay" in settings)
    turns = np.arctan2(*readings.state[::-1]) * ("dynamics" in settings)
    shifts = SIDE * (np.indices((3, 3)).reshape(2, -1).T - 1) if "boundary" in settings else [(0, 0)]
    walls = [] if "boundary" in settings else [shapely.box(-1.5, -1.5, 1.5, 1.5).boundary]
    for i, start in enumerate(readings.positions.T):
        things = solids(task) + [
            disk(other, RADIUS) for j, other in enumerate(readings.positions.T) if j != i
        ]
        things = [shapely.affinity.translate(each, *shift) for each in things for shift in shifts] + walls
        for k, angle in enumerate(turns[i] + 2 * np.pi * np.arange(RAYS) / RAYS):
            ray = shapely.LineString([start, start + reach * np.array([np.cos(angle), np.sin(angle)])])
            expected = np.nanmin(
                [reach, *shapely.distance(shapely.Point(start), shapely.intersection(ray, things))]
            )
            assert got[i, k] == pytest.approx(expected, abs=1e-4)
    assert np.mean(got < 0.999 * reach) > 0.1


def test_a_point_in_a_hazard_reads_zero_and_sees_no_other_point():
    env = to_pettingzoo(make("Coverage", n_agents=3, hazards=HAZARDS[:1], sensing_range=1.0), lidar=4)
    views = env.reset(seed=0, options={"positions": [(-1, -0.95), (2, 2), (2.2, 2)]})[0]
    assert np.array(list(views.values()))[:, 25:].round(6)[:, :4].tolist() == [[0] * 4, [1] * 4, [1] * 4]


@pytest.mark.parametrize("count", [1, 11])
def test_a_view_lists_so_many_of_the_nearest(count):
    env = make("Navigation", n_agents=30, size=(1.6, 1.6), sensing_range=0.5)
    views = np.array(list(to_pettingzoo(env, neighbours=count).reset(seed=0)[0].values()))
    listed, positions = views[:, 29:].reshape(30, count, 5), env.unwrapped.positions
    distances = np.sort(np.linalg.norm(positions[:, None] - positions, axis=2))[:, 1 : count + 1] / 0.5
    assert np.linalg.norm(listed[..., 1:3], axis=2) == pytest.approx(distances * (distances < 1), abs=1e-6)
    assert np.array_equal(listed[..., 0], distances < 1)
