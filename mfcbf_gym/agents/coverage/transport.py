"""Coverage by optimal transport along the floor, where each agent has its own action.

The target is cut into N equal shares, and the middle of each is a *slot*. Agents are matched to slots by the
least sum of squared distances along the floor, and each takes its shortest way. They are matched again now
and then. That never raises the sum, and lets an agent that blocks a passage go on in place of those behind.

Each slot also follows density feedback, on a short leash. That makes up for the coarseness of the shares, and
for the slots that a filter keeps agents from.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfcbf_gym.agents.base import forget
from mfcbf_gym.agents.coverage.feedback import DensityFeedback
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry import obstacles, shapes
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.hubs import Hubs, Places, halved, shared_hubs

_SAMPLES = 8  # of the target, for each slot
_MOST_AT_ONCE = 512  # agents that are matched exactly. A larger swarm is matched in blocks
_STEPS_A_MATCHING = 50
_STEPS_A_SHIFT = 10
_SHIFT = 0.5  # of the way that density feedback asks for
_LEASH = 1.0  # of the spacing
_GAIN = 3.0  # of the approach to a slot, in the scenario's unit of time. Pressing harder gains nothing
_DELAYS = 3.0  # in the time constant of that approach, at least, so that late readings cause no overshoot


@dataclass
class Plan:
    """One env's memory."""

    hazards: Hazards  # those beside the scenario's still ones, when it was made
    hubs: Hubs
    target: Array  # each node's share
    middles: Array  # of the shares, (2, N). Those that are near in this order are near on the floor
    slots: Places
    slot_of: Array  # each agent
    steps: int = 0


class Transport(DensityFeedback):
    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        self._memories: dict[int, Plan] = {}

    def reset(self, row: int | None = None) -> None:
        forget(self._memories, row)

    def _velocities(self, seen: Parts) -> Array:
        starts = self._places(seen)
        plan = self._memories.get(self._row)
        if plan is None or not plan.steps % _STEPS_A_MATCHING:
            hazards = tuple(observed_hazards(self._scenario, seen["hazards"], unknown_only=True))
            if plan is None or hazards != plan.hazards:
                plan = self._memories[self._row] = self._new_plan(hazards, plan, 0.0)
            self._match(plan, starts)
        plan.steps += 1
        if not plan.steps % _STEPS_A_SHIFT:
            self._shift(plan, starts)
        ways, distances = plan.hubs.ways(starts, plan.slots.take(plan.slot_of))
        time = max(self._scenario.units.time / _GAIN, self._least_approach_time)
        return ways * np.minimum(distances / time, self._form.max_speed) / (np.hypot(*ways) + 1e-300)

    @property
    def _least_approach_time(self) -> float:
        return max(self._form.step_time, _DELAYS * self._scenario.delay)

    def _new_plan(self, hazards: Hazards, last: Plan | None, t: float) -> Plan:
        """Samples of the target at time t are moved a margin from the hazards, and halved into shares."""
        size = self._scenario.agents.count
        centers = self._map.centers.T
        hubs = shared_hubs(self._map, self._scenario.still_hazards + shapes.still(hazards))
        gaps = obstacles.gaps_from(self._frame, hazards, self._map.centers, self._map.margin)
        target = self._target(gaps <= 0, t)
        quantiles = (np.arange(_SAMPLES * size) + 0.5) / (_SAMPLES * size)
        nodes = hubs.order[np.searchsorted(target[hubs.order].cumsum(), quantiles)]
        clear = np.flatnonzero(gaps >= gaps.max())
        nodes = clear[self._domain.tree(centers[clear]).query(centers[nodes] - self._corners[0])[1]]
        shares = nodes[halved(hubs.coordinates[nodes], size)].reshape(size, _SAMPLES)
        coordinates = hubs.coordinates[shares]
        off_centre = np.linalg.norm(coordinates - coordinates.mean(axis=1, keepdims=True), axis=2)
        middles = shares[np.arange(size), off_centre.argmin(axis=1)]
        slots = hubs.places(
            middles, self._domain.offset(centers[shares] - centers[middles, None]).mean(axis=1).T
        )
        return Plan(hazards, hubs, target, slots.points, slots, last.slot_of if last else np.arange(size))

    def _match(self, plan: Plan, starts: Array) -> None:
        """Match blocks of agents among their own slots: first random blocks, and then those of near slots."""
        from scipy.optimize import linear_sum_assignment

        size = starts.shape[1]
        slot_of = plan.slot_of
        if self._domain.distances(starts, plan.slots.points[:, slot_of]).max() < self._spacing:
            return
        rng = np.random.default_rng(plan.steps)
        count = math.ceil(size / _MOST_AT_ONCE)
        for at_random in (True, False)[:count]:
            agents = rng.permutation(size) if at_random else np.roll(slot_of.argsort(), rng.integers(size))
            for block in np.array_split(agents, count):
                lengths = plan.hubs.lengths(starts[:, block], plan.slots.take(slot_of[block]))
                slot_of[block] = slot_of[block][linear_sum_assignment(lengths**2)[1]]

    def _shift(self, plan: Plan, starts: Array) -> None:
        nodes = self._map.nodes_near(starts)
        shifts = self._shifts(np.bincount(nodes, minlength=plan.target.size) / nodes.size, plan.target)[0]
        offsets = plan.slots.points - plan.middles
        offsets[:, plan.slot_of] += _SHIFT * shifts[:, nodes]
        offsets /= np.maximum(np.hypot(*offsets) / (_LEASH * self._spacing), 1)
        plan.slots = plan.hubs.moved(plan.slots, plan.middles + offsets)
