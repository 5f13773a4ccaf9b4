"""`lost_fraction` and `collided_fraction` follow the true paths within a step, and so does the filter."""

import itertools
import warnings

import numpy as np
import plain
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from running import episode, make

from mfcbf_gym.safety import Disk, Mask, ModelWarning, Polygon
from mfcbf_gym.swarm import Dynamics

SUBSTEPS = 200
ROOM = {"size": (10, 10), "origin": (0, 0), "max_speed": 1, "diffusion": 0}


class Arcs(Dynamics):
    """A unicycle, integrated exactly."""

    offset = 0.05

    def start(self, positions, rng):
        return np.c_[positions, rng.uniform(-np.pi, np.pi, len(positions))]

    def step(self, states, commands, dt):
        turn = 3 * commands[:, 1] * dt
        chord, heading = commands[:, 0] * dt * np.sinc(turn / (2 * np.pi)), states[:, 2] + turn / 2
        return states + np.c_[chord * np.cos(heading), chord * np.sin(heading), turn]

    def command(self, states, velocities, dt):
        return np.c_[
            (velocities * np.c_[np.cos(states[:, 2]), np.sin(states[:, 2])]).sum(1), 0 * states[:, 2]
        ]


class Parabolas(Dynamics):
    """A double integrator with drag, whose acceleration is held exactly."""

    def start(self, positions, rng):
        return np.c_[positions, rng.uniform(-0.5, 0.5, positions.shape)]

    def step(self, states, commands, dt):
        push = 0.5 * (commands - states[:, 2:])
        return states + np.c_[states[:, 2:] * dt + push * dt**2 / 2, push * dt]


def folded(points, domain):
    if domain.periodic:
        return (points - domain.origin) % domain.size + domain.origin
    within = (points - domain.origin) % (2 * np.array(domain.size))
    return np.minimum(within, 2 * np.array(domain.size) - within) + domain.origin


def path_of(dynamics, states, commands, times):
    """Return the bodies' centres, (times, N, 2), as if there were no walls. The top speed is 1."""
    if isinstance(dynamics, Dynamics):
        return np.array([dynamics.step(states, commands, time)[:, :2] for time in times])
    velocities = {
        "single_integrator": commands / np.linalg.norm(commands, axis=1, keepdims=True).clip(1),
        "double_integrator": states[:, 2:],
        "unicycle": commands[:, :1] * states[:, 2:],
    }[dynamics]
    return states[:, :2] + times[:, None, None] * velocities


def gaps_to(hazard, domain, points, times):
    """Return the distance from (times, N, 2) points to a hazard, which is negative inside it."""
    centers = folded(hazard.center + np.outer(times, hazard.velocity), domain)
    offsets = domain.offset(points - centers[:, None])
    if isinstance(hazard, Disk):
        return np.linalg.norm(offsets, axis=2) - hazard.radius
    shape, places = plain.as_shapely(hazard), shapely.points(offsets + hazard.center)
    return np.where(shapely.contains(shape, places), -1, 1) * shapely.distance(shape.boundary, places)


@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["walls", "walls", "periodic"]),
    st.sampled_from(["single_integrator", "double_integrator", "unicycle", Arcs(), Parabolas()]),
    st.sampled_from([0.0, 0.08]),
    st.sampled_from([0.05, 0.4, 1.5]),
)
def test_the_counts_agree_with_fine_substeps_of_the_true_paths(seed, boundary, dynamics, radius, dt):
    rng = np.random.default_rng(seed)
    size, origin = rng.uniform(2.5, 4, 2), rng.uniform(-50, 50, 2)
    places, velocities = origin + size * rng.uniform(0.1, 0.9, (3, 2)), rng.normal(0, 1 / dt**0.5, (3, 2))
    hazards = [
        Disk(places[0], rng.uniform(0.05, 0.3), velocity=velocities[0]),
        Polygon(places[1] + 0.2 * np.array([(-1, -1), (1, -0.8), (-0.7, 1)]), velocity=velocities[1]),
        Mask(np.eye(2), center=places[2], size=(0.3, 0.4), velocity=velocities[2] * (seed % 2)),
    ]
    site = {"size": size, "origin": origin, "boundary": boundary, "start_clearance": 0.01, "hazards": hazards}
    robots = {"n_agents": 12, "agent_radius": radius, "dynamics": dynamics, "max_speed": 1}
    env = make("Coverage", dt=dt, horizon=3 * dt, **site, **robots)
    env.reset(seed=seed)
    task, domain, gaps, apart = (
        env.unwrapped,
        env.unwrapped.scenario.domain,
        np.full(12, 9.0),
        np.full(12, 9.0),
    )
    times = np.linspace(0, dt, SUBSTEPS)
    for step in range(3):
        commands = rng.uniform(-1, 1, (12, 2))
        points = folded(path_of(dynamics, task.states, commands, times), domain)
        info = env.step(commands)[-1]
        assert domain.offset(task.positions - points[-1]) == pytest.approx(0, abs=1e-9)
        for hazard in hazards:
            gaps = np.minimum(gaps, gaps_to(hazard, domain, points, step * dt + times).min(axis=0) - radius)
        if radius and not domain.periodic:
            gaps = np.minimum(gaps, (size / 2 - np.abs(points - domain.center)).min(axis=(0, 2)) - radius)
        between = np.linalg.norm(domain.offset(points[:, None] - points[:, :, None]), axis=3) + 9 * np.eye(12)
        apart = np.minimum(apart, between.min(axis=(0, 1)) - 2 * radius)
        unsure = (np.abs(velocities).max() * 2 + 2) * dt / SUBSTEPS  # what can pass between two substeps
        sure = -4e-3 * dt * isinstance(dynamics, Dynamics)  # curves are followed to this
        assert np.sum(gaps < sure) <= round(12 * info["lost_fraction"]) <= np.sum(gaps < unsure)
        if radius:
            assert np.sum(apart < sure) <= round(12 * info["collided_fraction"]) <= np.sum(apart < unsure)


