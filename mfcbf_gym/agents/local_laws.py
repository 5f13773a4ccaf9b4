"""`local-feedback`: laws that use nothing but an agent's own view. Vectors are complex numbers here.

A search chose their constants on the tasks of suite v3, with seeds that the suite does not use.
"""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.learning.views import Views
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS, windows_in_a_view
from mfcbf_gym.envs.routes import has_routes
from mfcbf_gym.envs.windows import WINDOW, window_of
from mfcbf_gym.geometry import grids
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.tasks.navigation import approach_time

_POINTS = (1, 1j) @ window_of(1.0)  # of a window, in the view's unit of length
_MIDDLE = _POINTS.size // 2
_GRID = 64, 64  # on which a target's middle is found


def _slopes(windows: Array, width: float = 0.5) -> Array:
    """Return the gradient in the middle of each window, by least squares with Gaussian weights."""
    weights = np.exp(-(abs(_POINTS / width) ** 2) / 2)
    return windows @ (weights * _POINTS) / (weights @ _POINTS.real**2)


def _unit(vectors: Array) -> Array:
    return vectors / (abs(vectors) + 1e-30)


class LocalLaw(Agent):
    is_local = True
    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        if self._form.action_grid:
            raise ValueError('the agent local-feedback steers each agent, so form must be "agents"')
        self.has_route = has_routes(self._scenario)
        self.views = Views(env.core.known_setup, self.has_route)

    def ahead(self, seen: Parts) -> Array | int:
        """Return the direction of each view's x."""
        return seen["headings"] @ (1, 1j) if self._form.kinematics.sideways else 1

    def velocities(self, views: Array, ahead: Array | int) -> Array:
        """Return them along the site's axes, as shares of the top speed."""
        raise NotImplementedError

    def action_for(self, velocities: Array, seen: Parts) -> Array:
        """A robot needs only its own state to turn a velocity into a command."""
        velocities = self._form.max_speed * np.array([velocities.real, velocities.imag])
        return self._as_action(velocities, *self._robots(seen))

    def _act(self, seen: Parts) -> Array:
        views = self.views.inputs(seen, self._row)
        return self.action_for(self.velocities(views, self.ahead(seen)), seen)

    def _parts(self, views: Array) -> tuple[Array, ...]:
        """Return each window, of which the hazards' is the last, and the vector that follows them."""
        end = windows_in_a_view(self._scenario) * WINDOW**2
        windows = views[:, :end].reshape(len(views), -1, WINDOW**2)
        return *windows.swapaxes(0, 1), views[:, end : end + 2] @ (1, 1j)

    def _from_focus(self, shares: Array) -> Array:
        """Return offsets in the view's unit, from shares of the domain's sides."""
        width, height = self._scenario.size
        return (width * shares.real + 1j * height * shares.imag) / self.views.length


class _Avoiding(NamedTuple):
    repulsion: float  # of a neighbour that touches, in top speeds
    swirl: float  # its push to the side, so that all pass on the same one
    following: float  # its pull along its own motion
    reach: float  # radii, at which these have fallen to 0
    behind: float  # the weight of a neighbour behind, against one ahead
    oncoming: float  # what is added to the weight of one that comes the other way
    shunning: float  # the weight of the slope of the hazards' nearness
    near: float  # radii from the goal, within which all of them fade


_UNICYCLES = _Avoiding(
    0.55, 1.37, following=0.27, reach=19, behind=0.23, oncoming=0.2, shunning=0.19, near=34
)
_HOLONOMIC = _Avoiding(0.285, 0.5, following=0.15, reach=9, behind=0.3, oncoming=0.2, shunning=0.43, near=7)


class LocalNavigator(LocalLaw):
    """Each robot follows its own shortest path, under social forces (Helbing and Molnár, 1995)."""

    def velocities(self, views: Array, ahead: Array | int) -> Array:
        law = _UNICYCLES if self._form.kinematics.sideways else _HOLONOMIC
        radius = self._scenario.agent_radius
        hazards, to_goal = self._parts(views)
        distances = self.views.length * abs(to_goal) / (1 - abs(to_goal))
        route = views[:, -2:] @ (1, 1j)
        others = views[:, -2 - 5 * NEIGHBOURS : -2].reshape(-1, NEIGHBOURS, 5)
        offsets = others[..., 1:3] @ (1, 1j) * self.views.sight / radius
        motions = others[..., 3:] @ (1, 1j)
        in_front = (1 + (_unit(offsets) * route.conj()[:, None]).real) / 2
        oncoming = -(motions * route.conj()[:, None]).real
        weights = ((law.reach - abs(offsets)) / (law.reach - 2)).clip(0) ** 2
        weights *= (law.behind + (1 - law.behind) * in_front) * (1 + law.oncoming * oncoming)
        pushes = law.following * motions - (law.repulsion + 1j * law.swirl) * _unit(offsets)
        forces = (weights * pushes).sum(axis=1) - law.shunning * _slopes(hazards)
        ways = route + forces * np.minimum(distances / (law.near * radius), 1)
        speeds = np.minimum(distances / approach_time(self._scenario) / self._form.max_speed, 1)
        return ways / np.maximum(abs(ways), 1) * speeds * ahead


