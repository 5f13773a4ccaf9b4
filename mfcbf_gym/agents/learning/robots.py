"""A robot's inputs: its local view, with the next waypoint of `feedback`'s route in place of its goal.

A policy that learns on late readings also gets its last command, its own and its neighbours' velocities since
its last decision, and the neighbours' ways to their waypoints.
"""

import numpy as np

from mfcbf_gym.agents.learning.per_agent import hold
from mfcbf_gym.agents.navigation import Navigator
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS, SIGHT, LocalViews
from mfcbf_gym.envs.windows import WINDOW
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.swarm.interaction.neighbours import nearest
from mfcbf_gym.swarm.world import World
from mfcbf_gym.tasks.navigation import ARRIVED

WAY = slice(WINDOW**2, WINDOW**2 + 2)  # a view's columns
IN_A_VIEW, WITH_MOTION = 5, 9  # numbers a neighbour
_FAR = 20.0  # radii: how far off a waypoint seems, unless the robot is to stop at it
import os

_OF_NEIGHBOURS = float(
    os.environ.get("NB", 0.5)
)  # the share of a robot's reward that is the mean of its neighbours'
_AT_REST = 0.2  # the share of the reward at the goal that full speed there loses


def sees_motion(trained_on: Scenario) -> bool:
    return trained_on.delay > 0


class RobotsPlanner(Navigator):
    def __init__(self, env: SwarmEnv, trained_on: Scenario) -> None:
        setup, self._sees_motion = env.core.setup, sees_motion(trained_on)
        self.hold = hold(setup) if self._sees_motion else 1
        super().__init__(env, hold=self.hold)
        scenario, radius = self._scenario, self._scenario.agent_radius
        self._views = LocalViews(setup._replace(scenario=scenario))
        self._far, self._sight = min(_FAR * radius, min(scenario.size) / 3), SIGHT * radius
        self._range = scenario.sensing_range or self._sight
        self._readings: dict[int, Array] = {}  # at each env's last decision
        self.size = self._views.size + self._sees_motion * (4 + NEIGHBOURS * (WITH_MOTION - IN_A_VIEW))

    def inputs(self, seen: dict[str, Array], actions: Array, row: int = 0) -> Array:
        self._actions = self._act_in(row, seen)
        views = self._views.of_observation(seen | {"goals": self._waypoints.T})
        own, others = np.hsplit(views, [-IN_A_VIEW * NEIGHBOURS])
        others = others.reshape(len(views), NEIGHBOURS, IN_A_VIEW)
        if self._sees_motion:
            own, others = self._with_motion(seen, np.hstack([own, actions]), others)
        if self._range != self._sight:  # so that a policy fits any `sensing_range`
            others[..., 1:3] *= self._range / self._sight
            others *= np.hypot(others[..., 1:2], others[..., 2:3]) <= 1
        return np.hstack([own, others.reshape(len(views), -1)])

    def feedback(self, seen: dict[str, Array]) -> Array:
        return self._actions.reshape(-1, 2)

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        """Return the speed toward the waypoint, as a share of the top speed, and 1 more at the goal."""
        between, places, most = self._domain.between, world.agents.positions, self._form.max_speed * time
        earlier, now = (np.hypot(*between(each, self._waypoints)) for each in (before[0], places))
        own = (earlier - now) / most
        g0, g1 = (np.hypot(*between(each, world.goals)) for each in (before[0], places))
        own += float(os.environ.get("GEO", 0)) * (g0 - g1) / most
        if self._parking:
            arrived = np.hypot(*between(places, world.goals)) <= ARRIVED * self._scenario.agent_radius
            own += arrived * (1 - _AT_REST * np.hypot(*between(before[0], places)) / most)
        others = nearest(self._frame, places, self._sight, NEIGHBOURS)
        theirs = np.where(others >= 0, own[others], own[:, None]).mean(axis=1)
        return own + _OF_NEIGHBOURS * (theirs - own)

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        ways, distances = super()._way(places, goals)
        lengths = np.where(np.isinf(distances), self._far, distances)
        self._waypoints = places + ways * lengths / (np.hypot(*ways) + 1e-300)
        return ways, distances

    def _with_motion(self, seen: dict[str, Array], own: Array, others: Array) -> tuple[Array, Array]:
        """Vectors are complex numbers here, so that a product turns them."""
        places = self._places(seen)
        before, self._readings[self._row] = self._readings.get(self._row, places), places
        velocities = (1, 1j) @ self._domain.between(before, places) / (self._interval * self._form.max_speed)
        velocities *= abs(velocities) < 2  # more is a reset
        turns = seen["headings"] @ (1, 1j) if self._form.kinematics.sideways else np.ones(len(own))
        ways = own[:, WAY] @ (1, 1j) * turns
        found = nearest(self._frame, places, self._range, NEIGHBOURS)
        theirs = np.stack([velocities[found], ways[found]], 2) / turns[:, None, None] * others[..., :1]
        mine = (velocities / turns)[:, None]
        mine, theirs = (each.astype(np.complex64).view(np.float32).clip(-1, 1) for each in (mine, theirs))
        return np.hstack([own, mine]), np.dstack([others, theirs])
