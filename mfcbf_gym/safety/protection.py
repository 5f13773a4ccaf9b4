"""The filter's stage of a step. Each family of filters registers its own, and a run compiles only that."""

import math
from typing import NamedTuple

from mfcbf_gym.compiled import Record, inlined, kernel, pipeline, stage
from mfcbf_gym.swarm.dynamics import Motors, adopt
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


UNBOUNDED = FilterStatus(math.inf, True, math.inf, True)  # of a step with no barrier and no bound


class Protection(Record):
    """One population's filter in one episode, as a stage of the step. This base lets everything pass."""


@stage
@kernel
def protect(protection: Protection, swarm: Population, t: float, dt: float) -> FilterStatus:
    """Turn a swarm's nominal velocities into the ones that are applied."""
    copy_vectors(swarm.nominal, swarm.velocities)
    return UNBOUNDED


@pipeline
def protect_changed(
    protection: Protection, motors: Motors, swarm: Population, t: float, dt: float
) -> FilterStatus:
    """Filter the velocities that an earlier stage has written, as if they were the nominal ones."""
    nominal = swarm.nominal.copy()
    adopt(motors, swarm)
    copy_vectors(swarm.velocities, swarm.nominal)
    status = protect(protection, swarm, t, dt)
    copy_vectors(nominal, swarm.nominal)
    return status
