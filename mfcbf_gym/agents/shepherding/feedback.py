"""Shepherding by feedback: leaders go where their push does the followers most good.

1. W(x) is a follower's cheapest way to the goal, on which the floor near a hazard counts as longer.
2. A leader at y changes the followers' total W at the rate Φ(y) = ∫ ρ_F(x)·(∇W + v)(x)·g(x − y) dx.
   Adding their present drift v damps it: the leaders' best answer is then the drift closest to −∇W.
3. Each leader takes its own cheapest way to a low Φ, round the hazards.

Leaders run at different speeds and keep a little apart. A single lump could not share itself between
two places, and the filter, which bounds a mean, lets a few pass where it would stop them all.
The constants are in the units of `scales.paper_units`.
"""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.agents.gridded import GridAgent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import grids, shares
from mfcbf_gym.planning.fast_sweeping import cost_to_go
from mfcbf_gym.scenario.shepherding import ShepherdingScenario
from mfcbf_gym.swarm.interaction import leader_repulsion

BLUR = 0.25  # of the hazards, into a danger between 0 and 1
CORE = 0.7  # W is zero within this share of the goal's radius
FOLLOWERS_DETOUR = 14.0  # the extra length of a way through full danger
LEADERS_DETOUR = 6.0  # more would wall the leaders in
TRAVEL_COST = 0.1  # of a leader, for a unit of length, where Φ is at most about 1
SPACING = 0.3  # the blur of the leaders, into a crowding
_CROWDING_COST = 0.3  # of a place where all leaders stand
_DANGER_COST = 10.0  # of a place in full danger
_LEAST_SCALE = 1e-3  # Φ is scaled by the followers' total need, or by this if there is none
_LONGEST_STEP = 0.8  # in one action


class _Map(NamedTuple):
    danger: Array
    uphill: Array  # ∇W


class FeedbackShepherd(GridAgent):
    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env, 32)
        assert isinstance(self._scenario, ShepherdingScenario)
        self._task = self._scenario
        fastest = min(self._form.max_speed, _LONGEST_STEP * self._length / self._form.step_time)
        self._speeds = fastest * np.linspace(1, 0.2, 1 if self._form.action_grid else self._task.n_leaders)
        self._spread = 2 * np.pi * (SPACING * self._length) ** 2 / self._domain.area * np.prod(self._shape)

    def _from_hazards(self, covered: Array) -> _Map:
        offsets = self._domain.offset(grids.centers(self._frame, self._shape).T - self._task.goal_center)
        distance = np.linalg.norm(offsets, axis=1).reshape(self._shape) / self._task.goal_radius
        if self._task.goal is not None:  # its core is where it is deepest
            goal = shares.covered(self._frame, [self._task.goal], self._shape)
            depth = grids.smooth(self._frame, goal, BLUR * self._length)
            distance = np.where(depth >= 0.9 * depth.max(), 0.0, 1.0)
        danger = grids.smooth(self._frame, covered, BLUR * self._length)
        ends = np.where(distance <= max(CORE, distance.min()), 0.0, 1e9 * self._length)
        way = cost_to_go(self._frame, ends, np.minimum(distance, 1) + FOLLOWERS_DETOUR * danger, 4)
        return _Map(danger, grids.gradient(self._frame, way))

    def _velocities(self, seen: Parts) -> Array:
        frame = self._frame
        _, length, mirrored = self._task.push
        danger, uphill = self._from_seen_hazards(seen)
        leaders = self._masses(seen, "leaders")
        strength = self._task.repulsion_strength * self._time / self._length
        drift = strength * leader_repulsion.mesh_field(frame, length, leaders, mirrored)
        desired = self._masses(seen, "followers") * (uphill + drift)
        effect = strength * leader_repulsion.mesh_response(frame, length, desired, mirrored)
        effect /= np.hypot(*desired).sum() + _LEAST_SCALE
        crowding = _CROWDING_COST * self._spread * grids.smooth(frame, leaders, SPACING * self._length)
        places = effect + _DANGER_COST * danger + crowding
        way = cost_to_go(frame, places * self._length, TRAVEL_COST * (1 + LEADERS_DETOUR * danger), 1)
        slope = self._sampled(grids.gradient(frame, way), seen)
        return -self._speeds * slope / np.maximum(np.hypot(*slope), TRAVEL_COST)
