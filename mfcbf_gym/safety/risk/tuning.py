"""The risk filter's constants, from the speed, the noise and the step. None has a unit of its own."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mfcbf_gym.compiled import inlined
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, moves, top_speed
from mfcbf_gym.swarm.dynamics.robots import Kinematics

DEFAULT_RISK = 0.01
LEAST_RISK = 1e-12
DECAYS = 20.0  # γ·T by default
LOG_LEVEL = 15.0  # about −log of the level that each φ is held at
_LOG_LEVEL_OF_BODIES = 25.0
_DRIFT = 0.8  # k·D/speed at most. At 1, full speed would only just keep noise from raising φ
_DRIFT_OF_BODIES = 0.3  # a crowd cannot part at full speed
_BODY = 400.0  # k·radius at most, which leaves a safety margin of a sixteenth of a radius
_NOISE = 20.0  # k²·D·dt at most: the safety margin, LOG_LEVEL/k + k·D·dt, is least near here
_STEP = 200.0  # k·speed·dt at most, which keeps φ finite
_ROUNDING = 4.0  # k times what rounding can take off a gap in a step, at most
_DODGE = 1.5  # of the way that a moving hazard goes while an agent runs its radius


def steepness(diffusion: float, dt: float, kinematics: Kinematics, speed: float | None = None) -> float:
    """Return k for hazards that stand still, and for pairs. `speed` is the agents' limit by default."""
    radius = kinematics.radius
    speed = speed or kinematics.limits.speed
    agile = speed * (kinematics.agility / kinematics.limits.speed)
    drift, both = (_DRIFT_OF_BODIES, 2) if radius else (_DRIFT, 1)
    noisy = (drift * agile / diffusion, math.sqrt(_NOISE / (both * diffusion * dt))) if diffusion else ()
    coarse = [_ROUNDING / (both * kinematics.rounding)] if kinematics.rounding else []
    return min(*noisy, *coarse, _STEP / (speed * dt), _BODY / radius if radius else math.inf)


def rounding_in(domain: Domain, precision: DTypeLike) -> float:
    """Return the furthest that rounding to a float type can move a position in a step; 0 if negligible."""
    largest = min(np.abs(domain.corners).max(), float(np.finfo(precision).max) / 2)
    spacing = float(np.spacing(np.array(largest, precision)))
    return math.sqrt(2) * spacing if spacing > 1e-9 * min(domain.size) else 0.0


def moving_steepness(
    hazards: Sequence[Hazard], domain: Domain, diffusion: float, dt: float, kinematics: Kinematics
) -> float:
    """Return k for moving hazards. They use up some of the speed, and agents need time to dodge them.

    A hazard's radius counts up to a tenth of the shorter side. Agents keep at least a quarter of their speed.
    """
    theirs = top_speed(hazards)
    speed = kinematics.limits.speed
    still = steepness(diffusion, dt, kinematics)
    if not theirs:
        return still
    radius = min(max(hazard.radius for hazard in hazards if moves(hazard)), min(domain.size) / 10)
    margin = _DODGE * radius * min(theirs / speed, 1)
    slower = steepness(diffusion, dt, kinematics, max(speed - theirs, speed / 4))
    return min(still, slower, LOG_LEVEL / margin)


@inlined
def steepness_with_error(k: float, noise: float, log_level: float) -> float:
    """Return k for a gap whose estimate and next step have a variance of twice `noise` together."""
    return min(k, math.sqrt(-log_level / (noise + 1e-300)))


@inlined
def steps_to_stop(speed: float, dt: float, kinematics: Kinematics) -> int:
    """Return how many steps a robot needs to stop from a speed. With inertia it brakes at 2·max_speed/τ."""
    return math.ceil(speed / kinematics.limits.speed * kinematics.lag / (2 * dt))


@inlined
def drift_in_a_step(kinematics: Kinematics, dt: float) -> float:
    """Return how far the disturbance can take a body beyond its steered point's planned place."""
    return kinematics.disturbance * (dt + kinematics.lag)


def safety_margin(
    k: float, diffusion: float, dt: float, kinematics: Kinematics, variance: float = 0.0, bias: float = 0.0
) -> float:
    """Return about how far the filter keeps a swarm from a hazard that it presses on, and bodies apart.

    `variance` and `bias` are those of an agent's estimate.
    """
    both = 2 if kinematics.radius else 1
    if variance:
        noise = both * (diffusion * dt + variance / 2)
        k = steepness_with_error(k, noise, -_LOG_LEVEL_OF_BODIES)
        bounded = kinematics.rounding + bias + drift_in_a_step(kinematics, dt) + kinematics.starting_room
        return _LOG_LEVEL_OF_BODIES / k + k * noise + both * bounded
    if kinematics.radius:
        return _LOG_LEVEL_OF_BODIES / k + 2 * (k * diffusion * dt + kinematics.rounding)
    return LOG_LEVEL / k + k * diffusion * dt + kinematics.rounding
