"""A unicycle whose speed and turn rate change at limited rates. A command says which it is to reach.

Speeds and commands here are pairs of a speed and a turn rate, each as a share of its limit.
"""

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, clip, put
from mfcbf_gym.swarm.dynamics import move, robots
from mfcbf_gym.swarm.dynamics.unicycle import Unicycle
from mfcbf_gym.swarm.particles import Population


class Drives(robots.Robots):
    model: Unicycle
    speeds: Array  # (2, N): those of the last step


@inlined
def _most_change(model: Unicycle) -> Vector:
    """Return that of the speeds in a step. With no limit it is 2, from full reverse to full forward."""
    return Vector(
        min(model.acceleration * model.dt / model.speed, 2.0),
        min(model.turn_acceleration * model.dt / model.turn_rate, 2.0),
    )


@inlined
def reached(model: Unicycle, speeds: Vector, command: Vector) -> Vector:
    """Return the speeds in a step under a command, given those of the step before."""
    most = _most_change(model)
    return speeds + Vector(clip(command.x - speeds.x, most.x), clip(command.y - speeds.y, most.y))


@inlined
def braking_distance(model: Unicycle, speeds: Vector) -> float:
    """Return the most way that the steered point goes after a step at these speeds, if the robot brakes.

    A step of braking lowers it by at least that step's way.
    """
    most = _most_change(model)
    ahead = model.speed * max(abs(speeds.x) - most.x / 2, 0.0) ** 2 / most.x
    aside = model.offset * model.turn_rate * max(abs(speeds.y) - most.y / 2, 0.0) ** 2 / most.y
    return (ahead + aside) * model.dt / 2


@move.register
@kernel
def _move(drives: Drives, swarm: Population, dt: float, step: int) -> None:
    for i in range(drives.speeds.shape[1]):
        put(drives.speeds, i, reached(drives.model, at(drives.speeds, i), at(drives.commands, i)))
    robots.advance(drives.model, swarm, drives.speeds, step)


@inlined
def braking_time(model: Unicycle, speeds: Vector) -> float:
    steps = abs(speeds) / _most_change(model)
    return model.dt * max(steps.x, steps.y)
