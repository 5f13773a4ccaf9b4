"""Get robots past each other, by changing the velocities that they wish for.

They choose in order, each clear of those before it, and one that is in the way chooses next, so that a
push travels down a whole queue. It is Okumura and others' priority inheritance, taken off its grid.
Safety never rests on it: the filter then treats the wishes as it would any policy's.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.safety.risk.choice import FREE, nearest, new_desk, worst_lack
from mfcbf_gym.safety.risk.rows import HAZARD, NEED, Rows, lack
from mfcbf_gym.safety.risk.terms import NX, NY
from mfcbf_gym.swarm.particles import Population
from mfcbf_gym.swarm.robots import Handling

_CRAWL = 0.1  # of the speed limit, below which a robot is at rest; and of its wish, below which it is blocked
_PATIENCE = 2.0  # the time that a robot takes for so many radii
_SIDESTEP = 1.5  # sideways speed, for each unit by which a robot is pushed back
_HEAD_ON = 0.1  # within about this angle of head-on, both keep to their right


class Precedence(Record):
    """The right of way. It goes to the robot that has been under way for longest, while it gets on."""

    handling: Handling  # as if robots could move any way: a sideways wish is what makes a unicycle turn
    patience: float  # in steps
    order: Array
    queue: Array  # the order in which they last chose
    leading: Array  # whether nobody pushed each robot, when they last chose
    waited: Array  # for how many steps it has led in vain


def new_precedence(handling: Handling, dt: float, size: int) -> Precedence:
    patience = (_PATIENCE * handling.radius / handling.agility + handling.lag) / dt + 2
    anyway = handling._replace(sideways=0.0)
    return Precedence(
        anyway, patience, np.arange(size), np.arange(size), np.zeros(size, bool), np.zeros(size)
    )


@kernel
def reorder(precedence: Precedence, swarm: Population) -> None:
    """Send to the back those at rest, and those whose way cannot be cleared, as when another is wedged."""
    order, waited, asked, had = precedence.order, precedence.waited, swarm.nominal, swarm.velocities
    last, kept = np.empty(order.size, np.int64), 0
    for place in range(order.size):
        i = order[place]
        square, gained = (
            asked[0, i] ** 2 + asked[1, i] ** 2,
            asked[0, i] * had[0, i] + asked[1, i] * had[1, i],
        )
        waited[i] = max(waited[i] + (1 if precedence.leading[i] and gained < _CRAWL * square else -1), 0)
        if square < (_CRAWL * precedence.handling.limits.speed) ** 2 or waited[i] > precedence.patience:
            last[place - kept], waited[i] = i, 0
        else:
            order[kept], kept = i, kept + 1
    for place in range(kept, order.size):
        order[place] = last[place - kept]


@inlined
def _aside(rows: Rows, row: int, wishes: Array, i: int) -> tuple[float, float]:
    """Return a robot's wish, with a step out of the path of the partner that pushes it."""
    j, nx, ny, push = rows.partners[row], rows.terms[row, NX], rows.terms[row, NY], lack(rows, row, wishes, i)
    across = (wishes[0, j] - wishes[0, i]) * ny - (wishes[1, j] - wishes[1, i]) * nx
    step = _SIDESTEP * push * (1.0 if across >= -_HEAD_ON * push else -1.0)
    return wishes[0, i] - step * ny, wishes[1, i] + step * nx


@kernel
def give_way(precedence: Precedence, state: Array, rows: Rows, wishes: Array) -> None:
    order, size, desk = precedence.order, precedence.order.size, new_desk(rows)
    driven = _CRAWL * precedence.handling.limits.speed
    queue, turns, queued, best = precedence.queue, np.full(size, size), 0, 0
    for i in range(size):  # those that a hazard drives before it cannot wait
        for row in range(rows.starts[i], rows.starts[i + 1]):
            if rows.partners[row] == HAZARD and rows.terms[row, NEED] > driven and turns[i] == size:
                queue[queued], turns[i], queued = i, queued, queued + 1
    for turn in range(size):
        leading = turn == queued
        if leading:
            while turns[order[best]] < size:
                best += 1
            queue[turn], turns[order[best]], queued = order[best], turn, queued + 1
        i, hardest = queue[turn], 0.0
        x, y, first, precedence.leading[i] = wishes[0, i], wishes[1, i], rows.starts[i], leading
        for row in range(first, rows.starts[i + 1]):
            j, push = rows.partners[row], lack(rows, row, wishes, i)
            need = push + rows.terms[row, NX] * wishes[0, i] + rows.terms[row, NY] * wishes[1, i]
            desk.needs[row - first] = FREE if j >= 0 and turns[j] > turn else need
            if j >= 0 and turns[j] < turn and push > hardest:
                (x, y), hardest = _aside(rows, row, wishes, i), push
        if hardest or worst_lack(rows, desk, i, x, y):
            wishes[0, i], wishes[1, i] = nearest(precedence.handling, state, rows, desk, i, x, y)
        for row in range(first, rows.starts[i + 1]):
            j = rows.partners[row]
            if j >= 0 and turns[j] == size and lack(rows, row, wishes, i) > 0:
                queue[queued], turns[j], queued = j, queued, queued + 1
