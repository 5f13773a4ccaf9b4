"""Steps that are too long for the paper's barrier.

It looks only at where a step ends. A step longer than the bandwidth can end beyond a hazard, or so deep
in it that the gradient points onward. Where such a step touches a hazard, the filter vouches for nothing.
"""

import functools
import math

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, on_demand
from mfcbf_gym.compiled.vectors import at, norm, put
from mfcbf_gym.geometry import paths, region
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.obstacles import Outline
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.swarm.dynamics.limits import Limits, limited
from mfcbf_gym.swarm.particles import Population, flow_at, longest

_NO_MASS = 1e-9  # a density's cells with less are not worth a flag


class LongStepCheck(Record):
    hazards: region.Region
    boundaries: Outline
    bandwidth: float


@functools.lru_cache(maxsize=8)
def long_step_check(frame: Frame, hazards: Hazards, bandwidth: float, dt: float) -> LongStepCheck:
    return LongStepCheck(region.pack(frame, hazards), paths.outline_for_paths(frame, hazards, dt), bandwidth)


@kernel
def cut_short(
    check: LongStepCheck, swarm: Population, velocities: Array, limits: Limits, t: float, dt: float
) -> tuple[Array, bool]:
    """Return the velocities with each long step stopped at the first boundary, and whether none had to be."""
    short = check.bandwidth / dt - longest(swarm.flows)
    if math.sqrt(2) * limits.speed <= short or longest(velocities) <= short:
        return velocities, True
    result = velocities.copy()
    return result, _stop_at_boundaries(check, swarm, result, limits, t, dt)


@on_demand
def _stop_at_boundaries(
    check: LongStepCheck, swarm: Population, velocities: Array, limits: Limits, t: float, dt: float
) -> bool:
    size = swarm.weights.size
    within = region.inside(check.hazards, swarm.positions, t)
    steps = np.empty((2, size))
    shares = np.empty(size)
    mass = 0.0
    for i in range(size):
        put(steps, i, dt * (limited(at(velocities, i), limits) + flow_at(swarm, i)))
        shares[i] = math.inf if norm(at(steps, i)) > check.bandwidth and not within[i] else 0.0
    paths.first_touches(check.boundaries, swarm.positions, steps, t, dt, shares)
    for i in range(size):
        if 0 < shares[i] <= 1:
            put(velocities, i, limited(0.99 * shares[i] / dt * at(steps, i) - flow_at(swarm, i), limits))
            mass += swarm.weights[i]
    return mass < _NO_MASS


def warn_if_long(speed: float, source: str, dt: float, bandwidth: float) -> bool:
    """Explain a flagged step, if steps at this speed outrun the bandwidth. Return whether they do."""
    if speed * dt > bandwidth:
        checks.warn(
            f"the filter cannot keep these agents out: at dt={dt:g} and this {source} a step may be "
            f"{speed * dt:.3g} long, more than bandwidth={bandwidth:.3g}, and can jump a hazard. "
            f"Such steps are flagged as infeasible. Lower dt or {source}, or filter with risk=0.01"
        )
    return speed * dt > bandwidth
