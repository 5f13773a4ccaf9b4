"""Make one population's risk filter for one episode."""

import math
from typing import Any

import numpy as np

from mfcbf_gym.geometry import pieces, region
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, top_speed
from mfcbf_gym.safety.deadlock.memory import new_memory
from mfcbf_gym.safety.deadlock.priorities import new_priorities
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.account import UNSEEN, Account
from mfcbf_gym.safety.risk.budget import Budget, Detouring
from mfcbf_gym.safety.risk.crowd import Crowd
from mfcbf_gym.safety.risk.rows import Sight
from mfcbf_gym.safety.risk.terms import Scale
from mfcbf_gym.swarm.dynamics import SingleIntegrator
from mfcbf_gym.swarm.own_dynamics import OwnRobots
from mfcbf_gym.swarm.robots import Handling

_MOST_LAPS = 20  # of the domain, within the reach
_TERMS_A_ROBOT = 8  # that can be at the level at once: six neighbours, and a corner
_JAM = 100  # noise lifts terms in a jam, which cannot part at once. So they are held this much lower
_KEPT_BY_ROBOTS = 0.1  # of a term that is above the level, in a step, by default


def new_protection(
    hazards: tuple[Hazard, ...],
    domain: Domain,
    agents: int,
    *,
    dynamics: Any,
    handling: Handling,
    diffusion: float,
    dt: float,
    horizon: float,
    risk: float,
    rate: float | None,
    progress: bool,
    steers: bool = True,
) -> Budget | Detouring | Crowd:
    handling = handling._replace(rounding=max(handling.rounding, tuning.rounding_in(domain, np.float64)))
    frame, limits, per_step = domain.frame, handling.limits, risk * dt / horizon
    scale, faintest = _scale(hazards, domain, agents, handling, diffusion, dt, per_step)
    shapes = region.pack(frame, hazards)
    rims = pieces.outline(frame, hazards, scale.reach if hazards else 0.0, not handling.radius)
    berth = tuning.berth(scale.moving, diffusion, dt, handling)
    points = isinstance(dynamics, SingleIntegrator) and not handling.radius
    kept = max(1 - dt * (rate or tuning.DECAYS / horizon), 0.0) if rate or points else _KEPT_BY_ROBOTS
    account = Account(risk, per_step, np.zeros(1), np.zeros(agents * (1 if points else 2), bool))
    terms = max(agents, 1) * (
        1 if points else _TERMS_A_ROBOT * (_JAM if diffusion or handling.rounding else 1)
    )
    level = min((1 - UNSEEN) * per_step / terms, 0.1)
    sight = Sight(shapes, rims, scale, handling, faintest, math.log(level), math.log(max(kept, 1e-300)))
    if not points:
        speed = handling.fastest if isinstance(dynamics, OwnRobots) else limits.speed
        speed *= 1 if limits.round else math.hypot(1, handling.sideways or 1)
        memory, priorities = new_memory(frame, handling, dt, agents), new_priorities(handling, agents)
        return Crowd(sight, account, dynamics, speed, berth, progress, memory, priorities)
    budget = Budget(steers, shapes, rims, scale, limits, berth, kept, account)
    if progress and steers:
        return Detouring(budget, sight, account, berth, new_memory(frame, handling, dt, agents))
    return budget


def _scale(
    hazards: tuple[Hazard, ...],
    domain: Domain,
    agents: int,
    handling: Handling,
    diffusion: float,
    dt: float,
    per_step: float,
) -> tuple[Scale, float]:
    """Return the steepness and the reach, and the logarithm of the most that a term beyond it can be."""
    speed = handling.limits.speed
    still = tuning.steepness(speed, diffusion, dt, handling)
    moving = tuning.moving_steepness(hazards, domain, speed, diffusion, dt, handling)
    room = handling.radius + 2 * handling.offset + handling.rounding
    stride = room + (dt + handling.lag) * (handling.fastest + top_speed(hazards))
    most = 2 ** math.ceil(math.log2(agents + 1))
    terms = most * max(
        sum(len(pieces.cut(hazard)) for hazard in hazards) + (most + 4) * (handling.radius > 0), 1
    )
    faintest, reach = 0.0, 0.0
    for _ in range(3):  # the images that are left out depend on the reach, but weakly
        rings = np.arange(60)  # each 1/k wide
        tiles = np.prod(2 * (reach + (rings[:, None] + 1) / moving) / domain.size + 4, axis=1)
        faintest = min(math.log(UNSEEN * per_step / (terms * (tiles * np.exp(-rings)).sum())), -1.0)
        reach = stride + max(k * diffusion * dt - faintest / k for k in (still, moving))
    between = 2 * (stride + still * diffusion * dt) - faintest / still  # the reach of a pair
    laps = handling.radius and domain.periodic and agents > 1 and 2 * between > min(domain.size)
    if laps or (hazards and reach > _MOST_LAPS * min(domain.size)):
        raise ValueError(
            f"risk cannot be bounded: at max_speed {speed:g}, diffusion {diffusion:g} and dt {dt:g}, "
            f"agents must look {between if laps else reach:.3g} ahead, in a domain of size {domain.size}"
        )
    return Scale(still, moving, dt, reach, handling.rounding), faintest
