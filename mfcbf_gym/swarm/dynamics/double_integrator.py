"""Robots with inertia, whose command is an acceleration a:

    x ← x + u·dt,      u ← u + a·dt + √(2·D·dt)·ξ/τ,      τ = 2·max_speed/max_acceleration, or dt if more.

The steered point z = x + τ·u has the velocity u + τ·a, which can be any within `max_speed`, and diffuses
at D. The body trails it: each step goes part of the way along the segment from x to z.
"""

import math

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, norm, put
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics import robots
from mfcbf_gym.swarm.dynamics.limits import Limits, limited
from mfcbf_gym.swarm.noise import LARGEST_DRAW
from mfcbf_gym.swarm.particles import Population, add_noise, displace


class DoubleIntegrator(Constant):
    frame: Frame
    limits: Limits
    acceleration: float
    dt: float
    lag: float  # τ

    observed = "velocities"

    def kinematics(self, radius: float, diffusion: float, disturbance: float) -> robots.Kinematics:
        spread = math.sqrt(2 * diffusion / self.lag)  # more than that of the velocity about its mean
        fastest = self.limits.fastest * (1 + self.acceleration * self.lag / self.limits.speed)
        return robots.Kinematics(
            self.limits, fastest + LARGEST_DRAW * spread, radius, lag=self.lag, disturbance=disturbance
        )

    def largest_state(self, diffusion: float) -> float:
        return self.limits.speed + LARGEST_DRAW * math.sqrt(2 * diffusion / self.dt)

    def start(self, positions: Array, rng: Generator) -> Array:
        return np.zeros_like(positions)


def double_integrator(frame: Frame, limits: Limits, acceleration: float, dt: float) -> DoubleIntegrator:
    return DoubleIntegrator(frame, limits, acceleration, dt, max(2 * limits.speed / acceleration, dt))


@inlined
def _accelerated(model: DoubleIntegrator, velocity: Vector, command: Vector) -> Vector:
    """Return the next velocity, before noise. What noise has added beyond the limit fades over τ."""
    limits = model.limits
    change = model.acceleration * model.dt * limited(command, Limits(1.0, 1.0, limits.round))
    speed = norm(velocity) if limits.round else max(abs(velocity.x), abs(velocity.y))
    most = limits.speed + max(speed - limits.speed, 0.0) * (1 - model.dt / model.lag)
    return limited(velocity + change, Limits(most, most, limits.round))


@robots.steered_points.register
@kernel
def _points(model: DoubleIntegrator, positions: Array, state: Array) -> Array:
    return positions


@robots.velocities_under.register
@kernel
def _velocities(model: DoubleIntegrator, positions: Array, state: Array, commands: Array, out: Array) -> None:
    for i in range(out.shape[1]):
        now = at(state, i)
        put(out, i, now + model.lag / model.dt * (_accelerated(model, now, at(commands, i)) - now))


@robots.commands_for.register
@kernel
def _commands(model: DoubleIntegrator, positions: Array, state: Array, velocities: Array, out: Array) -> None:
    for i in range(out.shape[1]):
        wanted = (at(velocities, i) - at(state, i)) / (model.lag * model.acceleration)
        put(out, i, limited(wanted, Limits(1.0, 1.0, model.limits.round)))


@robots.advance.register
@kernel
def _advance(model: DoubleIntegrator, swarm: Population, commands: Array, step: int) -> None:
    state = swarm.state
    displace(model.frame, swarm, state, 0.0, model.dt, step)
    for i in range(state.shape[1]):
        put(state, i, _accelerated(model, at(state, i), at(commands, i)))
    add_noise(swarm.key[0], step, math.sqrt(2 * swarm.diffusion * model.dt) / model.lag, state[0], state[1])
    robots.turn_round_at_walls(model.frame, swarm)
