"""Navigation: head straight for the goal, or among still hazards follow routes that allow for the traffic.

Getting past other robots in the open is the filter's job. One that sees only a `sensing_range` does it less
well, so then each robot also steers round the neighbours ahead of it, and a fleet with endless goals has
routes even on an empty floor.
"""

import math

import numpy as np

from mfcbf_gym.agents.base import Agent, forget
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS
from mfcbf_gym.geometry import obstacles, paths
from mfcbf_gym.geometry.domain import transposed
from mfcbf_gym.planning.following import follow_routes
from mfcbf_gym.planning.right_of_way import give_right_of_way
from mfcbf_gym.planning.roads import roads_of
from mfcbf_gym.planning.traffic import Plans, new_plans, update_routes
from mfcbf_gym.scenario.navigation import ARRIVED
from mfcbf_gym.swarm.interaction.neighbours import nearest
from mfcbf_gym.tasks.navigation import approach

_NODE_SPACING, _MOST_NODES = 1.3, 20_000  # in radii
_ROUNDS_A_ROUTE = 10  # between two offers of a better route. In a round, a robot can go a radius
_ROUNDS_A_ROUTE_WITH_A_RANGE = 5
_AHEAD, _ASIDE = 6.4, 3.2  # radii, within which a robot steers round a neighbour
_SWERVE = 0.11  # radians, for each radius that a neighbour is nearer than `_AHEAD`
_STALLED, _ROUNDS_A_PAUSE = 0.03, 16  # a share of the top speed; and how often such a robot stops asking
_ROUNDS_IN_VAIN = 48  # with no arrival, before any does
_MOST_OFFERS = 32  # in a round
_ROUNDS_OF_SPEED = 8  # that a robot's velocity is averaged over


class Straight(Agent):
    def _velocities(self, seen: Parts) -> Array:
        places = self._places(seen)
        goals = transposed(seen["goals"])
        return approach(self._scenario, *self._way(places, goals))

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        """Return the (2, N) offsets to the points that the robots head for, and how far off they stop."""
        left = self._domain.between(places, goals)
        return left, np.hypot(*left)


class _Fleet:
    """One env's memory."""

    def __init__(self, plans: Plans, places: Array) -> None:
        self.plans = plans
        self.places = places
        self.steps = 0
        self.velocities = np.full_like(places, math.sqrt(0.5))  # of late, as shares of the top speed
        self.most_parked, self.last_arrival = 0, 0  # and its round
        self.goals, self.stops = np.full((2, *places.shape), np.nan)


