"""The risk filter: its parameters, and the step that it builds from them for a world."""

import functools
import math
import operator

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import obstacles, region
from mfcbf_gym.geometry.shapes import Hazards, top_speed
from mfcbf_gym.safety.barrier import share_domain
from mfcbf_gym.safety.combined import BarriersFirst
from mfcbf_gym.safety.deadlock.memory import new_memory
from mfcbf_gym.safety.deadlock.priorities import new_priorities
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.estimation.estimator import Estimator
from mfcbf_gym.safety.estimation.step import EstimatingFilter, estimating, new_estimator
from mfcbf_gym.safety.overlap.any_barriers import AnyBarriers
from mfcbf_gym.safety.overlap.conditions import assess
from mfcbf_gym.safety.protection import FilterStatus, Protection
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.bound import UNLISTED, Budgeted, RiskBudget, add_starts, exposure
from mfcbf_gym.safety.risk.constraints import BuilderWithErrors, ConstraintBuilder, Errors
from mfcbf_gym.safety.risk.escape_table import is_needed, longest_horizon, look_ahead_for
from mfcbf_gym.safety.risk.look_ahead import NO_LOOK_AHEAD, LookAhead, can_escape
from mfcbf_gym.safety.risk.points import DetouringPointFilter, PointFilter
from mfcbf_gym.safety.risk.robots import RobotFilter
from mfcbf_gym.safety.standalone.interface import LoopInterface
from mfcbf_gym.swarm.dynamics.own import OwnModel
from mfcbf_gym.swarm.dynamics.robots import Kinematics

_MOST_LAPS = 20  # of the domain, within the reach
_CONSTRAINTS_A_ROBOT = 8  # that can be at the level at once: six neighbours, and a corner
_IN_A_JAM = 100  # noise raises φ in a jam, which cannot part at once. So the level is this much lower
_ROBOTS_DECAY = 0.1  # 1 − γ·dt, by default
_ESTIMATES_DECAY = 1e-3  # the same with estimates, which jump with each reading
_WITH_ESTIMATES = 10  # and so the level is lower again
_MOST_NAMED = 8
_WIDER = 4.0  # times its usual variance: an estimate that is so poor still looks far enough for hazards
_DODGE = 0.5  # radii: the sidestep that a robot gets time for, before an uncontrolled body


def _speed_and_pieces(hazards: Hazards) -> tuple[float, list[int]]:
    """Return all of the hazards that the reach depends on."""
    return top_speed(hazards), [len(obstacles.cut(hazard)) for hazard in hazards]


