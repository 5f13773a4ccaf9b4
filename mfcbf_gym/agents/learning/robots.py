"""A robot's inputs and its reward. It sees its local view, with `feedback`'s next waypoint as its goal."""

import numpy as np

from mfcbf_gym.agents.learning.views import hold
from mfcbf_gym.agents.navigation import Navigator
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS, SIGHT, LocalViews
from mfcbf_gym.envs.windows import WINDOW
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.scenario.navigation import ARRIVED
from mfcbf_gym.swarm.interaction.neighbours import nearest
from mfcbf_gym.swarm.world import World

WAY = slice(WINDOW**2, WINDOW**2 + 2)  # a view's columns
IN_A_VIEW = 5  # numbers a neighbour
_FAR = 20.0  # radii: how far off a waypoint seems, unless the robot is to stop at it
_AT_REST = 0.2  # the share of the reward at the goal that full speed there loses
_BLOCKING = 0.3  # of the speed that a neighbour has lost, for a robot right in front of it
_CLOSE = 3.0  # radii. A robot blocks a neighbour in full within this, and not at all beyond twice that


def progress_of(
    scenario: Scenario, waypoints: Array, before: Array, world: World, most: float, shared: float = 0.0
) -> Array:
    """Return each robot's way toward its waypoint as a share of the `most`, and 1 more at the goal.

    A robot also answers for the speed that is lost by the neighbours in whose way it is. With `shared`,
    that part of its progress is the mean of its own and its neighbours'.
    """
    domain = scenario.domain
    radius = scenario.agent_radius
    places = world.agents.positions
    ways = (1, 1j) @ domain.between(places, waypoints)
    own = (domain.distances(before, waypoints) - abs(ways)) / most
    if not getattr(scenario, "lifelong", False):
        arrived = domain.distances(places, world.goals) <= ARRIVED * radius
        own += arrived * (1 - _AT_REST * domain.distances(before, places) / most)
    others = nearest(domain.frame, places, SIGHT * radius, NEIGHBOURS)
    offsets = domain.offset(places.T[:, None] - places.T[others]) @ (1, 1j) / radius
    ahead = (offsets * np.exp(-1j * np.angle(ways))[others]).real / (abs(offsets) + 1e-9)
    blocks = (others >= 0) * ahead.clip(0) * (2 - abs(offsets) / _CLOSE).clip(0, 1)
    together = (own + (own[others] * (others >= 0)).sum(axis=1)) / (1 + (others >= 0).sum(axis=1))
    return own + shared * (together - own) - _BLOCKING * (blocks * (1 - own[others].clip(0, 1))).sum(axis=1)


class RobotsPlanner(Navigator):
    correction_weight = 0.0

    def __init__(self, env: SwarmEnv) -> None:
        self.hold = hold(env.core.setup)
        super().__init__(env, hold=self.hold)
        scenario = self._scenario
        radius = self._scenario.agent_radius
        self._views = LocalViews(env.core.known_setup)
        self._far = min(_FAR * radius, min(scenario.size) / 3)
        self._sight = SIGHT * radius
        self._range = scenario.sensing_range or self._sight
        self.size = self._views.size

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        self._actions = self._act_in(row, seen)
        views = self._views.of_observation(seen | {"goals": self._waypoints.T})
        own, others = np.hsplit(views, [-IN_A_VIEW * NEIGHBOURS])
        own, others = self._extended(seen, own, others.reshape(len(views), NEIGHBOURS, IN_A_VIEW))
        if self._range != self._sight:  # so that a policy fits any `sensing_range`
            others[..., 1:3] *= self._range / self._sight
            others *= np.hypot(others[..., 1:2], others[..., 2:3]) <= 1
        return np.hstack([own, others.reshape(len(views), -1)])

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        return actions.flatten()

    def feedback(self, seen: Parts) -> Array:
        return self._actions.reshape(-1, 2)

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        return progress_of(self._scenario, self._waypoints, before[0], world, self._form.max_speed * time)

    def _way(self, seen: Parts, places: Array, goals: Array) -> tuple[Array, Array]:
        ways, distances = super()._way(seen, places, goals)
        lengths = np.where(np.isinf(distances), self._far, distances)
        self._waypoints = places + ways * lengths / (np.hypot(*ways) + 1e-300)
        return ways, distances

    def _extended(self, seen: Parts, own: Array, others: Array) -> tuple[Array, Array]:
        """Return the two parts of the views, with anything that a subclass adds."""
        return own, others
