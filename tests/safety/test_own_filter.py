"""A user's `Filter`, everywhere that ours run."""

import json
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import plain
import pytest
import shapely
from gymnasium.envs.registration import EnvSpec
from running import episode, make, same, site, steps

from mfcbf_gym.cli import main
from mfcbf_gym.safety import Filter
from mfcbf_gym.safety.risk.method import RiskFilter
from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper, to_pettingzoo

EXAMPLES = Path(__file__).parents[2] / "examples"
BRAKE = """
import numpy as np
from mfcbf_gym.safety import Filter

class Brake(Filter):
    distance: float = 0.2

    def apply(self, positions, velocities, t):
        gaps, normals = self.clearance(positions, t)
        toward = np.minimum((velocities * normals).sum(1), 0) * (gaps < self.distance)
        return velocities - toward[:, None] * normals
"""
exec(BRAKE)
Brake = globals()["Brake"]
ROBOTS = {"n_agents": 8, "hazards": [(0, 0, 0.5)], "horizon": 6}
CAR = runpy.run_path(str(EXAMPLES / "car.py"))["Car"]()


def returning(result):
    return type("Mine", (Filter,), {"apply": lambda self, positions, velocities, t: result})


@pytest.mark.parametrize(
    "dynamics",
    ["single_integrator", "double_integrator", "unicycle", CAR],
    ids=lambda each: each if isinstance(each, str) else "own",
)
def test_a_brake_changes_what_robots_do_with_any_dynamics(dynamics):
    free, braked = (
        episode(make("Navigation", options, dynamics=dynamics, **ROBOTS), "adversary")
        for options in (None, {"method": Brake})
    )
    assert free["lost_fraction"][-1] == 1 > braked["lost_fraction"][-1] + 0.5
    assert braked["filter_active"].any()
    assert braked.keys() - free.keys() == {"correction", "filter_active", "filter_feasible"}


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_the_clearance_is_shapelys(boundary, rng):
    scenario = site(boundary=boundary)
    (env := make("Coverage", {"method": Brake}, scenario=scenario, agent_radius=0.01)).reset(seed=0)
    points, domain = rng.random((500, 2)) * scenario.size, scenario.domain
    gaps, normals = env._filter._filters[0].clearance(points, 0)
    shapes = [plain.as_shapely(hazard) for hazard in scenario.hazards]
    union = shapely.union_all(
        [copy for each in shapes for copy in plain.tiled(each, domain)] if domain.periodic else shapes
    )

    def signed(points):
        places = shapely.points(points)
        found = np.where(shapely.contains(union, places), -1, 1) * shapely.distance(union.boundary, places)
        return (
            found if domain.periodic else np.minimum(found, np.c_[points, scenario.size - points].min(axis=1))
        )

    assert gaps == pytest.approx(signed(points) - 0.01, abs=1e-4)
    assert (gaps < -0.1).sum() > 10
    assert signed(points + 1e-4 * normals) - signed(points) == pytest.approx(1e-4, rel=0.01)


def test_parameters_come_from_the_wrapper_an_instance_a_spec_or_a_pickle():
    first = make("Coverage", {"method": Brake, "distance": 1.5}, n_agents=20)
    given = make("Coverage", {"method": Brake(distance=1.5)}, n_agents=20)
    others = given, gym.make(EnvSpec.from_json(given.spec.to_json())), pickle.loads(pickle.dumps(first))
    expected = [first.reset(seed=0), *steps(first)]
    assert expected[-1][-1]["filter_active"]
    for env in others:
        assert same([env.reset(seed=0), *steps(env)], expected)
    assert first.filter_time > 0


def test_each_episode_and_each_population_gets_an_instance_with_its_settings():
    started, kept = [], []

    class Noting(Filter):
        def start(self):
            started.append((id(self), self.diffusion, self.dt, self.horizon, len(self.hazards)))
            kept.append(self)

    env = make("Shepherding", {"method": Noting})
    started.clear()
    env.reset(seed=0)
    env.reset(seed=1)
    assert [each[1:] for each in started] == [(0, 0.01, 100, 5), (0.005, 0.01, 100, 5)] * 2
    assert len({each[0] for each in started}) == 4


