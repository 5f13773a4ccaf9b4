"""Dynamics: how commands become velocities for the filter, and how safe velocities move a swarm.

The stages here serve agents whose command is their velocity. `robots.py` registers them for any robot model,
so a new model, as in `unicycle.py`, needs only the stages of that file.
"""

import math

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.compiled.vectors import Vector, clipped, put
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics.fokker_planck import transport
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all
from mfcbf_gym.swarm.particles import Population, displace, with_flow


class Motors(Record):
    """What turns one population's commands into motion. This base has dx = v·dt + √(2D)·dW."""

    frame: Frame
    limits: Limits


@kernel
def unpack_commands(flat: Array, scale: float, out: Array) -> None:
    """Write flat commands, clipped to [−1, 1] and then scaled, as (2, N)."""
    for i in range(out.shape[1]):
        put(out, i, scale * clipped(Vector(flat[2 * i], flat[2 * i + 1]), 1.0))


@stage
@kernel
def track(motors: Motors, swarm: Population) -> None:
    """Turn the velocities that a field asks for, in `nominal`, into those that the agents would take."""
    if motors.limits.round:
        limit_all(swarm.nominal, motors.limits, swarm.nominal)


@stage
@kernel
def command(motors: Motors, swarm: Population, commands: Array) -> None:
    """Set the nominal velocities from each agent's own command: two numbers in [−1, 1], flat."""
    unpack_commands(commands, motors.limits.speed, swarm.nominal)
    track(motors, swarm)


@stage
@kernel
def points_of(motors: Motors, swarm: Population) -> Array:
    """Return the (2, N) points that a filter steers. With inertia, return the positions that follow them."""
    return swarm.positions


@stage
@kernel
def adopt(motors: Motors, swarm: Population) -> None:
    """Take up the velocities that a filter has written, and leave those that the agents will really have."""


@stage
@kernel
def replan(motors: Motors, swarm: Population) -> None:
    """Set the nominal velocities to those that the present commands give in this swarm's state."""
    limit_all(swarm.nominal, motors.limits, swarm.nominal)


@stage
@kernel
def commands_of(motors: Motors, swarm: Population) -> Array:
    """Return the (2, N) array from which `move` takes its commands."""
    return swarm.velocities


@stage
@kernel
def move(motors: Motors, swarm: Population, dt: float, step: int) -> None:
    """Apply the safe velocities for a physics step, and leave the paths in the scratch space."""
    displace(motors.frame, swarm, swarm.velocities, swarm.diffusion, dt, step)


class Density(Motors):
    """The same motion, of the masses in a square grid of cells."""


@kernel
def masses_after(motors: Motors, swarm: Population, dt: float, velocities: Array) -> Array:
    """Return the masses of a density's cells after a step in which they have (2, N) velocities."""
    mass = swarm.weights.reshape(round(math.sqrt(swarm.weights.size)), -1)
    in_flow = swarm.flows.size > 0
    return transport(motors.frame, mass, with_flow(swarm, velocities), swarm.diffusion, dt, in_flow).ravel()


@move.register
@kernel
def _carry(motors: Density, swarm: Population, dt: float, step: int) -> None:
    for cell, mass in enumerate(masses_after(motors, swarm, dt, swarm.velocities)):
        swarm.weights[cell] = mass