class Navigator(Straight):
    """It knows the still hazards. The filter leads it round those that are drawn, or move."""

    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None, hold: int = 1) -> None:
        """`hold` is the number of steps from one observation that it gets to the next."""
        super().__init__(env)
        scenario = self._scenario
        form = self._form
        radius = self._scenario.agent_radius
        self._interval = hold * form.timing.dt
        self._still = scenario.still_hazards
        self._parking = not getattr(scenario, "lifelong", False)
        self._fleets: dict[int, _Fleet] = {}
        self._local_traffic = bool(scenario.sensing_range) and not self._parking
        self._has_routes = bool(self._still) or self._local_traffic
        if self._has_routes:
            margin = radius + scenario.safety_margins(form.name, scenario.sensing)[0] - form.kinematics.offset
            self._map = self._roadmap(_NODE_SPACING * radius, 1, _MOST_NODES, margin)
            self._roads = roads_of(self._map, self._domain, self._still, margin)
            self._boundaries = paths.outline_for_paths(self._frame, self._still, form.timing.dt, 0.9 * margin)
            self._steps_a_round = max(round(radius / form.max_speed / self._interval), 1)

    def _velocities(self, seen: Parts) -> Array:
        velocities = super()._velocities(seen)
        return self._round_neighbours(velocities, seen) if self._scenario.sensing_range else velocities

    def _round_neighbours(self, velocities: Array, seen: Parts) -> Array:
        """Turn each velocity away from the robots before its goal. Vectors are complex numbers here."""
        places = self._places(seen)
        radius = self._scenario.agent_radius
        wanted = (1, 1j) @ velocities
        others = nearest(
            self._frame, places, min(_AHEAD * radius, self._scenario.sensing_range or 0), NEIGHBOURS
        )
        offsets = self._domain.offset(places.T[others] - places.T[:, None]) @ (1, 1j)
        offsets *= np.exp(-1j * np.angle(wanted))[:, None] / radius
        left = self._domain.distances(places, seen["goals"].T)[:, None] / radius
        in_the_way = (others >= 0) & (offsets.real > 0) & (offsets.real < left) & (abs(offsets.imag) < _ASIDE)
        angles = _SWERVE * (in_the_way * (_AHEAD - abs(offsets)) * np.sign(offsets.imag)).sum(axis=1)
        turned = wanted * np.exp(-1j * angles.clip(-1, 1))
        return np.array([turned.real, turned.imag])

    def _way(self, places: Array, goals: Array) -> tuple[Array, Array]:
        if not self._has_routes:
            return super()._way(places, goals)
        fleet = self._fleet(places)
        if (changed := (goals != fleet.goals).any(axis=0)).any():
            fleet.goals = goals
            fleet.stops[:, changed] = self._stops(np.ascontiguousarray(goals[:, changed]))
        rounds, phase = divmod(fleet.steps, self._steps_a_round)
        if changed.any() or not phase:
            self._plan(fleet, None if phase else rounds)
            if changed.any() or fleet.plans.parked.sum() > fleet.most_parked:
                fleet.most_parked = fleet.plans.parked.sum()
                fleet.last_arrival = rounds
        fleet.steps += 1
        ways, distances = follow_routes(self._roads, fleet.plans, self._boundaries, places, fleet.stops)
        if not phase and not rounds % _ROUNDS_A_PAUSE and rounds > fleet.last_arrival + _ROUNDS_IN_VAIN:
            # The filter infers goals from velocities, and holds back a robot whose goal seems to be taken. A
            # waypoint can be mistaken for one. Asking for no velocity once makes the filter infer it anew.
            distances[(np.hypot(*fleet.velocities) < _STALLED) & ~fleet.plans.parked] = 0.0
        return ways, distances

    def reset(self, row: int | None = None) -> None:
        forget(self._fleets, row)

    def _fleet(self, places: Array) -> _Fleet:
        """Return this env's memory, brought up to the present places."""
        fleet = self._fleets.get(self._row)
        if fleet is None:
            fleet = self._fleets[self._row] = _Fleet(new_plans(self._roads, places.shape[1]), places)
            return fleet
        velocities = self._domain.between(fleet.places, places) / self._interval / self._form.max_speed
        fleet.velocities += (velocities - fleet.velocities) / (_ROUNDS_OF_SPEED * self._steps_a_round)
        fleet.places = places
        return fleet

    def _stops(self, goals: Array) -> Array:
        """A goal that is too near to a hazard gives way to the nearest point that is not."""
        radius = self._scenario.agent_radius
        fits = obstacles.gaps_from(self._frame, self._still, goals, radius) >= radius
        return np.where(fits, goals, self._map.points_near(goals))

    def _plan(self, fleet: _Fleet, round_number: int | None) -> None:
        """Between rounds, only the robots that need a route get one."""
        plans = fleet.plans
        near = ARRIVED * self._scenario.agent_radius
        nodes, goals = (self._map.nodes_near(each).astype(np.int64) for each in (fleet.places, fleet.stops))
        plans.parked[:] = self._parking & (self._domain.distances(fleet.places, fleet.stops) < near)
        # Robots that will park queue for a passage. Routing them round each other only makes them reverse.
        plans.speeds[:] = 1.0 if self._parking else np.hypot(*fleet.velocities)
        due = np.zeros(nodes.size, bool)
        if round_number is not None:
            every = max(
                _ROUNDS_A_ROUTE_WITH_A_RANGE if self._local_traffic else _ROUNDS_A_ROUTE,
                math.ceil(nodes.size / _MOST_OFFERS),
            )
            due[round_number % every :: every] = True
        update_routes(self._roads, plans, nodes, goals, due)
        if round_number is not None:
            give_right_of_way(self._roads, plans, nodes, self._parking, round_number)
