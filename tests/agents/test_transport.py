import copy

import numpy as np
import pytest
from running import make
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

from benchmarks import coverage
from mfcbf_gym.agents import make_agent
from mfcbf_gym.planning.hubs import halved
from mfcbf_gym.safety import Disk


def test_halving_a_lattice_gives_squares():
    points = np.random.default_rng(0).permutation(np.indices((8, 8)).reshape(2, -1).T)
    runs = points[halved(points.astype(float), 16)].reshape(16, 4, 2)
    assert (np.ptp(runs, axis=1) == 1).all()


def test_agents_that_start_at_one_point_part_with_no_noise():
    env = make("Coverage", {}, version=2, size=(10, 10), max_speed=1, n_agents=50, horizon=25)
    observation, _ = env.reset(seed=0, options={"positions": np.full((50, 2), -4.0)})
    agent = make_agent("feedback", env)
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
    assert pdist(observation["positions"]).min() > 0.5
    assert info["coverage_error"] < 0.03


def test_on_an_open_floor_agents_head_for_the_slots_of_the_least_squared_distances():
    env = make("Coverage", version=2, size=(10, 10), max_speed=1, n_agents=40, start=Disk((-3, 2), 1.5))
    observation, _ = env.reset(seed=0)
    agent = make_agent("feedback", env)
    actions = agent.predict(observation)[0].reshape(-1, 2)
    slots = agent._agent._memories[0].slots.points.T
    ways = (
        slots[linear_sum_assignment(cdist(observation["positions"], slots) ** 2)[1]]
        - observation["positions"]
    )
    assert np.arctan2(*actions.T) == pytest.approx(np.arctan2(*ways.T), abs=1e-4)
    twin = copy.deepcopy(agent)
    assert np.array_equal(twin.predict(observation)[0], agent.predict(observation)[0])


@pytest.mark.expensive
@pytest.mark.parametrize(
    ("floor", "agents", "kind"),
    [
        ("rooms", 100, "with noise"),
        ("rooms", 700, "points"),
        ("maze", 100, "bodies"),
        ("turned", 100, "points"),
    ],
)
def test_from_one_room_a_floor_is_covered_twice_as_well_as_at_random(floor, agents, kind):
    scenario = coverage.site(floor, 101, agents, horizon=200, **coverage.KINDS[kind])
    ratio, touched = coverage.spread(scenario, 101)
    assert ratio < 0.5
    assert touched == 0
