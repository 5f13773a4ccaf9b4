"""Navigation's `nominal` heads straight for the goals, and its `feedback` gets a fleet through.

Where robots can pass each other, each follows a route that allows for the traffic, and the filter does the
rest. Where they cannot, or when they jam, the whole fleet moves by a plan that leaves nothing to the filter.
"""

import math
import os

import numpy as np

from mfcbf_gym.agents.base import Agent, forget
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry import obstacles, paths, shapes
from mfcbf_gym.geometry.domain import transposed
from mfcbf_gym.planning.fleet import Fleet
from mfcbf_gym.planning.following import follow_routes
from mfcbf_gym.planning.lattice import shared_lattice
from mfcbf_gym.planning.roadmap import shared_roadmap
from mfcbf_gym.planning.roads import roads_of
from mfcbf_gym.planning.traffic import Plans, new_plans, update_routes
from mfcbf_gym.scenario.navigation import ARRIVED
from mfcbf_gym.swarm.interaction.neighbours import nearest
from mfcbf_gym.tasks.navigation import approach, approach_time

# Lengths are in radii. In a round, a robot can go one.
_NODE_SPACING = 1.3
_MOST_NODES = 20_000
_ROUNDS_A_ROUTE = 10  # between two offers of a better route
_ROUNDS_A_ROUTE_WITH_A_RANGE = 5
_MOST_OFFERS = 32  # in a round
_ROUNDS_OF_SPEED = 8  # that a robot's velocity is averaged over
_AHEAD = 6.4  # within this and the next, a robot with a `sensing_range` steers round a neighbour
_ASIDE = 3.2
_SWERVE = 0.11  # radians, for each radius that a neighbour is nearer than `_AHEAD`
_GETTING_ON = 6.0  # a robot that goes less far is stalled
_PATIENCE = 40  # rounds. A fleet has jammed if its robots have been stalled for so long, on the mean
_PATIENCE_WITH_ONE = 160
_PITCH = 1.15  # of the lattice, over the least distance between two robots
_MOST_LENGTHS = 10**8  # robots times nodes of the lattice


class Straight(Agent):
    def _velocities(self, seen: Parts) -> Array:
        return approach(self._scenario, *self._way(seen, self._places(seen), transposed(seen["goals"])))

    def _way(self, seen: Parts, places: Array, goals: Array) -> tuple[Array, Array]:
        """Return the (2, N) offsets to the points that the robots head for, and how far off they stop."""
        left = self._domain.between(places, goals)
        return left, np.hypot(*left)


class _Memory:
    """Of one env. Vectors are (2, N)."""

    def __init__(self, places: Array) -> None:
        self.steps = 0
        self.places = places
        self.velocities = np.full_like(places, math.sqrt(0.5))  # of late, as shares of the top speed
        self.goals, self.stops = np.full(
            (2, *places.shape), np.nan
        )  # a stop is a goal, moved off the hazards
        self.anchors = places  # where each robot last got on
        self.stalled = np.zeros(places.shape[1])  # and the rounds since
        self.plans: Plans | None = None  # the free routes
        self.fleet: Fleet | None = None  # or in their place, the plan for all
        self.jammed = np.zeros(places.shape[1], bool)  # it lasts until these robots get new goals


