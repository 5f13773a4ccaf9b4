"""The filters of one env: built anew for each episode's hazards, and run at each physics step."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import readings as books
from mfcbf_gym.envs.core import Core
from mfcbf_gym.envs.episode import Episode, Protections
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.safety import Barrier
from mfcbf_gym.safety.filter import as_barriers, check_alpha
from mfcbf_gym.safety.restraint import restrain
from mfcbf_gym.scenario import FilterSettings, Scenario
from mfcbf_gym.wrappers.defaults import penalty_unit, resolve
from mfcbf_gym.wrappers.families import OverlapFilters, RiskFilters


class _Plan(NamedTuple):
    scenario: Scenario
    settings: Any  # the controlled agents', complete
    penalty: float  # for each unit of correction
    filters: OverlapFilters | RiskFilters


class EnvFilter:
    def __init__(
        self,
        core: Core,
        options: dict[str, Any],
        barriers: Barrier | Sequence[Barrier],
        alpha: Callable[[float], float] | None,
    ) -> None:
        self._options = FilterSettings.from_options(options)
        self._barriers, self._alpha = as_barriers("barriers", barriers), check_alpha(alpha)
        self._plan = self._next = self._planned(scenario := core.setup.scenario, core.setup.form)
        if "followers" in self._options.given() and len(scenario.groups) == 1:
            checks.no_effect("followers", f"in {scenario.task}")
        if alpha and self._options.rate and not self.settings.circulation:
            checks.no_effect("rate", "beside alpha")
        self._episode: Episode | None = None
        self._protections: Protections = None, None
        self._totals: list[float] | None = None

    @property
    def settings(self) -> Any:
        return self._plan.settings

    @property
    def penalty(self) -> float:
        return self._plan.penalty

    def prepare(self, scenario: Scenario, form: Form) -> None:
        """Make the filters for the scenario of the next episode, or refuse it."""
        if scenario is not self._next.scenario:
            plan = self._planned(scenario, form)
            if type(plan.filters) is not type(self._plan.filters):
                raise ValueError(
                    f"scenario would change the filter to {plan.settings.method}; make a new env for it"
                )
            self._next = plan

    def _planned(self, scenario: Scenario, form: Form) -> _Plan:
        each = resolve(self._options, scenario, form.name)
        penalty = each[0].correction_penalty / penalty_unit(scenario)
        if each[0].method != "risk":
            return _Plan(
                scenario, each[0], penalty, OverlapFilters(scenario, form, each, self._barriers, self._alpha)
            )
        if self._barriers or self._alpha:
            name = "barriers" if self._barriers else "alpha"
            raise ValueError(f'{name} does not apply to the risk filter; it needs method="sampled"')
        return _Plan(scenario, each[0], penalty, RiskFilters(scenario, form, each[0]))

    def protections(self, episode: Episode) -> Protections:
        if episode is not self._episode:
            self.prepare(episode.scenario, episode.form)
            self._plan = self._next
            self._episode, self._protections = episode, self._begin(episode)
        return self._protections

    def _begin(self, episode: Episode) -> Protections:
        (own, theirs), flock, form = self._plan.filters.begin(episode), episode.scenario.flock, episode.form
        if flock and episode.hazards and self.settings.followers == "leaders":
            leaders, pace = (
                (own, episode.stages.dynamics, form.handling),
                (form.timing.dt, episode.scenario.horizon),
            )
            own = restrain(*leaders, flock, episode.world.followers, episode.hazards, *pace)
        return own, theirs

    def judge(self, episode: Episode, readings: Any) -> None:
        """Write the filter's readings of a state that it has not stepped from yet."""
        self.protections(episode)
        readings[books.BARRIER], _, readings[books.RISK_BOUND] = self._plan.filters.judge(episode)
        episode.note(readings)

    def collect(self, readings: Array) -> None:
        """Add up the decisions of one outer step; a wrapper further in may take several."""
        new = readings.tolist()
        if self._totals is not None:
            new[books.BARRIER] = min(new[books.BARRIER], self._totals[books.BARRIER])
            for column in (books.SQUARED_CHANGE, books.FAILURES, books.STEPS):
                new[column] += self._totals[column]
        self._totals = new

    def report(self, episode: Episode) -> dict[str, Any]:
        """Return the info of all that was collected since the last report, or that of an untouched state."""
        totals, self._totals = self._totals, None
        if totals is None:
            totals = [0.0] * books.REWARD
            totals[books.STEPS] = 1.0
            self.judge(episode, totals)
        return self.info(totals)

    def info(self, readings: Any) -> dict[str, Any]:
        """Return the wrapper's info, from one env's readings or from columns of many envs'."""
        single, failures = isinstance(readings, list), readings[books.FAILURES]
        number: Any = np.float64 if single else np.asarray  # TorchRL cannot read a plain float
        info = {
            "barrier": number(readings[books.BARRIER]),
            "correction": np.sqrt(readings[books.SQUARED_CHANGE] / readings[books.STEPS]),
            "filter_active": readings[books.SQUARED_CHANGE] > 0,
            "filter_feasible": failures == 0,
        }
        if isinstance(self._plan.filters, RiskFilters):
            info["risk_bound"] = number(readings[books.RISK_BOUND])
            info["model_holds"] = self._plan.filters.model_holds(readings[books.PATH_ERROR])
        elif failures if single else failures.any():
            self._plan.filters.explain_failure()
        if single and "torchrl" in sys.modules:  # it needs a dtype. Other programs may rely on plain booleans
            info = {key: np.bool_(value) if type(value) is bool else value for key, value in info.items()}
        return info
