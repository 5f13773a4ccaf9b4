"""Robots with inertia, whose command is an acceleration a:

    x ← x + u·dt,      u ← u + a·dt + √(2·D·dt)·ξ/τ,      τ = 2·max_speed/max_acceleration, or dt if more.

The steered point z = x + τ·u has the velocity u + τ·a, which can be any within `max_speed`, and diffuses
at D. The body trails it: each step goes part of the way along the segment from x to z.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics import robots
from mfcbf_gym.swarm.dynamics.limits import Limits, limited
from mfcbf_gym.swarm.noise import LARGEST_DRAW
from mfcbf_gym.swarm.particles import Population, add_noise, displace


class DoubleIntegrator(Record):
    frame: Frame
    limits: Limits
    acceleration: float
    dt: float
    lag: float  # τ

    observed = "velocities"

    def kinematics(self, radius: float, diffusion: float) -> robots.Kinematics:
        spread = math.sqrt(2 * diffusion / self.lag)  # more than that of the velocity about its mean
        fastest = self.limits.fastest * (1 + self.acceleration * self.lag / self.limits.speed)
        return robots.Kinematics(self.limits, fastest + LARGEST_DRAW * spread, radius, lag=self.lag)

    def largest_state(self, diffusion: float) -> float:
        return self.limits.speed + LARGEST_DRAW * math.sqrt(2 * diffusion / self.dt)

    def start(self, positions: Array, rng: np.random.Generator) -> Array:
        return np.zeros_like(positions)


def double_integrator(frame: Frame, limits: Limits, acceleration: float, dt: float) -> DoubleIntegrator:
    return DoubleIntegrator(frame, limits, acceleration, dt, max(2 * limits.speed / acceleration, dt))


@inlined
def _accelerated(model: DoubleIntegrator, state: Array, commands: Array, i: int) -> tuple[float, float]:
    """Return the next velocity, before noise. What noise has added beyond the limit fades over τ."""
    ux = state[0, i]
    uy = state[1, i]
    limits = model.limits
    ax, ay = limited(commands[0, i], commands[1, i], Limits(1.0, 1.0, limits.round))
    speed = np.sqrt(ux * ux + uy * uy) if limits.round else max(abs(ux), abs(uy))
    most = limits.speed + max(speed - limits.speed, 0.0) * (1 - model.dt / model.lag)
    change = model.acceleration * model.dt
    return limited(ux + change * ax, uy + change * ay, Limits(most, most, limits.round))


@robots.steered_points.register(DoubleIntegrator)
@kernel
def _points(model: DoubleIntegrator, positions: Array, state: Array) -> Array:
    return positions


@robots.velocities_under.register(DoubleIntegrator)
@kernel
def _velocities(model: DoubleIntegrator, positions: Array, state: Array, commands: Array, out: Array) -> None:
    for i in range(out.shape[1]):
        ux, uy = _accelerated(model, state, commands, i)
        out[0, i] = state[0, i] + model.lag / model.dt * (ux - state[0, i])
        out[1, i] = state[1, i] + model.lag / model.dt * (uy - state[1, i])


@robots.commands_for.register(DoubleIntegrator)
@kernel
def _commands(model: DoubleIntegrator, positions: Array, state: Array, velocities: Array, out: Array) -> None:
    scale = 1 / (model.lag * model.acceleration)
    whole = Limits(1.0, 1.0, model.limits.round)
    for i in range(out.shape[1]):
        x, y = scale * (velocities[0, i] - state[0, i]), scale * (velocities[1, i] - state[1, i])
        out[0, i], out[1, i] = limited(x, y, whole)


@robots.advance.register(DoubleIntegrator)
@kernel
def _advance(model: DoubleIntegrator, swarm: Population, commands: Array, step: int) -> None:
    state = swarm.state
    displace(model.frame, swarm, state, 0.0, model.dt, step)
    for i in range(state.shape[1]):
        state[0, i], state[1, i] = _accelerated(model, state, commands, i)
    add_noise(swarm.key[0], step, math.sqrt(2 * swarm.diffusion * model.dt) / model.lag, state[0], state[1])
    robots.turn_round_at_walls(model.frame, swarm)
