"""A fleet that moves by a plan on a lattice: `lacam` makes the plan, and `passing_order` runs it.

Robots that park get one plan for the whole way. With endless goals, a plan looks a little way ahead, and far
enough to bring the robot that has waited longest nearer than it has yet been. So each arrives in its turn.
"""

import itertools
import reprlib

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.planning import lacam, passing_order
from mfcbf_gym.planning.lattice import Lattice
from mfcbf_gym.planning.pibt import Problem

_TOLLS = 0.0, 3.0, 50.0  # pitches, for passing a place where another robot will park in a single file
# Each is searched with each toll, and the quickest plan is taken. They repeat, since ties fall at random.
_RELUCTANCES = (1.0, 0.1, 1.0, 0.5) * 3
_BUDGET = 3000  # of the moves that a search proposes
_LAST_BUDGET = 30_000  # if none has found a plan
_AHEAD = 12  # moves, with endless goals
_MOVES_A_PLAN = 2.0
_LAST_LEG = 2.0  # pitches. A robot whose goal is further from its node has lost that place to others


class Fleet:
    """The robots start at the nodes `seats`. They are `parking`, or else have endless goals.

    A robot that parks leaves its last node for its goal, where it may be in the way of the plan. If `strict`,
    none does so before the whole plan has run.
    """

    def __init__(self, lattice: Lattice, seats: Array, parking: bool, strict: bool = False) -> None:
        self._strict = strict
        self._lattice = lattice
        self._graph = lattice.graph
        self._parking = parking
        self._claims = passing_order.new_claims(self._graph, seats)
        self._rng = np.random.default_rng(0)
        self._stops = np.full((2, seats.size), np.nan)
        self._goals = np.full(seats.size, -1)  # the nodes from which robots go straight to their goals
        self._lengths = np.empty((seats.size, lattice.narrow.size), np.float32)
        self._waited = np.zeros(seats.size)  # the plans since each got its goal
        self._nearest = np.full(seats.size, np.inf)  # that each has been to it
        self._leader = 0
        self._gone = np.inf  # the moves that a robot could have made since the last plan
        self._there = np.zeros(seats.size, bool)  # whether each has left the lattice for its goal
        self.going = np.ones(seats.size, bool)  # whether each has a node still to reach

    def ways(self, places: Array, stops: Array, way: float) -> tuple[Array, Array]:
        """Return the (2, N) offsets to head along, and how far off each robot stops.

        `stops` are the goals, and `way` is how far a robot could have gone since the last call.
        """
        lattice = self._lattice
        self._gone += way / self._graph.pitch
        changed = (stops != self._stops).any(axis=0)
        if self._parking and changed.any():
            self._stops = stops.copy()
            self._plan_to_park()
        elif not self._parking and self._gone >= _MOVES_A_PLAN:
            self._plan_ahead(stops, changed)
        going = passing_order.advance(self._graph, self._visits, self._claims, places)
        ways, distances = passing_order.ways_to_claims(self._graph, self._claims, lattice.boundaries, places)

        # From its goal's node a robot goes straight to the goal. If it is to park, nobody must have to pass.
        passed, heading, beyond = self._claims.held
        left = lattice.domain.between(places, stops)
        there = (heading == self._goals) & (beyond < 0) & (self._there | ~going)
        there &= (np.hypot(*left) < _LAST_LEG * self._graph.pitch) & (stops == self._stops).all(axis=0)
        if self._parking:
            pending = self._visits.booked > self._visits.served
            pending[beyond[beyond >= 0]] = True
            for end_of_its_edge in (passed, heading):
                pending[end_of_its_edge[going & ~there]] = True
            there &= (pending + lattice.sides @ pending)[heading] == 0
            if self._strict and pending.any():
                there[:] = False
        self._there = there
        self.going = going & ~there
        return np.where(there, left, ways), np.where(there, np.hypot(*left), distances)

    @property
    def aims(self) -> Array:
        """The (2, N) places of the nodes that the robots head for."""
        return self._graph.points[:, self._claims.held[1]]

    def _starts(self) -> Array:
        _, heading, beyond = self._claims.held
        return np.where(beyond < 0, heading, beyond)

    def _plan_to_park(self) -> None:
        lattice = self._lattice
        graph = self._graph
        starts = self._starts()
        failing = lattice.parts[starts] != lattice.parts[lattice.nodes_near(self._stops)]
        goals = lattice.distinct_nodes(np.where(failing, graph.points[:, starts], self._stops))
        assert goals is not None  # each robot has a node in its goal's part of the lattice already
        self._goals = np.where(failing, -1, goals)  # a robot that is cut off takes no last leg
        proven = True
        parked_in = np.isin(np.arange(lattice.narrow.size), goals) & lattice.narrow
        tables = [lattice.lengths_to(goals, toll * graph.pitch * parked_in) for toll in _TOLLS]
        lengths = tables[0][np.arange(starts.size), starts]
        priorities = lengths / (lengths.max() + graph.pitch)

        def search(table: Array, reluctance: float, budget: int) -> lacam.Search:
            problem = Problem(graph, goals, table, reluctance)
            return lacam.search(problem, starts, priorities, lattice.narrow, budget, self._rng)

        paths: list[Array] = []
        for number, (reluctance, table) in enumerate(itertools.product(_RELUCTANCES, tables)):
            if paths or number < 2 * len(tables):
                result = search(table, reluctance, min([_BUDGET, *(2 * len(each) for each in paths)]))
                paths += [result.path] if result.found else []
        if not paths:
            result = search(tables[0], 0.1, _LAST_BUDGET)
            paths.append(result.path)
            failing |= result.path[-1] != goals
            proven = result.exhausted or result.found
        plans = (passing_order.visits_of(graph, path) for path in paths)
        self._visits = min(plans, key=lambda plan: plan.duration)
        if names := np.flatnonzero(failing).tolist():
            cause = "there is no plan" if proven else "the search found no plan"
            checks.warn(f"the robots {reprlib.repr(names)} cannot get through to their goals: {cause}")

    def _plan_ahead(self, stops: Array, changed: Array) -> None:
        starts = self._starts()
        robots = np.arange(starts.size)
        left = self._lengths[robots, starts]
        leader = self._leader
        finished = (self._visits.nexts == self._visits.ends)[leader] if np.isfinite(self._gone) else True
        if not (finished or changed[leader] or left[leader] < self._nearest[leader] or not left[leader]):
            return
        self._gone = 0.0
        self._stops = stops.copy()
        goals = self._lattice.nodes_near(stops)
        cut_off = self._lattice.parts[goals] != self._lattice.parts[starts]  # such a robot waits where it is
        self._goals = np.where(cut_off, -1, goals)
        goals = np.where(cut_off, starts, goals)
        self._lengths[changed | cut_off] = self._lattice.lengths_to(goals[changed | cut_off])
        left = self._lengths[robots, starts]
        self._nearest = np.where(changed, left, np.minimum(self._nearest, left))
        self._waited = np.where(changed, self._rng.random(starts.size), self._waited + 1)
        leader = self._leader = int(np.argmax(self._waited * (left > 0)))
        gained = False

        def will_do(nodes: Array, moves: int) -> bool:
            nonlocal gained
            gained |= self._lengths[leader, nodes[leader]] < max(self._nearest[leader], 1e-30)
            return gained and moves >= _AHEAD

        problem = Problem(self._graph, goals, self._lengths, 1.0)
        result = lacam.search(
            problem, starts, self._waited, self._lattice.narrow, _BUDGET, self._rng, will_do
        )
        self._visits = passing_order.visits_of(self._graph, result.path)
