"""Change the velocities that agents wish for, so that the safe ones lead past whatever is in the way.

Safety never rests on this: the filter then treats the wishes as it would any policy's.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.safety.risk.rows import HAZARD, NEED, WALL, Rows, lack
from mfcbf_gym.safety.risk.terms import NX, NY

_CORNERS = 3  # that one step may follow a rim round
_PASSES = 4
_TURN = 2.0  # sideways speed, for each unit that other robots have taken


@inlined
def _most_in_the_way(rows: Rows, i: int, wishes: Array, kind: int, least: float) -> int:
    """Return the term of a kind that a wish falls shortest of, by over `least`, or −1."""
    worst = -1
    for row in range(rows.starts[i], rows.starts[i + 1]):
        if rows.partners[row] == kind and lack(rows, row, wishes, i) > least:
            worst, least = row, lack(rows, row, wishes, i)
    return worst


@kernel
def follow_rims(rows: Rows, sides: Array, wishes: Array) -> None:
    """Send an agent that a hazard blocks along its rim, at the speed that it wished for.

    It turns to the side that it leans to, and keeps that side until no hazard is ahead of it, which gets it
    round any convex one. If a wall ends the rim, it tries the other side.
    """
    terms = rows.terms
    for i in range(sides.size):
        ux, uy, ahead = wishes[0, i], wishes[1, i], False
        for row in range(rows.starts[i], rows.starts[i + 1]):
            ahead |= rows.partners[row] == HAZARD and terms[row, NX] * ux + terms[row, NY] * uy <= 0
        if not ahead:
            sides[i] = 0
            continue
        speed = np.sqrt(ux * ux + uy * uy)
        for corner in range(_CORNERS):
            row = _most_in_the_way(rows, i, wishes, HAZARD, 0.1 * speed * (corner > 0))
            if row < 0:
                break
            nx, ny, need = terms[row, NX], terms[row, NY], terms[row, NEED]
            sides[i] = sides[i] or (-1.0 if nx * uy - ny * ux < -1e-9 * speed else 1.0)
            along = sides[i] * max(
                np.sqrt(max(speed**2 - need**2, 0.0)), min(lack(rows, row, wishes, i), speed + need)
            )
            wishes[0, i], wishes[1, i] = need * nx - along * ny, need * ny + along * nx
            if _most_in_the_way(rows, i, wishes, WALL, 0.3 * speed) >= 0:
                sides[i] = -sides[i]


@kernel
def _share(rows: Rows, wishes: Array, jostled: Array) -> None:
    """Part each pair that is closing too fast, both alike, so that a robot that is parked gives way."""
    for _ in range(_PASSES):
        for i in range(jostled.size):
            for row in range(rows.starts[i], rows.starts[i + 1]):
                j = rows.partners[row]
                if j < i and lack(rows, row, wishes, i) > 0:
                    push = lack(rows, row, wishes, i) / (2 if j >= 0 else 1)
                    dx, dy = push * rows.terms[row, NX], push * rows.terms[row, NY]
                    wishes[0, i], wishes[1, i] = wishes[0, i] + dx, wishes[1, i] + dy
                    if j >= 0:
                        wishes[0, j], wishes[1, j] = wishes[0, j] - dx, wishes[1, j] - dy
                        jostled[i] = jostled[j] = True


@kernel
def give_way(rows: Rows, wishes: Array) -> None:
    """Share each pair's correction, and turn the robots that it holds back to their right."""
    asked, jostled = wishes.copy(), np.zeros(wishes.shape[1], np.bool_)
    _share(rows, wishes, jostled)
    for i in range(jostled.size):
        lost_x, lost_y = asked[0, i] - wishes[0, i], asked[1, i] - wishes[1, i]
        if jostled[i] and lost_x * asked[0, i] + lost_y * asked[1, i] > 0:
            wishes[0, i] += _TURN * lost_y
            wishes[1, i] -= _TURN * lost_x
