"""Agents, densities and targets in a flow, against SciPy's integrator and against each other."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk
from mfcbf_gym.scenario import CoverageScenario, documents
from mfcbf_gym.wrappers import SafetyFilterWrapper, to_multiagent

SEA = {"origin": (0, 0), "size": (2, 1), "max_speed": 0.1}


def gyre(x, y, t):
    a = 0.25 * np.sin(0.2 * np.pi * t)
    f = a * x**2 + (1 - 2 * a) * x
    slope = 2 * a * x + 1 - 2 * a
    speed = 0.1 * np.pi
    return -speed * np.sin(np.pi * f) * np.cos(np.pi * y), speed * np.cos(np.pi * f) * np.sin(
        np.pi * y
    ) * slope


def drift(env, **options):
    """Run an episode with no control, and return the last observation and info."""
    env.reset(seed=0, options=options)
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(np.zeros(env.action_space.shape))
    return observation, info


def integrated(starts, horizon):
    def velocities(t, flat):
        return np.concatenate(gyre(*flat.reshape(2, -1), t))

    return (
        solve_ivp(velocities, (0, horizon), starts.T.ravel(), rtol=1e-10, atol=1e-12)
        .y[:, -1]
        .reshape(2, -1)
        .T
    )


@pytest.mark.parametrize("flow", [gyre, "double_gyre"])
def test_paths_converge_to_scipys_at_second_order(flow):
    starts = np.random.default_rng(0).uniform((0.05, 0.05), (1.95, 0.95), (40, 2))
    errors = []
    for dt in (0.2, 0.1, 0.05, 0.01):
        env = gym.make("mfcbf/Coverage-v0", **SEA, flow=flow, horizon=5, dt=dt, n_agents=40)
        drift(env, positions=starts)
        errors.append(np.linalg.norm(env.unwrapped.positions - integrated(starts, 5), axis=1).mean())
    assert errors[1] < errors[0] / 3 and errors[2] < errors[1] / 3 and errors[3] < min(errors[2] / 3, 1e-4)


@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator", "unicycle"])
def test_a_robot_at_rest_goes_with_the_water(dynamics):
    robots = {"n_agents": 1, "agent_radius": 0.02, "dynamics": dynamics}
    env = gym.make("mfcbf/Coverage-v0", **SEA, **robots, flow=(0.3, -0.1), horizon=2)
    observation, _ = drift(env, positions=[(0.5, 0.5)])
    assert env.unwrapped.positions[0] == pytest.approx((1.1, 0.3))
    assert observation["flow"][0] == pytest.approx((0.3, -0.1)) and observation["time"] == pytest.approx(1)


def test_followers_and_fields_are_carried_too():
    env = gym.make(
        "mfcbf/ShepherdingField-v0", flow=(0.2, 0), horizon=1, diffusion=0, repulsion_strength=1e-9
    )
    env.reset(seed=0)
    before = env.unwrapped.positions, env.unwrapped.followers
    env.step(np.zeros(env.action_space.shape))
    for old, new in zip(before, (env.unwrapped.positions, env.unwrapped.followers), strict=True):
        assert np.allclose((new - old + np.pi) % (2 * np.pi) - np.pi, (0.2, 0), atol=1e-6)


def test_an_array_holds_the_cells_centres_from_the_start_to_the_horizon():
    t, x, y = np.meshgrid([0, 5, 10], [0.25, 0.75, 1.25, 1.75], [0.25, 0.75], indexing="ij")
    env = gym.make("mfcbf/Coverage-v0", **SEA, horizon=10, flow=np.stack([x + 2 * y, t * y], axis=-1))
    points = np.array([(0.0, 0.0), (0.3, 0.9), (2.0, 0.5)])
    assert np.allclose(env.unwrapped.flow(points, 7), np.c_[points @ (1, 2), 7 * points[:, 1]], atol=1e-5)


@pytest.mark.parametrize("diffusion", [1e-4, 2e-3])
def test_the_density_agrees_with_many_agents(diffusion):
    settings = SEA | {
        "flow": "double_gyre",
        "diffusion": diffusion,
        "horizon": 4,
        "start": Disk((0.6, 0.4), 0.25),
    }
    masses = []
    for env in (
        gym.make("mfcbf/CoverageDensity-v0", **settings),
        gym.make("mfcbf/CoverageField-v0", n_agents=100_000, **settings),
    ):
        drift(env)
        masses.append(env.unwrapped.density[0].reshape(32, 4, 32, 4).sum(axis=(1, 3)))
    assert np.abs(masses[0] / masses[0].sum() - masses[1] / masses[1].sum()).sum() / 2 < 0.03


def test_a_target_drifts_and_spreads_as_agents_do():
    patch = Disk((0.6, 0.4), 0.15)
    settings = SEA | {"flow": "double_gyre", "horizon": 6, "n_agents": 4000, "start": patch, "target": patch}
    errors = {}
    for name, target in {"both": (True, 5e-4), "drifts": (True, 0), "still": (False, 0)}.items():
        env = gym.make(
            "mfcbf/Coverage-v0",
            **settings,
            diffusion=5e-4,
            target_drifts=target[0],
            target_diffusion=target[1],
        )
        errors[name] = drift(env)[1]["coverage_error"]
    assert errors["both"] < 0.03 and errors["drifts"] > 2 * errors["both"] and errors["still"] > 0.3


def moving_blob(times=21):
    t, x, y = np.meshgrid(
        np.linspace(0, 1, times), (np.arange(40) + 0.5) / 20, (np.arange(20) + 0.5) / 20, indexing="ij"
    )
    return np.exp(-((x - 0.5 - t) ** 2 + (y - 0.5) ** 2) / 0.03)


@pytest.mark.parametrize("name", ["Coverage", "CoverageField"])
@pytest.mark.parametrize("flow", [None, (-0.02, 0.03)])
def test_feedback_follows_a_target_that_is_given_in_time(name, flow):
    settings = SEA | {"horizon": 25, "n_agents": 150, "start": Disk((0.5, 0.5), 0.2), "dt": 0.05}
    env = SafetyFilterWrapper(gym.make(f"mfcbf/{name}-v0", **settings, target=moving_blob(), flow=flow))
    agent = make_agent("feedback", env)
    observation, _ = env.reset(seed=0)
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
    assert env.unwrapped.positions.mean(axis=0) == pytest.approx((1.5, 0.5), abs=0.04)
    assert info["coverage_error"] < (0.08 if name == "Coverage" else 0.25)
    along = env.unwrapped.target_density.sum(axis=1)
    assert along.argmax() / along.size == pytest.approx(0.75, abs=0.03)


def test_observations_and_views_follow_the_target_and_show_the_flow():
    settings = SEA | {"horizon": 1, "dt": 0.5, "n_agents": 1, "target": moving_blob(3), "flow": (0, 0.1)}
    observation, _ = drift(gym.make("mfcbf/Coverage-v0", **settings))
    assert observation["target"].sum(axis=1).argmax() == pytest.approx(48, abs=2)
    grids = drift(gym.make("mfcbf/CoverageField-v0", **settings))[0].reshape(-1, 16, 16)
    assert grids[2].sum(axis=1).argmax() in (11, 12)
    assert np.allclose(grids[3:].mean(axis=(1, 2)), (0.5, 1, 1))  # the flow's two components, and the time
    envs = to_multiagent(gym.make_vec("mfcbf/Coverage-v0", 1, **settings, start=Disk((1, 0.5), 0.01)))
    first = envs.reset(seed=0)[0][0, 0]
    second = envs.step(np.zeros((1, 1, 2)))[0][0, 0]
    assert second[-2:] == pytest.approx((0, 0.5)) and second[25:50].sum() > first[25:50].sum() + 3


def test_a_stored_scenario_holds_its_flow_and_its_target():
    scenario = CoverageScenario(**SEA, horizon=3, flow=gyre, target=moving_blob(3))
    assert (
        documents.decode(json.loads(json.dumps(documents.encode(scenario))))
        == scenario
        == copy.deepcopy(scenario)
    )
    with pytest.raises(ValueError, match="and not a path"):
        documents.decode(documents.encode(scenario) | {"flow": "currents.nc"})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"flow": np.zeros((4, 4, 2))}, r"flow must be an array indexed \[t, x, y, component\]"),
        ({"flow": np.full((2, 4, 4, 2), np.nan)}, "flow must be finite"),
        ({"flow": lambda x, y, t: x}, "flow must return u and v"),
        ({"flow": lambda x, y, t: (np.sin(1e4 * t), 0)}, "flow changes too fast"),
        (
            {"target_drifts": True, "target": Disk((1, 0.5), 0.2)},
            "target_drifts has no effect without a flow",
        ),
        ({"target_diffusion": 0.1}, "target_diffusion has no effect unless target"),
        ({"target": np.arange(2)[:, None, None] * np.ones((2, 3, 3))}, r"target\[0\] is empty"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        CoverageScenario(**SEA, **settings)
