"""The local filter: its parameters, and the step that it builds from them for a world."""

import math

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.safety.deadlock.memory import new_memory
from mfcbf_gym.safety.local.neighbours import MOST_NEIGHBOURS, Neighbourhood, slip_over, turns_on_the_spot
from mfcbf_gym.safety.local.step import DeadlockRules, LocalStep
from mfcbf_gym.safety.protection import Protection
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.bound import UNLISTED, Budgeted, RiskBudget
from mfcbf_gym.safety.risk.constraints import MOST_CONSTRAINTS, TOO_MANY, ConstraintBuilder
from mfcbf_gym.safety.risk.method import RiskFilter
from mfcbf_gym.safety.risk.model_check import rounded_up

# Found by trials in a crowded room. Inertia overshoots when it backs off, and a unicycle must turn first.
_RULES = DeadlockRules(turn=1.0, backing=1.5, most_backing=2.0, within=0.3)
_WITH_INERTIA = DeadlockRules(turn=1.0, backing=0.5, most_backing=0.5, within=0.6)
_OF_UNICYCLES = DeadlockRules(turn=0.5, backing=2.0, most_backing=2.0, within=0.3)
_BLIND_STEPS = 15  # for which a robot may be unable to see that its gaps are wide, beside three delays
_CHEAP_MARGIN = 0.3  # radii: it takes up to so much, if that lets it be blind for longer
_LEAST_MARGIN = 0.02  # radii
_SLIDING = 0.07  # of the way at full speed in dt + τ: the reserve in which robots can slide past each other
_RESERVE = 3.5  # standard deviations of a step's noise. With none a jam is flagged, and twice this slows it


