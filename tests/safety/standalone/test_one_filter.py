"""A filter gives the same velocities in an env, through `from_scenario`, and with `ids`."""

import copy
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from running import episode, make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import (
    CrowdingBarrier,
    Disk,
    Domain,
    Filter,
    FilterResult,
    LocalFilter,
    RiskFilter,
    SafetyFilter,
)
from mfcbf_gym.wrappers import SafetyFilterWrapper

ROOM = {
    "n_agents": 12,
    "size": (1.6, 1.6),
    "hazards": [Disk((0, 0), 0.15)],
    "horizon": 4.5,
    "diffusion": 1e-6,
}
SENSING = {"position_noise": 0.003, "delay": 0.06, "dropout": 0.1}
CAR = Path(__file__).parents[3] / "examples/car.py"


def car():
    return runpy.run_path(str(CAR))["Car"]()


def readings_of(env):
    """The rows that a tracker would give: NaN where the env's sensor missed an agent."""
    now = env.unwrapped.core.episode
    rows = np.vstack([now.readings[0].positions, now.readings[0].state]).T
    return np.where(now.sensors[0][0].missed[:, None], np.nan, rows) if now.sensors else rows


def applied(env, result):
    """The env's last commands. A double integrator's are what the speed limit left of its acceleration."""
    task = env.unwrapped
    if task.scenario.dynamics != "double_integrator":
        return env.safe_action
    steered = task.core.episode.world.agents.velocities.T  # u + τ·a, where τ·max_acceleration = 2·max_speed
    return ((steered - result.velocities) / (2 * task.scenario.max_speed)).ravel()


def deployed(kind, env):
    shield = kind.from_scenario(env.unwrapped.scenario, risk=0.001)
    if sensors := env.unwrapped.core.episode.sensors:
        mean, count = sensors[0][1]
        shield.reset(at_rest=np.broadcast_to(mean.T, (count, *mean.T.shape)))
    return shield


@pytest.mark.parametrize("kind", [RiskFilter, LocalFilter])
@pytest.mark.parametrize("sensing", [{}, SENSING], ids=["perfect", "sensed"])
@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator", "unicycle", "car"])
def test_a_policys_action_is_filtered_alike_in_an_env_and_in_a_loop(dynamics, sensing, kind):
    dynamics = car() if dynamics == "car" else dynamics
    env = make("Navigation", {"method": kind(risk=0.001)}, dynamics=dynamics, **ROOM, **sensing)
    observation, info = env.reset(seed=0)
    agent, plain, named = make_agent("adversary", env), deployed(kind, env), deployed(kind, env)
    corrected = 0
    for _ in range(100):
        action, readings = agent.predict(observation)[0], readings_of(env)
        observation, *_, info = env.step(action)
        result = plain.apply(readings, commands=action.reshape(-1, 2))
        with_ids = named.apply(readings, commands=action.reshape(-1, 2), ids=list("abcdefghijkl"))
        commands = result.velocities / plain.max_speed if result.commands is None else result.commands
        assert commands.ravel() == pytest.approx(applied(env, result), abs=1e-5)
        assert np.array_equal(with_ids.velocities, result.velocities)
        assert result.risk_bound == pytest.approx(info["risk_bound"], rel=1e-6)
        assert (result.feasible, result.model_holds) == (info["filter_feasible"], True)
        corrected += info["filter_active"]
    assert corrected > 50


@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator", "unicycle"])
def test_nominal_velocities_are_filtered_as_the_commands_that_give_them(dynamics):
    """The two differ by rounding, which the thresholds of deadlock resolution could blow up."""
    options = {"risk": 0.001, "progress": False}
    env = make("Navigation", options, dynamics=dynamics, **ROOM | {"diffusion": 0})
    observation, _ = env.reset(seed=0)
    agent = make_agent("adversary", env)
    shield = RiskFilter.from_scenario(env.unwrapped.scenario, **options)
    agents = env.unwrapped.core.episode.world.agents
    for _ in range(100):
        readings = readings_of(env)
        observation = env.step(0.6 * agent.predict(observation)[0])[0]
        result = shield.apply(readings, agents.nominal.T)
        commands = result.velocities / shield.max_speed if result.commands is None else result.commands
        assert commands.ravel() == pytest.approx(applied(env, result), abs=1e-5)


