"""A shared policy with no planner: its inputs are one agent's local view."""

import collections
import functools

import numpy as np
from gymnasium import spaces

from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.local import LocalViews, ViewSettings, windows_in_a_view
from mfcbf_gym.envs.windows import WINDOW
from mfcbf_gym.scenario import Scenario

COMMAND = spaces.Box(-1.0, 1.0, (2,), np.float32)
_DECISION_LENGTH = 0.2  # that a point can go in a decision, in the scenario's unit of length


def hold(setup: Setup) -> int:
    """Return the steps that a learner's decision lasts, since one changes too little to learn from.

    Only a velocity can be held for longer, or on late readings a robot's command until its effect shows.
    """
    scenario = setup.scenario
    dt = setup.form.timing.dt
    step = setup.form.max_speed * dt
    if scenario.has_goals and scenario.delay:
        return max(min(scenario.sensing.steps_late(dt) + 1, round(scenario.agent_radius / step)), 1)
    return 1 if scenario.has_robots else max(round(_DECISION_LENGTH * scenario.units.length / step), 1)


def with_ways(views: Array, ways: Array, scenario: Scenario) -> Array:
    """Put more vectors before a view's own. A leader's offset from the goal stays first, as the steadier."""
    start = windows_in_a_view(scenario) * WINDOW**2 + 2 * (
        scenario.has_followers and not scenario.flock_model
    )
    return np.hstack([views[:, :start], ways, views[:, start:]], dtype=np.float32)


class Views:
    """It stands in for a planner. Once it is trained, the policy decides in every step."""

    hold = 1

    def __init__(self, setup: Setup, route: bool) -> None:
        new_views = functools.partial(LocalViews, setup, ViewSettings(route=route))
        self._views: dict[int, LocalViews] = collections.defaultdict(new_views)
        self.size = self._views[0].size
        self.length = self._views[0].length
        self.sight = self._views[0].sight

    def reset(self, row: int | None = None) -> None:
        """A view depends on the present observation alone."""

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        return self._views[row].of_observation(seen)

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        return actions.flatten()