class LocalFilter(RiskFilter):
    """As `RiskFilter`, but each robot decides alone, from the readings within its `sensing_range`.

    One filter may serve many robots, or each robot may run its own and pass its `neighbours` to `apply`.
    A range that is too short to be safe is refused.

    Attributes:
        progress: as in `RiskFilter`, but always on by default.
        fleet_size: the number of robots that share `risk`. By default they are those of the env or the
            scenario, or else 1,000 or as many as it is given. `risk_bound` covers the robots that it serves.
    """

    progress: bool | None = True
    fleet_size: int | None = None
    decides_alone = True

    def start(self) -> None:
        if self.given.barriers:
            raise ValueError("barriers need the whole swarm, which the local filter does not see")
        super().start()
        if self.agent_radius and (self.sensing_range or math.inf) < (least := self.least_range()):
            raise ValueError(
                f"sensing_range must be at least {rounded_up(least):g} for the local filter to be safe, got "
                f"{self.sensing_range:g}; a lower max_speed, delay or position_noise needs less"
            )
        if self.agent_radius and self._usual_constraints() > MOST_CONSTRAINTS:
            raise ValueError(TOO_MANY)

    def _usual_constraints(self) -> float:
        """Return their number in a fleet that is spread evenly: three for each neighbour within the gap."""
        reach = min(2 * self.agent_radius + self.usual_gap(), self.sensing_range or math.inf)
        return 3 * self.world.size**2 * min(math.pi * reach**2 / self.domain.area, 1.0)

    @property
    def estimates(self) -> bool:
        return True

    @property
    def _agents(self) -> int:
        if self.fleet_size is not None:
            return checks.count("fleet_size", self.fleet_size, low=max(self.world.size, 1))
        return max(self.world.size, self.world.least_fleet)

    @property
    def _chance(self) -> float:
        """That a neighbour is outside its disk in a step, at most."""
        return min(UNLISTED * self._per_step / (max(self._agents, 1) * MOST_NEIGHBOURS), 0.01)

    @property
    def _sigmas(self) -> float:
        return math.sqrt(-2 * math.log(self._chance))

    @property
    def _body_speed(self) -> float:
        kinematics = self.world.kinematics
        noise = self._sigmas * math.sqrt(self.diffusion / kinematics.lag) if kinematics.lag else 0.0
        return (kinematics.body_speed or kinematics.limits.fastest) + noise + kinematics.disturbance

    @property
    def margin(self) -> float:
        """The gap that noise is unlikely to close while a robot cannot see whether it is wider."""
        noise = 2 * self.diffusion * self.dt, self._settled.state * (self.world.kinematics.lag > 0), self.dt
        needed = self._sigmas * slip_over(_BLIND_STEPS + 3 * self.delay / self.dt, *noise)
        for_ever = self._sigmas * slip_over(self.horizon / self.dt, *noise)
        return max(
            needed, min(for_ever, _CHEAP_MARGIN * self.agent_radius), _LEAST_MARGIN * self.agent_radius
        )

    @property
    def _reserve(self) -> float:
        """The gap beyond the margin that robots leave each other, to undo a step's noise and to get past."""
        kinematics = self.world.kinematics
        reserve = _RESERVE * math.sqrt(2 * self.diffusion * self.dt) + 2 * kinematics.starting_room
        if kinematics.lag or self.delay:  # the cones are wide
            reserve += _SLIDING * self.max_speed * (self.dt + kinematics.lag)
        return reserve

    @property
    def _drift_room(self) -> float:
        """Each robot is within its bias and a step's drift of its planned place, which only it knows."""
        return self._errors.usual_bias + 3 * tuning.drift_in_a_step(self.world.kinematics, self.dt)

    @property
    def _room_for_motors(self) -> float:
        """What a point's offset, a disturbance and braking add to the gap between two robots at rest."""
        kinematics = self.world.kinematics
        for_the_points = 0.0 if turns_on_the_spot(kinematics) else 3 * kinematics.offset
        spare = 2 * (self._errors.usual_bias + kinematics.starting_room)
        return for_the_points + spare + self._drift_room + kinematics.braking_distance

    def usual_gap(self) -> float:
        """Return the sensed gap at which a robot at rest comes no closer to another."""
        noise = self._sigmas * math.sqrt(
            self._variance + self._noise.reading + 2 * self.diffusion * self.delay
        )
        unknown = self._body_speed * (self.delay + self.world.kinematics.lag)
        return self.margin + self._reserve + noise + unknown + self._room_for_motors

    @property
    def backing_gap(self) -> float:
        """How much wider than that a gap must be, for a robot not to back off."""
        return float(self.compiled.rules.within * self.agent_radius)

    def least_range(self) -> float:
        """Return the distance between two readings beyond which the robots cannot meet in the step."""
        kinematics = self.world.kinematics
        dt = self.dt
        misses = math.ceil(math.log(self._chance) / math.log(self.dropout)) if self.dropout else 0
        time = 2 * (self.delay + dt + kinematics.lag) + misses * dt
        noise = self._sigmas * math.sqrt(2 * (self._noise.reading + self.diffusion * time))
        bodies = 2 * kinematics.radius + (0.0 if turns_on_the_spot(kinematics) else kinematics.offset)
        moving = self._body_speed * time + 2 * kinematics.braking_distance
        moving += min(kinematics.flow.shear * (bodies + moving), 2 * kinematics.flow.speed) * time
        return bodies + self._room_for_motors + self.margin + noise + moving

    def _new_step(self, builder: ConstraintBuilder, budget: RiskBudget, margin: float) -> Budgeted:
        kinematics = builder.kinematics
        if not self.agent_radius:  # points have no constraints for each other
            return super()._new_step(builder, budget, margin)
        builder = builder.replace(pairs=False)
        rules = _WITH_INERTIA if kinematics.lag else _OF_UNICYCLES if kinematics.sideways else _RULES
        memory = new_memory(self.domain.frame, kinematics, self.dt, self.world.size)
        holonomic = kinematics._replace(sideways=0.0)
        progress = self._resolves_deadlocks
        return LocalStep(builder, budget, margin, True, self.plant.motors, progress, rules, memory, holonomic)

    def stage(self, t: float) -> Protection:
        if not self.agent_radius:
            return super().stage(t)
        estimator = self._new_estimator()
        size = self.world.size
        neighbourhood = Neighbourhood(
            estimator=estimator,
            readings=estimator.evidence.believed,
            others=np.empty((3, self.world.others)),
            other_count=np.zeros(1, np.int64),
            sensing_range=self.sensing_range or math.inf,
            sigmas=self._sigmas,
            speed=self._top_speed(),
            body_speed=self._body_speed,
            step_variance=2 * self.diffusion * self.dt,
            margin=self.margin,
            reserve=self._reserve,
            drift_room=self._drift_room,
            backing_gap=self.backing_gap,
            known_gaps=np.full(size, np.nan),
            known_for=np.zeros(size),
            unruly_until=np.full(size, -np.inf),
        )
        self.compiled = self.compiled.replace(neighbourhood=neighbourhood)
        return self._estimating(estimator)
