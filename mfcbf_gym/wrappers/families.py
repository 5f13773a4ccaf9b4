"""An episode's filters, one a population, from either family: the paper's barrier or the risk budget."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode, Protections
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.safety import Barrier, KernelOverlapBarrier, ModelWarning, SafetyFilter
from mfcbf_gym.safety.barrier import expected_value
from mfcbf_gym.safety.filter import warn_if_loose
from mfcbf_gym.safety.overlap import long_steps
from mfcbf_gym.safety.overlap.through_leaders import OUTER_RATE, IndirectFilter, ThroughLeaders
from mfcbf_gym.safety.protection import Unfiltered, Verdict
from mfcbf_gym.safety.risk import account
from mfcbf_gym.safety.risk.build import new_protection
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.swarm.drift import drift
from mfcbf_gym.swarm.dynamics import SingleIntegrator

_SMALL_ERROR = 0.03  # of a radius or of a step at full speed: at most half of any safety margin


def steered_groups(scenario: Scenario, settings: Any) -> int:
    """Return how many of the populations, from the first, the risk filter steers."""
    return len(scenario.groups) if settings.followers == "direct" else 1


class RiskFilters:
    """The populations share the risk by their numbers. Followers are in the bound, steered or not."""

    def __init__(self, scenario: Scenario, form: Form, settings: Any) -> None:
        self._scenario, self._form, self._settings = scenario, form, settings
        self._build(scenario.typical_hazards, None)  # refuses bad settings now
        self._tolerance = _SMALL_ERROR * max(scenario.agent_radius, form.max_speed * form.timing.dt)
        self._warned = False

    def begin(self, episode: Episode) -> Protections:
        self._budgets = self._build(episode.hazards, episode.stages.dynamics)
        for each, swarm in zip(self._budgets, episode.swarms, strict=True):
            account.enter(each, swarm, np.ones_like(swarm.lost), episode.time)
        if self._scenario.agent_radius and self._budgets[0].account.bound[0] > self._settings.risk:
            berth = self._scenario.berths(self._form.timing.dt, self._form.max_speed)[0]
            warnings.warn(
                f"the bodies start within the berth of {berth:.3g} that the filter keeps round them, so risk "
                "cannot be met; give them a larger start, or lower their number, agent_radius or diffusion",
                stacklevel=1,
            )
        return self._budgets[0], self._budgets[-1]

    def judge(self, episode: Episode) -> Verdict:
        steered = steered_groups(self._scenario, self._settings)
        barrier = min(
            each.account.risk - account.exposure(each, swarm, np.ones_like(swarm.lost), episode.time)
            for each, swarm in zip(self._budgets[:steered], episode.swarms, strict=False)
        )
        return Verdict(barrier, True, sum(float(each.account.bound[0]) for each in self._budgets))

    def model_holds(self, path_error: float | Array) -> Any:
        """Our dynamics are the filter's model. A user's may bend, or do other than it said that it would."""
        holds = path_error <= self._tolerance
        if not (self._form.model is None or self._warned or holds is True or np.all(holds)):
            self._warned, name = True, type(self._scenario.dynamics).__name__
            error = np.max(path_error)
            warnings.warn(
                f"{name}.step took a body {error:.3g} further from the straight path that the filter planned "
                f"than its offset allows, so risk_bound no longer holds. {name}.offset = "
                f"{self._form.handling.offset + 1.01 * error:.3g} would cover it, and so may a shorter dt. "
                "The method must draw nothing at random, and keep nothing between calls",
                ModelWarning,
                stacklevel=1,
            )
        return holds

    def _build(self, hazards: tuple[Hazard, ...], dynamics: Any) -> list[Any]:
        scenario, settings, timing = self._scenario, self._settings, self._form.timing
        groups = scenario.groups
        return [
            new_protection(
                hazards,
                scenario.domain,
                group.size,
                dynamics=dynamics
                if group is groups[0]
                else SingleIntegrator(scenario.domain.frame, handling.limits),
                handling=handling,
                diffusion=group.diffusion,
                dt=timing.dt,
                horizon=timing.dt * timing.per_episode,
                risk=settings.risk * group.size / sum(each.size for each in groups),
                rate=settings.rate,
                progress=settings.progress and group is groups[0],
                steers=index < steered_groups(scenario, settings),
            )
            for index, (group, handling) in enumerate(
                zip(groups, scenario.handlings(timing.dt, self._form.max_speed), strict=True)
            )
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
        filters = self._build(scenario.fixed_hazards)  # refuses bad settings now
        if each_settings[0].threshold is not None and scenario.hazards is None and scenario.n_hazards:
            for each, settings in zip(filters, each_settings, strict=True):
                warn_if_loose(
                    settings.threshold, settings.bandwidth, scenario.domain, each.class_k, settings.margin
                )

    def begin(self, episode: Episode) -> Protections:
        scenario, self._filters = self._scenario, self._build(episode.hazards)
        first, second, *_ = (
            *(
                each.as_stage(
                    round=self._form.limits.round and swarm is episode.world.agents,
                    transport=episode.transport(swarm),
                )
                for each, swarm in zip(self._filters, episode.swarms, strict=False)
            ),
            Unfiltered(),
        )
        if scenario.repulsion and not scenario.flock and self._each_settings[0].followers == "leaders":
            if episode.stages.drift is episode.task:
                raise ValueError('followers must be "direct" or "off": the task has a drift of its own')
            push, rate = functools.partial(drift, episode.stages.drift), OUTER_RATE / scenario.units.time
            condition = IndirectFilter(self._filters[0], self._filters[1], push, *scenario.repulsion, rate)
            return ThroughLeaders(condition, first, episode.world.followers), Unfiltered()
        return first, second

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
            push = scenario.repulsion.strength if scenario.repulsion else 0.0
            speed, source = max((self._form.limits.fastest, "max_speed"), (push, "repulsion_strength"))
            long_steps.warn_if_long(speed, source, self._form.timing.dt, self._each_settings[0].bandwidth)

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
                diffusion=self._scenario.groups[index].diffusion,
                rate=settings.rate,
                alpha=self._alpha,
                margin=settings.margin if hazards or self._barriers else 0.0,
                method=settings.method,
                dt=self._form.timing.dt,
                max_speed=self._form.max_speed if index == 0 else None,
                solver=settings.solver,
                circulation=settings.circulation,
            )
            filters.append(safety_filter)
        return filters
