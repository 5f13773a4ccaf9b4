"""The base class of every filter, ours and a user's, and the result that they all return."""

import copy
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Settings
from mfcbf_gym.geometry import distances
from mfcbf_gym.geometry.domain import Domain, folded, transposed
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.shapes import Hazard, Hazards
from mfcbf_gym.parameters import check_parameters, parameters_of
from mfcbf_gym.safety.binding import Account
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.protection import UNBOUNDED, FilterStatus, Protection, protect
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.swarm.dynamics import Motors, adopt
from mfcbf_gym.swarm.dynamics.catalogue import motors_for
from mfcbf_gym.swarm.dynamics.limits import Limits, within_limit
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Model, points_to_steer
from mfcbf_gym.swarm.particles import Population, population
from mfcbf_gym.swarm.sensing import AtRest, Sensing


class FilterResult(NamedTuple):
    """What `apply` returns.

    Attributes:
        velocities: (N, 2), finite and within the speed limit, to hold for this step. With a unicycle or
            your own dynamics they are those of the steered points.
        barrier: the smallest H at the given positions; infinite if the filter has no barrier.
        feasible: false if the velocities are only a best effort, as when a step goes over its share of
            the risk.
        risk_bound: on the expected number of agents that have touched anything by this step's end;
            infinite if the filter bounds no risk.
        model_holds: false once agents have moved other than as declared, until the next reset.
        commands: (N, 2) in [−1, 1], as an env's action, with a `dynamics`; else None.
        rejected: (N,), true for each reading that the filter did not believe, and counted as missed; None
            if the filter tests no readings.
        account: the step as the filter saw it, from which `binding` and a replay are made.
    """

    velocities: Array
    barrier: float = math.inf
    feasible: bool = True
    risk_bound: float = math.inf
    model_holds: bool = True
    commands: Array | None = None
    rejected: Array | None = None
    account: Account | None = None

    @property
    def binding(self) -> Array:
        """(N, 2): for each agent that was corrected, the point that limited it most, and for others NaN.

        The point is on a hazard, a wall or another robot. It is worked out each time that it is read.
        """
        return np.full(np.shape(self.velocities), np.nan) if self.account is None else self.account.binding()


class WorldDescription(NamedTuple):
    """All that a filter is told of a site and of one population in it, in an env or on its own."""

    domain: Domain
    hazards: Hazards  # as they stand at time 0
    dt: float
    horizon: float
    size: int  # the number of agents
    diffusion: float
    limits: Limits  # of the bodies' speed. Those of the steered points are in `kinematics`
    kinematics: Kinematics
    flow: Flow  # false in still water
    model: Model | None = None  # None if the command is the velocity
    sensing: Sensing = Sensing()
    reads_state: bool = True  # false if the readings of robots with inertia leave out their velocities
    share: float = 1.0  # of all the agents of the env, which share the risk
    least_fleet: int = 0  # local filters share the risk among at least so many robots
    controlled: bool = True  # false for followers
    steered: bool = True  # false for followers that are only counted
    # The most speed of a body that does not follow the filter. It is None while all bodies do, have one
    # radius and are among hazards that move as they were declared to.
    uncontrolled_speed: float | None = None
    doubts_readings: bool = False  # true once readings that were declared perfect have not been
    pace: float = 1.0  # the share of the nominal velocities that robots get, while errors are too large
    history: int = 1  # the steps for which errors are kept, to learn from
    others: int = 0  # the most robots beside these that the local filter must keep clear of
    foreseen: Hazards | None = None  # the hazards to look ahead among, if a user has changed some

    def attributes(self) -> Settings:
        """Return those that a `Filter` shows."""
        return self.sensing._asdict() | {
            "domain": self.domain,
            "hazards": self.hazards,
            "flow": self.flow,
            "dt": self.dt,
            "horizon": self.horizon,
            "max_speed": self.kinematics.limits.speed,
            "diffusion": self.diffusion,
            "disturbance": self.kinematics.disturbance,
            "agent_radius": self.kinematics.radius,
            "offset": self.kinematics.offset,
            "delay": self.dt * self.sensing.steps_late(self.dt),
        }

    def new_motors(self, *, ideal: bool = False) -> Motors:
        return motors_for(self.model, self.domain.frame, self.limits, self.size, ideal=ideal)

    def steered_points(self, swarm: Population) -> Array:
        """Return the (2, N) points whose velocities a filter chooses."""
        return points_to_steer(self.model, self.kinematics, swarm.positions, swarm.state)

    def safety_margin_among(self, hazards: Hazards) -> float:
        """Return about how far from some hazards the risk filter keeps the disk round a steered point."""
        motion = self.diffusion, self.dt, self.kinematics
        k = tuning.moving_steepness(hazards, self.domain, *motion)
        estimates = self.sensing.imperfect or not self.kinematics.is_ideal
        errors = kalman.usual_errors(self.sensing, *motion) if estimates else ()
        return tuning.safety_margin(k, *motion, *errors)


