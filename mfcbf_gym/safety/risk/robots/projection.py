"""One robot's choice: the velocity nearest to a wish, within its limits, that meets a need for each term."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.safety.risk.points.projection import project
from mfcbf_gym.safety.risk.points.terms import AT_REST, GAIN, NX, NY
from mfcbf_gym.safety.risk.robots.constraints import Rows
from mfcbf_gym.swarm.dynamics.limits import limited
from mfcbf_gym.swarm.dynamics.robots import Handling

FREE = -1e300  # the need of a term that is to be left out


class Desk(NamedTuple):
    """Room for one robot at a time."""

    needs: Array  # the least n·v for each of its terms, which the caller writes
    planes: Array


@kernel
def new_desk(rows: Rows) -> Desk:
    most = 0
    for i in range(rows.starts.size - 1):
        most = max(most, rows.starts[i + 1] - rows.starts[i])
    return Desk(np.empty(most), np.empty((most, AT_REST + 1)))


@inlined
def worst_lack(rows: Rows, desk: Desk, i: int, x: float, y: float) -> float:
    worst, first = 0.0, rows.starts[i]
    for row in range(first, rows.starts[i + 1]):
        worst = max(worst, desk.needs[row - first] - rows.terms[row, NX] * x - rows.terms[row, NY] * y)
    return worst


@inlined
def _axes(handling: Handling, state: Array, i: int) -> tuple[float, float, float]:
    """Return a robot's forward axis, and the scale across it at which its limits are `handling.limits`."""
    return (state[0, i], state[1, i], handling.sideways) if handling.sideways else (1.0, 0.0, 1.0)


@inlined
def possible(handling: Handling, state: Array, i: int, x: float, y: float) -> tuple[float, float]:
    """Bring a velocity within a robot's limits."""
    c, s, scale = _axes(handling, state, i)
    ahead, left = limited(c * x + s * y, (c * y - s * x) / scale, handling.limits)
    return c * ahead - s * scale * left, s * ahead + c * scale * left


@kernel
def nearest(
    handling: Handling, state: Array, rows: Rows, desk: Desk, i: int, x: float, y: float
) -> tuple[float, float]:
    (c, s, scale), planes, first, count = _axes(handling, state, i), desk.planes, rows.starts[i], 0
    for row in range(first, rows.starts[i + 1]):
        if desk.needs[row - first] > -handling.fastest:
            nx, ny = rows.terms[row, NX], rows.terms[row, NY]
            ahead, left = c * nx + s * ny, scale * (c * ny - s * nx)
            length = np.sqrt(ahead * ahead + left * left)
            planes[count, NX], planes[count, NY] = ahead / length, left / length
            planes[count, GAIN], planes[count, AT_REST], count = length, desk.needs[row - first], count + 1
    ahead, left = limited(c * x + s * y, (c * y - s * x) / scale, handling.limits)
    ahead, left = project(planes, 0, count, 0.0, ahead, left, handling.limits)
    return c * ahead - s * scale * left, s * ahead + c * scale * left
