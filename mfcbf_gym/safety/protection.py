"""The filter's stage of a step, for each family of filters. A run compiles only the family that it uses."""

import functools
import math
from typing import Any, NamedTuple

from numba.extending import overload

from mfcbf_gym.compiled import kernel
from mfcbf_gym.safety import shield
from mfcbf_gym.safety.risk import budget
from mfcbf_gym.swarm.particles import Population, copy_vectors


class Unfiltered(NamedTuple):
    nothing: int = 0


class Verdict(NamedTuple):
    barrier: float  # H; infinite with no filter
    feasible: bool
    risk_bound: float  # infinite where there is none


Protection = Unfiltered | shield.Shield | budget.Budget


@functools.singledispatch
def protect(protection: Protection, swarm: Population, t: float, dt: float) -> Verdict:
    """Turn a swarm's nominal velocities into the ones that are applied."""
    raise NotImplementedError


@overload(protect)
def _protect_compiled(protection, swarm, t, dt):  # type: ignore[no-untyped-def]
    chosen: Any = protect.dispatch(protection.instance_class)
    return lambda protection, swarm, t, dt: chosen(protection, swarm, t, dt)


@protect.register(Unfiltered)
@kernel
def _pass_on(protection: Unfiltered, swarm: Population, t: float, dt: float) -> Verdict:
    copy_vectors(swarm.nominal, swarm.velocities)
    return Verdict(math.inf, True, math.inf)


@protect.register(shield.Shield)
@kernel
def _bound_overlap(protection: shield.Shield, swarm: Population, t: float, dt: float) -> Verdict:
    barrier, feasible = shield.protect(protection, swarm, t, dt)
    return Verdict(barrier, feasible, math.inf)


@protect.register(budget.Budget)
@kernel
def _bound_risk(protection: budget.Budget, swarm: Population, t: float, dt: float) -> Verdict:
    exposure, feasible = budget.enforce(protection, swarm, t)
    return Verdict(
        protection.risk - exposure if protection.steers else math.inf, feasible, protection.bound[0]
    )


@kernel
def together(one: Verdict, other: Verdict) -> Verdict:
    """Return the verdict on two populations."""
    return Verdict(
        min(one.barrier, other.barrier), one.feasible and other.feasible, one.risk_bound + other.risk_bound
    )