@pytest.mark.parametrize("kind", [RiskFilter, SafetyFilter])
def test_points_of_the_papers_task_among_drawn_hazards(kind):
    env = make("Coverage", {"method": kind}, n_agents=50, start_clearance=0.3)
    observation, _ = env.reset(seed=0)
    task, agent = env.unwrapped, make_agent("adversary", env)
    with pytest.raises(ValueError, match="hazards is required"):
        kind.from_scenario(task.scenario)
    shield = kind.from_scenario(task.scenario, hazards=task.hazards)
    for _ in range(80):
        action, positions, time = agent.predict(observation)[0], task.positions, task.time
        observation, *_, info = env.step(action)
        result = shield.apply(positions, 5.0 * action.reshape(-1, 2).astype(float), time)
        assert type(result) is FilterResult
        assert result.velocities.ravel() / 5 == pytest.approx(env.safe_action, abs=1e-5)
        assert result.barrier == pytest.approx(info["barrier"])
    assert info["filter_active"]


def test_ids_in_any_order_keep_the_margin_and_the_bound():
    world = {"domain": Domain(size=(4, 4), boundary="walls"), "dt": 0.03, "max_speed": 0.5, "horizon": 60}
    shield = RiskFilter([Disk((0, 0), 0.3)], diffusion=1e-4, agent_radius=0.05, **world)
    margin, rng = shield.safety_margin, np.random.default_rng(0)
    points = np.mgrid[-1.5:1.5:4j, -1.5:1.5:4j].reshape(2, -1).T
    for step in range(300):
        rows = rng.permutation(16 if step > 20 else 12)  # four join
        result = shield.apply(points[rows], -points[rows], ids=rows)
        points[rows] += 0.03 * result.velocities + rng.normal(0, np.sqrt(2e-4 * 0.03), (rows.size, 2))
        assert result.model_holds
    assert (shield.safety_margin, shield.berth) == (margin, margin)
    assert result.risk_bound == pytest.approx(0.01 * 300 * 0.03 / 60)
    assert 0.35 < np.linalg.norm(points, axis=1).min() < 0.35 + 2 * margin


def test_a_file_describes_the_world_and_its_filter_table_gives_the_parameters():
    shield = LocalFilter.from_scenario(
        Path(__file__).parents[2] / "stored/v4/features/fleet/scenario.toml", hazards=[]
    )
    assert (shield.dt, shield.agent_radius, shield.sensing_range, shield.delay) == (0.075, 0.2, 2.5, 0.15)
    scenario = gym.make("mfcbf/Navigation-v0", filter={"risk": 0.2}).unwrapped.scenario
    assert RiskFilter.from_scenario(scenario).risk == 0.2
    assert RiskFilter.from_scenario(scenario, risk=0.3).risk == 0.3


def test_a_filter_of_your_own_deploys_too():
    class Halve(Filter):
        share: float = 0.5

        def apply(self, positions, velocities, t):
            return np.minimum(velocities, self.share * self.max_speed)

    shield = Halve.from_scenario(make("Navigation").unwrapped.scenario, share=0.2)
    assert shield.apply(np.zeros((1, 2)), np.ones((1, 2)), 0.0) == pytest.approx(np.full((1, 2), 0.1))


def test_a_wrapper_takes_a_deployed_filter_of_its_own_world_and_no_other():
    task = gym.make("mfcbf/Navigation-v0", **ROOM)
    shield = RiskFilter.from_scenario(task.unwrapped.scenario, risk=0.5)
    assert episode(SafetyFilterWrapper(task, method=shield), "feedback")["risk_bound"][-1] == pytest.approx(
        0.5
    )
    for name, change in {
        "max_speed": {"max_speed": 0.4, "dt": shield.dt},
        "dynamics": {"max_acceleration": 3},
    }.items():
        with pytest.raises(ValueError, match=f"other {name}"):
            make("Navigation", {"method": shield}, **ROOM | change)


