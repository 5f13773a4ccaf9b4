"""`feedback` in aisles, corridors and doors, and unicycles in tight passages."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from running import episode, make

from benchmarks import fleets, trips
from mfcbf_gym.agents import make_agent

HALLS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/halls.py"))
box, corridor, door, hall, swapping = (
    HALLS[name] for name in ("box", "corridor", "door", "hall", "swapping")
)


def arrived(settings, seed=0, options=None, agent="feedback"):
    run = episode(make("Navigation", {}, **settings), agent, seed, options)
    assert not run["lost_fraction"].any() and not run["collided_fraction"].any()
    return run["goal_fraction"][-1]


def passage(bodies):
    walls = [box(2, 0, 6, 2 - 0.25 * bodies), box(2, 2 + 0.25 * bodies, 6, 4)]
    return HALLS["FLEET"] | {"size": (8, 4), "hazards": walls, "n_agents": 1, "horizon": 30}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("agent", "y"), [("feedback", 0.8), ("nominal", 2.0)])
def test_a_quiet_unicycle_passes_a_passage_of_1_3_bodies(agent, y, seed):
    assert arrived(passage(1.3), seed, {"positions": [(0.8, y)], "goals": [(7.2, 4 - y)]}, agent) == 1


def test_only_a_site_with_a_tight_passage_shortens_the_offset_and_its_starts_stay():
    offsets = [
        make("Navigation", **passage(bodies)).unwrapped.core.setup.form.kinematics.offset
        for bodies in (1.1, 1.5, 2.2)
    ]
    assert offsets == pytest.approx([0.1, 0.025, 0.1])
    tight, wide = (make("Navigation", **passage(bodies)).unwrapped.scenario for bodies in (1.5, 2.2))
    assert tight.start_clearance == wide.start_clearance


def test_goals_are_drawn_beyond_a_tight_passage_if_they_must_be():
    sides = {"start": box(0, 0, 2, 4), "goal": box(6, 0, 8, 4), "n_agents": 3, "horizon": 45}
    assert arrived(passage(1.4) | sides) == 1


@pytest.mark.parametrize("dynamics", ["unicycle", "double_integrator"])
@pytest.mark.parametrize("bay", [2, 5, 8])
def test_two_robots_swap_ends_of_a_corridor_by_its_bay(bay, dynamics):
    settings = corridor(bay, dynamics=dynamics, horizon=45)
    assert arrived(settings, bay, swapping(settings, bay)) == 1


def test_a_parked_robot_clears_a_corridor_and_comes_back():
    places = {"positions": [(0.6, 0.85), (4, 0.85)], "goals": [(9.4, 0.85), (4, 0.85)]}
    assert arrived(corridor(6, horizon=45), 0, places) == 1


def test_twenty_pass_one_door_both_ways():
    assert arrived(door(), 0, swapping(door(), 0)) == 1


@pytest.mark.expensive
def test_a_full_hall_arrives_and_keeps_flowing():
    assert arrived(hall(3, horizon=150)) > 0.93
    env = make("Navigation", {}, **hall(3, lifelong=True, horizon=150))
    assert episode(env, "feedback")["goals_reached"][-1] > 0.42 * env.unwrapped.free_flow()


def test_each_env_of_a_batch_and_each_episode_has_routes_of_its_own():
    settings = door(3, n_agents=8, horizon=6)
    envs, single = gym.make_vec("mfcbf/Navigation-v0", 2, **settings), make("Navigation", **settings)
    together = make_agent("feedback", envs)
    for seed in (0, 5):
        batch, one = envs.reset(seed=seed)[0], single.reset(seed=seed + 1)[0]
        alone = make_agent("feedback", single)
        for _ in range(40):
            actions, action = together.predict(batch)[0], alone.predict(one)[0]
            assert np.array_equal(actions[1], action)
            batch, one = envs.step(actions)[0], single.step(action)[0]


@pytest.mark.expensive
def test_robots_that_decide_alone_keep_moving_on_a_crowded_empty_floor():
    env = make("Navigation", {}, scenario="v2/lifelong", layout=None, size=(16, 11), horizon=30)
    assert episode(env, "feedback")["goals_reached"][-1] > 0.33 * env.unwrapped.free_flow()


def test_robots_that_cannot_pass_each_other_are_named():
    lane = HALLS["FLEET"] | {"size": (6, 0.7), "n_agents": 2, "horizon": 30, "dynamics": "double_integrator"}
    ends = np.array([(0.5, 0.35), (5.5, 0.35)])
    with pytest.warns(UserWarning, match=r"the robots \[0, 1\] cannot get through .* there is no plan"):
        assert arrived(lane, 0, {"positions": ends, "goals": ends[::-1]}) == 0


def test_a_robot_goes_the_long_way_round_one_that_is_parked_in_a_loop():
    ring = HALLS["FLEET"] | {
        "size": (8, 8),
        "hazards": [box(0.75, 0.75, 7.25, 7.25)],
        "n_agents": 2,
        "horizon": 45,
    }
    assert arrived(ring, 0, {"positions": [(1, 0.375), (3, 0.375)], "goals": [(5, 0.375), (3, 0.375)]}) == 1


@pytest.mark.expensive
@pytest.mark.parametrize(
    ("floor", "dynamics", "most"), [("rooms", "unicycle", 3), ("aisles", "double_integrator", 2)]
)
def test_sixty_robots_get_through_doors_and_aisles_of_one_cell(floor, dynamics, most):
    ratio, touched = trips.together(floor, 101, dynamics, 60)
    assert ratio < most
    assert touched == 0


@pytest.mark.expensive
@pytest.mark.parametrize("seed", range(3))
def test_unicycles_that_decide_alone_in_rooms_do_not_freeze(seed):
    fleet = {"layout": "rooms", "dynamics": "unicycle", "n_agents": 16, "lifelong": True, "horizon": 90}
    goals, touched = fleets.quarters(fleet | fleets.SENSING | {"sensing_range": 0.8}, "local", seed)
    assert goals[3] > goals[1] / 2 > 0
    assert touched == 0


@pytest.mark.expensive
@pytest.mark.parametrize(("bodies", "seed"), [(3, 16), (2, 7), (2, 18)])
def test_robots_that_have_parked_beside_their_nodes_do_not_block_the_last_one(bodies, seed):
    assert arrived(hall(bodies), seed) == 1
