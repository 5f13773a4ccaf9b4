"""What the risk filter and the local filter offer to a user's own loop: arguments, `apply` and `reset`."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import forecasts
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.flow_tables import TOLERANCE, as_table
from mfcbf_gym.geometry.flows import flow_of
from mfcbf_gym.geometry.forecasts import Forecast
from mfcbf_gym.geometry.shapes import Hazard, as_hazards
from mfcbf_gym.parameters import parameters_of
from mfcbf_gym.safety.barrier import Barriers, ClassK, GivenBarriers
from mfcbf_gym.safety.base import Filter, FilterResult, Plant, WorldDescription
from mfcbf_gym.safety.standalone import arguments
from mfcbf_gym.safety.standalone.loop import Loop
from mfcbf_gym.swarm.dynamics import catalogue
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.own import Dynamics
from mfcbf_gym.swarm.dynamics.robots import kinematics_of
from mfcbf_gym.swarm.sensing import Sensing

_POINT = 3.0  # steps at full speed: it stands for the radius in the default limits of agents that have none
_TABLES_ERROR = 10 * TOLERANCE  # of the top speed of a flow, at the worst place
_USUAL_FLEET = 1000  # robots that share the risk of local filters, where no scenario gives their number
_NOT_ATTRIBUTES = ("dynamics", *catalogue.LIMITS, "barriers", "alpha")
_NO_LOOP = "needs a filter that was made by from_scenario, or given hazards, dt and the rest of its world"


class LoopInterface(Filter):
    """The base of `RiskFilter`. In an env none of this runs, since the env's step is the loop."""

    decides_alone: ClassVar[bool] = False  # whether each robot does, from what lies within its range
    compiled: Any  # the record of the step, once the filter has started
    _loop: Loop | None = None
    _radii: Array  # one for all robots, or one each

    def __init__(
        self,
        hazards: Iterable[Hazard | Sequence[float]] | None = None,
        *,
        domain: Domain | None = None,
        diffusion: float | None = None,
        dt: float | None = None,
        max_speed: float | None = None,
        horizon: float | None = None,
        agent_radius: float | Sequence[float] | Array = 0.0,
        position_noise: float = 0.0,
        delay: float = 0.0,
        dropout: float = 0.0,
        sensing_range: float | None = None,
        dynamics: str | Dynamics = "single_integrator",
        max_acceleration: float | None = None,
        max_turn_rate: float | None = None,
        max_turn_acceleration: float | None = None,
        disturbance: float = 0.0,
        flow: Any = None,
        max_dt: float | None = None,
        uncontrolled_speed: float | None = None,
        barriers: Barriers = (),
        alpha: ClassK | None = None,
        **parameters: Any,
    ) -> None:
        """With `hazards`, it also needs `diffusion`, `dt`, `max_speed` and `horizon`.

        Args:
            hazards: disks, polygons, masks or rows (x, y, radius). Assign a list to add, move or remove
                some, on the same bound. A new shape stands where it is given at the next call of `apply`.
            domain: the paper's torus by default.
            diffusion: D.
            dt: the step over which the velocities are held.
            max_speed: the limit on an agent's speed.
            horizon: T, the time over which `risk` is spent.
            agent_radius: the radius of a disk round each position that holds its body; one for all, or
                one each.
            position_noise: the standard deviation of each coordinate of a reading.
            delay: how late the readings are. It is rounded up to whole steps.
            dropout: the chance that a reading is missed.
            sensing_range: how far a robot sees others, in `LocalFilter`.
            dynamics: "single_integrator", "double_integrator", "unicycle" or a `Dynamics`, as in an env.
            max_acceleration: of a double integrator's velocity, or of a unicycle's speed. That changes by
                at most this times dt a call.
            max_turn_rate: of a unicycle.
            max_turn_acceleration: how fast its turn rate may change.
            disturbance: a bound on the part of an agent's velocity that the model leaves out, in any
                direction and for any time.
            flow: a current or a wind that carries the agents, as an env takes it. A file of NetCDF also
                gives the domain, the horizon and the land. Velocities are then those through the water.
            max_dt: the longest that a step may take, if the loop's steps vary. Any shorter one is safe too.
            uncontrolled_speed: the most that a body has which is not `controlled`; by default `max_speed`.
            barriers: more conditions on the swarm, such as a `CrowdingBarrier`. The risk filter runs after
                them, and has the last word.
            alpha: their class-K function; by default α(H) = 20·H/T.
            **parameters: the attributes of the class, such as `risk`.
        """
        super().__init__(**parameters)
        self.given = GivenBarriers.checked(barriers, alpha)
        self.max_dt = max_dt
        self.uncontrolled_speed = uncontrolled_speed
        sensing = Sensing(position_noise, delay, dropout, sensing_range).checked()
        radii = arguments.radii(agent_radius)
        of_dynamics = {"max_acceleration": max_acceleration, "max_turn_rate": max_turn_rate}
        of_dynamics["max_turn_acceleration"] = max_turn_acceleration
        of_dynamics["disturbance"] = disturbance = checks.number("disturbance", disturbance)
        catalogue.check(dynamics, of_dynamics)
        if hazards is None:
            described = sensing._asdict() | {"domain": domain, "dt": dt, "horizon": horizon}
            described |= {
                "max_speed": max_speed,
                "diffusion": diffusion is not None,
                "disturbance": disturbance,
                "flow": flow is not None,
            }
            described |= {"agent_radius": radii.any(), "dynamics": dynamics != "single_integrator"}
            for name in filter(described.get, described):
                raise ValueError(
                    f"{name} describes the world: set it on the env or scenario, or give hazards too"
                )
            return
        flow = forecasts.read_flow(flow) if forecasts.names_files(flow) else flow
        if isinstance(flow, Forecast):
            if domain not in (None, flow.domain):
                raise ValueError("domain comes from the flow's file; give one or the other")
            hazards = [*as_hazards(hazards, flow.domain), *filter(None, [flow.land])]
            domain, flow = flow.domain, flow.table
            horizon = horizon or flow.times[-1]
        required = {"diffusion": diffusion, "dt": dt, "max_speed": max_speed, "horizon": horizon}
        if missing := [name for name, value in required.items() if value is None]:
            raise ValueError(f"{', '.join(missing)} must be given beside hazards, to describe the world")
        if sensing_range is not None and not self.decides_alone:
            raise ValueError("sensing_range belongs to LocalFilter; RiskFilter sees all agents")
        if not isinstance(domain, Domain | None):
            raise ValueError(f"domain must be a Domain, got {domain!r}")
        domain = domain or Domain()
        diffusion = checks.number("diffusion", diffusion)
        dt = checks.positive("dt", dt)
        speed = checks.positive("max_speed", max_speed)
        limits = Limits(speed, speed, round=True)
        radius = float(radii.max(initial=0.0))
        length = radius or _POINT * speed * dt
        model = catalogue.model_of(dynamics, of_dynamics, domain.frame, limits, dt, length, diffusion)
        horizon = checks.number("horizon", horizon, low=dt)
        water = flow_of(None if flow is None else as_table(flow, domain, horizon), domain.frame)
        kinematics = kinematics_of(model, limits, radius, diffusion, disturbance)
        # A user's simulator may take the flow at the step's start, and from a function and not its table.
        kinematics = kinematics._replace(rounding=_TABLES_ERROR * water.bounds.speed * dt)
        kinematics = kinematics.in_flow(water.bounds, dt, dt / 2)
        world = WorldDescription(
            domain=domain,
            hazards=arguments.hazards(hazards, domain),
            dt=dt,
            horizon=horizon,
            size=0,
            diffusion=diffusion,
            limits=limits,
            kinematics=kinematics,
            flow=water,
            model=model,
            sensing=sensing,
            reads_state=not kinematics.lag,
            least_fleet=_USUAL_FLEET,
        )
        vars(self).setdefault("progress", True)
        self._open_loop(world, radii)

    @property
    def world(self) -> WorldDescription:
        return self.plant.world

    def _open_loop(self, world: WorldDescription, radii: Array) -> None:
        vars(self).update(world.attributes(), plant=Plant.idle(world), _radii=radii)
        self.reset()

    def deployed(self, world: WorldDescription) -> Self:
        self._open_loop(world, np.array(world.kinematics.radius))
        return self

    def for_episode(self, plant: Plant) -> Self:
        without_loop = copy.copy(self)
        vars(without_loop).update(_loop=None)
        return Filter.for_episode(without_loop, plant)

    def __setattr__(self, name: str, value: Any) -> None:
        """In a loop, only `hazards` can be assigned. A subclass may add attributes of other names."""
        if self._loop is not None and name == "hazards":
            value = arguments.hazards(value, self.domain)
        elif self._loop is not None and not name.startswith("_"):
            settings = *self.world.attributes(), *parameters_of(type(self), Filter), *_NOT_ATTRIBUTES
            is_ours = type(self).__module__.startswith("mfcbf_gym.")
            if is_ours or name in (*settings, "max_dt", "uncontrolled_speed"):
                advice = "pass it to apply" if name == "agent_radius" else f"make a new {type(self).__name__}"
                raise AttributeError(f"{name} cannot be assigned; {advice}")
        super().__setattr__(name, value)

    @property
    def safety_margin(self) -> float:
        """About how far from a hazard the filter keeps agents that press on it."""
        started = self if self._loop is None else self._loop.started
        if not hasattr(started, "compiled"):
            raise AttributeError(f"safety_margin {_NO_LOOP}")
        return float(started.compiled.safety_margin)

    berth = safety_margin

    def reset(self, *, at_rest: Array | None = None) -> None:
        """Begin an episode: the bound and the time start at 0.

        Args:
            at_rest: (M, N, K), M readings of the robots as they stand at their starts, in the rows of the
                first call. With noisy readings they let robots start closer together than one reading can
                show to be safe. An env takes 400.
        """
        if not hasattr(self, "plant"):
            raise ValueError(f"reset {_NO_LOOP}")
        world = self.world._replace(hazards=self.hazards)
        self._loop = Loop(self, world, self._radii, arguments.at_rest(at_rest, world))

    def apply(
        self,
        positions: Array,
        velocities: Array | None = None,
        t: float | None = None,
        *,
        commands: Array | None = None,
        ids: Sequence[Hashable] | Array | None = None,
        controlled: Sequence[bool] | Array | None = None,
        agent_radius: float | Sequence[float] | Array | None = None,
        neighbours: Array | None = None,
    ) -> FilterResult:
        """Filter the nominal velocities of N agents.

        Args:
            positions: (N, K), the readings: x and y, and then any state, as an env observes it. A unicycle's
                is its heading as a unit vector. A double integrator's is its velocity, which may be left
                out. With a `position_noise`, `delay` or `dropout`, a row of NaN is a missed reading.
                They need not be in double precision.
            velocities: (N, 2), the nominal ones, of the steered points. With a missed reading, NaN repeats
                the last.
            t: the time, which says where moving hazards are, and how long the last step took. By default it
                grows by dt with each call.
            commands: (N, 2) in [−1, 1], in place of `velocities`: a policy's action, as an env takes it.
            ids: a name for each row, so that robots can join, leave and change their order. Without them,
                the rows must keep their order.
            controlled: (N,), false for each body that the filter cannot steer. The others do all of the
                avoiding.
            agent_radius: in place of the one that the filter was made with. Each robot keeps its last.
            neighbours: for `LocalFilter`, the (M, 2) readings of robots that run local filters of their own,
                with the same settings, in any order. If some are missed, pass the last ones, with a third
                column that says for how many steps each has been missed.
        """
        if self._loop is None:
            raise ValueError(f"apply {_NO_LOOP}")
        if neighbours is not None and not self.decides_alone:
            raise ValueError("neighbours belongs to LocalFilter; pass all robots to RiskFilter in positions")
        call = self._loop.checked(
            positions, velocities, commands, ids, controlled, agent_radius, neighbours, self.hazards
        )
        return self._loop.apply(call, self.hazards, t)
