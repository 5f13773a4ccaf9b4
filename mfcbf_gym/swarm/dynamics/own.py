"""A user's dynamics, in plain NumPy. Each method's result is checked, and an error names the method."""

import math

import numpy as np
from numpy.random import Generator

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Frame, transposed
from mfcbf_gym.swarm.dynamics import move, robots
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.particles import Population, displace, longest, paths_of

_FASTEST = 2  # of `max_speed`: the most that the steered point may move at
_CHORD_ERROR = 1e-3  # of a step at full speed: a curved path is cut into legs that are this near to it
_MOST_LEGS = 64


class Dynamics:
    """Subclass this, and pass an instance as `dynamics`. docs/robots.md has an example.

    `states` is (N, K): a row a robot, which starts with the x and y of its body's centre. `commands` is
    (N, 2), in [−1, 1]. The methods must keep nothing between calls, since the filter tries commands out.
    """

    offset: float = 0.0  # the furthest that `point` lies from the body's centre

    def start(self, positions: Array, rng: Generator) -> Array:
        """Return the first states, at (N, 2) positions."""
        return positions

    def step(self, states: Array, commands: Array, dt: float) -> Array:
        """Return the states a time dt later; a shorter dt gives the path. The env adds noise to x and y."""
        raise ValueError(f"{type(self).__name__}.step is missing; every dynamics needs one")

    def point(self, states: Array) -> Array:
        """Return the (N, 2) points that the filter steers."""
        return states[:, :2]

    def command(self, states: Array, velocities: Array, dt: float) -> Array:
        """Return the commands that best give the points (N, 2) velocities. Zero must stop them."""
        raise ValueError(f"{type(self).__name__}.command is missing; every dynamics needs one")


class OwnModel:
    observed = "states"

    def __init__(self, dynamics: Dynamics, frame: Frame, limits: Limits, dt: float) -> None:
        self.dynamics = dynamics
        self.frame = frame
        self.limits = limits
        self.dt = dt
        self.offset = checks.number(self._name("offset"), dynamics.offset)
        self.waypoints: Array | None = None  # of the last move, (K, 2, N), unless it was straight
        self.path_error = 0.0  # the most that a body has left its point's planned path, less `offset`

    def kinematics(self, radius: float, diffusion: float, disturbance: float) -> robots.Kinematics:
        fastest = _FASTEST * self.limits.fastest
        return robots.Kinematics(
            self.limits, fastest, radius, self.offset, body_speed=fastest, disturbance=disturbance
        )

    def largest_state(self, diffusion: float) -> float:
        return checks.LARGEST

    def start(self, positions: Array, rng: Generator) -> Array:
        states = checks.real_array(self._result("start"), self.dynamics.start(positions.T.copy(), rng))
        if states.ndim != 2 or not np.array_equal(states[:, :2], positions.T):
            raise ValueError(f"{self._result('start')} must have a row a robot, with its position first")
        return transposed(states[:, 2:])

    def stepped(
        self, positions: Array, state: Array, commands: Array, share: float = 1.0
    ) -> tuple[Array, Array]:
        states = _rows(positions, state)
        given = self.dynamics.step(states, commands.T.copy(), share * self.dt)
        after = checks.real_array(self._result("step"), given)
        if after.shape != states.shape:
            raise ValueError(f"{self._result('step')} must have shape {states.shape}, got {after.shape}")
        return transposed(after[:, :2]), after[:, 2:].T

    def path(self, positions: Array, state: Array, commands: Array, ends: Array) -> list[Array]:
        """Return the positions at even times in a step, without its start: enough to go straight between."""
        middles = self.stepped(positions, state, commands, 0.5)[0]
        bend = longest(middles - (positions + ends) / 2)
        legs = min(math.ceil(math.sqrt(bend / (_CHORD_ERROR * self.limits.speed * self.dt))), _MOST_LEGS)
        return [*(self.stepped(positions, state, commands, k / legs)[0] for k in range(1, legs)), ends]

    def points(self, positions: Array, state: Array) -> Array:
        given = self.dynamics.point(_rows(positions, state))
        points = checks.points(self._result("point"), given, positions.shape[1])
        if (far := longest(points - positions)) > self.offset * (1 + 1e-6):
            raise ValueError(f"{self._name('point')} lies {far:.6g} from the body; offset is {self.offset:g}")
        return points

    def velocities(self, positions: Array, state: Array, trials: list[Array]) -> Array:
        """Return the points' velocities under each of K sets of commands, as (K, 2, N)."""
        ends = np.array([self.points(*self.stepped(positions, state, commands)) for commands in trials])
        velocities = (ends - self.points(positions, state)) / self.dt
        if (speed := max(map(longest, velocities))) > _FASTEST * self.limits.fastest:
            raise ValueError(f"{self._name('step')} moves its point at {speed:.3g}, over twice max_speed")
        return velocities

    def commands(self, positions: Array, state: Array, velocities: Array) -> Array:
        given = self.dynamics.command(_rows(positions, state), velocities.T.copy(), self.dt)
        return checks.points(self._result("command"), given, positions.shape[1]).clip(-1, 1)

    def _name(self, method: str) -> str:
        return f"{type(self.dynamics).__name__}.{method}"

    def _result(self, method: str) -> str:
        return f"the result of {self._name(method)}"


class OwnRobots(robots.Robots):
    """Their point may be unable to take some velocities, so the filter tries commands out."""

    model: OwnModel


def _rows(positions: Array, state: Array) -> Array:
    return np.concatenate([positions.T, state.T], axis=1)


@robots.steered_points.register
def _points(model: OwnModel, positions: Array, state: Array) -> Array:
    return model.points(positions, state)


@robots.velocities_under.register
def _velocities(model: OwnModel, positions: Array, state: Array, commands: Array, out: Array) -> None:
    out[:] = model.velocities(positions, state, [commands])[0]


@robots.commands_for.register
def _commands(model: OwnModel, positions: Array, state: Array, velocities: Array, out: Array) -> None:
    out[:] = model.commands(positions, state, velocities)


@move.register
def _move(dynamics: OwnRobots, swarm: Population, dt: float, step: int) -> None:
    model = dynamics.model
    before = swarm.positions
    ends, state = model.stepped(before, swarm.state, dynamics.commands)
    path = model.path(before, swarm.state, dynamics.commands, ends)
    points = model.points(before, swarm.state)
    for k, places in enumerate(path, start=1):
        error = longest(places - points - k / len(path) * dt * dynamics.planned) - model.offset
        model.path_error = max(model.path_error, error)
    swarm.state[:] = state
    model.waypoints = None
    displace(model.frame, swarm, (ends - before) / dt, swarm.diffusion, dt, step)
    if len(path) > 1:  # the noise is spread evenly along it
        starts, steps = paths_of(swarm)
        shares = np.linspace(0, 1, len(path) + 1)[:, None, None]
        model.waypoints = np.array([starts, *path]) + shares * (starts + steps - ends)
