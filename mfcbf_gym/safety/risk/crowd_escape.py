"""Velocities with which a whole crowd keeps out of traps: those that must escape push the others aside."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import on_demand
from mfcbf_gym.compiled.vectors import at, put
from mfcbf_gym.geometry.reachability import values_at
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder, Constraints, normal_of, rows_of, violation
from mfcbf_gym.safety.risk.projection import nearest, within_limits, worst_violation
from mfcbf_gym.swarm.particles import Population


@on_demand
def escape_together(
    builder: ConstraintBuilder,
    swarm: Population,
    points: Array,
    constraints: Constraints,
    t: float,
    out: Array,
) -> None:
    """Change the (2, N) velocities in `out`, which are those of waiting.

    The robot that has least room chooses first. Each then chooses among what the earlier ones leave, and a
    robot in its way comes next.
    """
    kinematics = builder.kinematics
    size = points.shape[1]
    cs.look_ahead(builder, swarm, points, t, out)
    bounds = np.empty(len(constraints.table))
    has_chosen = np.zeros(size, np.bool_)
    is_queued = np.zeros(size, np.bool_)
    queue = np.empty(size, np.int64)
    turn = end = 0
    for first in np.argsort(values_at(builder.look_ahead.values, points, t)):
        if not is_queued[first]:
            queue[end] = first
            is_queued[first] = True
            end += 1
        while turn < end:
            i = queue[turn]
            turn += 1
            for row in rows_of(constraints, i):
                j = constraints.partners[row]
                bounds[row] = constraints.table[row, cs.LOWER_BOUND]
                if j >= 0:
                    bounds[row] += (
                        normal_of(constraints, row) @ at(out, j) if has_chosen[j] else cs.UNCONSTRAINED
                    )
            put(out, i, within_limits(kinematics, swarm.state, i, at(out, i)))
            if worst_violation(constraints, bounds, i, at(out, i)):
                put(out, i, nearest(kinematics, swarm.state, constraints, bounds, i, at(out, i)))
            has_chosen[i] = True
            for row in rows_of(constraints, i):
                j = constraints.partners[row]
                if j >= 0 and not is_queued[j] and violation(constraints, row, out, i) > 0:
                    queue[end] = j
                    is_queued[j] = True
                    end += 1