class Navigator(Straight):
    """Its routes know the scenario's still hazards, and its plans those that are drawn too."""

    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None, hold: int = 1) -> None:
        """`hold` is the number of steps from one observation that it gets to the next."""
        super().__init__(env)
        scenario = self._scenario
        form = self._form
        radius = scenario.agent_radius
        self._interval = hold * form.timing.dt
        self._steps_a_round = max(round(radius / form.max_speed / self._interval), 1)
        self._still = scenario.still_hazards
        self._parking = not getattr(scenario, "lifelong", False)
        self._memories: dict[int, _Memory] = {}
        gap = scenario.safety_margins(form.name, scenario.sensing)[0]
        self._margin = radius + gap - form.kinematics.offset  # from a steered point to a hazard
        self._apart = 2 * radius + max(gap, env.core.gap_between_robots)
        # A filter that decides alone resolves jams less well, so routes then help even on an empty floor.
        self._local_traffic = bool(scenario.sensing_range) and not self._parking
        self._has_routes = bool(self._still) or self._local_traffic
        if self._has_routes:
            self._map = self._roadmap(_NODE_SPACING * radius, 1, _MOST_NODES, self._margin)
            self._roads = roads_of(self._map, self._still, self._apart)
            self._boundaries = paths.outline_for_paths(self._frame, self._still, 0.0, 0.9 * self._margin)

    def reset(self, row: int | None = None) -> None:
        forget(self._memories, row)

    def _velocities(self, seen: Parts) -> Array:
        velocities = super()._velocities(seen)
        if self._scenario.sensing_range and not self._memories[self._row].fleet:
            return self._round_neighbours(velocities, seen)
        return velocities

    def _round_neighbours(self, velocities: Array, seen: Parts) -> Array:
        """Turn each velocity away from the robots before its goal. Vectors are complex numbers here."""
        places = self._places(seen)
        radius = self._scenario.agent_radius
        wanted = (1, 1j) @ velocities
        others = nearest(self._frame, places, min(_AHEAD * radius, self._scenario.sensing_range), NEIGHBOURS)
        offsets = self._domain.offset(places.T[others] - places.T[:, None]) @ (1, 1j)
        offsets *= np.exp(-1j * np.angle(wanted))[:, None] / radius
        left = self._domain.distances(places, seen["goals"].T)[:, None] / radius
        in_the_way = (others >= 0) & (offsets.real > 0) & (offsets.real < left) & (abs(offsets.imag) < _ASIDE)
        angles = _SWERVE * (in_the_way * (_AHEAD - abs(offsets)) * np.sign(offsets.imag)).sum(axis=1)
        turned = wanted * np.exp(-1j * angles.clip(-1, 1))
        return np.array([turned.real, turned.imag])

    def _way(self, seen: Parts, places: Array, goals: Array) -> tuple[Array, Array]:
        memory = self._memories.get(self._row) or self._memories.setdefault(self._row, _Memory(places))
        changed = self._note(memory, places, goals)
        rounds, phase = divmod(memory.steps, self._steps_a_round)
        memory.steps += 1
        if memory.fleet and changed.any() and not memory.jammed.any():
            memory.fleet = None
        if self._has_routes and not memory.fleet and (changed.any() or not phase):
            self._route(memory, None if phase else rounds)
        if not phase:
            self._watch_for_jams(memory, seen)
        if memory.fleet:
            ways, distances = memory.fleet.ways(places, memory.stops, self._form.max_speed * self._interval)
            return ways, np.minimum(distances, self._to_turn_in_time(ways, seen))
        if memory.plans:
            return follow_routes(self._roads, memory.plans, self._boundaries, places, memory.stops)
        return super()._way(seen, places, goals)

    def _to_turn_in_time(self, ways: Array, seen: Parts) -> Array:
        """Return distances to stop at, which slow each unicycle so that its circle leads through its aim."""
        kinematics = self._form.kinematics
        if not kinematics.sideways:
            return np.full(ways.shape[1], np.inf)
        aims = (1, 1j) @ ways / (seen["headings"] @ (1, 1j))  # as each robot sees its own
        turn_rate = kinematics.agility / kinematics.offset
        speeds = (
            turn_rate
            * abs(aims) ** 3
            / (float(os.environ.get("PP", 2)) * abs(aims.real * aims.imag) + 1e-300)
        )
        return speeds * approach_time(self._scenario)

    def _note(self, memory: _Memory, places: Array, goals: Array) -> Array:
        """Bring a memory up to the present. Return whether each robot has a new goal."""
        velocities = self._domain.between(memory.places, places) / self._interval / self._form.max_speed
        memory.velocities += (velocities - memory.velocities) / (_ROUNDS_OF_SPEED * self._steps_a_round)
        memory.places = places
        changed = (goals != memory.goals).any(axis=0)
        if changed.any():
            memory.goals = goals
            memory.stops[:, changed] = self._stops(np.ascontiguousarray(goals[:, changed]))
            memory.stalled[changed] = 0
            memory.jammed &= ~changed
        return changed

    def _stops(self, goals: Array) -> Array:
        """A goal that is too near to a hazard gives way to the nearest point that is not."""
        if not self._has_routes:
            return goals
        radius = self._scenario.agent_radius
        fits = obstacles.gaps_from(self._frame, self._still, goals, radius) >= radius
        return np.where(fits, goals, self._map.points_near(goals))

    def _have_arrived(self, memory: _Memory) -> Array:
        return self._domain.distances(memory.places, memory.stops) < ARRIVED * self._scenario.agent_radius

    def _route(self, memory: _Memory, round_number: int | None) -> None:
        """Between rounds, only the robots that need a route get one."""
        nodes, goals = (self._map.nodes_near(each).astype(int) for each in (memory.places, memory.stops))
        plans = memory.plans = memory.plans or new_plans(self._roads, nodes.size)
        if self._parking:  # they queue for a passage. Routing them round each other only makes them reverse
            plans.parked[:] = self._have_arrived(memory)
        else:
            plans.speeds[:] = np.hypot(*memory.velocities)
        due = np.zeros(nodes.size, bool)
        if round_number is not None:
            every = _ROUNDS_A_ROUTE_WITH_A_RANGE if self._local_traffic else _ROUNDS_A_ROUTE
            every = max(every, math.ceil(nodes.size / _MOST_OFFERS))
            due[round_number % every :: every] = True
        update_routes(self._roads, plans, nodes, goals, due)

    def _watch_for_jams(self, memory: _Memory, seen: Parts) -> None:
        """Once a round, see whether the fleet needs a plan, or a new one from where the robots now are."""
        got_on = (
            self._domain.distances(memory.anchors, memory.places) > _GETTING_ON * self._scenario.agent_radius
        )
        going = memory.fleet.going if memory.fleet else ~self._have_arrived(memory)
        memory.anchors = np.where(got_on, memory.places, memory.anchors)
        stalled = memory.stalled = (memory.stalled + 1) * (going & ~got_on)
        limit = _PATIENCE if memory.fleet else _PATIENCE_WITH_ONE
        if stalled.max() > limit or stalled.sum() > _PATIENCE * going.sum():
            memory.jammed |= stalled > _PATIENCE
        elif memory.fleet or not self._must_take_turns(memory):
            return
        else:
            memory.jammed[:] = going
        stalled[:] = 0
        memory.fleet = self._new_fleet(memory.places, seen)

    def _must_take_turns(self, memory: _Memory) -> bool:
        """Whether routes lead through a single file: both ways, or where a robot may park."""
        if memory.plans is None or memory.stalled.size == 1:
            return False
        flows = memory.plans.flows[self._roads.narrow] > 0.7
        return bool(flows.any() if self._parking else (flows[:, :2] & flows[:, 2:]).any())

    def _new_fleet(self, places: Array, seen: Parts) -> Fleet | None:
        """Return None if the lattice has too few nodes for the robots, or too many to plan on."""
        scenario = self._scenario
        pitch = _PITCH * self._apart
        if places.shape[1] * scenario.floor.area / pitch**2 > _MOST_LENGTHS:
            return None
        hazards = self._still + shapes.still(
            tuple(observed_hazards(scenario, seen["hazards"], unknown_only=True))
        )
        site = self._domain, scenario.floor, hazards, self._margin, pitch / 3, scenario.agent_radius
        lattice = shared_lattice(shared_roadmap(*site), hazards, pitch)
        seats = lattice.distinct_nodes(places)
        return None if seats is None else Fleet(lattice, seats, self._parking)
