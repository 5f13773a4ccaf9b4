"""Dynamics: how commands become velocities for the filter, and how safe velocities move a swarm.

A dynamics is a class with a function for each stage here. `robots.py` has them for any robot model, so a new
model, as in `unicycle.py`, needs only the stages of that file.
"""

import math

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics.fokker_planck import transport
from mfcbf_gym.swarm.dynamics.limits import Limits, clip, limit_all
from mfcbf_gym.swarm.particles import Population, euler_maruyama


@stage
def command(dynamics: object, swarm: Population, commands: Array) -> None:
    """Set the nominal velocities from each agent's own command: two numbers in [−1, 1], flat."""


@stage
def track(dynamics: object, swarm: Population) -> None:
    """Turn the velocities that a field asks for, in `nominal`, into those that the agents would take."""


@stage
def points_of(dynamics: object, swarm: Population) -> Array:
    """Return the (2, N) points that a filter steers. With inertia, return the positions that follow them."""
    raise NotImplementedError


@stage
def adopt(dynamics: object, swarm: Population) -> None:
    """Take up the velocities that a filter has written, and leave those that the agents will really have."""


@stage
def replan(dynamics: object, swarm: Population) -> None:
    """Set the nominal velocities to those that the present commands give in this swarm's state."""


@stage
def commands_of(dynamics: object, swarm: Population) -> Array:
    """Return the (2, N) array from which `move` takes its commands."""
    raise NotImplementedError


@stage
def move(dynamics: object, swarm: Population, dt: float, step: int) -> None:
    """Apply the safe velocities for a physics step, and leave the paths in the scratch space."""


class SingleIntegrator(Record):
    """dx = v·dt + √(2D)·dW, and the command is the velocity."""

    frame: Frame
    limits: Limits


@track.register(SingleIntegrator)
@kernel
def _limit(dynamics: SingleIntegrator, swarm: Population) -> None:
    if dynamics.limits.round:
        limit_all(swarm.nominal, dynamics.limits, swarm.nominal)


@command.register(SingleIntegrator)
@kernel
def _scale(dynamics: SingleIntegrator, swarm: Population, commands: Array) -> None:
    speed = dynamics.limits.speed
    x = swarm.nominal[0]
    y = swarm.nominal[1]
    for i in range(x.size):
        x[i], y[i] = speed * clip(commands[2 * i], 1.0), speed * clip(commands[2 * i + 1], 1.0)
    _limit(dynamics, swarm)


@points_of.register(SingleIntegrator)
@kernel
def _positions(dynamics: SingleIntegrator, swarm: Population) -> Array:
    return swarm.positions


@adopt.register(SingleIntegrator)
@kernel
def _as_they_are(dynamics: SingleIntegrator, swarm: Population) -> None:
    pass


@replan.register(SingleIntegrator)
@kernel
def _within_limits(dynamics: SingleIntegrator, swarm: Population) -> None:
    limit_all(swarm.nominal, dynamics.limits, swarm.nominal)


@commands_of.register(SingleIntegrator)
@kernel
def _velocities(dynamics: SingleIntegrator, swarm: Population) -> Array:
    return swarm.velocities


@move.register(SingleIntegrator)
@kernel
def _integrate(dynamics: SingleIntegrator, swarm: Population, dt: float, step: int) -> None:
    euler_maruyama(dynamics.frame, swarm, dt, step)


class Density:
    """The same motion, of the masses in a square grid of cells."""

    def __init__(self, cells: SingleIntegrator) -> None:
        self.cells = cells

    def masses_after(self, swarm: Population, dt: float, velocities: Array) -> Array:
        mass = swarm.weights.reshape(math.isqrt(swarm.weights.size), -1)
        return transport(self.cells.frame, mass, velocities, swarm.diffusion, dt).ravel()


@track.register(Density)
def _limit_cells(dynamics: Density, swarm: Population) -> None:
    track(dynamics.cells, swarm)


@move.register(Density)
def _carry(dynamics: Density, swarm: Population, dt: float, step: int) -> None:
    swarm.weights[:] = dynamics.masses_after(swarm, dt, swarm.velocities)
