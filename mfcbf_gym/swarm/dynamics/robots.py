"""Robots: dynamics whose command is not a velocity.

The filter steers a point that goes with each robot, and whose velocity the command sets. A *model* says
which point that is, with a function for each of the four stages here. Commands are (2, N), in [−1, 1].
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, pipeline, stage
from mfcbf_gym.compiled.vectors import at, put
from mfcbf_gym.geometry.domain import Frame, mirroring
from mfcbf_gym.geometry.flows import FlowBounds
from mfcbf_gym.swarm.dynamics import (
    Motors,
    adopt,
    command,
    commands_of,
    move,
    points_of,
    replan,
    track,
    unpack_commands,
)
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all
from mfcbf_gym.swarm.particles import Population, copy_vectors, paths_of


class Kinematics(NamedTuple):
    """All that the filter needs to know of a population's bodies and dynamics.

    With a `lag`, which is at least dt, the body moves by `state`·dt before `state` changes, and the noise
    goes on `state`. Without one, the noise goes on the position.
    """

    limits: Limits  # the steered point can take any velocity within them, so it can stop and go back
    fastest: float  # and no command makes it faster than this
    radius: float = 0.0
    offset: float = 0.0  # the furthest that the point lies from the body's centre
    lag: float = 0.0  # τ: with inertia the point is x + τ·ẋ, and the population's `state` is ẋ
    sideways: float = 0.0  # unless 0, `state` is a heading, and only this share of the limit acts across it
    rounding: float = 0.0  # the furthest that rounding, or a change in the flow, can move it in a step
    body_speed: float = 0.0  # the most that the body has, if that is not the point's limit
    disturbance: float = 0.0  # a bound on the part of the body's velocity that the model leaves out
    # Of a differential drive, and else 0: the most way and time that the point needs to stop, and the room
    # that the solver leaves it to get going in.
    braking_distance: float = 0.0
    braking_time: float = 0.0
    starting_room: float = 0.0
    flow: FlowBounds = FlowBounds()  # of the water that carries the body

    @property
    def agility(self) -> float:
        """The speed at which the point can leave in any direction."""
        return self.limits.speed * min(self.sideways or 1.0, 1.0)

    @property
    def is_ideal(self) -> bool:
        """Whether the point takes the velocity that it is given at once, and nothing but noise moves it."""
        return not (self.disturbance or self.braking_time)

    def in_flow(self, flow: FlowBounds, dt: float, time: float = 0.0) -> "Kinematics":
        """Return it in a flow, which the filter takes to be steady for τ, and perhaps for some more time."""
        change = flow.acceleration + flow.shear * self.limits.fastest
        return self._replace(flow=flow, rounding=self.rounding + change * (self.lag + time) * dt)


class Model(Protocol):
    """A robot model. It also registers its function for each of the four stages below."""

    @property
    def observed(self) -> str:
        """The name of its `state` in the observation."""

    def kinematics(self, radius: float, diffusion: float, disturbance: float) -> Kinematics: ...

    def largest_state(self, diffusion: float) -> float:
        """Return the bound of the observation's space for `state`."""

    def start(self, positions: Array, rng: Generator) -> Array:
        """Return the first `state`, (K, N), of robots at (2, N) positions."""


def direct(limits: Limits, radius: float = 0.0, disturbance: float = 0.0) -> Kinematics:
    """Return the kinematics of agents whose command is their velocity."""
    return Kinematics(limits, limits.fastest, radius, disturbance=disturbance)


def kinematics_of(
    model: Model | None, limits: Limits, radius: float, diffusion: float, disturbance: float
) -> Kinematics:
    if model is None:
        return direct(limits, radius, disturbance)
    return model.kinematics(radius, diffusion, disturbance)


@stage
def steered_points(model: Model, positions: Array, state: Array) -> Array:
    """Return the steered points, or with inertia the bodies: `points_to_steer` adds τ·ẋ to those."""
    raise NotImplementedError


@stage
def velocities_under(model: Model, positions: Array, state: Array, commands: Array, out: Array) -> None:
    """Write the steered points' mean velocities over a step."""


@stage
def commands_for(model: Model, positions: Array, state: Array, velocities: Array, out: Array) -> None:
    """Write the commands that come nearest to giving the steered points these velocities."""


@stage
def advance(model: Model, swarm: Population, commands: Array, step: int) -> None:
    """Move the robots with noise: by `particles.displace`, which keeps their paths for the audit."""


def points_to_steer(model: Model | None, kinematics: Kinematics, positions: Array, state: Array) -> Array:
    """Return the (2, N) points whose velocities a filter or a controller chooses."""
    points = positions if model is None else steered_points(model, positions, state)
    return points + kinematics.lag * state if kinematics.lag else points


class Robots(Motors):
    """Its `limits` are those of a velocity field."""

    model: Model
    commands: Array  # (2, N)
    planned: Array  # (2, N): the velocities that they give


@kernel
def _take_changed(velocities: Array, planned: Array, commands: Array, out: Array) -> None:
    """Write the commands of the robots whose velocities are no longer the planned ones."""
    for i in range(velocities.shape[1]):
        if at(velocities, i) != at(planned, i):
            put(out, i, at(commands, i))


@pipeline
def plan(robots: Robots, swarm: Population, out: Array) -> None:
    """Write the velocities that the present commands give."""
    velocities_under(robots.model, swarm.positions, swarm.state, robots.commands, robots.planned)
    copy_vectors(robots.planned, out)


@command.register
@pipeline
def _command(robots: Robots, swarm: Population, commands: Array) -> None:
    unpack_commands(commands, 1.0, robots.commands)
    plan(robots, swarm, swarm.nominal)


@track.register
@pipeline
def _track(robots: Robots, swarm: Population) -> None:
    limit_all(swarm.nominal, robots.limits, swarm.nominal)
    commands_for(robots.model, swarm.positions, swarm.state, swarm.nominal, robots.commands)
    plan(robots, swarm, swarm.nominal)


@points_of.register
@pipeline
def _points(robots: Robots, swarm: Population) -> Array:
    return steered_points(robots.model, swarm.positions, swarm.state)


@adopt.register
@pipeline
def _adopt(robots: Robots, swarm: Population) -> None:
    commands = np.empty(robots.commands.shape)
    commands_for(robots.model, swarm.positions, swarm.state, swarm.velocities, commands)
    _take_changed(swarm.velocities, robots.planned, commands, robots.commands)
    plan(robots, swarm, swarm.velocities)


@replan.register
@pipeline
def _replan(robots: Robots, swarm: Population) -> None:
    plan(robots, swarm, swarm.nominal)


@commands_of.register
@pipeline
def _commands(robots: Robots, swarm: Population) -> Array:
    return robots.commands


@move.register
@pipeline
def _move(robots: Robots, swarm: Population, dt: float, step: int) -> None:
    advance(robots.model, swarm, robots.commands, step)


@inlined
def turn_round_at_walls(frame: Frame, swarm: Population) -> None:
    """Mirror the vectors in `state` of the robots whose last move a wall has reflected."""
    starts, steps = paths_of(swarm)
    if not frame.periodic:
        for i in range(starts.shape[1]):
            put(swarm.state, i, at(swarm.state, i) * mirroring(frame, at(starts, i) + at(steps, i)))
