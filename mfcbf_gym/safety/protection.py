"""The filter's stage of a step. Each family of filters registers its own, and a run compiles only that."""

import math
from typing import NamedTuple

from mfcbf_gym.compiled import Record, inlined, kernel, stage
from mfcbf_gym.swarm.particles import Population, copy_vectors


class FilterStatus(NamedTuple):
    barrier: float  # H; infinite with no filter
    feasible: bool
    risk_bound: float  # infinite where there is none
    model_holds: bool  # false once readings have disagreed with the filter's model


@inlined
def together(one: FilterStatus, other: FilterStatus) -> FilterStatus:
    """Return the status of two populations."""
    feasible = one.feasible and other.feasible
    holds = one.model_holds and other.model_holds
    return FilterStatus(min(one.barrier, other.barrier), feasible, one.risk_bound + other.risk_bound, holds)


@stage
def protect(protection: object, swarm: Population, t: float, dt: float) -> FilterStatus:
    """Turn a swarm's nominal velocities into the ones that are applied."""
    raise NotImplementedError


class Unfiltered(Record):
    pass


@protect.register(Unfiltered)
@kernel
def _pass_on(protection: Unfiltered, swarm: Population, t: float, dt: float) -> FilterStatus:
    copy_vectors(swarm.nominal, swarm.velocities)
    return FilterStatus(math.inf, True, math.inf, True)