class RiskFilter(LoopInterface):
    """Keep agents that move by dx = v·dt + √(2D)·dW from touching a hazard, within a bound on the risk.

    With an `agent_radius`, none touches a wall or another agent either.

    Pass it to a wrapper as `method`, and the env describes the world to it. For your own loop, make it with
    `from_scenario`, or describe the world in the arguments from `hazards` to `uncontrolled_speed`. Then
    call `apply` once a step, and `reset` between episodes. Each call compares the positions with what the
    filter predicted. It rejects a reading that cannot be right. If errors exceed what was declared, it widens
    its margins to cover them, and `model_holds` turns false.

    Attributes:
        risk: the expected number of agents, at most, that touch anything within the horizon.
        rate: γ, how fast a swarm that is too close backs off; by default 20/horizon, or for robots 0.9/dt,
            on estimates 0.999/dt, and under a disturbance 1/dt.
        progress: whether to steer blocked agents round hazards and each other. If not, they get only the
            smallest correction, and may stall. By default it is on for bodies, and wherever the world is
            described in arguments.
        look_ahead: whether to keep agents out of the places from which a flow or moving hazards would leave
            no escape. By default it does so wherever those could trap an agent.
    """

    risk: float = tuning.DEFAULT_RISK
    rate: float | None = None
    progress: bool | None = None
    look_ahead: bool | None = None
    reports = ("barrier", "risk_bound", "model_holds")

    def start(self) -> None:
        world = self.world
        risk = checks.number("risk", self.risk, low=tuning.LEAST_RISK) * world.share
        self._resolves_deadlocks = self.agent_radius > 0
        if self.progress is not None:
            self._resolves_deadlocks = checks.switch("progress", self.progress)
        self._points = not (world.model or self.agent_radius or self.estimates)
        self._decay = self._decay_in_a_step()
        self._per_step = risk * self.dt / self.horizon
        self._errors = Errors()
        self._variance = 0.0  # of an estimate, as the solver allows for it
        self._widest = 0.0  # the variance for which agents look far enough for hazards
        if self.disturbance >= world.kinematics.agility:
            raise ValueError(
                f"disturbance must be below {world.kinematics.agility:.3g}, the speed that these agents have "
                f"in every direction, got {self.disturbance:g}"
            )
        if self.estimates:
            self._allow_for_errors()
        budget = RiskBudget(
            risk=risk,
            per_step=self._per_step * (world.size / self._agents if world.size else 1),
            bound=np.zeros(1),
            counted_as_lost=np.zeros(world.size * (1 if self._points else 2), bool),
            unspent=np.zeros(int(self.estimates)),
        )
        foreseen = self.hazards if world.foreseen is None else world.foreseen
        builder = self._builder(self.hazards, 0.0).replace(look_ahead=self._look_ahead_among(foreseen))
        self.compiled = self._new_step(builder, budget, self._margin_of(builder))
        if self.given.alpha and not self.given.barriers:
            checks.refuse_idle("alpha", "in the risk filter without barriers")
        share_domain(self.given.barriers, self.domain)

    @property
    def estimates(self) -> bool:
        """Whether it works on estimates, as it does unless it is shown the true state of an ideal world."""
        world = self.world
        sees_all = world.reads_state and not (world.sensing.imperfect or world.doubts_readings)
        return not (sees_all and world.kinematics.is_ideal and world.uncontrolled_speed is None)

    @property
    def _agents(self) -> int:
        """The number that share the risk."""
        return self.world.size

    def _look_ahead_among(self, hazards: Hazards) -> LookAhead:
        """A filter that is outside an episode only checks its settings."""
        world = self.world
        wanted = self.look_ahead is None or checks.switch("look_ahead", self.look_ahead)
        if not (wanted and world.steered and is_needed(world, hazards)):
            return NO_LOOK_AHEAD
        if world.horizon > (longest := longest_horizon(world, hazards)):
            problem = f"look_ahead can cover a horizon of {longest:.3g} here, and not {world.horizon:.3g}"
            if self.look_ahead or world.flow:
                raise ValueError(f"{problem}; shorten it, or pass look_ahead=False")
            checks.warn(f"{problem}, so moving hazards may trap agents")
        return look_ahead_for(world, hazards) if self.plant.swarm.lost.size else NO_LOOK_AHEAD

    def count_hopeless_starts(self, points: Array, rows: Array, t: float) -> int:
        """Count as lost, and name, the agents in some rows of (2, N) points that cannot stay safe."""
        builder = self.compiled.builder
        budget = self.compiled.budget
        points = np.ascontiguousarray(points[:, rows], float)
        hopeless = ~can_escape(builder.look_ahead, points, t, with_room=False)
        if not hopeless.any():
            return 0
        hopeless &= ~region.inside(builder.hazards, points, float(t))  # those have been counted
        rows = rows[hopeless & ~budget.counted_as_lost[rows]]
        budget.counted_as_lost[rows] = True
        budget.bound[0] += rows.size
        if rows.size:
            named = ", ".join(map(str, rows[:_MOST_NAMED])) + ", …" * (rows.size > _MOST_NAMED)
            checks.warn(
                f"{rows.size:,} agent(s) start where the flow or moving hazards leave no escape, and each "
                f"adds 1 to risk_bound: row(s) {named}. `mfcbf-gym check` draws such places"
            )
        return int(rows.size)

    def _decay_in_a_step(self) -> float:
        """Return 1 − γ·dt."""
        if self.rate is not None:
            return max(1 - self.dt * checks.positive("rate", self.rate), 0.0)
        if self._points:
            return max(1 - self.dt * (tuning.DECAYS / self.horizon), 0.0)
        if self.disturbance:  # a push that is undone only in part would add up
            return 0.0
        return _ESTIMATES_DECAY if self.estimates else _ROBOTS_DECAY

    @property
    def _free_reach(self) -> float:
        """How far a robot that returns to the filter's control can be from its last reading, if fresh."""
        if self.world.uncontrolled_speed is None:
            return 0.0
        speed = max(self.world.uncontrolled_speed, self.max_speed)
        return speed * (self.delay + self.dt * tuning.steps_to_stop(speed, self.dt, self.world.kinematics))

    def _allow_for_errors(self) -> None:
        world = self.world
        kinematics = world.kinematics
        declared = world.sensing, self.diffusion, self.dt, kinematics, world.reads_state
        self._noise = noise = kalman.noise_of(*declared)
        self._settled = kalman.settled(noise, self.dt, kinematics, self.dropout)
        self._variance, bias = kalman.usual_errors(*declared)
        late = world.sensing.steps_late(self.dt)
        of_one_reading = kalman.variance_now(kalman.of_one_reading(noise), late, self.dt, kinematics, noise)
        self._widest = max(of_one_reading, _WIDER * self._variance)
        uncontrolled_speed = world.uncontrolled_speed or 0.0
        time_to_dodge = kinematics.lag + self.dt + _DODGE * kinematics.radius / kinematics.agility
        self._errors = Errors(
            variances=np.zeros(world.size),
            padding=np.zeros(world.size),
            roles=np.zeros(world.size, np.int8),
            spare=np.zeros(world.size),
            pushes=np.zeros((2, world.size)),
            disputes=np.zeros((2, world.size)),
            usual_bias=bias,
            room_to_dodge=uncontrolled_speed * (time_to_dodge + kinematics.braking_time),
            usual_variance=self._variance,
            uncontrolled_speed=uncontrolled_speed,
            command_delay=self.delay + kinematics.braking_time,
        )

    def _margin_of(self, builder: ConstraintBuilder) -> float:
        return tuning.safety_margin(
            builder.k_moving,
            self.diffusion,
            self.dt,
            builder.kinematics,
            self._variance,
            self._errors.usual_bias,
        )

    def _top_speed(self) -> float:
        """Return the most that a velocity from the solver can be."""
        kinematics = self.world.kinematics
        speed = kinematics.fastest if isinstance(self.world.model, OwnModel) else self.max_speed
        return speed * (1 if kinematics.limits.round else math.hypot(1, kinematics.sideways or 1))

    def _new_step(self, builder: ConstraintBuilder, budget: RiskBudget, margin: float) -> Budgeted:
        world = self.world
        progress = self._resolves_deadlocks and world.controlled
        if self._points and not progress:
            return PointFilter(builder, budget, margin, world.steered, self._decay)
        memory = new_memory(self.domain.frame, builder.kinematics, self.dt, world.size)
        if self._points:
            return DetouringPointFilter(builder, budget, margin, world.steered, self._decay, memory)
        sidesteps = not isinstance(world.model, OwnModel)
        return RobotFilter(
            builder=builder,
            budget=budget,
            safety_margin=margin,
            motors=self.plant.motors,
            speed=self._top_speed(),
            progress=progress,
            memory=memory,
            priorities=new_priorities(builder.kinematics, world.size, sidesteps=sidesteps),
            steers=world.steered,
        )

    def _builder(self, to_tune_for: Hazards, least_reach: float) -> ConstraintBuilder:
        """Return what lists the constraints among this filter's hazards. It looks at least so far."""
        frame = self.domain.frame
        hazards = self.hazards
        diffusion = self.diffusion
        dt = self.dt
        rounding = max(self.world.kinematics.rounding, tuning.rounding_in(self.domain, np.float64))
        kinematics = self.world.kinematics._replace(rounding=rounding)
        k = tuning.steepness(diffusion, dt, kinematics)
        k_moving = tuning.moving_steepness(to_tune_for, self.domain, diffusion, dt, kinematics)
        each = 1 if self._points else _CONSTRAINTS_A_ROBOT
        if self.estimates:
            each *= _IN_A_JAM * _WITH_ESTIMATES
        elif not self._points and (diffusion or rounding):
            each *= _IN_A_JAM
        log_level = math.log(min((1 - UNLISTED) * self._per_step / (max(self._agents, 1) * each), 0.1))
        noise = diffusion * dt + self._widest / 2
        steepest = [tuning.steepness_with_error(own, noise, log_level) for own in (k, k_moving)]
        reach, log_negligible = self._reach(
            kinematics, *steepest if self.estimates else (k, k_moving), noise=noise
        )
        reach += self._free_reach
        if least_reach:  # sorting the still hazards again is slow, so do it seldom
            reach = least_reach if reach <= least_reach else 1.5 * reach
        boundaries = obstacles.outline(frame, hazards, reach if hazards else 0.0, not self.agent_radius)
        logs = log_negligible, log_level, math.log(max(self._decay, 1e-300))
        packed = region.pack(frame, hazards)
        kind = BuilderWithErrors if self.estimates else ConstraintBuilder
        return kind(packed, boundaries, kinematics, dt, k, k_moving, *logs, self._errors)

    def _reach(
        self, kinematics: Kinematics, k: float, k_moving: float, *, noise: float
    ) -> tuple[float, float]:
        """Return how far agents must look for obstacles, and the most that log φ can be beyond that."""
        domain = self.domain
        risk = self._per_step
        agents = self._agents
        room = kinematics.radius + 2 * kinematics.offset + kinematics.rounding
        closing = kinematics.fastest + kinematics.flow.speed + top_speed(self.hazards)
        step = room + (self.dt + kinematics.lag) * closing
        step += self._errors.command_delay * top_speed(self.hazards)
        step += _WIDER * self._errors.usual_bias + tuning.drift_in_a_step(kinematics, self.dt)
        step += (
            kinematics.braking_distance
            + kinematics.starting_room
            + self.disturbance * kinematics.braking_time
        )
        most = 2 ** math.ceil(math.log2(agents + 1))
        pairs = most + 4 if kinematics.radius else 0  # with the walls
        each = pairs + sum(len(obstacles.cut(hazard)) for hazard in self.hazards)
        log_negligible = 0.0
        reach = 0.0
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

    def change_hazards(
        self, stage: EstimatingFilter, hazards: Hazards, to_tune_for: Hazards, foreseen: Hazards
    ) -> EstimatingFilter:
        """Put this filter among other hazards, and return its stage there, with all that it remembers.

        `hazards` are placed as at time 0. `to_tune_for` adds a stand-in for the fastest that the user moves.
        It looks ahead among the `foreseen`.
        """
        old = self.compiled.builder
        frame = self.domain.frame
        before = self.hazards
        self.hazards = hazards
        k_moving = tuning.moving_steepness(to_tune_for, self.domain, self.diffusion, self.dt, old.kinematics)
        if k_moving == old.k_moving and _speed_and_pieces(hazards) == _speed_and_pieces(
            before
        ):  # they have only moved
            boundaries = obstacles.outline(frame, hazards, old.boundaries.reach, old.boundaries.mirrored)
            builder = old.replace(hazards=region.pack(frame, hazards), boundaries=boundaries)
        else:
            builder = self._builder(to_tune_for, old.boundaries.reach)
            builder = builder.replace(pairs=old.pairs)
        builder = builder.replace(look_ahead=self._look_ahead_among(foreseen))
        self.compiled = self.compiled.replace(builder=builder, safety_margin=self._margin_of(builder))
        return stage.replace(inner=self.protection(), builder=builder)

    def protection(self) -> Protection:
        """Return the step that filters true states or estimates: the compiled one, after any barriers."""
        barriers, alpha = self.given
        if not (barriers and self.world.controlled):
            return self.compiled
        usual_alpha = functools.partial(operator.mul, tuning.DECAYS / self.horizon)
        conditions = AnyBarriers("sampled", barriers, alpha or usual_alpha, 0.0, "exact", None)
        return BarriersFirst(conditions, self.plant, self.compiled)

    def _estimating(self, estimator: Estimator) -> EstimatingFilter:
        return estimating(estimator, self.plant, self.protection(), self.compiled, self._widest)

    def _new_estimator(self) -> Estimator:
        return new_estimator(self.plant, self._noise, self._errors)

    def stage(self, t: float) -> Protection:
        """Return the episode's step. With true states, it first adds the risk of the start to the bound."""
        if self.estimates:
            return self._estimating(self._new_estimator())
        add_starts(self.compiled, self.plant.swarm, np.ones(self.world.size, bool), t)
        if self.agent_radius and self.compiled.budget.bound[0] > self.risk:
            margin = self.compiled.safety_margin + 2 * self.offset
            checks.warn(
                f"the bodies start within the safety margin of {margin:.3g} that the filter keeps round "
                "them, so risk cannot be met; give them a larger start, or lower their number, agent_radius "
                "or diffusion"
            )
        return self.protection()

    def status(self, t: float) -> FilterStatus:
        budget = self.compiled.budget
        swarm = self.plant.swarm
        barrier = budget.risk if self.world.steered else math.inf
        if self.world.steered and not self.estimates:
            barrier -= exposure(self.compiled, swarm, np.ones(self.world.size, bool), t)
        if isinstance(combined := self.protection(), BarriersFirst):
            barrier = min(barrier, assess(combined.conditions, combined.at_steered_points(swarm), t))
        return FilterStatus(barrier, True, float(budget.bound[0]), True)
