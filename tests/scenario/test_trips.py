"""MovingAI's .scen files."""

from pathlib import Path

import numpy as np
import pytest
from running import episode, make

from mfcbf_gym.cli import main
from mfcbf_gym.scenario import documents, load_scenario

MAP = "type octile\nheight 3\nwidth 5\nmap\n.....\n.@@@.\n.....\n"
TRIPS = ["0 0 4 2 6", "4 2 0 1 5", "2 0 2 2 6"]
SCEN = "version 1\n" + "".join(
    "\t".join(["0", "small.map", "5", "3", *each.split()]) + "\n" for each in TRIPS
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("small.map").write_text(MAP)
    Path("a.scen").write_text(SCEN)


def test_it_gives_the_map_the_starts_and_the_goals_and_all_arrive():
    env = make("Navigation", {}, scenario="a.scen", n_agents=2)
    observation = env.reset(seed=3)[0]
    scenario = env.unwrapped.scenario
    assert observation["positions"].tolist() == [[0.5, 2.5], [4.5, 0.5]]
    assert observation["goals"].tolist() == [[4.5, 0.5], [0.5, 1.5]]
    assert (scenario.max_speed, scenario.agent_radius, load_scenario("a.scen").n_agents) == (1, 0.35, 3)
    assert documents.decode(documents.encode(scenario)) == scenario
    assert episode(env, "feedback")["goal_fraction"][-1] == 1


def test_a_resolution_scales_the_trips_and_the_radius():
    scenario = load_scenario("a.scen").replace(map_resolution=2)
    assert scenario.agent_radius == 0.7
    assert np.array_equal(scenario.fixed_ends, 2 * load_scenario("a.scen").fixed_ends)


@pytest.mark.parametrize(
    "text",
    [
        SCEN.replace("\t", " "),
        "\ufeff" + SCEN.replace("\n", "\r\n") + "\r\n",
        SCEN.replace("small.map", "maps/dao/small.map"),
        SCEN.replace("small.map", "C:\\my maps\\small.map"),
        SCEN.removeprefix("version 1\n").replace("6\n", "6,0\n"),
    ],
)
def test_a_file_as_others_save_it_reads_the_same(text):
    Path("b.scen").write_text(text, "utf-8", newline="")
    assert load_scenario("b.scen") == load_scenario("a.scen")


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (SCEN.replace("small", "other"), {}, "other.map"),
        (SCEN.replace("\t5\t3", "\t6\t3"), {}, "is for 6 × 3 cells"),
        (SCEN + "0\tsmall.map\t5\t3\t1\n", {}, "line 5"),
        (SCEN + "0\tsmall.map\t5\t3\t1\t1\t0\t0\t2\n", {}, r"trip 4 names the cell \(1, 1\)"),
        (SCEN + "0\tsmall.map\t5\t3\t0\t0\t1\t0\t1\n", {}, "rows 0 and 3 overlap"),
        ("version 1\n", {}, "one map"),
        (SCEN, {"n_agents": 4}, "n_agents must be at most the number of trips, 3"),
        (SCEN, {"start": (0.5, 0.5, 1)}, "start has no effect"),
    ],
)
def test_a_mistake_is_named(text, settings, message):
    Path("b.scen").write_text(text)
    with pytest.raises(ValueError, match=message):
        make("Navigation", scenario="b.scen", **settings)


def test_the_commands_take_it(capsys):
    assert main(["check", "a.scen", "--set", "n_agents=2"]) == 0
    assert "radius 0.35" in capsys.readouterr().out
