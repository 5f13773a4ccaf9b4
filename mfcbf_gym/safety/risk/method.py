"""The risk filter as the `Filter` of one population, with its options."""

import math

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.geometry import obstacles, region
from mfcbf_gym.geometry.shapes import top_speed
from mfcbf_gym.safety.base import Filter
from mfcbf_gym.safety.deadlock.memory import new_memory
from mfcbf_gym.safety.deadlock.priorities import new_priorities
from mfcbf_gym.safety.protection import FilterStatus
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.bound import UNLISTED, RiskBudget, add_starts, exposure
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder
from mfcbf_gym.safety.risk.points import DetouringPointFilter, PointFilter
from mfcbf_gym.safety.risk.robots import RobotFilter
from mfcbf_gym.swarm.dynamics.own import OwnRobots
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Robots

_MOST_LAPS = 20  # of the domain, within the reach
_CONSTRAINTS_A_ROBOT = 8  # that can be at the level at once: six neighbours, and a corner
_IN_A_JAM = 100  # noise raises φ in a jam, which cannot part at once. So the level is this much lower
_ROBOTS_DECAY = 0.1  # 1 − γ·dt, by default


class Risk(Filter):
    """`method="risk"`. An attribute that is annotated here is an option of the wrapper and of `RiskFilter`.

    Attributes:
        risk: the expected number of agents, at most, that touch anything within the horizon.
        rate: γ, how fast a swarm that is too close backs off; by default 20/horizon, or for robots 0.9/dt.
        progress: whether to resolve deadlocks. The wrappers turn it on for bodies, and `RiskFilter` always.
    """

    risk: float = tuning.DEFAULT_RISK
    rate: float | None = None
    progress: bool = False
    reports = ("barrier", "risk_bound")

    def start(self) -> None:
        plant, frame, dt = self.plant, self.domain.frame, self.dt
        rate = None if self.rate is None else checks.positive("rate", self.rate)
        risk = checks.number("risk", self.risk, low=tuning.LEAST_RISK) * plant.share
        points = not (isinstance(plant.dynamics, Robots) or self.agent_radius)
        decay = max(1 - dt * (rate or tuning.DECAYS / self.horizon), 0.0) if rate or points else _ROBOTS_DECAY
        entries = np.zeros(plant.size * (1 if points else 2), bool)
        budget = RiskBudget(risk, risk * dt / self.horizon, np.zeros(1), entries)
        builder = self._builder(budget.per_step, decay, points)
        kinematics, progress = builder.kinematics, self.progress and plant.controlled
        shared = builder, budget, tuning.safety_margin(builder.k_moving, self.diffusion, dt, kinematics)
        if points and not progress:
            self.compiled: PointFilter | RobotFilter = PointFilter(*shared, decay, plant.steered)
            return
        memory = new_memory(frame, kinematics, dt, plant.size)
        if points:
            self.compiled = DetouringPointFilter(*shared, decay, plant.steered, memory)
            return
        own = isinstance(plant.dynamics, OwnRobots)
        speed = kinematics.fastest if own else self.max_speed
        speed *= 1 if kinematics.limits.round else math.hypot(1, kinematics.sideways or 1)
        priorities = new_priorities(kinematics, plant.size, sidesteps=not own)
        self.compiled = RobotFilter(*shared, plant.dynamics, speed, progress, memory, priorities)

    def _builder(self, per_step: float, decay: float, points: bool) -> ConstraintBuilder:
        frame, hazards, diffusion, dt = self.domain.frame, self.hazards, self.diffusion, self.dt
        rounding = max(self.plant.kinematics.rounding, tuning.rounding_in(self.domain, np.float64))
        kinematics = self.plant.kinematics._replace(rounding=rounding)
        k = tuning.steepness(diffusion, dt, kinematics)
        k_moving = tuning.moving_steepness(hazards, self.domain, diffusion, dt, kinematics)
        reach, log_negligible = self._reach(kinematics, k, k_moving, per_step)
        each = 1 if points else _CONSTRAINTS_A_ROBOT * (_IN_A_JAM if diffusion or rounding else 1)
        level = min((1 - UNLISTED) * per_step / (max(self.plant.size, 1) * each), 0.1)
        boundaries = obstacles.outline(frame, hazards, reach if hazards else 0.0, not self.agent_radius)
        logs = log_negligible, math.log(level), math.log(max(decay, 1e-300))
        return ConstraintBuilder(region.pack(frame, hazards), boundaries, kinematics, dt, k, k_moving, *logs)

    def _reach(self, kinematics: Kinematics, k: float, k_moving: float, risk: float) -> tuple[float, float]:
        """Return how far agents must look for obstacles, and the most that log φ can be beyond that."""
        domain, noise, agents = self.domain, self.diffusion * self.dt, self.plant.size
        room = kinematics.radius + 2 * kinematics.offset + kinematics.rounding
        step = room + (self.dt + kinematics.lag) * (kinematics.fastest + top_speed(self.hazards))
        most = 2 ** math.ceil(math.log2(agents + 1))
        pairs = most + 4 if kinematics.radius else 0  # with the walls
        each = pairs + sum(len(obstacles.cut(hazard)) for hazard in self.hazards)
        log_negligible, reach = 0.0, 0.0
        for _ in range(3):  # the images that are left out depend on the reach, but weakly
            rings = np.arange(60)  # each 1/k wide
            images = np.prod(2 * (reach + (rings[:, None] + 1) / k_moving) / domain.size + 4, axis=1)
            count = most * max(each, 1) * (images * np.exp(-rings)).sum()
            log_negligible = min(math.log(UNLISTED * risk / count), -1.0)
            reach = step + max(own * noise - log_negligible / own for own in (k, k_moving))
        between = 2 * (step + k * noise) - log_negligible / k  # the reach of a pair
        laps = kinematics.radius and domain.periodic and agents > 1 and 2 * between > min(domain.size)
        if laps or (self.hazards and reach > _MOST_LAPS * min(domain.size)):
            raise ValueError(
                f"risk cannot be bounded: at max_speed {self.max_speed:g}, diffusion {self.diffusion:g} and "
                f"dt {self.dt:g}, agents must look {between if laps else reach:.3g} ahead, in a domain of "
                f"size {domain.size}"
            )
        return reach, log_negligible

    def stage(self, t: float) -> PointFilter | RobotFilter:
        assert self.plant.swarm is not None
        add_starts(self.compiled, self.plant.swarm, np.ones(self.plant.size, bool), t)
        if self.agent_radius and self.compiled.budget.bound[0] > self.risk:
            margin = self.compiled.safety_margin + 2 * self.offset
            checks.warn(
                f"the bodies start within the safety margin of {margin:.3g} that the filter keeps round "
                "them, so risk cannot be met; give them a larger start, or lower their number, agent_radius "
                "or diffusion"
            )
        return self.compiled

    def status(self, t: float) -> FilterStatus:
        budget, swarm, barrier = self.compiled.budget, self.plant.swarm, math.inf
        if self.plant.steered and swarm is not None:
            barrier = budget.risk - exposure(self.compiled, swarm, np.ones(self.plant.size, bool), t)
        return FilterStatus(barrier, True, float(budget.bound[0]))
