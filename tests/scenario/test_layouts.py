"""Floor plans that are drawn for each episode, and MovingAI maps."""

import gymnasium as gym
import numpy as np
import pytest
import shapely
from running import episode, make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.cli import main
from mfcbf_gym.envs.local import LocalViews
from mfcbf_gym.safety import Disk
from mfcbf_gym.scenario import NavigationScenario, load_scenario
from mfcbf_gym.wrappers import to_multiagent

LAYOUTS = ["rooms", "warehouse", "posts", "door"]
HALL = {
    "size": (24, 15),
    "origin": (100, -3),
    "agent_radius": 0.25,
    "max_speed": 1,
    "dt": 0.075,
    "dynamics": "unicycle",
}


def room_for(task, margin):
    """Return all that is a margin from the plan and the walls."""
    plan, (low, high) = task.hazards[-1], task.scenario.domain.corners
    cells, size = np.argwhere(plan.pixels[::-1].T), (high - low) / plan.pixels.shape[::-1]
    walls = shapely.coverage_union_all(shapely.box(*(low + cells * size).T, *(low + (cells + 1) * size).T))
    return shapely.box(*low, *high).difference(walls).buffer(-margin)


@pytest.mark.expensive
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_start_and_goal_is_reachable_with_the_filters_margin(layout):
    plans = set()
    for settings, seeds in ((HALL | {"n_agents": 40, "lifelong": True}, range(200)), ({}, range(20))):
        env = make("Navigation", layout=layout, **settings)
        task = env.unwrapped
        margin = task.scenario.agent_radius + task.scenario.safety_margins("agents")[0]
        for seed in seeds:
            assert env.reset(seed=seed)[0] in env.observation_space
            room = room_for(task, 0.999 * margin)
            assert room.geom_type == "Polygon"
            assert shapely.contains_xy(room, *np.vstack([task.positions, task.goals]).T).all()
            plans.add(task.hazards[-1])
    assert len(plans) > 150


@pytest.mark.parametrize("layout", LAYOUTS)
def test_feedback_follows_each_episodes_plan(layout):
    env = make("Navigation", {}, layout=layout, n_agents=12, horizon=30)
    agent = make_agent("feedback", env)
    for seed in range(2):
        observation, ended = env.reset(seed=seed)[0], False
        while not ended:
            observation, _, _, ended, info = env.step(agent.predict(observation)[0])
        assert (info["goal_fraction"], info["lost_fraction"], info["collided_fraction"]) == (1, 0, 0)


def test_a_swarm_covers_a_drawn_plan_from_a_start_that_is_kept_clear():
    site = {"size": (20, 12), "max_speed": 1, "n_agents": 150, "start": Disk((-6, 0), 2.0), "horizon": 60}
    run = episode(env := make("Coverage", {}, layout="rooms", **site), "feedback")
    assert run["coverage_error"][-1] < 0.15 and not run["lost_fraction"].any()
    assert room_for(env.unwrapped, 0).contains(shapely.Point(-6, 0).buffer(2))


def test_the_observation_the_views_and_the_state_show_the_plan():
    single = make("Navigation", layout="rooms", n_agents=8)
    envs = to_multiagent(gym.make_vec("mfcbf/Navigation-v0", 2, layout="rooms", n_agents=8))
    observation, views = single.reset(seed=1)[0], envs.reset(seed=0)[0]
    assert np.array_equal(observation["map"], single.unwrapped.hazards[-1].pixels[::-1].T)
    assert (
        np.array_equal(envs.state()[1, 48:], observation["map"].ravel())
        and (envs.state()[0, 48:] != envs.state()[1, 48:]).any()
    )
    assert LocalViews(single.unwrapped.core.setup).of_observation(observation) == pytest.approx(
        views[1], abs=1e-6
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layout": "maze"}, "unknown layout"),
        ({"layout": "rooms", "hazards": [(0, 0, 0.2)]}, "layout draws the floor plan"),
        ({"layout": "rooms", "size": (4, 0.4), "n_agents": 2}, "layout needs a size"),
        ({"layout": "warehouse", "n_agents": 400}, "layout warehouse: cannot place"),
        ({"map_resolution": 2}, "map_resolution applies only"),
    ],
)
def test_what_cannot_be_drawn_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        make("Navigation", **settings)


MAP = ["type octile", "height 3", "width 5", "map", ".G@OS", "...T.", "W...."]
BLOCKED = [[0, 0, 1, 1, 0], [0, 0, 0, 1, 0], [1, 0, 0, 0, 0]]
SMALL = {"max_speed": 1, "n_agents": 2, "agent_radius": 0.05}


@pytest.mark.parametrize(
    ("start", "newline", "end"), [("", "\n", "\n"), ("\ufeff", "\r\n", "\r\n\r\n"), ("", " \r", "")]
)
def test_a_movingai_map_is_read_as_it_comes(tmp_path, start, newline, end):
    (path := tmp_path / "a.map").write_bytes((start + newline.join(MAP) + end).encode())
    scenario = NavigationScenario(map=path, **SMALL)
    assert (scenario.size, scenario.origin, scenario.map.pixels.tolist()) == ((5, 3), (0, 0), BLOCKED)
    assert scenario.floor.holds(np.array([(0.5, 2.5), (0.5, 0.5)]).T).tolist() == [True, False]


def test_its_cells_have_a_resolution(tmp_path, capsys):
    (path := tmp_path / "a.map").write_text("\n".join(MAP))
    text = (
        'version = 2\ntask = "navigation"\nlifelong = true\n[domain]\nmap = "a.map"\nmap_resolution = 0.5\n'
    )
    (tmp_path / "a.toml").write_text(text + "[agents]\nmax_speed = 1\ncount = 2\nradius = 0.05")
    scenario = load_scenario(tmp_path / "a.toml")
    assert scenario == NavigationScenario(map=path, lifelong=True, **SMALL).replace(map_resolution=0.5)
    assert scenario.size == scenario.replace(n_agents=3).size == (2.5, 1.5)
    assert main(["check", str(path), "--set", "map_resolution=2", "--out", str(tmp_path / "a.png")]) == 0
    assert "map_resolution = 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (MAP[:-1], "height is 3, but it has 2 rows"),
        ([*MAP[:-1], "...."], "line 7 has 4 cells"),
        ([*MAP[:-1], "..x.."], "line 7 has the terrain 'x'"),
        (MAP[4:], "must start with"),
        (["height x", *MAP[2:]], "must give the height"),
    ],
)
def test_a_damaged_one_is_refused_by_its_line(tmp_path, lines, message):
    (path := tmp_path / "a.map").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=f"map a.map: .*{message}"):
        NavigationScenario(map=path, **SMALL)