class _Spreading(NamedTuple):
    gain: float  # in top speeds, for a slope of 1
    width: float  # of the weights of a slope
    least: float  # is added to a density before its logarithm is taken
    shunning: float  # the weight of the hazards
    leaving: float = 0.0  # the speed from the start toward the middle, of an agent in a dense crowd


_IN_THE_OPEN = _Spreading(gain=4.3, width=0.47, least=1.15, shunning=0.11)
_ON_A_FLOOR = _Spreading(gain=2.45, width=0.385, least=0.2, shunning=0.43, leaving=0.28)
_OF_A_TARGET = _Spreading(gain=5.5, width=0.48, least=0.2, shunning=0.35)
_IN_SIGHT = 0.08  # the value in a target's window at which an agent has found it


class LocalCoverage(LocalLaw):
    """Each agent climbs the logarithm of the target's density over the swarm's.

    One that sees nothing of a target heads for where its middle was at the start.
    """

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        scenario = self._scenario
        start = (scenario.agents.start or self._domain).center
        self._inward = _unit(np.subtract(scenario.focus, start) @ (1, 1j))
        self._law = _ON_A_FLOOR if scenario.conventions.has_floor else _IN_THE_OPEN
        if (target := scenario.target_on(_GRID)) is not None:
            middle = grids.centers(self._frame, _GRID) @ target.ravel() / target.sum()
            self._to_target = (middle - scenario.focus) @ (1, 1j) / self.views.length
            self._law = _OF_A_TARGET

    def velocities(self, views: Array, ahead: Array | int) -> Array:
        law = self._law
        *densities, hazards, place = self._parts(views)
        own, *target = (np.log(law.least + each / (1.001 - each)) for each in densities)
        shortfall = sum(target) - own
        shortfall = (shortfall - shortfall[:, _MIDDLE, None]) * (1 - hazards) - law.shunning * hazards
        velocities = law.gain * _slopes(shortfall, law.width) * ahead
        velocities += law.leaving * (2 * densities[0][:, _MIDDLE] - 1).clip(0) * self._inward
        if target:
            astray = (1 - densities[1].max(axis=1) / _IN_SIGHT).clip(0)
            velocities += astray * (_unit(self._to_target - self._from_focus(place * ahead)) - velocities)
        return velocities


class _Herding(NamedTuple):
    gain: float  # in top speeds, for a unit of length to the place behind the followers
    lagging: float  # a follower's weight grows by this exponent with its distance from the goal
    searching: float  # the speed away from the goal of a leader that sees no follower
    spreading: float  # the weight of the slope of the leaders' density
    shunning: float  # and of the hazards'


_MANY_LEADERS = _Herding(gain=1, lagging=1, searching=0.3, spreading=0.5, shunning=0.5)
_DOGS = _Herding(gain=2.2, lagging=0.7, searching=-0.8, spreading=0.6, shunning=0.2)
_BEHIND = 0.5  # how far a leader stands behind a follower
_FEW = 0.3  # the followers' weight at which a leader half searches


class LocalShepherd(LocalLaw):
    """Each leader goes behind the followers that it sees, most of all those that are far from the goal."""

    def velocities(self, views: Array, ahead: Array | int) -> Array:
        law = _DOGS if self._scenario.flock_model else _MANY_LEADERS
        leaders, followers, hazards, place = self._parts(views)
        place = self._from_focus(place * ahead) / ahead
        if self.has_route:  # the goal then seems to lie along it
            place = -abs(place) * (views[:, -2:] @ (1, 1j))
        points = place[:, None] + _POINTS  # as seen from the goal
        weights = followers * np.exp(law.lagging * (abs(points) - abs(place)[:, None]))
        behind = (weights * (_POINTS + _BEHIND * _unit(points))).sum(axis=1)
        velocities = (law.gain * behind + _FEW * law.searching * _unit(place)) / (weights.sum(axis=1) + _FEW)
        return (velocities - _slopes(law.spreading * leaders + law.shunning * hazards)) * ahead


def local_law(scenario: Scenario) -> type[LocalLaw]:
    if scenario.has_goals:
        return LocalNavigator
    return LocalShepherd if scenario.has_followers else LocalCoverage
