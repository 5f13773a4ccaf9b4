"""Bodies and dynamics with no filter, against their equations and against Shapely."""

import runpy
from pathlib import Path

import numpy as np
import plain
import pytest
import shapely
from running import make

from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.swarm import Dynamics

Car = runpy.run_path(str(Path(__file__).parents[2] / "examples/car.py"))["Car"]


def alone(**settings):
    env = make("Navigation", n_agents=1, size=(40, 40), **settings)
    env.reset(seed=0, options={"positions": [(0, 0)]})
    return env, env.unwrapped


def test_a_double_integrator_accelerates_up_to_its_speed_limit():
    env, task = alone(max_acceleration=2)
    states = [env.step((0.6, -0.8)) and task.states[0] for _ in range(20)]
    speeds = np.minimum(2 * 0.03 * np.arange(1, 21), 0.5)
    ways = 0.03 * (np.cumsum(speeds) - speeds)
    assert states == pytest.approx(np.hstack([np.outer(ways, (0.6, -0.8)), np.outer(speeds, (0.6, -0.8))]))


def test_a_double_integrators_steered_point_diffuses_at_the_given_rate():
    env = make("Navigation", n_agents=4000, size=(40, 40), diffusion=1e-4)
    start = env.reset(seed=0)[0]["positions"]
    for _ in range(10):
        seen = env.step(-env.unwrapped.states[:, 2:] / (0.1 * 10))[0]  # holds the point still
    assert np.var(seen["positions"] + 0.1 * seen["velocities"] - start) == pytest.approx(6e-5, rel=0.05)


def test_a_unicycle_drives_round_its_circle():
    env, task = alone(dynamics="unicycle", max_turn_rate=2, dt=0.001)
    first = complex(*task.states[0, 2:])
    for _ in range(1000):
        env.step((-1, 0.5))
    assert complex(*task.states[0, 2:]) == pytest.approx(first * np.exp(1j))
    assert complex(*task.positions[0]) == pytest.approx(0.5j * first * (np.exp(1j) - 1), abs=1e-3)


@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator"])
def test_a_velocity_field_is_tracked(dynamics):
    env = make("CoverageField", n_agents=3, diffusion=0, n_hazards=0, agent_radius=0.05, dynamics=dynamics)
    env.reset(seed=0, options={"positions": [(-2, 0), (-2, 1), (-2, -1)]})
    places = [env.step(np.repeat([0.6, 0.2], 64)) and env.unwrapped.positions for _ in range(2)]
    assert places[1] - places[0] == pytest.approx(np.tile((0.6, 0.2), (3, 1)), abs=1e-3)


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_collisions_and_losses_are_counted_along_whole_paths(boundary, rng):
    hazards = [Disk((1, 1), 0.2), Polygon([(-1, -1.5), (-0.999, -1.5), (-0.999, 1), (-1, 1)])]
    settings = {"dynamics": "single_integrator", "dt": 0.3, "n_agents": 120, "boundary": boundary}
    env = make("Navigation", hazards=hazards, **settings)
    domain, before = env.unwrapped.scenario.domain, env.reset(seed=0)[0]["positions"]
    collided, lost, at_ends = np.zeros((3, 120), bool)
    for _ in range(3):
        wishes = rng.uniform(-0.7, 0.7, (120, 2))
        seen, _, _, _, info = env.step(wishes)
        paths = shapely.linestrings(np.stack([before, before + 0.15 * wishes], axis=1))
        lost |= (shapely.distance(paths, shapely.Point(1, 1)) < 0.25) | (
            shapely.distance(paths, plain.as_shapely(hazards[1])) < 0.05
        )
        lost |= (np.abs(before + 0.15 * wishes).max(axis=1) > 1.95) & (boundary == "walls")
        collided |= plain.least_gaps(before, seen["positions"], domain) < 0.1
        before = seen["positions"]
        at_ends |= plain.least_gaps(before, before, domain) < 0.1
        assert (info["collided_fraction"], info["lost_fraction"]) == pytest.approx(
            (collided.mean(), lost.mean())
        )
    assert collided.any() and lost.any()


def test_two_bodies_that_pass_through_each_other_within_a_step_have_collided():
    env = make("Navigation", n_agents=3, dynamics="single_integrator", dt=2)
    env.reset(seed=0, options={"positions": [(-0.5, 0), (0.5, 0.09), (0.5, -0.11)]})
    assert env.step([(1, 0), (-1, 0), (-1, 0)])[4]["collided_fraction"] == pytest.approx(2 / 3)


def test_your_own_dynamics_moves_as_it_says():
    env, task = alone(dynamics=Car())
    before = task.states
    seen = env.step((0.5, -1))[0]
    assert task.states == pytest.approx(Car().step(before, np.array([(0.5, -1)]), 0.03))
    assert seen["states"] == pytest.approx(task.states[:, 2:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda self, states, commands, dt: states[:, :2]}, r"Broken.step must have shape \(2, 3\)"),
        ({"step": lambda self, states, commands, dt: states * np.nan}, "Broken.step"),
        ({"step": lambda self, states, commands, dt: states + 1}, "Broken.step moves its point at"),
        ({"step": Dynamics.step}, "Broken.step is missing"),
        ({"start": lambda self, positions, rng: positions + 1}, "Broken.start"),
        ({"point": lambda self, states: states[:, :2] + 1}, "Broken.point lies 1.41"),
        ({"offset": -1}, "Broken.offset"),
    ],
)
def test_a_mistake_in_your_own_dynamics_names_the_method(changes, message):
    with pytest.raises(ValueError, match=message):
        env = make("Navigation", n_agents=2, dynamics=type("Broken", (Car,), changes)())
        env.reset(seed=0)
        env.step(np.ones(4))
