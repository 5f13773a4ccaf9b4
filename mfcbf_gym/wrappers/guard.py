"""The filters of one env: built anew for each episode's hazards, and run at each physics step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv, world
from mfcbf_gym.envs.episode import Episode, Protections
from mfcbf_gym.safety import Barrier
from mfcbf_gym.safety.filter import as_barriers, check_alpha
from mfcbf_gym.safety.protection import Verdict
from mfcbf_gym.scenario import FilterSettings
from mfcbf_gym.wrappers.defaults import penalty_unit, resolve
from mfcbf_gym.wrappers.families import OverlapFilters, RiskFilters


class FilterGuard:
    def __init__(
        self,
        env: SwarmEnv,
        options: dict[str, Any],
        barriers: Barrier | Sequence[Barrier],
        alpha: Callable[[float], float] | None,
    ) -> None:
        scenario, form = env.scenario, env._form
        each_settings = resolve(FilterSettings.from_options(options), scenario, form.name)
        self.settings = each_settings[0]
        self.penalty: float = self.settings.correction_penalty / penalty_unit(scenario)
        barriers, alpha = as_barriers("barriers", barriers), check_alpha(alpha)
        self._filters: OverlapFilters | RiskFilters
        if self.settings.method != "risk":
            self._filters = OverlapFilters(scenario, form, each_settings, barriers, alpha)
        elif barriers or alpha:
            name = "barriers" if barriers else "alpha"
            raise ValueError(f'{name} does not apply to the risk filter; it needs method="sampled"')
        else:
            self._filters = RiskFilters(scenario, form, self.settings)
        self._episode: Episode | None = None
        self._totals: list[float] | None = None

    def _following(self, episode: Episode) -> OverlapFilters | RiskFilters:
        if episode is not self._episode:
            self._filters.begin(episode)
            self._episode = episode
        return self._filters

    def protections(self, episode: Episode) -> Protections | None:
        return self._following(episode).compiled

    def protect(self, episode: Episode) -> Verdict:
        assert isinstance(self._filters, OverlapFilters)  # the risk filter is always compiled
        return self._filters.protect(episode)

    def judge(self, episode: Episode, readings: Any) -> None:
        """Write the filter's readings of a state that it has not stepped from yet."""
        readings[world.BARRIER], _, readings[world.RISK_BOUND] = self._following(episode).judge(episode)
        episode.note(readings)

    def collect(self, readings: Array) -> None:
        """Add up the decisions of one outer step; a wrapper further in may take several."""
        new = readings.tolist()
        if self._totals is not None:
            new[world.BARRIER] = min(new[world.BARRIER], self._totals[world.BARRIER])
            for column in (world.SQUARED_CHANGE, world.FAILURES, world.STEPS):
                new[column] += self._totals[column]
        self._totals = new

    def report(self, episode: Episode) -> dict[str, Any]:
        """Return the info of all that was collected since the last report, or that of an untouched state."""
        totals, self._totals = self._totals, None
        if totals is None:
            totals = [0.0] * world.READINGS
            totals[world.STEPS] = 1.0
            self.judge(episode, totals)
        return self.info(totals)

    def info(self, readings: Any) -> dict[str, Any]:
        """Return the wrapper's info, from one env's readings or from columns of many envs'."""
        single, failures = isinstance(readings, list), readings[world.FAILURES]
        root: Any = math.sqrt if single else np.sqrt
        info = {
            "barrier": readings[world.BARRIER],
            "correction": root(readings[world.SQUARED_CHANGE] / readings[world.STEPS]),
            "filter_active": readings[world.SQUARED_CHANGE] > 0,
            "filter_feasible": failures == 0,
        }
        if isinstance(self._filters, RiskFilters):
            info["risk_bound"] = readings[world.RISK_BOUND]
        elif failures if single else failures.any():
            self._filters.explain_failure()
        return info
