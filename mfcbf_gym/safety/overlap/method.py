"""The paper's barrier as the `Filter` of one population, with its options."""

import copy
import math
from collections.abc import Sequence

from mfcbf_gym.safety.barrier import Barrier, expected_value
from mfcbf_gym.safety.base import Filter
from mfcbf_gym.safety.filter import ClassK, SafetyFilter
from mfcbf_gym.safety.overlap.barrier import KernelOverlapBarrier
from mfcbf_gym.safety.overlap.step import OverlapFilter
from mfcbf_gym.safety.protection import FilterStatus


class Overlap(Filter):
    """The methods "sampled", "continuous" and "per_agent". docs/filter.md explains the options."""

    method: str = "sampled"
    solver: str = "exact"
    max_fraction: float | None = None
    threshold: float | None = None
    margin: float = 0.0
    rate: float = 0.1
    bandwidth: float = 0.2
    circulation: float = 0.0

    def __init__(self, barriers: Sequence[Barrier] = (), alpha: ClassK | None = None) -> None:
        self._others, self._alpha = barriers, alpha

    def __deepcopy__(self, memo: object) -> "Overlap":
        return copy.copy(self)  # episodes share a user's barriers, which may count or be steered from outside

    def start(self) -> None:
        self.reports = ("barrier",)
        if self.plant.sensing.imperfect:  # it takes readings for true positions, so its model never holds
            self.reports = "barrier", "model_holds"
        others, controlled = self._others, self.plant.controlled
        limit = {"threshold": self.threshold, "max_fraction": self.max_fraction}
        barrier = KernelOverlapBarrier(self.hazards, bandwidth=self.bandwidth, domain=self.domain, **limit)
        self.safety_filter = SafetyFilter(
            [barrier, *others] if controlled else barrier,
            diffusion=self.diffusion,
            rate=self.rate,
            alpha=self._alpha,
            margin=self.margin if self.hazards or others else 0.0,
            method=self.method,
            dt=self.dt,
            max_speed=self.max_speed if controlled else None,
            solver=self.solver,
            circulation=self.circulation,
        )

    def stage(self, t: float) -> OverlapFilter:
        round_limit = self.plant.controlled and self.plant.kinematics.limits.round
        return self.safety_filter.as_stage(round=round_limit, transport=self.plant.transport)

    def status(self, t: float) -> FilterStatus:
        swarm, barriers = self.plant.swarm, self.safety_filter.barriers
        assert swarm is not None
        least = min(expected_value(each, swarm.positions, swarm.weights, t, 0.0) for each in barriers)
        return FilterStatus(least, True, math.inf, True)
