"""The filter's stage of a step, for each family of filters. A run compiles only the family that it uses."""

import math
from typing import NamedTuple

from mfcbf_gym.compiled import kernel, stage
from mfcbf_gym.safety import shield
from mfcbf_gym.safety.risk import budget
from mfcbf_gym.safety.verdict import Verdict
from mfcbf_gym.swarm.particles import Population, copy_vectors


class Unfiltered(NamedTuple):
    nothing: int = 0


Protection = Unfiltered | shield.Shield | budget.Budget


@stage
def protect(protection: Protection, swarm: Population, t: float, dt: float) -> Verdict:
    """Turn a swarm's nominal velocities into the ones that are applied."""
    raise NotImplementedError


@kernel
def _pass_on(protection: Unfiltered, swarm: Population, t: float, dt: float) -> Verdict:
    copy_vectors(swarm.nominal, swarm.velocities)
    return Verdict(math.inf, True, math.inf)


protect.register(Unfiltered, _pass_on)
protect.register(shield.Shield, shield.protect)
protect.register(budget.Budget, budget.enforce)
