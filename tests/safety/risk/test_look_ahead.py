"""The filters in a flow and among hazards that close in. Shapely counts the touches."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import shapely

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import (
    Disk,
    Domain,
    KernelOverlapBarrier,
    LocalFilter,
    Polygon,
    RiskFilter,
    SafetyFilter,
)
from mfcbf_gym.wrappers import SafetyFilterWrapper

RIVER = {"origin": (0, 0), "size": (4, 1), "max_speed": 0.1, "flow": (0.3, 0), "horizon": 8, "dt": 0.04}
ROCK = Disk((2.5, 0.5), 0.2)
ROOM = Domain(size=(4, 1), origin=(0, 0), boundary="walls")


def touched_rock(env, agent, radius=0.0):
    policy = make_agent(agent, env)
    observation, _ = env.reset(seed=0)
    path = [env.unwrapped.positions]
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(policy.predict(observation)[0])
        path.append(env.unwrapped.positions)
    paths = shapely.linestrings(np.swapaxes(path, 0, 1))
    return shapely.dwithin(paths, shapely.Point(ROCK.center), ROCK.radius + radius).sum(), info


def river(**settings):
    return gym.make(
        "mfcbf/Coverage-v0", **RIVER | {"hazards": [ROCK], "start": Disk((1, 0.5), 0.3)} | settings
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"diffusion": 2e-6},
        {"disturbance": 0.02},
        {"position_noise": 0.002, "delay": 0.08},
        {"agent_radius": 0.02},
        {"agent_radius": 0.02, "dynamics": "double_integrator"},
    ],
    ids=str,
)
def test_looking_ahead_saves_agents_that_a_current_would_sweep_on_a_rock(settings):
    radius = settings.get("agent_radius", 0)
    touched, info = touched_rock(SafetyFilterWrapper(river(n_agents=20, **settings)), "adversary", radius)
    assert touched == info["lost_fraction"] == info.get("collided_fraction", 0) == 0
    assert info["risk_bound"] < 0.02 and info["model_holds"]
    blind = SafetyFilterWrapper(river(n_agents=20, **settings), look_ahead=False)
    touched, info = touched_rock(blind, "adversary", radius)
    assert info["risk_bound"] >= touched > 5


def test_the_places_with_no_escape_are_the_rocks_wake_of_the_right_angle():
    """An agent at the speed s in a current u can leave at the angle asin(s/u), and no steeper."""
    shield = RiskFilter([ROCK], domain=ROOM, flow=(0.3, 0), diffusion=0, dt=0.04, max_speed=0.1, horizon=8)
    tip = ROCK.center[0] - ROCK.radius * 0.3 / 0.1
    points = np.array([(tip + 0.1, 0.5), (tip - 0.35, 0.5), (tip + 0.1, 0.65), (2.8, 0.5)])
    with pytest.warns(UserWarning, match=r"1 agent\(s\) start where the flow .* row\(s\) 0\."):
        assert 1 < shield.apply(points, np.zeros((4, 2))).risk_bound < 1.01


def test_starts_are_drawn_where_agents_can_escape_and_others_are_named():
    env = SafetyFilterWrapper(river(n_agents=300, start=Disk((2, 0.5), 0.45)))
    assert touched_rock(env, "nominal")[0] == 0
    with pytest.warns(UserWarning, match=r"3 agent\(s\) start where"):
        _, info = SafetyFilterWrapper(river(n_agents=3, start=Disk((2.2, 0.5), 0.02))).reset(seed=0)
    assert info["risk_bound"] >= 3


@pytest.mark.parametrize(("look_ahead", "lost"), [(None, 0), (False, 1)])
def test_agents_leave_from_between_two_plates(look_ahead, lost):
    plate = np.array([(-0.2, -6), (0.2, -6), (0.2, 6), (-0.2, 6)])
    plates = [Polygon(np.add(plate, (9.7 * side, 0)), velocity=(-0.5 * side, 0)) for side in (-1, 1)]
    room = {"origin": (-10, -10), "size": (20, 20), "max_speed": 1, "horizon": 25, "start": Disk((0, 0), 2)}
    env = SafetyFilterWrapper(
        gym.make("mfcbf/Coverage-v0", **room, hazards=plates, n_agents=30), look_ahead=look_ahead
    )
    assert touched_rock(env, "nominal")[1]["lost_fraction"] == lost


def test_looking_ahead_for_a_moving_hazard_closes_no_door():
    walls = [
        Polygon([(2, low), (2.1, low), (2.1, high), (2, high)]) for low, high in ((0, 0.495), (0.505, 1))
    ]
    hazards = [*walls, Disk((3.8, 0.1), 0.05, velocity=(0, 0.002))]
    shield = RiskFilter(hazards, domain=ROOM, diffusion=0, dt=0.02, max_speed=0.1, horizon=60)
    position = np.array([[1.8, 0.5]])
    for _ in range(300):
        position += 0.02 * shield.apply(position, [[0.1, 0]]).velocities
    assert position[0, 0] == pytest.approx(2.4)


def shear(x, y, t):
    return 0.25 + 0.1 * y + 0.02 * np.sin(t), 0.02 * np.sin(3 * x)


@pytest.mark.parametrize(("kind", "radius"), [(RiskFilter, 0), (RiskFilter, 0.02), (LocalFilter, 0.02)])
def test_a_loop_of_eulers_steps_keeps_the_model_and_misses_the_rock(kind, radius):
    world = {"domain": ROOM, "flow": shear, "diffusion": 0, "dt": 0.04, "max_speed": 0.1, "horizon": 8}
    shield = kind([], **world, agent_radius=radius)
    shield.hazards = [ROCK]
    positions = np.c_[np.full(5, 0.8), np.linspace(0.3, 0.7, 5)]
    for step in range(200):
        result = shield.apply(positions, (0, 0.5) - positions * (0, 1))
        positions = positions + 0.04 * (result.velocities + np.transpose(shear(*positions.T, 0.04 * step)))
        assert np.linalg.norm(positions - ROCK.center, axis=1).min() > ROCK.radius + radius
    assert result.model_holds and result.risk_bound < 0.02 and positions[:, 0].min() > 2.8


def test_the_filter_of_a_scenario_gives_the_envs_motion():
    env = SafetyFilterWrapper(river(n_agents=10, flow=shear, diffusion=1e-6))
    shield = RiskFilter.from_scenario(env.unwrapped.scenario)
    agent = make_agent("adversary", env)
    observation, _ = env.reset(seed=0)
    for _ in range(150):
        action = agent.predict(observation)[0]
        result = shield.apply(observation["positions"], commands=action.reshape(-1, 2))
        observation, *_ = env.step(action)
        assert np.allclose(result.velocities / 0.1, env.safe_action.reshape(-1, 2), atol=1e-6)
    assert result.model_holds


@pytest.mark.parametrize("method", ["sampled", "continuous", "per_agent", "pairwise"])
def test_every_filter_holds_against_a_current_that_agents_can_outrun(method):
    options = {} if method == "pairwise" else {"max_fraction": 0.01}
    env = river(n_agents=20, max_speed=0.4, start=Disk((1.8, 0.5), 0.05), flow=(0.2, 0))
    with warnings.catch_warnings(action="ignore"):
        assert touched_rock(SafetyFilterWrapper(env, method=method, **options), "nominal")[0] == 0
    assert touched_rock(env, "nominal")[0] == 20


@pytest.mark.parametrize("method", ["sampled", "continuous", "per_agent"])
@pytest.mark.parametrize("solver", ["exact", "cvxpy"])
def test_a_flow_acts_on_the_papers_filter_as_the_same_velocity_would(method, solver):
    barrier = KernelOverlapBarrier([Disk((0, 0), 0.5)], bandwidth=0.2, threshold=0.005)
    options = {"diffusion": 0.01, "dt": 0.01, "method": method, "solver": solver}
    positions = np.random.default_rng(0).normal((-1, 0), 0.05, (8, 2))
    still = SafetyFilter(barrier, **options).apply(positions, np.tile((2.0, 0), (8, 1))).velocities
    carried = SafetyFilter(barrier, **options, flow=lambda x, y, t: (2, 0)).apply(positions, np.zeros((8, 2)))
    assert np.abs(still - (2, 0)).max() > 0.5 and np.allclose(carried.velocities, still - (2, 0), atol=1e-3)


def test_too_long_a_horizon_is_refused_by_name():
    with pytest.raises(ValueError, match=r"look_ahead can cover a horizon of .* or pass look_ahead=False"):
        SafetyFilterWrapper(river(horizon=1e6))
