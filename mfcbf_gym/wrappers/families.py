"""An episode's filters, one a population, from either family: the paper's barrier or the risk budget."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcbf_gym.envs.episode import Episode, Protections
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.safety import Barrier, KernelOverlapBarrier, SafetyFilter, strides
from mfcbf_gym.safety.barrier import expected_value
from mfcbf_gym.safety.filter import warn_if_loose
from mfcbf_gym.safety.indirect import OUTER_RATE, IndirectFilter
from mfcbf_gym.safety.risk import budget
from mfcbf_gym.safety.shield import no_shield
from mfcbf_gym.safety.verdict import Verdict
from mfcbf_gym.scenario import Scenario, ShepherdingScenario


class RiskFilters:
    """The populations share the risk by their numbers. Followers are in the bound, steered or not."""

    def __init__(self, scenario: Scenario, form: Form, settings: Any) -> None:
        self._scenario, self._form, self._settings = scenario, form, settings
        self._build(scenario._typical_hazards)  # refuses bad settings now

    def begin(self, episode: Episode) -> None:
        self._budgets = self._build(episode.hazards)
        for each, swarm in zip(self._budgets, episode.swarms, strict=True):
            budget.enter(each, swarm, np.ones_like(swarm.lost), episode.time)
        self.compiled: Protections | None = self._budgets[0], self._budgets[-1]

    def judge(self, episode: Episode) -> Verdict:
        pairs = list(zip(self._budgets, episode.swarms, strict=True))
        barrier = min(
            each.risk - budget.exposure(each, swarm, ~swarm.lost, episode.time)
            for each, swarm in pairs
            if each.steers
        )
        return Verdict(barrier, True, sum(float(each.bound[0]) for each in self._budgets))

    def _build(self, hazards: tuple[Hazard, ...]) -> list[budget.Budget]:
        scenario, settings, timing = self._scenario, self._settings, self._form.timing
        groups = scenario._groups
        return [
            budget.new_budget(
                hazards,
                scenario.domain,
                group.size,
                diffusion=group.diffusion,
                dt=timing.dt,
                limits=limits,
                horizon=timing.dt * timing.per_episode,
                risk=settings.risk * group.size / sum(each.size for each in groups),
                rate=settings.rate,
                steers=group is groups[0] or settings.followers != "off",
            )
            for group, limits in zip(groups, scenario._limits(self._form.max_speed), strict=True)
        ]


class OverlapFilters:
    def __init__(
        self,
        scenario: Scenario,
        form: Form,
        each_settings: list[Any],
        barriers: Sequence[Barrier],
        alpha: Callable[[float], float] | None,
    ) -> None:
        self._scenario, self._form, self._each_settings = scenario, form, each_settings
        self._barriers, self._alpha, self._explained = barriers, alpha, False
        filters = self._build(scenario._fixed)  # refuses bad settings now
        if each_settings[0].threshold is not None and scenario.hazards is None and scenario.n_hazards:
            for each, settings in zip(filters, each_settings, strict=True):
                warn_if_loose(
                    settings.threshold, settings.bandwidth, scenario.domain, each._alpha, settings.margin
                )

    def begin(self, episode: Episode) -> None:
        scenario, self._filters = self._scenario, self._build(episode.hazards)
        self._indirect: IndirectFilter | None = None
        self.compiled: Protections | None = None
        if isinstance(scenario, ShepherdingScenario) and self._each_settings[0].followers == "leaders":
            own, theirs = self._filters
            repulsion = scenario.repulsion_strength, scenario.repulsion_length
            self._indirect = IndirectFilter(
                own, theirs, episode.drift, *repulsion, OUTER_RATE / scenario._units.time
            )
        elif self._form.name != "density":
            first, second, *_ = [*(each._compiled() for each in self._filters), no_shield()]
            self.compiled = (first, second) if first and second else None

    def protect(self, episode: Episode) -> Verdict:
        leaders, followers = episode.world.agents, episode.world.followers
        followers.velocities[:] = followers.nominal
        if self._indirect is not None:
            results = [self._indirect.protect(leaders, followers, episode.time, episode.transport(leaders))]
        else:
            pairs = zip(self._filters, episode.swarms, strict=False)
            results = [each._protect(swarm, episode.time, episode.transport(swarm)) for each, swarm in pairs]
        return Verdict(
            min(barrier for barrier, _ in results), all(feasible for _, feasible in results), math.inf
        )

    def judge(self, episode: Episode) -> Verdict:
        barrier = min(
            expected_value(barrier, swarm.positions, swarm.weights, episode.time, 0.0)
            for each, swarm in zip(self._filters, episode.swarms, strict=False)
            for barrier in each.barriers
        )
        return Verdict(barrier, True, math.inf)

    def explain_failure(self) -> None:
        """Warn, once, if an infeasible step may come from steps that are too long."""
        if not self._explained:
            self._explained, scenario = True, self._scenario
            drift = scenario.repulsion_strength if isinstance(scenario, ShepherdingScenario) else 0.0
            speed, source = max((self._form.limits.fastest, "max_speed"), (drift, "repulsion_strength"))
            strides.warn_if_long(speed, source, self._form.timing.dt, self._each_settings[0].bandwidth)

    def _build(self, hazards: Sequence[Hazard]) -> list[SafetyFilter]:
        filters = []
        for index, settings in enumerate(self._each_settings):
            barrier = KernelOverlapBarrier(
                hazards,
                bandwidth=settings.bandwidth,
                threshold=settings.threshold,
                max_fraction=settings.max_fraction,
                domain=self._scenario.domain,
            )
            safety_filter = SafetyFilter(
                [barrier, *self._barriers] if index == 0 else barrier,
                diffusion=self._scenario._groups[index].diffusion,
                rate=settings.rate,
                alpha=self._alpha,
                margin=settings.margin if hazards or self._barriers else 0.0,
                method=settings.method,
                dt=self._form.timing.dt,
                max_speed=self._form.max_speed if index == 0 else None,
                solver=settings.solver,
                circulation=settings.circulation,
            )
            safety_filter._round = index == 0 and self._form.limits.round
            filters.append(safety_filter)
        return filters
