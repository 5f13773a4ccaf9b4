"""The three action modes, which users choose as `form`. Each fixes the timing and the action's layout.

agents    one velocity an agent, held for one physics step
field     a coarse velocity field, held for a decision interval
density   the same, driving the Fokker-Planck equation in place of agents
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Model
from mfcbf_gym.swarm.world import Timing

FORMS = ("agents", "field", "density")
MOST_STEPS = 10**9


@dataclass(frozen=True)
class ActionMode:
    name: str
    timing: Timing
    limits: Limits  # of the controlled agents
    action_grid: int  # 0 for one velocity an agent
    observation_grid: int  # 0 for a list of positions
    action_shape: tuple[int, ...]  # before it is flattened
    model: Model | None  # of the controlled robots; None if their command is their velocity
    kinematics: Kinematics

    @classmethod
    def of(cls, name: str, scenario: Scenario) -> "ActionMode":
        per_agent = checks.choice("form", name, FORMS) == "agents"
        dt = scenario.motion(name)[0]
        limits = scenario.limits(name)[0]
        if not 1 - 1e-9 <= scenario.horizon / dt <= MOST_STEPS:
            raise ValueError(f"horizon must be 1 to {MOST_STEPS:,} times dt, got {scenario.horizon} and {dt}")
        steps = round(scenario.horizon / dt)
        scenario.check_form(name)
        scenario.sensing.steps_late(dt)  # which refuses too long a delay
        robots = scenario.model(name), scenario.kinematics(name)[0]
        if per_agent:
            return cls(name, Timing(dt, 1, steps), limits, 0, 0, (scenario.agents.count, 2), *robots)
        timing = Timing(dt, min(max(round(scenario.decision_interval / dt), 1), steps), steps)
        cells = scenario.grids.action
        return cls(name, timing, limits, cells, scenario.grids.observation, (2, cells, cells), *robots)

    @property
    def max_speed(self) -> float:
        return self.limits.speed

    @property
    def step_time(self) -> float:
        return self.timing.dt * self.timing.per_decision

    @property
    def decisions(self) -> int:
        """An episode's number of steps."""
        return -(-self.timing.per_episode // self.timing.per_decision)

    @cached_property
    def action_size(self) -> int:
        return math.prod(self.action_shape)

    def action_space(self) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (self.action_size,), np.float32)

    def checked_actions(self, actions: Any, *batch: int) -> Array:
        """Return one action, or a batch of them, flat and in a new array."""
        usual = type(actions) is np.ndarray and actions.dtype.char == "f"
        if usual and actions.shape == (*batch, self.action_size):  # the full check would slow a step
            flat = actions.ravel().astype(np.float64)
            if math.isfinite(flat.dot(flat)):
                return flat.reshape(actions.shape) if batch else flat
        array = checks.real_array("action", actions)
        shapes = (*batch, self.action_size), (*batch, *self.action_shape)
        if array.shape not in shapes:
            raise ValueError(f"action must have shape {shapes[0]} or {shapes[1]}, got {array.shape}")
        return array.astype(np.float64, order="C").reshape(shapes[0])


def refuse_idle_keywords(keywords: Iterable[str], scenario: Scenario, form: str) -> None:
    """Refuse the keywords that a form has no use for. A scenario serves every form, so it may hold them."""
    idle = ["decision_interval", "observation_grid", "action_grid"] if form == "agents" else ["map_grid"]
    for name in keywords:
        if name in idle or (name, form, scenario.conventions.has_floor) == ("n_agents", "density", False):
            checks.refuse_idle(name, f"in the {form} form")
