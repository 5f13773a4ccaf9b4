"""A policy of one agent's local view, as a policy of the whole task's observation."""

from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.local import LocalViews

_DECISION_LENGTH = 0.2  # that a point can go in a decision, in the scenario's unit of length


def hold(setup: Setup) -> int:
    """Return the steps that a learner's decision lasts, since one changes too little to learn from.

    Only a velocity can be held for longer, or on late readings a robot's command until its effect shows.
    """
    scenario = setup.scenario
    form = setup.form
    if scenario.has_goals and scenario.delay:
        to_go_a_radius = round(scenario.agent_radius / form.max_speed / form.timing.dt)
        return max(min(scenario.sensing.steps_late(form.timing.dt) + 1, to_go_a_radius), 1)
    steps = _DECISION_LENGTH * scenario.units.length / (form.max_speed * form.timing.dt)
    return 1 if scenario.has_robots else max(round(steps), 1)


class ForEachAgent:
    def __init__(self, policy: Any, setup: Setup) -> None:
        self._policy = policy
        self._setup = setup
        self._views: list[LocalViews] = []  # for each env of a batch

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        parts = self._setup.observations.checked(observation)
        batch = np.shape(parts[self._setup.scenario.groups[0].name])[:-2]
        envs = [{name: np.asarray(part)[k] for name, part in parts.items()} for k in np.ndindex(batch)]
        self._views += [LocalViews(self._setup) for _ in range(len(envs) - len(self._views))]
        rows = np.vstack([views.of_observation(seen) for views, seen in zip(self._views, envs, strict=False)])
        return self._policy.predict(rows, deterministic=deterministic)[0].reshape(*batch, -1), state
