"""One robot's choice: the velocity nearest to a preferred velocity, within its limits, that meets a need for each constraint."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.safety.risk.points.projection import project
from mfcbf_gym.safety.risk.points.terms import AT_REST, GAIN, NX, NY
from mfcbf_gym.safety.risk.robots.constraints import Constraints
from mfcbf_gym.swarm.dynamics.limits import limited
from mfcbf_gym.swarm.dynamics.robots import Kinematics

UNCONSTRAINED = -1e300  # the need of a constraint that is to be left out


class Workspace(NamedTuple):
    """Room for one robot at a time."""

    lower_bounds: Array  # the least n·v for each of its constraints, which the caller writes
    planes: Array


@kernel
def new_workspace(constraints: Constraints) -> Workspace:
    most = 0
    for i in range(constraints.starts.size - 1):
        most = max(most, constraints.starts[i + 1] - constraints.starts[i])
    return Workspace(np.empty(most), np.empty((most, AT_REST + 1)))


@inlined
def worst_violation(constraints: Constraints, workspace: Workspace, i: int, x: float, y: float) -> float:
    worst, first = 0.0, constraints.starts[i]
    for row in range(first, constraints.starts[i + 1]):
        worst = max(
            worst,
            workspace.lower_bounds[row - first]
            - constraints.table[row, NX] * x
            - constraints.table[row, NY] * y,
        )
    return worst


@inlined
def _axes(kinematics: Kinematics, state: Array, i: int) -> tuple[float, float, float]:
    """Return a robot's forward axis, and the scale across it at which its limits are `kinematics.limits`."""
    return (state[0, i], state[1, i], kinematics.sideways) if kinematics.sideways else (1.0, 0.0, 1.0)


@inlined
def possible(kinematics: Kinematics, state: Array, i: int, x: float, y: float) -> tuple[float, float]:
    """Bring a velocity within a robot's limits."""
    c, s, scale = _axes(kinematics, state, i)
    ahead, left = limited(c * x + s * y, (c * y - s * x) / scale, kinematics.limits)
    return c * ahead - s * scale * left, s * ahead + c * scale * left


@kernel
def nearest(
    kinematics: Kinematics,
    state: Array,
    constraints: Constraints,
    workspace: Workspace,
    i: int,
    x: float,
    y: float,
) -> tuple[float, float]:
    (c, s, scale), planes, first, count = (
        _axes(kinematics, state, i),
        workspace.planes,
        constraints.starts[i],
        0,
    )
    for row in range(first, constraints.starts[i + 1]):
        if workspace.lower_bounds[row - first] > -kinematics.fastest:
            nx, ny = constraints.table[row, NX], constraints.table[row, NY]
            ahead, left = c * nx + s * ny, scale * (c * ny - s * nx)
            length = np.sqrt(ahead * ahead + left * left)
            planes[count, NX], planes[count, NY] = ahead / length, left / length
            planes[count, GAIN], planes[count, AT_REST], count = (
                length,
                workspace.lower_bounds[row - first],
                count + 1,
            )
    ahead, left = limited(c * x + s * y, (c * y - s * x) / scale, kinematics.limits)
    ahead, left = project(planes, 0, count, 0.0, ahead, left, kinematics.limits)
    return c * ahead - s * scale * left, s * ahead + c * scale * left
