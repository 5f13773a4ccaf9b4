"""The risk filter's constants, from the speed, the noise and the step. None has a unit of its own."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, moves, top_speed
from mfcbf_gym.swarm.dynamics.robots import Kinematics

DEFAULT_RISK = 0.01
LEAST_RISK = 1e-12
DECAYS = 20.0  # γ·T by default
_DEPTH = 15.0  # about −log of the level that terms are held at
_DEPTH_IN_A_CROWD = 25.0
_HOLD = 0.8  # an agent can hold a term still only if k < speed/D
_HOLD_IN_A_CROWD = 0.3  # which cannot part at full speed
_BODY = (
    400.0  # k·radius at most: the safety margin is then a twentieth of a radius, for a real robot's errors
)
_NOISE = 20.0  # k²·D·dt at most: the safety margin, _DEPTH/k + k·D·dt, is least near here
_STRIDE = 200.0  # k·speed·dt at most, which keeps φ finite
_ROUNDING = 4.0  # k times what rounding can take off a gap in a step, at most
_DODGE = 1.5  # of the way that a moving hazard goes while an agent runs its radius


def steepness(speed: float, diffusion: float, dt: float, kinematics: Kinematics | None = None) -> float:
    """Return k for hazards that stand still, and for pairs."""
    radius = kinematics.radius if kinematics else 0.0
    agile = speed * (kinematics.agility / kinematics.limits.speed if kinematics else 1)
    hold, both = (_HOLD_IN_A_CROWD, 2) if radius else (_HOLD, 1)
    noisy = (hold * agile / diffusion, math.sqrt(_NOISE / (both * diffusion * dt))) if diffusion else ()
    coarse = [_ROUNDING / (both * kinematics.rounding)] if kinematics and kinematics.rounding else []
    return min(*noisy, *coarse, _STRIDE / (speed * dt), _BODY / radius if radius else math.inf)


def rounding_in(domain: Domain, precision: DTypeLike) -> float:
    """Return the furthest that rounding to a float type can move a position in a step; 0 if negligible."""
    largest = min(np.abs(domain.corners).max(), float(np.finfo(precision).max) / 2)
    spacing = float(np.spacing(np.array(largest, precision)))
    return math.sqrt(2) * spacing if spacing > 1e-9 * min(domain.size) else 0.0


def moving_steepness(
    hazards: Sequence[Hazard],
    domain: Domain,
    speed: float,
    diffusion: float,
    dt: float,
    kinematics: Kinematics | None = None,
) -> float:
    """Return k for moving hazards. They use up some of the speed, and agents need time to dodge them."""
    theirs, still = top_speed(hazards), steepness(speed, diffusion, dt, kinematics)
    if not theirs:
        return still
    radius = min(max(hazard.radius for hazard in hazards if moves(hazard)), min(domain.size) / 10)
    warning = _DODGE * radius * min(theirs / speed, 1)
    return min(still, steepness(max(speed - theirs, speed / 4), diffusion, dt, kinematics), _DEPTH / warning)


def safety_margin(k: float, diffusion: float, dt: float, kinematics: Kinematics | None = None) -> float:
    """Return about how far the filter keeps a swarm from a hazard that it presses on, and bodies apart."""
    if kinematics and kinematics.radius:
        return _DEPTH_IN_A_CROWD / k + 2 * (k * diffusion * dt + kinematics.rounding)
    return _DEPTH / k + k * diffusion * dt + (kinematics.rounding if kinematics else 0.0)
