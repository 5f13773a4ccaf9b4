"""All of an env but Gymnasium's protocol. The wrappers, the agents and the pictures work with this."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mfcbf_gym.checks import Array, Info, Settings
from mfcbf_gym.envs import audit
from mfcbf_gym.envs.action_modes import ActionMode
from mfcbf_gym.envs.episode import Episode, Filters, Setup
from mfcbf_gym.envs.observations import Observations
from mfcbf_gym.scenario import Scenario, spacing
from mfcbf_gym.tasks import Task
from mfcbf_gym.tasks.built_in import overrides
from mfcbf_gym.tasks.catalogue import scenario_for

_TRIAL_LAYOUTS = 4


class NotResetError(gym.error.ResetNeeded, AttributeError):
    """Also an AttributeError, so that asking whether an env has a part of its state does not raise."""


class Core:
    def __init__(self, task: type[Task], form: str, scenario: Any, settings: Settings) -> None:
        self.setup = self.upcoming = _set_up(task, form, scenario, settings)  # the next episode's may differ
        self.current: Episode | None = None
        self.filter: Filters | None = None  # set by SafetyFilterWrapper for the length of a step
        self.notes_binding = False  # whether filters note what limited each agent, from the next reset on
        self.gap_between_robots = 0.0  # that a filter keeps, if it is wider than the safety margin
        self.on_step: Callable[[float], None] | None = None  # gets each reward; set by `to_pettingzoo`
        self.scratch: dict[int, Array] = {}  # envs that one thread steps share it, so it stays in the cache
        groups = self.setup.scenario.groups
        inside = zip(groups, (audit.AGENTS_INSIDE, audit.FOLLOWERS_INSIDE), strict=False)
        self.info_columns = {"cost": audit.COST}
        self.info_columns |= {f"{group.label}_inside": column for group, column in inside if len(groups) > 1}
        self.info_columns |= {name: audit.REWARD + 1 + k for k, name in enumerate(self.setup.measures)}
        self.info_columns |= {} if form == "density" else {"lost_fraction": audit.LOST}
        self.info_columns |= {"collided_fraction": audit.COLLIDED} if groups[0].radius else {}

    @property
    def episode(self) -> Episode:
        if self.current is None:
            raise NotResetError("call reset() first")
        return self.current

    @property
    def known_setup(self) -> Setup:
        """Its scenario has the episode's layout, and any hazards that were given to `reset`."""
        return self.current.known_setup if self.current else self.setup

    @property
    def known_scenario(self) -> Scenario:
        return self.current.known_scenario if self.current else self.setup.scenario

    def fitting(self, scenario: Any) -> Setup:
        """Set another scenario up, unless it needs other spaces, which wrappers and policies have copied."""
        new = _set_up(self.setup.task, self.setup.form.name, scenario, {})
        old = self.setup
        if new.spaces != old.spaces:
            raise ValueError("scenario would change the env's spaces; make a new env for it")
        return new

    def info(self, metrics: Array) -> Info:
        """Return the info, from one env's metrics or from columns of many envs'."""
        return {name: metrics[column] for name, column in self.info_columns.items()}

    def present_reward(self) -> float:
        """Return the reward that the present state earns, which `reset` does not."""
        return float(self.episode.look()[0][audit.REWARD])


def _set_up(task: type[Task], name: str, source: Any, settings: Settings) -> Setup:
    scenario = scenario_for(task, source, settings)
    form = ActionMode.of(name, scenario)
    setup = Setup(task, scenario, form, Observations(task, scenario, form, {}), task.measures_of(scenario))
    if not overrides(task, "start"):
        spacing.check_room(scenario, name, scenario.fixed_hazards)
    if scenario.layout:  # most must have room, so that no reset fails
        for seed in range(_TRIAL_LAYOUTS):
            spacing.draw_site(scenario, name, np.random.default_rng(seed), tries=3)
    if setup.measures and not overrides(task, "measure", "observe"):
        return setup
    trial = Episode(setup, np.random.default_rng(0), {}, {}).task  # shows what the task measures and observes
    extras = {key: value.shape for key, value in trial.observe().items()}
    measures = tuple(trial.measures(trial.state))
    return Setup(task, scenario, form, Observations(task, scenario, form, extras), measures)
