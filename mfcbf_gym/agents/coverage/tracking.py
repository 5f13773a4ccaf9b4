"""Coverage by transport, in a flow or of a target that moves.

Every few steps, slots are cut from the target as it will be a little later. Agents are matched to them from
where the flow will have taken them by then, and steer only for what the flow leaves to do. Those that are far
from every slot take the best way through the flow.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mfcbf_gym.agents.base import forget
from mfcbf_gym.agents.coverage.transport import Plan, Transport
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.geometry.reachability import Values
from mfcbf_gym.planning.pursuit import best_velocities, pursuit
from mfcbf_gym.scenario import Scenario

_GRID = 128, 128  # on which a target that stands still is pursued


@dataclass
class _Aim:
    """One env's memory."""

    plan: Plan
    time: float  # at which the agents are to be on the plan's slots
    is_far: Array  # whether each agent is far from every slot
    steps: int = 0


@functools.lru_cache(maxsize=2)
def _pursuit_in(scenario: Scenario, speed: float) -> Values | None:
    """Return None in still water, where the shortest way is the best, and if the target is everywhere."""
    if not scenario.water or (target := scenario.target_on(_GRID)) is None:
        return None
    frames = target[None] if scenario.moving_target is None else scenario.moving_target
    return pursuit(scenario.floor, scenario.water, frames, scenario.horizon, speed)


class Tracking(Transport):
    _steps_a_plan = 10

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        self._aims: dict[int, _Aim] = {}
        self._water = self._scenario.water
        self._pursuit = _pursuit_in(self._scenario, self._form.max_speed)
        self._lead = self._steps_a_plan * self._form.step_time + self._approach_time

    def reset(self, row: int | None = None) -> None:
        forget(self._aims, row)

    def _velocities(self, seen: Parts) -> Array:
        starts = self._places(seen)
        t = self._time_of(seen)
        aim = self._aims.get(self._row)
        if aim is None or aim.steps == self._steps_a_plan:
            aim = self._aims[self._row] = self._new_aim(seen, t, aim.plan if aim else None)
        aim.steps += 1
        left = max(aim.time - t, self._approach_time)
        ways, distances = aim.plan.hubs.ways(starts, aim.plan.slots.take(aim.plan.slot_of))
        speeds = np.minimum(distances / left, self._form.max_speed + self._water.bounds.speed)
        velocities = ways * speeds / (np.hypot(*ways) + 1e-300) - self._water.mean_over(starts, t, left)
        if self._pursuit and aim.is_far.any():
            far = np.ascontiguousarray(starts[:, aim.is_far])
            velocities[:, aim.is_far] = best_velocities(
                self._pursuit, self._water, far, t, self._form.max_speed
            )
        return velocities

    @property
    def _approach_time(self) -> float:
        return max(self._steps_a_plan * self._form.step_time, self._least_approach_time)

    def _new_aim(self, seen: Parts, t: float, plan: Plan | None) -> _Aim:
        starts = self._places(seen)
        hazards = tuple(observed_hazards(self._scenario, seen["hazards"], unknown_only=True))
        if plan is None or hazards != plan.hazards or self._scenario.moving_target is not None:
            plan = self._new_plan(hazards, plan, t + self._lead)
        drifted = folded(self._frame, starts + self._lead * self._water.mean_over(starts, t, self._lead))
        plan.steps += 1
        self._match(plan, drifted)
        to_a_slot = self._domain.tree(plan.slots.points.T).query(drifted.T - self._corners[0])[0]
        within_reach = self._spacing + self._lead * self._form.max_speed
        return _Aim(plan, t + self._lead, to_a_slot > within_reach)
