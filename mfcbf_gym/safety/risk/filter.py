"""The risk filter on its own, for any simulator or robots."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import paths, region
from mfcbf_gym.geometry.domain import Domain, fold_all
from mfcbf_gym.geometry.shapes import Hazard, as_hazards, likely_mistake
from mfcbf_gym.safety.risk import budget, tuning
from mfcbf_gym.swarm.limits import Limits
from mfcbf_gym.swarm.particles import Population, population


@dataclass(frozen=True)
class RiskResult:
    velocities: Array  # (N, 2), finite and within the speed limit
    feasible: bool  # false if this step goes over its share of the risk
    risk_bound: float  # on the expected number of agents that have touched a hazard, by this step's end


class RiskFilter:
    """Filter the velocities of agents that move by dx = v·dt + √(2D)·dW, so that none touches a hazard.

    Call `apply` once a step, with the same agents in the same order, and `reset` between episodes.

    Args:
        hazards: disks, polygons, masks or rows (x, y, radius).
        domain: the paper's torus by default.
        diffusion: D.
        dt: the step over which the velocities are held.
        max_speed: the limit on an agent's speed.
        horizon: T, the time over which `risk` is spent.
        risk: the expected number of agents, at most, that touch a hazard within the horizon.
        rate: γ, how fast a swarm that is too close backs off; 20/T by default.
    """

    def __init__(
        self,
        hazards: Iterable[Hazard | Sequence[float]],
        *,
        domain: Domain | None = None,
        diffusion: float,
        dt: float,
        max_speed: float,
        horizon: float,
        risk: float = tuning.DEFAULT_RISK,
        rate: float | None = None,
    ) -> None:
        if not isinstance(domain, Domain | None):
            raise ValueError(f"domain must be a Domain, got {domain!r}")
        self._domain = domain or Domain()
        self._hazards = as_hazards(hazards, self._domain)
        for index, hazard in enumerate(self._hazards):
            if mistake := likely_mistake(f"hazards[{index}]", hazard, self._domain):
                raise ValueError(mistake)
        self._diffusion, self._dt = checks.number("diffusion", diffusion), checks.positive("dt", dt)
        speed = checks.positive("max_speed", max_speed)
        self._limits, self._horizon = (
            Limits(speed, speed, True),
            checks.number("horizon", horizon, low=self._dt),
        )
        self._risk = checks.number("risk", risk, low=tuning.LEAST_RISK)
        self._rate = None if rate is None else checks.positive("rate", rate)
        self._longest_step = 2 * speed * self._dt + 10 * math.sqrt(2 * self._diffusion * self._dt)
        self._rims = paths.outline_for_paths(self._domain.frame, self._hazards, self._dt)
        self._budget = self._new_budget(0)
        self.reset()

    @property
    def berth(self) -> float:
        """About how far from a hazard the filter keeps agents that press on it."""
        return self._budget.berth

    def reset(self) -> None:
        """Begin an episode: the bound and the time start at 0."""
        self._budget.bound[0], self._time = 0.0, 0.0
        self._last: Population | None = None

    def apply(self, positions: Array, velocities: Array, *, t: float | None = None) -> RiskResult:
        """Filter the (N, 2) nominal velocities of agents at (N, 2) positions.

        The time t says where moving hazards are. By default it grows by dt with each call.
        """
        points = checks.points("positions", positions)
        nominal = checks.points("velocities", velocities, points.shape[1])
        t = self._time if t is None else checks.number("t", t, low=-checks.LARGEST)
        frame = self._domain.frame
        swarm, flips = population(points, self._diffusion), np.ones_like(points)
        if not frame.periodic:  # beyond a wall lies the room's mirror image
            flips -= 2 * (np.floor((points.T - self._domain.center) / self._domain.size + 0.5).T % 2)
        swarm.nominal[:] = flips * nominal
        fold_all(frame, points)
        self._take_over(swarm, t)
        _, feasible, bound = budget.enforce(self._budget, swarm, t, self._dt)
        self._last, self._time = swarm, t + self._dt
        return RiskResult(np.ascontiguousarray((flips * swarm.velocities).T), feasible, bound)

    def _take_over(self, swarm: Population, t: float) -> None:
        """Mark who is lost by now. An agent that cannot have come from its last place starts afresh."""
        size, last = swarm.weights.size, self._last
        fresh = np.ones(size, bool)
        if size != self._budget.written_off.size:
            self._budget = self._new_budget(size).replace(bound=self._budget.bound)
        elif last is not None:
            steps = np.ascontiguousarray(self._domain.offset((swarm.positions - last.positions).T).T)
            fresh = np.hypot(*steps) > self._longest_step
            shares = np.where(last.lost | fresh, 0.0, np.inf)
            paths.first_touches(self._rims, last.positions, steps, self._time - self._dt, self._dt, shares)
            swarm.lost[:] = ~fresh & (shares <= 1)
        swarm.lost[:] |= region.inside(self._budget.hazards, swarm.positions, t)
        if fresh.any():
            budget.enter(self._budget, swarm, fresh, t)

    def _new_budget(self, agents: int) -> budget.Budget:
        return budget.new_budget(
            self._hazards,
            self._domain,
            agents,
            diffusion=self._diffusion,
            dt=self._dt,
            limits=self._limits,
            horizon=self._horizon,
            risk=self._risk,
            rate=self._rate,
        )
