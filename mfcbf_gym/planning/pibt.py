"""One move of all robots on a graph, by priority inheritance with backtracking (Okumura and others, 2022).

In order of priority, each robot takes its best neighbouring node. One that stands there chooses next, and if
it can go nowhere, the first tries its next best. Where pushing another along a single file would not help, a
robot backs out and draws the other after it, until they can pass (Okumura, 2023).
"""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel
from mfcbf_gym.planning.lattice import Graph, neighbours

_NOBODY = -1
# Detours, in pitches, that a robot would rather take. Long chains of pushes are slow to run.
_TO_PUSH_NOBODY = 0.3
_IF_PUSHED_ITSELF = 2.3
_TO_KEEP_A_GAP = 1.5  # from robots that are held up, so that a crowd which waits has room to let others by


class Problem(Record):
    graph: Graph
    goals: Array  # each robot's node
    lengths: Array  # (robots, nodes): to each robot's goal
    reluctance: float  # the share of the detours above that robots do take


class _Move(NamedTuple):
    now: Array  # each robot's node
    later: Array  # and the one that it has chosen, or −1
    standing: Array  # the robot that is at each node
    entering: Array  # and the one that has chosen it


@kernel
def _take(move: _Move, i: int, node: int) -> bool:
    """Let robot i choose a node, unless another has, or robots would then move round a closed loop."""
    ahead = move.standing[node]
    while ahead not in (_NOBODY, i) and move.later[ahead] not in (-1, move.now[ahead]):
        ahead = move.standing[move.later[ahead]]
    if move.entering[node] != _NOBODY or (ahead == i and node != move.now[i]):
        return False
    move.later[i] = node
    move.entering[node] = i
    return True


@kernel
def _ways_on(problem: Problem, move: _Move, last: int, node: int) -> tuple[int, int]:
    """Return the number of ways on from a node, and one of them. A dead end that is parked in is none."""
    count = 0
    found = node
    for other in neighbours(problem.graph, node):
        there = move.standing[other]
        parked = there != _NOBODY and problem.goals[there] == other
        if other != last and not (parked and neighbours(problem.graph, other).size == 1):
            count += 1
            found = other
    return count, found


@kernel
def _must_pass(problem: Problem, move: _Move, pusher: int, pushed: int, behind: int, ahead: int) -> bool:
    """Return whether two robots at these nodes must change places, and can if both go the other way."""
    lengths = problem.lengths[pusher]
    last = behind
    node = ahead
    while lengths[node] < lengths[last]:
        count, further = _ways_on(problem, move, last, node)
        if count > 1:
            return False
        if count == 0:
            break
        last = node
        node = further
    opposed = problem.lengths[pushed, last] < problem.lengths[pushed, node]
    if not (opposed and (lengths[last] == 0 or lengths[node] < lengths[last])):
        return False
    last = ahead
    node = behind
    while node != ahead:
        count, further = _ways_on(problem, move, last, node)
        if count != 1:
            return count > 1
        last = node
        node = further
    return False


@kernel
def _choices(problem: Problem, move: _Move, i: int, chances: Array) -> tuple[int, list[int], int]:
    """Return robot i, the nodes that it may go to with the best last, and any robot that it draws along."""
    here = move.now[i]
    around = neighbours(problem.graph, here)
    nodes = [here]
    for node in around:
        place = 0
        while place < len(nodes) and _cost(problem, move, i, nodes[place], chances) > _cost(
            problem, move, i, node, chances
        ):
            place += 1
        nodes.insert(place, node)
    best = nodes[-1]
    for node in around:
        other = move.standing[node]
        if best != here and other != _NOBODY:
            if node == best:
                passing = move.later[other] < 0 and _must_pass(problem, move, i, other, here, best)
            else:  # robot i would be in the other's way there
                passing = _must_pass(problem, move, other, i, here, best)
            if passing:
                return i, nodes[::-1], other
    return i, nodes, _NOBODY


@kernel
def _cost(problem: Problem, move: _Move, i: int, node: int, chances: Array) -> float:
    """Return the way that robot i would have left from a node, with what it would give to avoid that node."""
    lengths = problem.lengths
    there = move.standing[node]
    is_pushed = move.entering[move.now[i]] != _NOBODY
    detour = 0.0
    if there not in (_NOBODY, i) and move.later[there] < 0:
        detour = _IF_PUSHED_ITSELF if is_pushed else _TO_PUSH_NOBODY
    for further in neighbours(problem.graph, node):
        ahead = move.entering[further]
        if ahead != _NOBODY and there != i and not is_pushed and lengths[i, further] < lengths[i, node]:
            held_up = lengths[ahead, further] >= lengths[ahead, move.now[ahead]] > 0
            detour = max(detour, _TO_KEEP_A_GAP * held_up)
    return (
        lengths[i, node]
        + problem.reluctance * detour * problem.graph.pitch
        + chances[(i + node) % chances.size]
    )


@kernel
def move_all(problem: Problem, now: Array, order: Array, fixed: Array, chances: Array, later: Array) -> bool:
    """Write each robot's next node into `later`, and return whether the move is possible.

    Args:
        now: each robot's node.
        order: of the robots, the highest priority first.
        fixed: the nodes that the first robots in that order must go to.
        chances: small random lengths, which break ties.
    """
    nodes = problem.graph.points.shape[1]
    move = _Move(now, later, np.full(nodes, _NOBODY), np.full(nodes, _NOBODY))
    for i in range(now.size):
        move.standing[now[i]] = i
        later[i] = -1
    for k in range(fixed.size):
        if not _take(move, order[k], fixed[k]):
            return False
    possible = True
    for first in order:
        possible = possible and (later[first] >= 0 or _push(problem, move, first, chances))
    return possible


@kernel
def _push(problem: Problem, move: _Move, first: int, chances: Array) -> bool:
    """Move a robot and all that it pushes. Return false if it can neither go nor stay."""
    chain = [_choices(problem, move, first, chances)]
    while len(chain) > 0:
        i, nodes, _ = chain[-1]
        if len(nodes) == 0:  # it stays, so the robot that pushed it must choose again
            chain.pop()
            move.later[i] = move.now[i]
            move.entering[move.now[i]] = i
            if len(chain) > 0:
                move.later[chain[-1][0]] = -1
        elif _take(move, i, nodes.pop()):
            other = move.standing[move.later[i]]
            if other != _NOBODY and move.later[other] < 0:
                chain.append(_choices(problem, move, other, chances))
                continue
            while len(chain) > 0:
                robot, _, drawn = chain.pop()
                if drawn != _NOBODY and move.later[drawn] < 0:
                    _take(move, drawn, move.now[robot])
            return True
    return False
