"""The risk filter's constants, from the speed, the noise and the step. None has a unit of its own."""

import math
from collections.abc import Sequence

from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, moves, top_speed

DEFAULT_RISK = 0.01
LEAST_RISK = 1e-12
DECAYS = 20.0  # γ·T by default
_DEPTH = 15.0  # about −log of the level that terms are held at
_HOLD = 0.8  # an agent can hold a term still only if k < speed/D
_NOISE = 20.0  # k²·D·dt at most: the berth, _DEPTH/k + k·D·dt, is least near here
_STRIDE = 200.0  # k·speed·dt at most, which keeps φ finite
_DODGE = 1.5  # of the way that a moving hazard goes while an agent runs its radius


def steepness(speed: float, diffusion: float, dt: float) -> float:
    """Return k for hazards that stand still."""
    noisy = (_HOLD * speed / diffusion, math.sqrt(_NOISE / (diffusion * dt))) if diffusion else ()
    return min(*noisy, _STRIDE / (speed * dt), math.inf)


def moving_steepness(
    hazards: Sequence[Hazard], domain: Domain, speed: float, diffusion: float, dt: float
) -> float:
    """Return k for moving hazards. They use up some of the speed, and agents need time to dodge them."""
    theirs, still = top_speed(hazards), steepness(speed, diffusion, dt)
    if not theirs:
        return still
    radius = min(max(hazard.radius for hazard in hazards if moves(hazard)), min(domain.size) / 10)
    warning = _DODGE * radius * min(theirs / speed, 1)
    return min(still, steepness(max(speed - theirs, speed / 4), diffusion, dt), _DEPTH / warning)


def berth(k: float, diffusion: float, dt: float) -> float:
    """Return about how far from a hazard the filter keeps a swarm that presses on it."""
    return _DEPTH / k + k * diffusion * dt
