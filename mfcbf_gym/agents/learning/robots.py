"""A robot's inputs: its local view, with the next waypoint of `feedback`'s route in place of its goal."""

import numpy as np

from mfcbf_gym.agents.navigation import Navigator
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS, SIGHT, LocalViews
from mfcbf_gym.swarm.interaction.neighbours import nearest
from mfcbf_gym.swarm.world import World
from mfcbf_gym.tasks.navigation import ARRIVED

_FAR = 20.0  # radii: how far off a waypoint seems, unless the robot is to stop at it
_OF_NEIGHBOURS = 0.5  # the share of a robot's reward that is the mean of its neighbours'


class RobotsPlanner(Navigator):
    def __init__(self, env: SwarmEnv) -> None:
        super().__init__(env)
        scenario, radius = self._scenario, self._scenario.agent_radius
        self._views = LocalViews(env.core.setup._replace(scenario=scenario))
        self.size, self._far = self._views.size, min(_FAR * radius, min(scenario.size) / 3)
        self._stretch = (scenario.sensing_range or SIGHT * radius) / (SIGHT * radius)

    def inputs(self, seen: dict[str, Array], row: int = 0) -> Array:
        self._actions = self._act_in(row, seen)
        views = self._views.of_observation(seen | {"goals": self._waypoints.T})
        if self._stretch != 1:  # so that a policy fits any `sensing_range`
            neighbours = views[:, -5 * NEIGHBOURS :].reshape(len(views), NEIGHBOURS, 5)
            neighbours[..., 1:3] *= self._stretch
            neighbours[np.hypot(neighbours[..., 1], neighbours[..., 2]) > 1] = 0.0
        return views

    def feedback(self, seen: dict[str, Array]) -> Array:
        return self._actions.reshape(-1, 2)

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        """Return the speed toward the waypoint, as a share of the top speed, and 1 more at the goal."""
        domain, places, radius = self._domain, world.agents.positions, self._scenario.agent_radius
        earlier, now = (np.hypot(*domain.between(each, self._waypoints)) for each in (before[0], places))
        own = (earlier - now) / (self._form.max_speed * time)
        own += self._parking * (np.hypot(*domain.between(places, world.goals)) <= ARRIVED * radius)
        others = nearest(self._frame, places, SIGHT * radius, NEIGHBOURS)
        theirs = np.where(others >= 0, own[others], own[:, None]).mean(axis=1)
        return own + _OF_NEIGHBOURS * (theirs - own)

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        ways, distances = super()._way(places, goals)
        lengths = np.where(np.isinf(distances), self._far, distances)
        self._waypoints = places + ways * lengths / (np.hypot(*ways) + 1e-300)
        return ways, distances
