"""Robots in the envs: navigation, and the other tasks with bodies."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import plain
import pytest
from pettingzoo.test import parallel_api_test
from running import episode, make, site

from mfcbf_gym.agents import make_agent
from mfcbf_gym.cli import main
from mfcbf_gym.rendering import arena, rollout
from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.scenario import load_scenario
from mfcbf_gym.scenario.reader import SHIPPED
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_pettingzoo

DYNAMICS = ["single_integrator", "double_integrator", "unicycle"]
SMALL = {"n_agents": 64, "size": (2, 2), "horizon": 30}
CAR = Path(__file__).parents[2] / "examples/car.py"


def run(env, name, seed=0):
    """Return the least distance between two robots, the number of flagged steps and the last info."""
    agent, (seen, _), task = make_agent(name, env, seed=seed), env.reset(seed=seed), env.unwrapped
    least, flagged, ended = np.inf, 0, False
    while not ended:
        before = task.positions
        seen, _, _, ended, info = env.step(agent.predict(seen)[0])
        least = min(least, plain.least_gaps(before, task.positions, task.scenario.domain).min())
        flagged += not info["filter_feasible"]
    return least, flagged, info


def test_the_defaults_place_starts_and_goals_four_radii_apart():
    env = make("Navigation")
    seen, task = env.reset(seed=0)[0], env.unwrapped
    assert (task.dt, task.max_speed, task.scenario.horizon, task.goals.shape) == (0.03, 0.5, 60, (256, 2))
    assert np.array_equal(seen["goals"], task.goals)
    for points in (task.positions, task.goals):
        assert plain.least_gaps(points, points).min() >= 0.2
        assert np.abs(points).max() < 1.95
    assert not np.array_equal(seen["positions"], env.reset(seed=1)[0]["positions"])


def test_the_reward_and_the_share_that_has_arrived():
    env = make("Navigation", n_agents=2)
    env.reset(options={"positions": [(0, 0), (1, 0)], "goals": [(0.099, 0), (1, 0.101)]})
    _, reward, _, _, info = env.step(np.zeros(4))
    assert (info["goal_fraction"], reward) == pytest.approx((0.5, (0.5 + 1 - 0.1 / 32**0.5) / 2))


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize(
    ("agent", "diffusion"), [("feedback", 0), ("feedback", 1e-5), ("adversary", 0), ("random", 0)]
)
def test_nobody_collides_and_feedback_arrives(dynamics, agent, diffusion):
    env = make("Navigation", {}, dynamics=dynamics, diffusion=diffusion, **SMALL)
    least, flagged, info = run(env, agent)
    assert 0.1 < least < 0.15
    assert (flagged, info["collided_fraction"], info["lost_fraction"]) == (0, 0, 0)
    assert info["risk_bound"] == pytest.approx(0.01, rel=0.05)
    assert (info["goal_fraction"] >= 0.95) == (agent == "feedback")


def test_a_crowd_that_presses_for_long_never_creeps_closer():
    least, flagged, _ = run(make("Navigation", {}, **SMALL | {"horizon": 150}), "adversary")
    assert (least > 0.102, flagged) == (True, 0)


def test_feedback_finds_its_way_through_an_office_where_heading_straight_does_not():
    office = {
        "map": SHIPPED / "office.yaml",
        "n_agents": 40,
        "agent_radius": 0.25,
        "max_speed": 1,
        "dt": 0.075,
    }
    env = make("Navigation", {}, **office)
    least, _, info = run(env, "feedback")
    assert (least > 0.5, info["lost_fraction"], info["goal_fraction"]) == (True, 0, 1)
    assert episode(env, "nominal")["goal_fraction"][-1] < 0.9


def test_other_units_give_the_same_episode():
    def places(length, time):
        shape = {"size": (2 * length,) * 2, "origin": (50 * length, 0), "agent_radius": 0.05 * length}
        pace = {"max_speed": length / time, "dt": 0.02 * time, "horizon": 0.6 * time}
        env = make("Navigation", {}, n_agents=30, max_acceleration=20 * length / time**2, **shape, **pace)
        assert episode(env, "feedback")["correction"].max() > 0
        return env.unwrapped.positions / length

    assert places(1e-6, 3600) == pytest.approx(places(1, 1), abs=1e-4)


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.expensive
def test_coverage_and_shepherding_take_robots(dynamics):
    yard = make("Coverage", {}, scenario=site(diffusion=0, n_agents=30), agent_radius=0.1, dynamics=dynamics)
    least, flagged, info = run(yard, "feedback")
    assert (least > 0.2, flagged, info["lost_fraction"], info["coverage_error"] < 0.15) == (True, 0, 0, True)
    field = make("ShepherdingField", {}, agent_radius=0.04, dynamics=dynamics)
    herds = [episode(field, "feedback", seed) for seed in range(3)]
    assert not any(herd["collided_fraction"][-1] or herd["lost_fraction"][-1] for herd in herds)
    assert np.median([herd["goal_fraction"][-1] for herd in herds]) > 0.9


def test_cars_of_your_own_arrive():
    found = runpy.run_path(str(CAR), run_name="__main__")["info"]
    assert (found["goal_fraction"] >= 0.9, found["collided_fraction"], found["lost_fraction"]) == (True, 0, 0)


def test_a_step_that_the_limits_cannot_make_safe_is_flagged_before_the_loss():
    wall = Polygon([(-1.6, -1.9), (-1.5, -1.9), (-1.5, 1.9), (-1.6, 1.9)], velocity=(1, 0))
    env = make("Navigation", {}, n_agents=1, hazards=[wall], horizon=3)
    found = episode(env, options={"positions": [(-1, 0)], "goals": [(-1, 0)]})
    assert 0 < np.argmin(found["filter_feasible"]) <= np.argmax(found["lost_fraction"])
    assert found["risk_bound"][-1] >= 1 == found["lost_fraction"][-1]


@pytest.mark.filterwarnings("ignore:the bodies start")
@pytest.mark.parametrize("dynamics", DYNAMICS[:2])
def test_in_a_room_too_noisy_to_keep_the_berth_the_bound_still_holds(dynamics):
    crowd = {"n_agents": 16, "size": (1, 1), "diffusion": 4e-3, "start_clearance": 0.08, "horizon": 3}
    ends = [
        episode(make("Navigation", {"risk": 2}, dynamics=dynamics, **crowd), "adversary", seed)
        for seed in range(20)
    ]
    touched = np.mean([16 * (end["collided_fraction"][-1] + end["lost_fraction"][-1]) for end in ends])
    assert 0 < touched <= np.mean([end["risk_bound"][-1] for end in ends])


def test_a_looser_risk_keeps_less_room():
    least = [
        run(make("Navigation", {"risk": risk}, diffusion=1e-4, **SMALL), "adversary")[0]
        for risk in (1e-4, 10)
    ]
    assert least[0] - 0.003 > least[1] > 0.1


def test_a_start_within_the_berth_is_warned_of():
    env = make("Coverage", {}, n_agents=100, agent_radius=0.03)
    with pytest.warns(UserWarning, match="larger start"):
        assert env.reset(seed=0)[1]["risk_bound"] > 1


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("Navigation", {"n_agents": 600}, "cannot place 600 agents of agent_radius 0.05"),
        ("Navigation", {"goal": Disk((0, 0), 0.3)}, "cannot place 256 goals"),
        ("Navigation", {"agent_radius": 0}, "agent_radius"),
        ("Navigation", {"dynamics": "bicycle"}, "dynamics"),
        ("Navigation", {"dynamics": "os:system"}, "no file or text may import"),
        ("Navigation", {"max_turn_rate": 1}, "max_turn_rate applies only"),
        (
            "Navigation",
            {"dynamics": "single_integrator", "max_acceleration": 1},
            "max_acceleration applies only",
        ),
        ("Navigation", {"max_turn_acceleration": 1}, "max_turn_acceleration applies only"),
        ("Navigation", {"disturbance": 0.5, "filter": {}}, "disturbance must be below 0.5"),
        ("Navigation", {"outliers": 0.9}, "outliers"),
        ("CoverageDensity", {"disturbance": 0.1}, "disturbance needs individuals"),
        ("Navigation", {"form": "field"}, "form"),
        ("Navigation", {"filter": {"method": "sampled"}}, 'method must be "risk"'),
        ("Coverage", {"filter": {"progress": True}}, "progress"),
        ("Coverage", {"agent_radius": 0.1}, "cannot place 720"),
        ("CoverageDensity", {"agent_radius": 0.01}, "agent_radius needs individuals"),
    ],
)
def test_bad_settings_are_named_at_once(name, settings, message):
    with pytest.raises(ValueError, match=message):
        make(name, **settings)


def test_starts_that_overlap_are_refused():
    with pytest.raises(ValueError, match="rows 0 and 1 overlap"):
        make("Navigation", n_agents=2).reset(options={"positions": [(0, 0), (0.09, 0)]})


def test_the_vector_env_runs_each_episode_as_the_single_env_does():
    envs = VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Navigation-v0", 3, **SMALL))
    agent, seen = make_agent("feedback", envs), envs.reset(seed=4)[0]
    for _ in range(100):
        seen = envs.step(agent.predict(seen)[0])[0]
    single = make("Navigation", {}, **SMALL)
    agent, own = make_agent("feedback", single), single.reset(seed=6)[0]
    for _ in range(100):
        own = single.step(agent.predict(own)[0])[0]
    assert np.array_equal(seen["positions"][2], own["positions"])


def test_a_robot_sees_the_walls_its_goal_its_motion_and_its_neighbours():
    env = to_pettingzoo(make("Navigation", n_agents=3))
    env.reset(options={"positions": [(1.85, 0), (1.85, 0.2), (0, 0)], "goals": [(1.1, 0), (0, 1), (0, 0)]})
    views, rewards, *_ = env.step({"agent_0": (0, 1), "agent_1": (-0.5, 0), "agent_2": (0, 0)})
    danger, goal, motion, nearest, others = np.split(views["agent_0"], [25, 27, 29, 34])
    assert danger.reshape(5, 5)[:, 2] == pytest.approx([0, 0, 0, 0.5, 1], abs=1e-6)
    assert [*goal, *motion, *nearest] == pytest.approx([-0.75, 0, 0, 0.6, 1, 0, 0.5, -0.3, 0])
    assert not others.any()
    assert rewards["agent_2"] > rewards["agent_0"] > rewards["agent_1"]


@pytest.mark.parametrize("name", ["Navigation", "Coverage"])
@pytest.mark.parametrize(
    "dynamics", [*DYNAMICS, runpy.run_path(str(CAR))["Car"]()], ids=lambda each: str(each)[:8]
)
def test_pettingzoo_takes_robots(name, dynamics):
    robots = {"n_agents": 4, "agent_radius": 0.05, "max_speed": 0.5, "diffusion": 0, "horizon": 0.3}
    env = to_pettingzoo(make(name, {}, dynamics=dynamics, **robots))
    parallel_api_test(env)
    assert env.reset(seed=0)[0]["agent_0"] in env.observation_space("agent_0")


def test_a_file_describes_robots_and_the_commands_take_it(tmp_path, capsys):
    (path := tmp_path / "a.toml").write_text(
        'version = 2\ntask = "navigation"\n[domain]\nsize = [9, 6]\n[time]\nhorizon = 3\n[agents]\n'
        'count = 40\nmax_speed = 2\nradius = 0.2\ndynamics = "unicycle"\nmax_turn_rate = 3\n'
    )
    assert (load_scenario(path).agent_radius, load_scenario(path).max_turn_rate) == (0.2, 3)
    assert main(["check", str(path), "--out", str(tmp_path / "a.png")]) == 0
    assert (
        main(
            [
                "benchmark",
                "--scenario",
                str(path),
                "--seeds",
                "1",
                "--workers",
                "1",
                "--out",
                str(tmp_path / "b"),
            ]
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert "radius 0.2, covering 9.3% of the floor; unicycle, max_turn_rate 3" in printed
    assert "collided" in printed
    assert main(["train", "--scenario", str(path), "--form", "field", "--out", str(tmp_path / "run")]) == 2
    assert main(["render", "--scenario", str(path), "--save", str(tmp_path / "a.npz")]) == 0
    off, on = (scene.crowds[0] for scene in rollout.load(tmp_path / "a.npz")[1][-1])
    assert (off.fraction_collided == off.collided.mean() > 0, on.fraction_collided) == (True, 0)
    assert np.linalg.norm(on.headings, axis=1) == pytest.approx(1)
    assert np.array_equal(off.goals, on.goals)


def test_a_picture_shows_bodies_to_scale_and_collisions_in_red():
    env = make(
        "Navigation", n_agents=3, agent_radius=0.4, dynamics=DYNAMICS[0], dt=1, render_mode="rgb_array"
    )
    env.reset(options={"positions": [(-0.5, 1), (0.5, 1), (0, -1)], "goals": [(-1, 0), (1, 0), (1.5, -1.5)]})
    env.step([(1, 0), (-1, 0), (0, 0)])
    picture = env.render()
    side = np.all(picture == arena.INK, axis=2).sum(axis=1).max()
    for colour in (arena.RED, arena.BLUE):
        area = (np.abs(picture - np.array(colour)).max(axis=2) < 60).sum()
        assert area / side**2 == pytest.approx(np.pi * 0.4**2 / 16, rel=0.15)


@pytest.mark.expensive
def test_cars_never_touch_and_nine_in_ten_arrive():
    env = make("Navigation", {}, dynamics=runpy.run_path(str(CAR))["Car"](), n_agents=30, horizon=18)
    episodes = [run(env, "feedback", seed) for seed in range(4)]
    assert min(least for least, _, _ in episodes) > 0.1
    assert np.mean([info["goal_fraction"] for _, _, info in episodes]) >= 0.9
