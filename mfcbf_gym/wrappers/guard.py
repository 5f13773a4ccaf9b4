"""The filters of one env: built anew for each episode's hazards, and run at each physics step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv, world
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.safety import Barrier, KernelOverlapBarrier, SafetyFilter
from mfcbf_gym.safety.barrier import expected_value
from mfcbf_gym.safety.filter import as_barriers, check_alpha, warn_if_loose
from mfcbf_gym.safety.indirect import IndirectFilter
from mfcbf_gym.safety.shield import Shield, no_shield
from mfcbf_gym.scenario import FilterSettings, ShepherdingScenario
from mfcbf_gym.wrappers.defaults import resolve


class FilterGuard:
    def __init__(
        self,
        env: SwarmEnv,
        options: dict[str, Any],
        barriers: Barrier | Sequence[Barrier],
        alpha: Callable[[float], float] | None,
    ) -> None:
        self._scenario, self._form = env.scenario, env._form
        self._each_settings = resolve(FilterSettings.from_options(options), env.scenario)
        self.settings = self._each_settings[0]
        self._barriers, self._alpha = as_barriers("barriers", barriers), check_alpha(alpha)
        self._episode: Episode | None = None
        self._filters = self._build(env.scenario.hazards or ())  # refuses bad settings now
        self._shields: tuple[Shield, Shield] | None = None
        self._indirect: IndirectFilter | None = None
        self._totals: list[float] | None = None
        if self.settings.threshold is not None and env.scenario.hazards is None and env.scenario.n_hazards:
            for each, settings in zip(self._filters, self._each_settings, strict=True):
                barrier = each.barriers[0]
                assert isinstance(barrier, KernelOverlapBarrier)
                warn_if_loose(
                    barrier.threshold, barrier.bandwidth, barrier.domain, each._alpha, settings.margin
                )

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
            filters.append(safety_filter)
        return filters

    def _follow(self, episode: Episode) -> None:
        if episode is self._episode:
            return
        self._filters = self._build(episode.hazards)
        scenario = self._scenario
        if isinstance(scenario, ShepherdingScenario) and self.settings.followers == "leaders":
            own, theirs = self._filters
            self._indirect = IndirectFilter(
                own, theirs, episode.drift, scenario.repulsion_strength, scenario.repulsion_length
            )
        else:
            first, second, *_ = [*(each._compiled() for each in self._filters), no_shield()]
            self._shields = (first, second) if first and second else None
        self._episode = episode

    def shields(self, episode: Episode) -> tuple[Shield, Shield] | None:
        self._follow(episode)
        return self._shields

    def protect(self, episode: Episode) -> tuple[float, bool]:
        leaders, followers = episode.world.agents, episode.world.followers
        followers.velocities[:] = followers.nominal
        if self._indirect is not None:
            return self._indirect.protect(leaders, followers, episode.time, episode.transport(leaders))
        pairs = zip(self._filters, episode.swarms, strict=False)
        results = [each._protect(swarm, episode.time, episode.transport(swarm)) for each, swarm in pairs]
        return min(barrier for barrier, _ in results), all(feasible for _, feasible in results)

    def barrier(self, episode: Episode) -> float:
        """Return the smallest H of the present state."""
        self._follow(episode)
        return min(
            expected_value(barrier, swarm.positions, swarm.weights, episode.time, 0.0)
            for each, swarm in zip(self._filters, episode.swarms, strict=False)
            for barrier in each.barriers
        )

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
            totals[world.STEPS], totals[world.BARRIER] = 1.0, self.barrier(episode)
            episode.barrier = totals[world.BARRIER]
        return filter_info(totals)


def filter_info(readings: Any) -> dict[str, Any]:
    """Return the wrapper's info, from one env's readings or from columns of many envs'."""
    root: Any = math.sqrt if isinstance(readings, list) else np.sqrt
    return {
        "barrier": readings[world.BARRIER],
        "correction": root(readings[world.SQUARED_CHANGE] / readings[world.STEPS]),
        "filter_active": readings[world.SQUARED_CHANGE] > 0,
        "filter_feasible": readings[world.FAILURES] == 0,
    }
