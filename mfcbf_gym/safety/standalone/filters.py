"""The risk filter and the local filter on their own, for any simulator or robots."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, as_hazards, likely_mistake, moves
from mfcbf_gym.safety.local.method import Local
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.method import Risk
from mfcbf_gym.safety.risk.model_check import ModelWarning, Motion
from mfcbf_gym.safety.standalone import arguments
from mfcbf_gym.safety.standalone.exact import ExactLoop
from mfcbf_gym.safety.standalone.fleet import Call, Fleet
from mfcbf_gym.safety.standalone.setup import Clock, RiskResult, Setup
from mfcbf_gym.swarm.dynamics import catalogue
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.own import Dynamics
from mfcbf_gym.swarm.dynamics.robots import direct
from mfcbf_gym.swarm.sensing import Sensing

_POINT = 3.0  # steps at full speed: it stands for the radius in the default limits of agents that have none
_NO_OTHERS = np.empty((0, 3))


class RiskFilter:
    """Filter the velocities of agents that move by dx = v·dt + √(2D)·dW, so that none touches a hazard.

    With an `agent_radius`, none touches a wall or another agent either.

    Call `apply` once a step, and `reset` between episodes. Each call compares the positions with what the
    filter predicted, and reports the outcome as `model_holds`.

    Args:
        hazards: disks, polygons, masks or rows (x, y, radius).
        domain: the paper's torus by default.
        diffusion: D.
        dt: the step over which the velocities are held.
        max_dt: the longest that a step may take, if the loop's steps vary. Any shorter one is safe too.
        max_speed: the limit on an agent's speed.
        horizon: T, the time over which `risk` is spent.
        risk: the expected number of agents, at most, that touch a hazard within the horizon.
        rate: γ, how fast a swarm that is too close backs off; by default 20/T, or with bodies 0.9/dt.
        agent_radius: the radius of a disk round each position that holds its body; one for all, or one each.
        progress: whether to steer blocked agents round hazards and each other. If not, they get only the
            smallest correction, and may stall.
        position_noise: the standard deviation of each coordinate of a reading.
        delay: how late the readings are. It is rounded up to whole steps.
        dropout: the chance that a reading is missed.
        dynamics: "single_integrator", "double_integrator", "unicycle" or a `Dynamics`, as in an env.
        max_acceleration: of a double integrator. Its velocity changes by at most this times dt a call.
        max_turn_rate: of a unicycle.
        uncontrolled_speed: the most that a body has which is not `controlled`; by default `max_speed`.
        **options: any other option of the method.
    """

    _method_type: ClassVar[type[Risk]] = Risk
    _sensing_range: float | None = None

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
        agent_radius: float | Sequence[float] | Array = 0.0,
        progress: bool = True,
        max_dt: float | None = None,
        position_noise: float = 0.0,
        delay: float = 0.0,
        dropout: float = 0.0,
        dynamics: str | Dynamics = "single_integrator",
        max_acceleration: float | None = None,
        max_turn_rate: float | None = None,
        uncontrolled_speed: float | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(domain, Domain | None):
            raise ValueError(f"domain must be a Domain, got {domain!r}")
        self._domain = domain = domain or Domain()
        self.hazards = hazards
        diffusion, dt = checks.number("diffusion", diffusion), checks.positive("dt", dt)
        speed, self._radii = checks.positive("max_speed", max_speed), arguments.radii(agent_radius)
        longest = dt if max_dt is None else checks.number("max_dt", max_dt, low=dt)
        motion = Motion(dt, longest, diffusion, speed, checks.number("horizon", horizon, low=dt) / dt)
        sensing = Sensing(position_noise, delay, dropout, self._sensing_range).checked()
        own_limits = {"max_acceleration": max_acceleration, "max_turn_rate": max_turn_rate}
        catalogue.check(dynamics, own_limits)
        limits, radius = Limits(speed, speed, True), float(self._radii.max(initial=0.0))
        size = radius or _POINT * speed * dt
        model = catalogue.model_of(dynamics, own_limits, domain.frame, limits, dt, size, diffusion)
        if max_dt is not None and (sensing.delay or model):
            name = "delay" if sensing.delay else "dynamics"
            raise ValueError(f"max_dt does not apply with this {name}, which needs steps of one length")
        kinematics = direct(limits, radius) if model is None else model.kinematics(radius, diffusion)
        risk, progress = (
            checks.number("risk", risk, low=tuning.LEAST_RISK),
            checks.switch("progress", progress),
        )
        if "sensing_range" in options:
            raise ValueError("sensing_range belongs to LocalFilter; RiskFilter sees all agents")
        method = self._method_type(risk=risk, rate=rate, progress=progress, **options)
        theirs = (
            speed if uncontrolled_speed is None else checks.number("uncontrolled_speed", uncontrolled_speed)
        )
        self._setup = Setup(
            domain, motion, horizon * (longest / dt), limits, model, kinematics, sensing, theirs, method
        )
        self._steps_vary = max_dt is not None
        self.reset()

    def __setattr__(self, name: str, value: Any) -> None:
        """Only `hazards` can be assigned. A subclass may add attributes that are not named as a setting."""
        ours = type(self) in (RiskFilter, LocalFilter)
        if name != "hazards" and not name.startswith("_") and (ours or name in _SETTINGS):
            advice = "pass it to apply" if name == "agent_radius" else f"make a new {type(self).__name__}"
            raise AttributeError(f"{name} cannot be assigned; {advice}")
        super().__setattr__(name, value)

    @property
    def berth(self) -> float:
        """The safety margin: about how far from a hazard the filter keeps agents that press on it."""
        return self._loop.safety_margin

    @property
    def hazards(self) -> Any:
        """The hazards, as a tuple. Assign a list to add, move or remove some, on the same bound.

        A shape that is new in the list stands where it is given at the next call of `apply`.
        """
        return self._hazards

    @hazards.setter
    def hazards(self, hazards: Iterable[Hazard | Sequence[float]]) -> None:
        shapes = as_hazards(hazards, self._domain)
        for index, hazard in enumerate(shapes):
            if mistake := likely_mistake(f"hazards[{index}]", hazard, self._domain):
                raise ValueError(mistake)
        self._hazards = shapes

    def reset(self) -> None:
        """Begin an episode: the bound and the time start at 0."""
        setup, self._first_hazards = self._setup, self._hazards
        exact = not (setup.sensing.imperfect or setup.model or self._radii.ndim or self._method_type is Local)
        self._loop: ExactLoop | Fleet = (ExactLoop if exact else Fleet)(setup, self._hazards)
        self._holds, self._unnamed = True, arguments.Unnamed()
        self._last_time: float | None = None

    def apply(
        self,
        positions: Array,
        velocities: Array,
        *,
        t: float | None = None,
        ids: Sequence[Hashable] | Array | None = None,
        controlled: Sequence[bool] | Array | None = None,
        agent_radius: float | Sequence[float] | Array | None = None,
    ) -> RiskResult:
        """Filter the (N, 2) nominal velocities of agents at (N, 2) positions.

        Args:
            positions: the readings. With a `position_noise`, `delay` or `dropout`, a row of NaN is a missed
                one. A unicycle's row goes on with its heading as a unit vector, and that of your own
                dynamics with the rest of its state. Positions need not be in double precision.
            velocities: the nominal ones, of the steered points. With a missed reading, NaN repeats the last.
            t: the time, which says where moving hazards are, and how long the last step took. By default it
                grows by dt with each call.
            ids: a name for each row, so that robots can join, leave and change their order. Without them,
                the rows must keep their order.
            controlled: false for each body that the filter cannot steer. The others do all of the avoiding.
            agent_radius: in place of the one that the filter was made with. Each robot keeps its last.
        """
        loop, clock = self._loop, self._clock(t)
        plain = (
            ids is None
            and controlled is None
            and agent_radius is None
            and self._hazards is self._first_hazards
        )
        if plain and isinstance(loop, ExactLoop):
            safe, feasible, bound, problem = loop.apply(positions, velocities, clock, self._holds)
            return RiskResult(safe, feasible, bound, self._note(clock, problem))
        return self._apply_to_fleet(self._call(positions, velocities, ids, controlled, agent_radius), clock)

    def _call(self, positions: Any, velocities: Any, ids: Any, controlled: Any, agent_radius: Any) -> Call:
        readings, rounding = arguments.readings(positions, self._setup)
        size, mask = len(readings), arguments.mask(controlled, len(readings))
        names = self._unnamed.ids(size) if ids is None else arguments.ids(ids, size)
        known = self._loop.radii_of(names) if isinstance(self._loop, Fleet) and agent_radius is None else None
        radii = self._radii if agent_radius is None else arguments.radii(agent_radius)
        return Call(
            readings=readings,
            velocities=arguments.velocities(velocities, np.isnan(readings[:, 0]) | ~mask),
            controlled=mask,
            radii=arguments.one_each(radii, size, known, bodies=self._setup.kinematics.radius > 0),
            ids=names,
            named=ids is not None,
            others=_NO_OTHERS,
            rounding=rounding,
        )

    def _apply_to_fleet(self, call: Call, clock: Clock) -> RiskResult:
        if clock[2]:
            raise ValueError("t is required with max_dt, to say how long each step took")
        loop = self._loop
        fleet = loop if isinstance(loop, Fleet) else Fleet(self._setup, self._first_hazards, loop.bound)
        result, problem = fleet.apply(call, self._hazards, clock)
        self._loop = fleet
        return result if self._note(clock, problem) else dataclasses.replace(result, model_holds=False)

    def _note(self, clock: Clock, problem: str | None) -> bool:
        """Return whether the model still holds."""
        held, self._last_time, self._holds = self._holds, clock[0], self._holds and not problem
        if held and problem:
            level = 3 if isinstance(self._loop, ExactLoop) else 4
            warnings.warn(f"risk_bound no longer holds: {problem}", ModelWarning, stacklevel=level)
        return self._holds

    def _clock(self, t: Any) -> Clock:
        motion, last = self._setup.motion, self._last_time
        if t is None:
            if self._steps_vary and any(map(moves, self._hazards)):
                raise ValueError("t is required with max_dt, to say where the moving hazards are")
            return (0.0 if last is None else last + motion.dt, motion.dt, self._steps_vary)
        now = checks.number("t", t, low=-checks.LARGEST)
        elapsed = motion.dt if last is None else now - last
        rounding = 2 * float(np.spacing(abs(t))) if isinstance(t, np.floating) else 2 * math.ulp(now)
        for usual in (motion.dt, motion.max_dt):
            if abs(elapsed - usual) <= rounding + 1e-6 * usual:
                return (now, usual, False)
        return (now, elapsed, False)


class LocalFilter(RiskFilter):
    """As `RiskFilter`, but each robot decides alone, from the readings within its range.

    One filter may serve many robots, or each robot may run its own and pass its `neighbours`.

    Args:
        hazards: disks, polygons, masks or rows (x, y, radius).
        sensing_range: how far a robot sees others. One that is too short to be safe is refused.
        **settings: those of `RiskFilter`, and `fleet_size`: the number of robots that share `risk`, by
            default 1,000 or as many as it is given. `risk_bound` covers the robots that this filter serves.
    """

    _method_type = Local

    def __init__(
        self,
        hazards: Iterable[Hazard | Sequence[float]],
        *,
        sensing_range: float | None = None,
        **settings: Any,
    ) -> None:
        self._sensing_range = sensing_range
        super().__init__(hazards, **settings)

    def apply(
        self,
        positions: Array,
        velocities: Array,
        *,
        t: float | None = None,
        ids: Sequence[Hashable] | Array | None = None,
        controlled: Sequence[bool] | Array | None = None,
        agent_radius: float | Sequence[float] | Array | None = None,
        neighbours: Array | None = None,
    ) -> RiskResult:
        """As `RiskFilter.apply`.

        `neighbours` holds the (M, 2) readings of robots that run local filters of their own, with the same
        settings, in any order. If some are missed, pass the last ones, with a third column that says for how
        many steps each has been missed.
        """
        others = _NO_OTHERS if neighbours is None else arguments.neighbours(neighbours)
        clock, call = self._clock(t), self._call(positions, velocities, ids, controlled, agent_radius)
        return self._apply_to_fleet(call._replace(others=others), clock)


_SETTINGS = {*inspect.signature(RiskFilter).parameters, "sensing_range", "fleet_size"} - {"options"}