def test_the_vector_env_and_pettingzoo_run_it_as_the_single_env_does():
    envs = VectorSafetyFilterWrapper(
        gym.make_vec("mfcbf/Navigation-v0", 2, **ROBOTS), method=Brake, distance=1.0
    )
    single, each = (make("Navigation", {"method": Brake, "distance": 1.0}, **ROBOTS) for _ in "ab")
    each = to_pettingzoo(each)
    for env, seed in ((envs, 3), (single, 4), (each, 4)):
        env.reset(seed=seed)
    expected = single.step(np.ones(16))[-1]["correction"]
    assert envs.step(np.ones((2, 16)))[-1]["correction"][1] == expected > 0
    assert each.step(dict.fromkeys(each.agents, (1, 1)))[-1]["agent_0"]["correction"] == expected
    assert envs.filter_time.min() > 0


def test_a_result_is_limited_and_may_say_that_it_is_infeasible():
    mine = returning(SimpleNamespace(velocities=np.full((8, 2), 100), feasible=False))
    env = make("Navigation", {"method": mine}, dynamics="single_integrator", **ROBOTS)
    before = env.reset(seed=0)[0]["positions"]
    seen, *_, info = env.step(np.zeros(16))
    assert (np.linalg.norm(seen["positions"] - before, axis=1), info["filter_feasible"]) == (
        pytest.approx(0.015),
        False,
    )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (
            "Coverage",
            {"method": returning(np.zeros((3, 2)))},
            r"result of Mine\.apply must have shape \(720, 2\)",
        ),
        ("Coverage", {"method": returning(np.full((720, 2), np.nan))}, r"Mine\.apply must be finite"),
        ("Coverage", {"method": Filter}, "apply is missing"),
        ("Coverage", {"method": dict}, "subclass of mfcbf_gym.safety.Filter"),
        ("Coverage", {"method": Brake, "distanse": 1}, "did you mean 'distance'"),
        ("Coverage", {"method": Brake, "distance": "far"}, "distance must be a float"),
        ("Coverage", {"method": Brake, "risk": 0.1}, "parameter of Brake 'risk'"),
        ("CoverageDensity", {"method": Brake}, "a Density task has none"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        episode(make(name, options))


def test_no_scenario_imports_a_filter():
    with pytest.raises(ValueError, match="no file may import"):
        SafetyFilterWrapper(gym.make("mfcbf/Coverage-v0", filter={"method": "os:system"}))


def test_an_option_of_the_risk_filter_needs_only_its_own_class(monkeypatch):
    monkeypatch.setitem(RiskFilter.__annotations__, "caution", float)
    monkeypatch.setattr(RiskFilter, "caution", 1.0, raising=False)
    (env := make("Navigation", {"caution": 2.5}, n_agents=2)).reset(seed=0)
    assert env._filter._filters[0].caution == 2.5
    with pytest.raises(ValueError, match="caution"):
        make("Coverage", {"method": "sampled", "caution": 2.5})


def test_the_orca_example_brings_robots_past_a_disk():
    info = runpy.run_path(str(EXAMPLES / "orca.py"), run_name="__main__")["info"]
    assert (info["goal_fraction"] > 0.9, info["lost_fraction"], info["collided_fraction"] < 0.1) == (
        True,
        0,
        True,
    )


@pytest.mark.expensive
def test_the_commands_take_it_beside_ours(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(BRAKE)
    task = "--task navigation --set n_agents=16 horizon=3"
    filters = "mine:Brake far=mine.py:Brake:distance=1 risk pairwise"
    assert main(f"benchmark {task} --filters {filters} --seeds 2 --workers 2 --out a".split()) == 0
    arms = json.loads(Path("a/results.json").read_text())["arms"]
    assert [arm["filter"] for arm in arms] == ["mine:Brake", "far", "risk", "pairwise"]
    assert [arm["metrics"]["collided_fraction_final"]["mean"] > 0 for arm in arms] == [
        True,
        True,
        False,
        False,
    ]
    assert "a call (µs)" in Path("a/report.html").read_text("utf-8")
    assert main(f"render {task} --filters mine:Brake --out a.png".split()) == 0
    train = f"train {task} --num-envs 2 --steps 200 --eval-episodes 1 --out b"
    assert main(f"{train} --method mine:Brake".split()) == 0
    assert main(f"{train} --resume".split()) == 2
    assert "pass --method mine:Brake" in capsys.readouterr().err
