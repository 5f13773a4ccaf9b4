"""Hold a user's barriers together with the risk filter, which has the last word.

The barriers' filter changes the nominal velocities of the steered points, and the risk filter then makes
those safe. A step is feasible if the risk filter's is, and the barriers' conditions still hold after it.
"""

from dataclasses import dataclass

import numpy as np

from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.safety.barrier import expected_value
from mfcbf_gym.safety.base import WorldDescription
from mfcbf_gym.safety.overlap.any_barriers import AnyBarriers, violations
from mfcbf_gym.safety.overlap.conditions import assess, solve
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.swarm.dynamics import adopt
from mfcbf_gym.swarm.dynamics.robots import points_to_steer
from mfcbf_gym.swarm.particles import Population


@dataclass
class BarriersFirst:
    conditions: AnyBarriers
    world: WorldDescription
    dynamics: object
    risk_filter: object

    def least_barrier(self, swarm: Population, t: float) -> float:
        """Return the smallest H of the barriers."""
        points = self.at_steered_points(swarm).positions
        return min(expected_value(each, points, swarm.weights, t, 0.0) for each in self.conditions.barriers)

    def at_steered_points(self, swarm: Population) -> Population:
        """Return a population of the steered points, which shares the swarm's velocities."""
        world = self.world
        points = points_to_steer(world.model, world.kinematics, swarm.positions, swarm.state)
        return swarm.replace(positions=folded(world.domain.frame, points))


@protect.register(BarriersFirst)
def _filter(both: BarriersFirst, swarm: Population, t: float, dt: float) -> FilterStatus:
    conditions = both.conditions
    points = both.at_steered_points(swarm)
    nominal = swarm.nominal.copy()
    barrier = assess(conditions, points, t)
    if np.any(violations(conditions, points, nominal, t, dt) > 0):
        solve(conditions, points, nominal, both.world.kinematics.limits, barrier, t, dt)
        adopt(both.dynamics, swarm)
        swarm.nominal[:] = swarm.velocities
    status: FilterStatus = protect(both.risk_filter, swarm, t, dt)
    swarm.nominal[:] = nominal
    still_met = bool(np.all(violations(conditions, points, swarm.velocities, t, dt) <= 0))
    return status._replace(barrier=min(barrier, status.barrier), feasible=status.feasible and still_met)
