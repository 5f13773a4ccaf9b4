"""Hold a user's barriers together with the risk filter, which has the last word.

The barriers' filter changes the nominal velocities of the steered points, and the risk filter then makes
those safe. A step is feasible if the risk filter's is, and the barriers' conditions still hold after it.
"""

import numpy as np

from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.safety.base import Plant
from mfcbf_gym.safety.overlap.any_barriers import AnyBarriers, violations
from mfcbf_gym.safety.overlap.conditions import assess, solve
from mfcbf_gym.safety.protection import FilterStatus, Protection, protect, protect_changed
from mfcbf_gym.swarm.particles import Population


class BarriersFirst(Protection):
    conditions: AnyBarriers
    plant: Plant
    risk_filter: Protection

    def at_steered_points(self, swarm: Population) -> Population:
        """Return a population of the steered points, which shares the swarm's velocities."""
        world = self.plant.world
        return swarm.replace(positions=folded(world.domain.frame, world.steered_points(swarm)))


@protect.register
def _filter(both: BarriersFirst, swarm: Population, t: float, dt: float) -> FilterStatus:
    conditions = both.conditions
    points = both.at_steered_points(swarm)
    barrier = assess(conditions, points, t)
    if np.any(violations(conditions, points, swarm.nominal, t, dt) > 0):
        solve(conditions, points, swarm.nominal, both.plant.world.kinematics.limits, barrier, t, dt)
        status = protect_changed(both.risk_filter, both.plant.motors, swarm, t, dt)
    else:
        status = protect(both.risk_filter, swarm, t, dt)
    still_met = bool(np.all(violations(conditions, points, swarm.velocities, t, dt) <= 0))
    return status._replace(barrier=min(barrier, status.barrier), feasible=status.feasible and still_met)
