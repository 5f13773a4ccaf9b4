"""Robots that steer, whose command is a speed s, forward or back, and a turn rate ω:

    x ← x + s·h·dt + √(2·D·dt)·ξ,      and then the heading h turns by ω·dt.

The steered point lies ℓ ahead of the axle, so it can move sideways at about ℓ·ω. If s and ω change at limited
rates, the robot is a differential drive, and `differential_drive.py` has its motors.
"""

import math

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array, Settings
from mfcbf_gym.compiled import Constant, inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, clip, clipped, heading_at, put, rotated, seen_along, unit
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics import robots
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.particles import Population, displace

_SHARPEST = math.pi / 4  # of the turns in one step that the filter counts on
_TURNING_CIRCLE = 2.5  # its radius at full speed by default, in radii
_AHEAD = 0.4  # ℓ, in radii
_AHEAD_IN_TIGHT_PASSAGES = 0.1
_NOISE = 19.0  # ℓ is at least the safety margin that noise needs at a sideways speed of ℓ·ω: 19·D/(ℓ·ω)
_AGAINST_DISTURBANCE = 1.5  # ℓ·ω is at least so many times the disturbance
_OVERSHOOT = 0.25  # radians: the most that a turn which we ask for goes on while it is braked
_STARTING_ROOM = 0.15  # radii, with no disturbance
_STARTING_TIMES = 3.0  # the room for a disturbance, in the ways that it goes until the point is as fast


class Unicycle(Constant):
    frame: Frame
    speed: float
    turn_rate: float
    dt: float
    offset: float  # ℓ
    acceleration: float  # infinite if there is no limit
    turn_acceleration: float
    steering_rate: float  # the fastest turn that the filter and our controllers ask for

    observed = "headings"

    def kinematics(self, radius: float, diffusion: float, disturbance: float) -> robots.Kinematics:
        turn = min(self.steering_rate * self.dt, _SHARPEST)
        forward = self.speed - self.offset * (1 - math.cos(turn)) / self.dt
        time_to_stop = self.speed / self.acceleration
        time_to_straighten = self.turn_rate / self.turn_acceleration
        swing = self.offset * self.turn_rate
        weakest = min(self.acceleration, self.offset * self.turn_acceleration)
        return robots.Kinematics(
            limits=Limits(forward, forward),
            fastest=self.speed + swing,
            radius=radius,
            offset=self.offset,
            sideways=self.offset * math.sin(turn) / self.dt / forward,
            body_speed=self.speed,
            disturbance=disturbance,
            braking_distance=(self.speed * time_to_stop + swing * time_to_straighten) / 2,
            braking_time=max(time_to_stop, time_to_straighten),
            starting_room=_STARTING_ROOM * radius * self.is_drive
            + _STARTING_TIMES * disturbance**2 / weakest,
        )

    @property
    def is_drive(self) -> bool:
        return min(self.acceleration, self.turn_acceleration) < math.inf

    def against(self, disturbance: float) -> "Unicycle":
        """Return it with a point that is far enough ahead to move sideways faster than a disturbance."""
        needed = _AGAINST_DISTURBANCE * disturbance / min(self.steering_rate, math.sin(_SHARPEST) / self.dt)
        return self.replace(offset=max(self.offset, min(needed, self.speed / self.steering_rate)))

    def largest_state(self, diffusion: float) -> float:
        return 1.0

    def start(self, positions: Array, rng: Generator) -> Array:
        angles = rng.uniform(-math.pi, math.pi, positions.shape[1])
        return np.array([np.cos(angles), np.sin(angles)])


def unicycle(
    frame: Frame,
    speed: float,
    dt: float,
    size: float,
    diffusion: float,
    limits: Settings,
    tight: bool = False,
) -> Unicycle:
    """A short ℓ wastes little room. Beyond the turning circle's radius, a longer one gains nothing.

    Args:
        size: the radius, or for a point a length that stands for it.
        limits: `max_turn_rate`, `max_acceleration` and `max_turn_acceleration`, each None if it is unset.
        tight: whether the site has passages that only a short ℓ can pass.
    """
    turn_rate = limits["max_turn_rate"] or speed / (_TURNING_CIRCLE * size)
    acceleration = limits["max_acceleration"] or math.inf
    turn_acceleration = limits["max_turn_acceleration"] or math.inf
    steering_rate = min(turn_rate, math.sqrt(2 * _OVERSHOOT * turn_acceleration))
    ahead = _AHEAD_IN_TIGHT_PASSAGES if tight else _AHEAD
    offset = min(speed / steering_rate, max(ahead * size, math.sqrt(_NOISE * diffusion / steering_rate)))
    return Unicycle(frame, speed, turn_rate, dt, offset, acceleration, turn_acceleration, steering_rate)


@inlined
def _turned(model: Unicycle, heading: Vector, command: Vector) -> Vector:
    """Return the heading a step later."""
    return rotated(heading, heading_at(command.y * model.turn_rate * model.dt))


@inlined
def point_velocity(model: Unicycle, heading: Vector, command: Vector) -> Vector:
    """Return the steered point's mean velocity over a step."""
    swing = model.offset * (_turned(model, heading, command) - heading)
    return model.speed * command.x * heading + swing / model.dt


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
        put(out, i, point_velocity(model, at(state, i), at(commands, i)))


@robots.commands_for.register
@kernel
def _commands(model: Unicycle, positions: Array, state: Array, velocities: Array, out: Array) -> None:
    for i in range(out.shape[1]):
        ahead, left = seen_along(at(velocities, i), at(state, i))
        angle = clip(
            math.asin(clip(left * model.dt / model.offset, math.sin(_SHARPEST))),
            model.steering_rate * model.dt,
        )
        speed = ahead + model.offset * (1 - math.cos(angle)) / model.dt
        put(out, i, Vector(clip(speed / model.speed, 1.0), angle / (model.turn_rate * model.dt)))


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
