"""The risk filter as the `Filter` of one population, with its options."""

import math
import warnings

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.geometry import pieces, region
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, top_speed
from mfcbf_gym.safety.base import Filter
from mfcbf_gym.safety.deadlock.memory import new_memory
from mfcbf_gym.safety.deadlock.priorities import new_priorities
from mfcbf_gym.safety.protection import FilterStatus
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.bound import UNSEEN, RiskBudget, enter, exposure
from mfcbf_gym.safety.risk.points.step import DetouringPointFilter, PointFilter
from mfcbf_gym.safety.risk.points.terms import Scale
from mfcbf_gym.safety.risk.robots.constraints import ConstraintBuilder
from mfcbf_gym.safety.risk.robots.step import RobotFilter
from mfcbf_gym.swarm.dynamics.own import OwnRobots
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Robots

_MOST_LAPS = 20  # of the domain, within the reach
_CONSTRAINTS_A_ROBOT = 8  # that can be at the level at once: six neighbours, and a corner
_JAM = 100  # noise lifts terms in a jam, which cannot part at once. So they are held this much lower
_KEPT_BY_ROBOTS = 0.1  # of a term that is above the level, in a step, by default


class Risk(Filter):
    """`method="risk"`. An attribute that is annotated here is an option of the wrapper and of `RiskFilter`.

    Attributes:
        risk: the expected number of agents, at most, that touch anything within the horizon.
        rate: γ, how fast a swarm that is too close backs off; by default 20/horizon, or for robots 0.9/dt.
        progress: whether to resolve deadlocks.
    """

    risk: float = tuning.DEFAULT_RISK
    rate: float | None = None
    progress: bool = False
    reports = ("barrier", "risk_bound")

    def start(self) -> None:
        plant, frame, dt, agents, diffusion = (
            self.plant,
            self.domain.frame,
            self.dt,
            self.plant.size,
            self.diffusion,
        )
        rate = None if self.rate is None else checks.positive("rate", self.rate)
        risk = checks.number("risk", self.risk, low=tuning.LEAST_RISK) * plant.share
        rounding = max(plant.kinematics.rounding, tuning.rounding_in(self.domain, np.float64))
        kinematics, limits, per_step = (
            plant.kinematics._replace(rounding=rounding),
            plant.kinematics.limits,
            risk * dt / self.horizon,
        )
        scale, faintest = _scale(self.hazards, self.domain, agents, kinematics, diffusion, dt, per_step)
        shapes = region.pack(frame, self.hazards)
        boundaries = pieces.outline(
            frame, self.hazards, scale.reach if self.hazards else 0.0, not kinematics.radius
        )
        safety_margin, progress = (
            tuning.safety_margin(scale.moving, diffusion, dt, kinematics),
            self.progress and plant.controlled,
        )
        points = not (isinstance(plant.dynamics, Robots) or kinematics.radius)
        kept = (
            max(1 - dt * (rate or tuning.DECAYS / self.horizon), 0.0) if rate or points else _KEPT_BY_ROBOTS
        )
        budget = RiskBudget(risk, per_step, np.zeros(1), np.zeros(agents * (1 if points else 2), bool))
        terms = max(agents, 1) * (
            1 if points else _CONSTRAINTS_A_ROBOT * (_JAM if diffusion or rounding else 1)
        )
        level = min((1 - UNSEEN) * per_step / terms, 0.1)
        builder = ConstraintBuilder(
            shapes, boundaries, scale, kinematics, faintest, math.log(level), math.log(max(kept, 1e-300))
        )
        if points:
            self.compiled: PointFilter | DetouringPointFilter | RobotFilter = PointFilter(
                plant.steered, shapes, boundaries, scale, limits, safety_margin, kept, budget
            )
            if progress:
                self.compiled = DetouringPointFilter(
                    self.compiled, builder, budget, safety_margin, new_memory(frame, kinematics, dt, agents)
                )
        else:
            own = isinstance(plant.dynamics, OwnRobots)
            speed = kinematics.fastest if own else limits.speed
            speed *= 1 if limits.round else math.hypot(1, kinematics.sideways or 1)
            memory = new_memory(frame, kinematics, dt, agents)
            priorities = new_priorities(kinematics, agents, sidesteps=not own)
            self.compiled = RobotFilter(
                builder, budget, plant.dynamics, speed, safety_margin, progress, memory, priorities
            )

    def stage(self, t: float) -> PointFilter | DetouringPointFilter | RobotFilter:
        assert self.plant.swarm is not None
        enter(self.compiled, self.plant.swarm, np.ones(self.plant.size, bool), t)
        if self.agent_radius and self.compiled.budget.bound[0] > self.risk:
            warnings.warn(
                f"the bodies start within the safety margin of {self.compiled.safety_margin + 2 * self.offset:.3g} that the "
                "filter keeps round them, so risk cannot be met; give them a larger start, or lower their "
                "number, agent_radius or diffusion",
                stacklevel=1,
            )
        return self.compiled

    def status(self, t: float) -> FilterStatus:
        budget, swarm, barrier = self.compiled.budget, self.plant.swarm, math.inf
        if self.plant.steered and swarm is not None:
            barrier = budget.risk - exposure(self.compiled, swarm, np.ones(self.plant.size, bool), t)
        return FilterStatus(barrier, True, float(budget.bound[0]))


def _scale(
    hazards: tuple[Hazard, ...],
    domain: Domain,
    agents: int,
    kinematics: Kinematics,
    diffusion: float,
    dt: float,
    per_step: float,
) -> tuple[Scale, float]:
    """Return the steepness and the reach, and the logarithm of the most that a term beyond it can be."""
    speed = kinematics.limits.speed
    still = tuning.steepness(speed, diffusion, dt, kinematics)
    moving = tuning.moving_steepness(hazards, domain, speed, diffusion, dt, kinematics)
    room = kinematics.radius + 2 * kinematics.offset + kinematics.rounding
    stride = room + (dt + kinematics.lag) * (kinematics.fastest + top_speed(hazards))
    most = 2 ** math.ceil(math.log2(agents + 1))
    terms = most * max(
        sum(len(pieces.cut(hazard)) for hazard in hazards) + (most + 4) * (kinematics.radius > 0), 1
    )
    faintest, reach = 0.0, 0.0
    for _ in range(3):  # the images that are left out depend on the reach, but weakly
        rings = np.arange(60)  # each 1/k wide
        tiles = np.prod(2 * (reach + (rings[:, None] + 1) / moving) / domain.size + 4, axis=1)
        faintest = min(math.log(UNSEEN * per_step / (terms * (tiles * np.exp(-rings)).sum())), -1.0)
        reach = stride + max(k * diffusion * dt - faintest / k for k in (still, moving))
    between = 2 * (stride + still * diffusion * dt) - faintest / still  # the reach of a pair
    laps = kinematics.radius and domain.periodic and agents > 1 and 2 * between > min(domain.size)
    if laps or (hazards and reach > _MOST_LAPS * min(domain.size)):
        raise ValueError(
            f"risk cannot be bounded: at max_speed {speed:g}, diffusion {diffusion:g} and dt {dt:g}, "
            f"agents must look {between if laps else reach:.3g} ahead, in a domain of size {domain.size}"
        )
    return Scale(still, moving, dt, reach, kinematics.rounding), faintest
