"""The risk filter on its own, for any simulator or robots."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel
from mfcbf_gym.geometry.domain import Domain, Frame, fold, heading, wrap
from mfcbf_gym.geometry.shapes import Hazard, as_hazards, likely_mistake
from mfcbf_gym.safety.protection import protect
from mfcbf_gym.safety.risk import account, tuning
from mfcbf_gym.safety.risk.build import new_protection
from mfcbf_gym.swarm import contacts
from mfcbf_gym.swarm.dynamics import SingleIntegrator
from mfcbf_gym.swarm.limits import Limits, clip, limited
from mfcbf_gym.swarm.particles import Population, paths_of, population
from mfcbf_gym.swarm.robots import direct

_DONE, _NEWCOMERS, _BAD_INPUT = range(3)


@dataclass(frozen=True)
class RiskResult:
    velocities: Array  # (N, 2), finite and within the speed limit
    feasible: bool  # false if this step goes over its share of the risk
    risk_bound: float  # on the expected number of agents that have touched anything, by this step's end


class RiskFilter:
    """Filter the velocities of agents that move by dx = v·dt + √(2D)·dW, so that none touches a hazard.

    With an `agent_radius`, none touches a wall or another agent either.

    Call `apply` once a step, with the same agents in the same order, and `reset` between episodes.

    Args:
        hazards: disks, polygons, masks or rows (x, y, radius).
        domain: the paper's torus by default.
        diffusion: D.
        dt: the step over which the velocities are held.
        max_speed: the limit on an agent's speed.
        horizon: T, the time over which `risk` is spent.
        risk: the expected number of agents, at most, that touch a hazard within the horizon.
        rate: γ, how fast a swarm that is too close backs off; by default 20/T, or with bodies 0.9/dt.
        agent_radius: the radius of a disk round each position that holds its body.
        progress: whether to steer blocked agents round hazards and each other. If not, they get only the
            smallest correction, and may stall.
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
        agent_radius: float = 0.0,
        progress: bool = True,
    ) -> None:
        if not isinstance(domain, Domain | None):
            raise ValueError(f"domain must be a Domain, got {domain!r}")
        self._domain = domain or Domain()
        self._hazards = as_hazards(hazards, self._domain)
        for index, hazard in enumerate(self._hazards):
            if mistake := likely_mistake(f"hazards[{index}]", hazard, self._domain):
                raise ValueError(mistake)
        self._diffusion, self._dt = checks.number("diffusion", diffusion), checks.positive("dt", dt)
        speed, radius = checks.positive("max_speed", max_speed), checks.number("agent_radius", agent_radius)
        limits = Limits(speed, speed, True)
        self._settings: dict[str, Any] = {
            "dynamics": SingleIntegrator(self._domain.frame, limits),
            "handling": direct(limits, radius),
            "horizon": checks.number("horizon", horizon, low=self._dt),
            "risk": checks.number("risk", risk, low=tuning.LEAST_RISK),
            "rate": None if rate is None else checks.positive("rate", rate),
            "progress": checks.switch("progress", progress),
        }
        self._longest_step = 2 * speed * self._dt + 10 * math.sqrt(2 * self._diffusion * self._dt)
        self._kind = contacts.individuals(self._domain.frame, self._hazards, self._dt, radius)
        self.reset()

    @property
    def berth(self) -> float:
        """About how far from a hazard the filter keeps agents that press on it, or their bodies."""
        return self._loop.protection.berth

    def reset(self) -> None:
        """Begin an episode: the bound and the time start at 0."""
        self._loop, self._time = self._new_loop(0), 0.0

    def apply(self, positions: Array, velocities: Array, *, t: float | None = None) -> RiskResult:
        """Filter the (N, 2) nominal velocities of agents at (N, 2) positions.

        The time t says where moving hazards are. By default it grows by dt with each call.
        """
        t = self._time if t is None else checks.number("t", t, low=-checks.LARGEST)
        loop, outcome = self._loop, _BAD_INPUT
        safe = np.empty((loop.fresh.size, 2))
        if _is_like(safe, positions) and _is_like(safe, velocities):  # the full check would take longest
            outcome, feasible, bound = _apply(loop, positions, velocities, t, safe)
        if outcome == _BAD_INPUT:
            positions = checks.points("positions", positions).T.copy()
            velocities = checks.points("velocities", velocities, len(positions)).T.copy()
            if len(positions) != len(safe):
                loop, safe = self._new_loop(len(positions)), np.empty_like(positions)
                loop.protection.account.bound[:] = self._loop.protection.account.bound
            outcome, feasible, bound = _apply(loop, positions, velocities, t, safe)
        if outcome == _NEWCOMERS:
            account.enter(loop.protection, loop.swarm, loop.fresh, t)
            outcome, feasible, bound = _filter(loop, t, safe)
        self._loop, self._time = loop, t + self._dt
        return RiskResult(safe, feasible, bound)

    def _new_loop(self, agents: int) -> "_Loop":
        protection = new_protection(
            self._hazards, self._domain, agents, diffusion=self._diffusion, dt=self._dt, **self._settings
        )
        swarm = population(np.full((2, agents), np.inf), self._diffusion)
        fresh, flips = np.ones(agents, bool), np.ones((2, agents))
        return _Loop(
            self._domain.frame,
            self._settings["handling"].limits,
            protection,
            self._kind,
            swarm,
            self._dt,
            self._longest_step,
            fresh,
            flips,
        )


