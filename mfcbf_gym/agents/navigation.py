"""Navigation's `nominal` heads straight for the goals, and its `feedback` gets a fleet through.

Where robots can pass each other, each follows a route that allows for the traffic, and the filter does the
rest. Where they cannot, or when they jam, the whole fleet moves by a plan that leaves nothing to the filter.
"""

import math

import numpy as np

from mfcbf_gym.agents.base import Agent, forget
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv, routes
from mfcbf_gym.envs.local import NEIGHBOURS
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry import obstacles, paths, shapes
from mfcbf_gym.geometry.domain import transposed
from mfcbf_gym.planning import steering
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
_ROUNDS_A_ROUTE = 5  # between two offers of a better route
_MOST_SEARCHED = 100_000  # offers in a round, times the roadmap's nodes
_ROUNDS_OF_SPEED = 8  # that a robot's velocity is averaged over
_GETTING_ON = 6.0  # a robot that goes less far is stalled
_PATIENCE = 40  # rounds. A fleet has jammed if its robots have been stalled for so long, on the mean
_PATIENCE_WITH_ONE = 160
_TERM = 20  # rounds for which a fleet with endless goals keeps to plans. It doubles if the jam returns
_A_DOOR = 8.0  # the most single file that counts as a door, through which robots can queue
_A_ROUTE = 0.7  # the least flow along an axis that one route makes
_PITCH = 1.01  # of the lattice, over the least distance between two robots
_MOST_LENGTHS = 2 * 10**7  # robots times nodes of the lattice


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
        self.goals = np.full_like(places, np.nan)
        self.stops = self.goals.copy()  # the goals, moved off the hazards
        self.anchors = places  # where each robot last got on
        self.stalled = np.zeros(places.shape[1])  # and the rounds since
        self.plans: Plans | None = None  # the free routes
        self.fleet: Fleet | None = None  # or in their place, the plan for all
        self.most_arrived = 0
        self.last_arrival = 0  # the round in which that rose
        self.term = 0  # with endless goals, the rounds for which the last plan was kept
        self.until = 0  # and the round in which it ends


class Navigator(Straight):
    """Its routes know the scenario's still hazards, and its plans those that are drawn too."""

    _plans = True
    _allows_for_flow = True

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
        setup = env.core.known_setup
        self._margin = routes.margin_for(setup)
        self._apart = 2 * radius + max(gap, env.core.gap_between_robots)
        # A filter that decides alone resolves jams less well, so routes then help even on an empty floor.
        self._has_routes = bool(self._still or (scenario.sensing_range and not self._parking))
        if self._has_routes:
            self._map = routes.roadmap_for(setup, self._still)
            self._roads = roads_of(self._map, self._still, self._apart)
            self._boundaries = paths.outline_for_paths(self._frame, self._still, 0.0, 0.9 * self._margin)

    def reset(self, row: int | None = None) -> None:
        forget(self._memories, row)

    def _velocities(self, seen: Parts) -> Array:
        scenario = self._scenario
        places = self._places(seen)
        ways, distances = self._way(seen, places, transposed(seen["goals"]))
        if self._memories[self._row].fleet:
            if (kinematics := self._form.kinematics).sideways:
                speeds = steering.to_turn_in_time(
                    ways, transposed(seen["headings"]), kinematics.agility / kinematics.offset
                )
                distances = np.minimum(distances, speeds * approach_time(scenario))
        elif scenario.sensing_range or (
            self._has_routes and (self._form.kinematics.sideways or not self._parking)
        ):
            sight = min(steering.AHEAD * scenario.agent_radius, scenario.sensing_range or math.inf)
            others = nearest(self._frame, places, sight, NEIGHBOURS)
            left = self._domain.distances(places, seen["goals"].T)
            ways = steering.round_others(self._frame, places, others, ways, left, scenario.agent_radius)
        return approach(scenario, ways, distances)

    def _way(self, seen: Parts, places: Array, goals: Array) -> tuple[Array, Array]:
        memory = self._memories.get(self._row) or self._memories.setdefault(self._row, _Memory(places))
        changed = self._note(memory, places, goals)
        rounds, phase = divmod(memory.steps, self._steps_a_round)
        memory.steps += 1
        if changed.any() if self._parking else rounds >= memory.until:
            memory.fleet = None
        if self._has_routes and not memory.fleet and (changed.any() or not phase):
            self._route(memory, None if phase else rounds)
        if not phase:
            self._watch_for_jams(memory, seen, rounds)
        if memory.fleet:
            return memory.fleet.ways(places, memory.stops, self._form.max_speed * self._interval)
        if memory.plans:
            return follow_routes(self._roads, memory.plans, self._boundaries, places, memory.stops)
        return super()._way(seen, places, goals)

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
            memory.most_arrived = 0
            memory.anchors = np.where(changed, places, memory.anchors)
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
            every = max(_ROUNDS_A_ROUTE, math.ceil(nodes.size * plans.standing.size / _MOST_SEARCHED))
            due[round_number % every :: every] = True
        update_routes(self._roads, plans, nodes, goals, due)

    def _watch_for_jams(self, memory: _Memory, seen: Parts, rounds: int) -> None:
        """Once a round, see whether the fleet needs a plan, or a new one from where the robots now are."""
        moved = self._domain.distances(memory.anchors, memory.places)
        if (memory.fleet and self._parking) or not (memory.plans or memory.fleet):
            aims = memory.fleet.aims if memory.fleet else memory.stops  # a push away from them is no gain
            moved = self._domain.distances(memory.anchors, aims) - self._domain.distances(memory.places, aims)
        got_on = moved > _GETTING_ON * self._scenario.agent_radius
        going = memory.fleet.going if memory.fleet else ~self._have_arrived(memory)
        memory.anchors = np.where(got_on, memory.places, memory.anchors)
        stalled = memory.stalled = (memory.stalled + 1) * (going & ~got_on)
        if self._parking and np.sum(~going) > memory.most_arrived:
            memory.most_arrived = np.sum(~going)
            memory.last_arrival = rounds
        if memory.fleet:
            needed = stalled.max() > _PATIENCE
        else:
            jammed = stalled.max() > _PATIENCE_WITH_ONE or stalled.sum() > _PATIENCE * going.sum()
            jammed &= rounds > memory.last_arrival + _PATIENCE  # a queue that drains is no jam
            needed = jammed or self._must_take_turns(memory)
            if needed:
                memory.term = max(2 * memory.term * (rounds < memory.until + 2 * _PATIENCE), _TERM)
                memory.until = rounds + memory.term
        if needed:
            stalled[:] = 0
            memory.fleet = self._new_fleet(memory.places, seen, strict=memory.fleet is not None)

    def _must_take_turns(self, memory: _Memory) -> bool:
        """Whether robots that will park go through a single file, other than one way through a door."""
        if not (self._parking and memory.plans):
            return False
        used = memory.plans.flows[self._roads.narrow] > _A_ROUTE  # along +x, +y, −x and −y
        length = used.any(axis=1).sum() * self._map.spacing
        return bool((used[:, :2] & used[:, 2:]).any() or length > _A_DOOR * self._scenario.agent_radius)

    def _new_fleet(self, places: Array, seen: Parts, strict: bool) -> Fleet | None:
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
        return None if seats is None else Fleet(lattice, seats, self._parking, strict)
