"""Get agents round the hazards that stall them, by changing the velocities that they wish for.

Safety never rests on this: the filter then treats the wishes as it would any policy's.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.safety.risk.projection import project
from mfcbf_gym.safety.risk.rows import HAZARD, NEED, WALL, Rows, Sight, lack
from mfcbf_gym.safety.risk.terms import NX, NY
from mfcbf_gym.swarm.limits import limited

_CORNERS = 3  # that one step may follow a rim round
_STALLED = 0.25  # of its wish: an agent that gains less by sliding has stalled


@inlined
def _most_in_the_way(rows: Rows, i: int, wishes: Array, kind: int, least: float) -> int:
    """Return the term of a kind that a wish falls shortest of, by over `least`, or −1."""
    worst = -1
    for row in range(rows.starts[i], rows.starts[i + 1]):
        if rows.partners[row] == kind and lack(rows, row, wishes, i) > least:
            worst, least = row, lack(rows, row, wishes, i)
    return worst


@inlined
def _meets_a_wall(sight: Sight, rows: Rows, points: Array, i: int, wishes: Array, speed: float) -> bool:
    """A wall is a term for bodies. Points would only bounce off it."""
    frame, dt = sight.rims.frame, sight.scale.dt
    x, y = points[0, i] + dt * wishes[0, i] - frame.x, points[1, i] + dt * wishes[1, i] - frame.y
    beyond = not frame.periodic and (abs(x) > frame.width / 2 or abs(y) > frame.height / 2)
    return beyond or _most_in_the_way(rows, i, wishes, WALL, 0.3 * speed) >= 0


@kernel
def follow_rims(sight: Sight, rows: Rows, points: Array, sides: Array, wishes: Array) -> None:
    """Send an agent that the hazards stall along their rim, at the speed that it wished for.

    It turns to the side that it leans to, and keeps that side until it would slide on by itself, which gets
    it round any convex hazard. If a wall ends the rim, it tries the other side.
    """
    terms, limits = rows.terms, sight.handling.limits
    for i in range(sides.size):
        (ux, uy), ahead, last = limited(wishes[0, i], wishes[1, i], limits), False, rows.starts[i]
        while last < rows.starts[i + 1] and rows.partners[last] < 0:
            ahead |= rows.partners[last] == HAZARD and terms[last, NX] * ux + terms[last, NY] * uy <= 0
            last += 1
        sides[i] *= ahead
        row = _most_in_the_way(rows, i, wishes, HAZARD, 0.0)
        if row < 0:
            continue
        vx, vy = project(terms, rows.starts[i], last, sight.log_level, ux, uy, limits)
        speed, lean = np.sqrt(ux * ux + uy * uy), terms[row, NX] * uy - terms[row, NY] * ux
        if vx * ux + vy * uy >= _STALLED * speed**2 and sides[i] * lean >= 0:
            sides[i] = 0
            continue
        sides[i] = sides[i] or (-1.0 if lean < -1e-9 * speed else 1.0)
        for _ in range(_CORNERS):
            nx, ny, need = terms[row, NX], terms[row, NY], terms[row, NEED]
            along = max(np.sqrt(max(speed**2 - need**2, 0.0)), min(lack(rows, row, wishes, i), speed + need))
            wishes[0, i] = need * nx - sides[i] * along * ny
            wishes[1, i] = need * ny + sides[i] * along * nx
            if _meets_a_wall(sight, rows, points, i, wishes, speed):
                sides[i] = -sides[i]
                wishes[0, i], wishes[1, i] = 2 * need * nx - wishes[0, i], 2 * need * ny - wishes[1, i]
            row = _most_in_the_way(rows, i, wishes, HAZARD, 0.1 * speed)
            if row < 0:
                break