class _Loop(Record):
    frame: Frame
    limits: Limits
    protection: Any
    kind: contacts.Individuals
    swarm: Population  # as at the last call
    dt: float
    longest_step: float
    fresh: Array  # the agents that cannot have come from their last places, and start afresh
    flips: Array  # −1 where a point is beyond a wall, in the room's mirror image


def _is_like(array: Array, other: Any) -> bool:
    alike = type(other) is np.ndarray and other.shape == array.shape and other.dtype == array.dtype
    return alike and other.size > 0 and other.flags.carray


@kernel
def _filter(loop: _Loop, t: float, safe: Array) -> tuple[int, bool, float]:
    verdict = protect(loop.protection, loop.swarm, t, loop.dt)
    for i in range(len(safe)):
        for axis in range(2):
            safe[i, axis] = loop.flips[axis, i] * loop.swarm.velocities[axis, i]
    return _DONE, verdict.feasible, verdict.risk_bound


@kernel
def _apply(
    loop: _Loop, positions: Array, velocities: Array, t: float, safe: Array
) -> tuple[int, bool, float]:
    """Take the agents over, mark who has touched what since the last call, and if none is new, filter."""
    frame, swarm, (starts, steps), newcomers = loop.frame, loop.swarm, paths_of(loop.swarm), False
    for i in range(len(safe)):
        for axis in range(2):
            if not (abs(positions[i, axis]) <= checks.LARGEST and abs(velocities[i, axis]) <= checks.LARGEST):
                return _BAD_INPUT, False, math.inf
    for i in range(len(safe)):
        for axis, (length, middle) in enumerate(((frame.width, frame.x), (frame.height, frame.y))):
            place = positions[i, axis]
            if loop.kind.rims.body and not frame.periodic:
                place = middle + clip(place - middle, length * (0.5 - 1e-12))
            loop.flips[axis, i] = heading(place, length, frame.periodic, middle)
            starts[axis, i], swarm.positions[axis, i] = (
                swarm.positions[axis, i],
                fold(place, length, frame.periodic, middle),
            )
            way = swarm.positions[axis, i] - starts[axis, i]
            steps[axis, i] = wrap(way, length) if frame.periodic else way
        x, y = loop.flips[0, i] * velocities[i, 0], loop.flips[1, i] * velocities[i, 1]
        swarm.nominal[0, i], swarm.nominal[1, i] = limited(x, y, loop.limits)
        loop.fresh[i] = not steps[0, i] ** 2 + steps[1, i] ** 2 <= loop.longest_step**2
        if loop.fresh[i]:
            contacts.start_afresh(swarm, i)
            newcomers = True
    contacts.mark_contacts(loop.kind, swarm, t, loop.dt)
    return (_NEWCOMERS, False, math.inf) if newcomers else _filter(loop, t, safe)
