"""Robots that steer, whose command is a speed s, forward or back, and a turn rate ω:

    x ← x + s·h·dt + √(2·D·dt)·ξ,      and then the heading h turns by ω·dt.

The steered point lies ℓ ahead of the axle, so it can move sideways at about ℓ·ω.
"""

import math

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, clip, clipped, heading_at, put, rotated, seen_along, unit
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics import robots
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.particles import Population, displace

_SHARPEST = math.pi / 4  # of the turns in one step that the filter counts on
_AHEAD = 0.4  # ℓ, in radii
_AHEAD_IN_TIGHT_PASSAGES = 0.1
_NOISE = 19.0  # ℓ is at least the safety margin that noise needs at a sideways speed of ℓ·ω: 19·D/(ℓ·ω)


class Unicycle(Record):
    frame: Frame
    speed: float
    turn_rate: float
    dt: float
    offset: float  # ℓ

    observed = "headings"

    def kinematics(self, radius: float, diffusion: float) -> robots.Kinematics:
        turn = min(self.turn_rate * self.dt, _SHARPEST)
        forward = self.speed - self.offset * (1 - math.cos(turn)) / self.dt
        sideways = self.offset * math.sin(turn) / self.dt / forward
        fastest = self.speed + self.offset * self.turn_rate
        point = Limits(forward, forward), fastest, radius, self.offset
        return robots.Kinematics(*point, sideways=sideways, body_speed=self.speed)

    def largest_state(self, diffusion: float) -> float:
        return 1.0

    def start(self, positions: Array, rng: Generator) -> Array:
        angles = rng.uniform(-math.pi, math.pi, positions.shape[1])
        return np.array([np.cos(angles), np.sin(angles)])


def unicycle(
    frame: Frame,
    speed: float,
    turn_rate: float,
    dt: float,
    size: float,
    diffusion: float,
    tight: bool = False,
) -> Unicycle:
    """A short ℓ wastes little room. Beyond the turning circle's radius, a longer one gains nothing."""
    ahead = _AHEAD_IN_TIGHT_PASSAGES if tight else _AHEAD
    offset = min(speed / turn_rate, max(ahead * size, math.sqrt(_NOISE * diffusion / turn_rate)))
    return Unicycle(frame, speed, turn_rate, dt, offset)


@inlined
def _turned(model: Unicycle, heading: Vector, command: Vector) -> Vector:
    """Return the heading a step later."""
    return rotated(heading, heading_at(command.y * model.turn_rate * model.dt))


@robots.steered_points.register
@kernel
def _points(model: Unicycle, positions: Array, state: Array) -> Array:
    points = np.empty(positions.shape)
    for i in range(positions.shape[1]):
        put(points, i, at(positions, i) + model.offset * at(state, i))
    return points


@robots.velocities_under.register
@kernel
def _velocities(model: Unicycle, positions: Array, state: Array, commands: Array, out: Array) -> None:
    for i in range(out.shape[1]):
        heading = at(state, i)
        swing = model.offset * (_turned(model, heading, at(commands, i)) - heading)
        put(out, i, model.speed * commands[0, i] * heading + swing / model.dt)


@robots.commands_for.register
@kernel
def _commands(model: Unicycle, positions: Array, state: Array, velocities: Array, out: Array) -> None:
    most = model.turn_rate * model.dt
    for i in range(out.shape[1]):
        ahead, left = seen_along(at(velocities, i), at(state, i))
        angle = clip(math.asin(clip(left * model.dt / model.offset, math.sin(_SHARPEST))), most)
        speed = ahead + model.offset * (1 - math.cos(angle)) / model.dt
        put(out, i, Vector(clip(speed / model.speed, 1.0), angle / most))


@robots.advance.register
@kernel
def _advance(model: Unicycle, swarm: Population, commands: Array, step: int) -> None:
    velocities = np.empty_like(swarm.state)
    for i in range(velocities.shape[1]):
        heading = at(swarm.state, i)
        put(velocities, i, model.speed * commands[0, i] * heading)
        put(swarm.state, i, clipped(unit(_turned(model, heading, at(commands, i))), 1.0))
    displace(model.frame, swarm, velocities, swarm.diffusion, model.dt, step)
    robots.turn_round_at_walls(model.frame, swarm)