@pytest.mark.parametrize(
    ("dt", "speed", "radius", "start"), [(1, 2, 0.2, 5), (0.05, 12, 0.05, 9.6), (1, 0.8, 0.05, 9.6)]
)
def test_a_disk_that_bounces_within_a_step_runs_nobody_over_unseen(dt, speed, radius, start):
    points = np.c_[np.full(10, 9.8), np.linspace(4.97, 5.03, 10)]
    site = ROOM | {"hazards": [Disk((start, 5), radius, velocity=(speed, 0))], "dt": dt, "horizon": 4 * dt}
    free, safe = (
        episode(make("Coverage", kind, n_agents=10, **site), lambda _: np.zeros(20), 0, {"positions": points})
        for kind in (None, {})
    )
    assert free["lost_fraction"][-1] == 1
    assert np.all(safe["risk_bound"] >= 10 * safe["lost_fraction"])
    assert not safe["lost_fraction"][np.cumsum(~safe["filter_feasible"]) == 0].any()
    assert safe["filter_active"].any()


@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator"])
def test_robots_that_chase_a_disk_are_clear_of_it_when_it_bounces(dynamics):
    for start, dt in itertools.product(np.linspace(8, 8.1, 4), (0.02, 0.2)):
        robots = {"n_agents": 1, "agent_radius": 0.05, "dynamics": dynamics, "dt": dt, "horizon": 6}
        robots |= {"max_acceleration": 1} if dynamics == "double_integrator" else {}
        env = make("Coverage", {}, hazards=[Disk((start, 5), 0.2, velocity=(0.5, 0))], **ROOM, **robots)
        found = episode(env, lambda _: np.array([1.0, 0]), 0, {"positions": [(7.3, 5)]})
        assert (found["lost_fraction"][-1], found["filter_feasible"].all()) == (0, True)


@pytest.mark.parametrize(
    ("boundary", "starts", "action"),
    [("walls", [(9.5, 5), (9.9, 5)], [(1, 0), (0, 0)]), ("periodic", [(1, 5), (4, 5)], [(-1, 0), (0, 0)])],
)
def test_bodies_collide_on_the_way_to_a_wall_and_round_the_torus(boundary, starts, action):
    dt = 1 if boundary == "walls" else 9
    env = make("Coverage", boundary=boundary, n_agents=2, agent_radius=0.05, dt=dt, horizon=dt, **ROOM)
    assert episode(env, lambda _: np.array(action), 0, {"positions": starts})["collided_fraction"][-1] == 1


class Slipping(Dynamics):
    rng = np.random.default_rng(0)

    def step(self, states, commands, dt):
        return states + commands * dt + self.rng.normal(0, 0.01, states.shape)

    def command(self, states, velocities, dt):
        return velocities


class WideArcs(Arcs):
    offset = 0.4


@pytest.mark.parametrize(
    ("dynamics", "dt", "holds"),
    [(Arcs(), 0.05, True), (Arcs(), 1, False), (WideArcs(), 1, True), (Slipping(), 0.05, False)],
)
def test_a_users_dynamics_that_leaves_the_planned_path_is_reported(dynamics, dt, holds):
    env = make("Coverage", {}, n_agents=3, agent_radius=0.05, dynamics=dynamics, dt=dt, horizon=3, **ROOM)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = episode(env, lambda _: np.ones(6), 0, {"positions": [(3, 3), (5, 6), (7, 3)]})
    assert found["model_holds"][-1] == holds
    assert [".offset = " in str(w.message) for w in caught if w.category is ModelWarning] == [True] * (
        not holds
    )
