"""A local policy is residual: it adds to the velocity of `local-feedback`, and sees only that and its view.

Both are a function of the view, so the policy is too. Only its reward in training knows more.
"""

import numpy as np

from mfcbf_gym.agents.learning.dogs import DogsPlanner
from mfcbf_gym.agents.learning.robots import WAY, progress_of
from mfcbf_gym.agents.learning.views import hold, with_ways
from mfcbf_gym.agents.local_laws import local_law
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS
from mfcbf_gym.swarm.dynamics.limits import within_limit
from mfcbf_gym.swarm.world import World

_SHARED = 0.8  # of a robot's progress, with its neighbours. With no planner, pushing ahead would jam them all


class LocalResidual:
    """It stands in for a planner."""

    correction_weight = 0.0

    def __init__(self, env: SwarmEnv) -> None:
        self._setup = env.core.known_setup
        self._law = local_law(self._setup.scenario)(env)
        self.hold = hold(self._setup)
        self.size = self._law.views.size + 2
        self._decided: dict[int, tuple[Array, Array | int]] = {}  # each env's velocities and headings

    def reset(self, row: int | None = None) -> None:
        """It remembers nothing from one decision to the next."""

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        views = self._law.views.inputs(seen, row)
        ahead = self._law.ahead(seen)
        wanted = self._law.velocities(views, ahead)
        form = self._setup.form
        limited = within_limit(form.max_speed * np.array([wanted.real, wanted.imag]), form.limits)
        wanted = (1, 1j) @ limited / form.max_speed
        self._decided[row] = wanted, ahead
        scenario = self._setup.scenario
        ways = (wanted / ahead)[:, None].view(float)
        if self._law.has_route:
            views, ways = views[:, :-2], np.hstack([views[:, -2:], ways])  # the route comes first
        if scenario.agent_radius and self._setup.form.kinematics.sideways:
            views[:, -5 * NEIGHBOURS - 2 : -5 * NEIGHBOURS] = 1, 0  # the heading, as the robot sees it
        return with_ways(views, ways, scenario)

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        wanted, ahead = self._decided[row]
        return self._law.action_for(wanted + ahead * (actions @ (1, 1j)), seen)


class LocalRobots(LocalResidual):
    """In training, a robot earns its progress along its own route."""

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        inputs = super().inputs(seen, row)
        places = seen["positions"].T
        left = self._setup.scenario.domain.distances(places, seen["goals"].T)
        ways = inputs[:, WAY] @ (1, 1j) * self._law.ahead(seen) * left
        self._waypoints = places + np.array([ways.real, ways.imag])
        return inputs

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        most = self._setup.form.max_speed * time
        return progress_of(self._setup.scenario, self._waypoints, before[0], world, most, _SHARED)


class LocalDogs(LocalResidual):
    """In training, a dog earns what it would with the planner."""

    correction_weight = DogsPlanner.correction_weight

    def __init__(self, env: SwarmEnv) -> None:
        super().__init__(env)
        self._planner = DogsPlanner(env)
        self.rewards = self._planner.rewards

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        self._planner.survey(seen)
        return super().inputs(seen, row)
