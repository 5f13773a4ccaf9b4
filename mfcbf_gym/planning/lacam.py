"""A complete search for a fleet's moves on a graph: LaCAM (Okumura, 2023).

It searches depth first over the places of all robots. `pibt` proposes each next move, and is nearly always
right. Whenever the search returns to a state, more of that state's moves are fixed for it, so that in the end
every move is tried. So it finds a plan if there is one, unless its budget runs out first.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfcbf_gym.checks import Array
from mfcbf_gym.planning.lattice import neighbours
from mfcbf_gym.planning.pibt import Problem, move_all

_CHANCE = 0.01  # pitches: ways that differ by less count as equally long


class _State:
    """The robots' nodes after some moves, and their priorities there."""

    def __init__(self, nodes: Array, before: "_State | None", waited: Array, inside: Array) -> None:
        self.nodes = nodes
        self.before = before
        self.depth: int = before.depth + 1 if before else 0
        self.waited = waited  # the moves since each robot was at its goal
        self.inside = inside  # the moves that it has made in a single file, less twice those since
        self.untried = collections.deque[tuple[int, ...]]([()])  # moves of the first robots

    def path(self) -> Array:
        states = [self]
        while before := states[-1].before:
            states.append(before)
        return np.array([each.nodes for each in reversed(states)])


class Search(NamedTuple):
    path: Array  # (moves + 1, robots): their nodes
    found: bool  # if not, the path leads to the state with the least way left
    exhausted: bool  # whether every state was reached, so that there is no plan


def search(
    problem: Problem,
    start: Array,
    waited: Array,
    single_file: Array,
    budget: int,
    rng: Generator,
    will_do: Callable[[Array, int], bool] = lambda nodes, moves: False,
) -> Search:
    """Look for moves that bring all robots to their goals, or to a state that `will_do`.

    Args:
        start: each robot's node.
        waited: the robots' priorities at the start, which grow by 1 with each move away from the goal.
        single_file: whether each node is in one. A robot there goes before those that came later, so that a
            stream keeps its direction.
        budget: the most moves to propose.
        will_do: a function of the robots' nodes and of the number of moves.
    """
    robots = np.arange(start.size)
    best = _State(start, None, waited, single_file[start].astype(int))
    least = np.inf
    stack = [best]
    reached = {start.tobytes(): best}
    for _ in range(budget):
        while stack and not stack[-1].untried:
            stack.pop()
        if not stack:
            break
        state = stack[-1]
        way_left = problem.lengths[robots, state.nodes].sum()
        if not way_left or will_do(state.nodes, state.depth):
            return Search(state.path(), True, False)
        if way_left < least:
            least = way_left
            best = state
        order = np.lexsort((-state.waited, -state.inside))
        fixed = state.untried.popleft()
        if len(fixed) < start.size:
            node = state.nodes[order[len(fixed)]]
            state.untried += [
                (*fixed, each) for each in rng.permutation([node, *neighbours(problem.graph, node)])
            ]
        nodes = np.empty_like(start)
        chances = _CHANCE * problem.graph.pitch * rng.random(61)
        if move_all(problem, state.nodes, order, np.array(fixed, int), chances, nodes):
            if (key := nodes.tobytes()) not in reached:
                away = nodes != problem.goals
                waited = np.where(away, state.waited + 1, state.waited % 1)
                reached[key] = _State(
                    nodes,
                    state,
                    waited,
                    away * np.where(single_file[nodes], state.inside + 1, state.inside - 2).clip(0),
                )
            stack.append(reached[key])
    return Search(best.path(), False, not stack)
