"""A fleet that moves by a plan on a lattice: `lacam` makes the plan, and `passing_order` runs it.

Robots that park get one plan for the whole way. With endless goals, a plan looks a little way ahead, and far
enough to bring the robot that has waited longest nearer than it has yet been. So each arrives in its turn.
"""

import itertools
import reprlib

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import paths
from mfcbf_gym.planning import lacam, passing_order
from mfcbf_gym.planning.lattice import Lattice
from mfcbf_gym.planning.pibt import Problem

_TOLLS = 3.0, 0.0, 50.0  # pitches, for passing a place where another robot will park in a single file
_TRIES = 8  # with each toll. The plan that ends soonest is taken
_BUDGET = 20_000  # of the moves that a search proposes
_FIRST_BUDGET = 3000
_AHEAD = 12  # moves, with endless goals
_MOVES_A_PLAN = 2.0


class Fleet:
    """The robots start at the nodes `seats`. They are `parking`, or else have endless goals."""

    def __init__(self, lattice: Lattice, seats: Array, parking: bool) -> None:
        self._lattice = lattice
        self._graph = lattice.graph
        self._parking = parking
        self._claims = passing_order.new_claims(self._graph, seats)
        self._rng = np.random.default_rng(0)
        self._stops = np.full((2, seats.size), np.nan)
        self._goals = np.full(seats.size, -1)
        self._lengths = np.empty((seats.size, lattice.narrow.size), np.float32)
        self._waited = np.zeros(seats.size)  # the plans since each got its goal
        self._nearest = np.full(seats.size, np.inf)  # that each has been to it
        self._leader = 0
        self._gone = np.inf  # the moves that a robot could have made since the last plan
        self.going = np.ones(seats.size, bool)  # whether each has a node still to reach

    def ways(self, places: Array, stops: Array, way: float) -> tuple[Array, Array]:
        """Return the (2, N) offsets to head along, and how far off each robot stops.

        `stops` are the goals, and `way` is how far a robot could have gone since the last call.
        """
        self._gone += way / self._graph.pitch
        changed = (stops != self._stops).any(axis=0)
        if self._parking and changed.any():
            self._stops = stops.copy()
            self._plan_to_park()
        elif not self._parking and self._gone >= _MOVES_A_PLAN:
            self._plan_ahead(stops, changed)
        visits = self._visits
        self.going = passing_order.advance(self._graph, visits, self._claims, places)
        ways, distances = passing_order.ways_to_claims(
            self._graph, self._claims, self._lattice.boundaries, places
        )
        _, heading, beyond = self._claims.held
        there = (heading == self._lattice.nodes_near(stops)) & (beyond < 0)
        if self._parking:  # it leaves its node for its goal once nobody has to pass
            pending = visits.booked > visits.served
            pending[self._claims.held[1:, self.going | (beyond >= 0)]] = True
            there &= ~pending[heading] & ((self._lattice.sides @ pending)[heading] == 0)
        left = self._lattice.domain.between(places, stops)
        there &= (np.hypot(*left) < 1.5 * self._graph.pitch) & (
            ~self.going | paths.are_clear(self._lattice.boundaries, places, left)
        )
        self.going &= ~there
        return np.where(there, left, ways), np.where(there, np.hypot(*left), distances)

    def _starts(self) -> Array:
        _, heading, beyond = self._claims.held
        return np.where(beyond < 0, heading, beyond)

    def _plan_to_park(self) -> None:
        lattice = self._lattice
        starts = self._starts()
        robots = np.arange(starts.size)
        cut_off = lattice.parts[starts] != lattice.parts[lattice.nodes_near(self._stops)]
        goals = lattice.distinct_nodes(np.where(cut_off, self._graph.points[:, starts], self._stops))
        assert goals is not None  # each part of the lattice has as many nodes as robots
        parked_in = np.isin(np.arange(lattice.narrow.size), goals) & lattice.narrow
        problems = [
            Problem(self._graph, goals, lattice.lengths_to(goals, toll * self._graph.pitch * parked_in))
            for toll in _TOLLS
        ]
        plans = []
        budget = _FIRST_BUDGET
        for number, problem in itertools.product(range(_TRIES), problems):
            lengths = problems[1].lengths[robots, starts]
            single_file = lattice.narrow & (number % 2 == 0)
            priorities = lengths / (lengths.max() + self._graph.pitch)
            result = lacam.search(
                problem, starts, priorities, single_file, lambda *_: False, budget, self._rng
            )
            if result.found:
                plans.append(passing_order.visits_of(self._graph, result.path))
                budget = min(budget, 2 * len(result.path))
            elif result.exhausted or (number and not plans):
                break
        if not plans:
            result = lacam.search(
                problem, starts, priorities, single_file, lambda *_: False, _BUDGET, self._rng
            )
            plans.append(passing_order.visits_of(self._graph, result.path))
            cut_off |= result.path[-1] != goals
        self._visits = min(plans, key=lambda plan: plan.duration)
        if names := np.flatnonzero(cut_off).tolist():
            cause = "there is no plan" if result.exhausted or result.found else "no plan was found"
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
        self._goals = np.where(self._lattice.parts[goals] == self._lattice.parts[starts], goals, starts)
        self._lengths[changed] = self._lattice.lengths_to(self._goals[changed])
        left = self._lengths[robots, starts]
        self._nearest = np.where(changed, left, np.minimum(self._nearest, left))
        self._waited = np.where(changed, self._rng.random(starts.size), self._waited + 1)
        leader = self._leader = int(np.argmax(self._waited * (left > 0)))
        gained = False

        def will_do(nodes: Array, moves: int) -> bool:
            nonlocal gained
            gained |= self._lengths[leader, nodes[leader]] < max(self._nearest[leader], 1e-30)
            return gained and moves >= _AHEAD

        problem = Problem(self._graph, self._goals, self._lengths)
        result = lacam.search(
            problem, starts, self._waited, self._lattice.narrow, will_do, _FIRST_BUDGET, self._rng
        )
        self._visits = passing_order.visits_of(self._graph, result.path)