class OwnApply(RiskFilter):
    def apply(self, positions, velocities, t):
        return velocities


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RiskFilter().apply(np.zeros((1, 2)), np.zeros((1, 2))), "from_scenario"),
        (lambda: SafetyFilter().apply(np.zeros((1, 2)), np.zeros((1, 2))), "from_scenario"),
        (lambda: RiskFilter(position_noise=0.1), "position_noise describes the world"),
        (lambda: RiskFilter([], dt=0.1), "diffusion, max_speed, horizon must be given"),
        (lambda: RiskFilter(barriers=[CrowdingBarrier]), "not classes"),
        (
            lambda: make("Navigation", {"method": LocalFilter(fleet_size=3)}),
            "fleet_size must be at least 256",
        ),
        (lambda: RiskFilter.from_scenario("paddock"), "followers"),
        (
            lambda: make("Coverage", {"method": OwnApply.from_scenario("office")}, scenario="office"),
            "would not",
        ),
        (
            lambda: gym.make("mfcbf/Coverage-v0", filter={"method": SafetyFilter(alpha=np.tanh)}),
            "cannot hold",
        ),
        (lambda: RiskFilter.from_scenario(3), "scenario must be"),
        (lambda: RiskFilter.from_scenario("office", risc=1), "did you mean 'risk'"),
        (lambda: RiskFilter.from_scenario("office").apply(np.zeros((1, 2))), "velocities or commands"),
        (lambda: RiskFilter.from_scenario("office").reset(at_rest=np.zeros((1, 2))), "at_rest must have"),
        (lambda: make("Navigation", {"method": RiskFilter(max_dt=1)}), "max_dt has no effect"),
        (lambda: make("Navigation", {"method": OwnApply}), "would not call OwnApply.apply"),
        (
            lambda: make("Navigation", {"method": "local", "barriers": CrowdingBarrier(max_crowding=9)}),
            "whole",
        ),
    ],
)
def test_what_cannot_work_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("columns", [2, 4])
def test_the_commands_keep_the_speed_limit_on_motors_that_have_none(columns):
    shield = RiskFilter.from_scenario(
        make("Navigation", hazards=[Disk((0, 0), 0.3)]).unwrapped.scenario, progress=False
    )
    position, velocity = np.array([[-1.0, 0.0]]), np.zeros((1, 2))
    for _ in range(150):
        result = shield.apply(np.c_[position, velocity][:, :columns], commands=[[1.0, 0.05]])
        position, velocity = position + 0.03 * velocity, velocity + 0.03 * 10 * result.commands
        assert (
            result.model_holds and np.linalg.norm(velocity) < 0.5 + 1e-9 and np.linalg.norm(position) > 0.35
        )


def test_the_papers_filter_refuses_hazards_that_it_would_ignore():
    with pytest.raises(AttributeError, match="hazards cannot be assigned"):
        SafetyFilter.from_scenario("office").hazards = []


def crowding(env):
    """By brute force, far from the walls: a Gaussian's mean over all pairs, against a uniform swarm's."""
    points = env.unwrapped.positions
    squared = ((points[:, None] - points) ** 2).sum(axis=2)
    return np.exp(-squared / (2 * 0.3**2)).mean() * 36 / (2 * np.pi * 0.3**2)


@pytest.mark.parametrize("sensing", [{}, SENSING], ids=["perfect", "sensed"])
@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator", "unicycle"])
@pytest.mark.expensive
def test_robots_that_rush_together_neither_collide_nor_crowd(dynamics, sensing):
    def after_a_rush(**options):
        env = make("Navigation", options, n_agents=30, size=(6, 6), horizon=12, dynamics=dynamics, **sensing)
        found = episode(env, "adversary")
        assert (found["collided_fraction"][-1], found["risk_bound"][-1]) == (0, pytest.approx(0.01))
        return crowding(env)

    assert 5 < after_a_rush(barriers=[CrowdingBarrier(max_crowding=8)]) < 8.5 < 16 < after_a_rush()


def test_barriers_go_with_the_filter_into_a_loop_and_a_copy():
    def method():
        return {"barriers": [CrowdingBarrier(max_crowding=8)], "risk": 0.001}

    env = make("Navigation", {"method": RiskFilter(**method())}, n_agents=30, size=(6, 6), horizon=12)
    observation, _ = env.reset(seed=0)
    agent, shield = make_agent("adversary", env), RiskFilter.from_scenario(env.unwrapped.scenario, **method())
    for step in range(200):
        shield = copy.deepcopy(shield) if step == 50 else shield
        action, readings = agent.predict(observation)[0], readings_of(env)
        observation, *_, info = env.step(action)
        result = shield.apply(readings, commands=action.reshape(-1, 2))
        assert result.commands.ravel() == pytest.approx(applied(env, result), abs=1e-5)
    assert info["filter_active"] and crowding(env) < 8.5