class Plant(NamedTuple):
    """A world, and the arrays that a filter reads and writes in it."""

    world: WorldDescription
    motors: Motors  # they hold the commands
    swarm: Population  # the readings, the nominal velocities and the safe ones
    missed: Array | None = None  # (N,): whether each reading in `swarm` is an earlier one
    at_rest: AtRest | None = None

    @classmethod
    def idle(cls, world: WorldDescription) -> "Plant":
        """Return one that has no agents' arrays, for a filter that is outside an episode."""
        return cls(world, Motors(world.domain.frame, world.limits), population(np.empty((2, 0)), 0.0))


@functools.singledispatch
def describe(
    scenario: object, shield: "Filter", form: str, hazards: Any
) -> tuple[WorldDescription, Settings]:
    """Return a scenario's world, and the parameters that an env of it would give a filter.

    The package `scenario`, which imports this one, registers the types that it can read.
    """
    raise ValueError(f"scenario must be a Scenario or its path, got {scenario!r:.60}")


class Filter:
    """Subclass this, write `apply`, and pass the class or an instance to a wrapper as `method`.

    Each episode gets a new instance, or a copy of yours, which then has the attributes below. An annotated
    attribute with a default, such as `distance: float = 0.2`, is a parameter: a keyword of the class and of
    the wrapper, and an option in `--filters mine:Brake:distance=0.3`.

    Attributes:
        domain: the rectangle, with walls or periodic.
        hazards: this episode's shapes, as they are at time 0.
        flow: `flow(points, t)` gives the (N, 2) velocities of the water, which carries agents beside their
            own. It is false, and gives 0, in still water.
        dt: the step for which the velocities are held.
        horizon: the episode's length.
        max_speed: the limit on the velocities.
        diffusion: D, of the noise √(2·D·dt) that each step adds.
        disturbance: a bound on the part of an agent's velocity that the model leaves out.
        agent_radius: of a body; 0 for points.
        offset: the furthest that a steered point lies from its body's centre, as a unicycle's does.
        position_noise: the standard deviation of each coordinate of a reading.
        delay: how late the readings are, rounded up to whole steps.
        dropout: the chance that a reading is missed, so that the last one stands.
        outliers: the share of the readings that an env puts anywhere in the domain.
        sensing_range: how far an agent sees others, or None. `apply` gets all agents whatever it is.
    """

    domain: Domain
    hazards: Hazards
    flow: Flow
    dt: float
    horizon: float
    max_speed: float
    diffusion: float
    disturbance: float
    agent_radius: float
    offset: float
    position_noise: float
    delay: float
    dropout: float
    outliers: float
    sensing_range: float | None
    plant: Plant
    reports: tuple[str, ...] = ()  # which of "barrier", "risk_bound" and "model_holds" it adds to `info`

    def __init__(self, **parameters: Any) -> None:
        self._set(parameters)

    @classmethod
    def from_scenario(
        cls,
        scenario: Any,
        *,
        form: str = "agents",
        hazards: Iterable[Hazard | Sequence[float]] | None = None,
        **options: Any,
    ) -> Self:
        """Return the filter that an env of a scenario runs, for a loop of your own.

        Args:
            scenario: a `Scenario`, such as `env.unwrapped.scenario`, or the path of its file.
            form: the env's, "agents" or "field". In version 1 it decides `dt` and `max_speed`.
            hazards: all of them, in place of the scenario's. They are required if it draws any.
            **options: the filter's parameters. What is not given comes from the scenario's `filter`.
        """
        shield = cls(**options)
        world, parameters = describe(scenario, shield, form, hazards)
        return shield.configured(parameters).deployed(world)

    def start(self) -> None:
        """Prepare for an episode. It also runs as the wrapper is made, so raise here for bad settings."""

    def apply(self, positions: Array, velocities: Array, t: float) -> Array | FilterResult:
        """Return safe velocities, from the (N, 2) steered points, as sensed, and their nominal velocities.

        The result may also be any object with `velocities` and `feasible`, such as a `FilterResult`. The env
        limits what you return to `max_speed`, and turns it into the robots' commands.
        """
        raise ValueError(f"{type(self).__name__}.apply is missing; every filter needs one")

    def clearance(self, positions: Array, t: float) -> tuple[Array, Array]:
        """Return each body's gap to the nearest hazard or wall, (N,), and the unit vectors that widen it.

        A gap is negative within a hazard, and infinite if there is nothing to touch.
        """
        points = checks.points("positions", positions).T
        gaps, normals = distances.nearest(self.domain, self.hazards, points, float(t))
        return gaps - self.agent_radius - self.offset, normals

    # The rest is for the package: its own filters run compiled, through `stage` in place of `apply`.

    def configured(self, parameters: Settings) -> Self:
        """Return a copy with some parameters changed."""
        other = copy.deepcopy(self)
        other._set(parameters)
        return other

    def chosen(self) -> Settings:
        """Return the parameters that were given to it."""
        return {name: vars(self)[name] for name in parameters_of(type(self), Filter) if name in vars(self)}

    def for_episode(self, plant: Plant) -> Self:
        """Return a copy that has started."""
        other = copy.deepcopy(self)
        vars(other).update(plant.world.attributes(), plant=plant)
        other.start()
        return other

    def deployed(self, world: WorldDescription) -> Self:
        """Return a filter whose `apply` serves a user's loop in this world."""
        return self.for_episode(Plant.idle(world))

    def stage(self, t: float) -> Protection:
        """Return the object that the step passes to `protect`, from time t on."""
        return _InPython(self)

    def status(self, t: float) -> FilterStatus:
        """Return the barrier and the bound in the present state, before a step."""
        return UNBOUNDED

    def _set(self, parameters: Settings) -> None:
        check_parameters(type(self).__name__, parameters, parameters_of(type(self), Filter))
        vars(self).update(parameters)


class _InPython(Protection):
    shield: Filter


@protect.register
def _apply_in_python(protection: _InPython, swarm: Population, t: float, dt: float) -> FilterStatus:
    shield = protection.shield
    world = shield.plant.world
    points = world.steered_points(swarm)
    result = shield.apply(
        transposed(folded(world.domain.frame, points) if world.domain.periodic else points),
        transposed(swarm.nominal),
        t,
    )
    name = f"the result of {type(shield).__name__}.apply"
    safe = checks.points(name, getattr(result, "velocities", result), world.size)
    feasible = checks.switch(f"feasible in {name}", getattr(result, "feasible", True))
    unchanged = (safe == swarm.nominal).all(axis=0)
    swarm.velocities[:] = np.where(unchanged, swarm.nominal, within_limit(safe, world.kinematics.limits))
    adopt(shield.plant.motors, swarm)
    if swarm.binding.size:
        swarm.binding[:] = result.binding.T if isinstance(result, FilterResult) else np.nan
    return UNBOUNDED._replace(feasible=feasible)
