"""The interface of every filter that an env runs, ours and a user's."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import distances
from mfcbf_gym.geometry.domain import Domain, folded
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.parameters import check_parameters, parameters_of
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.swarm.dynamics import adopt
from mfcbf_gym.swarm.dynamics.limits import limit_all
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Robots, points_to_steer
from mfcbf_gym.swarm.particles import Population
from mfcbf_gym.swarm.sensing import Sensing


class Result(Protocol):
    """What `Filter.apply` may return in place of an array."""

    @property
    def velocities(self) -> Array: ...

    @property
    def feasible(self) -> bool:
        """False if the velocities are only a best effort."""


class Plant(NamedTuple):
    """The population that a filter acts on, as it is sensed."""

    size: int
    diffusion: float
    kinematics: Kinematics
    dynamics: Any
    swarm: Population | None = None  # None where only the settings are being checked
    share: float = 1.0  # of all the agents of the env
    controlled: bool = True  # false for followers
    steered: bool = True  # false for followers that are only counted
    transport: Callable[[Array], Array] | None = None  # a density's masses a step later, from its velocities
    sensing: Sensing = Sensing()
    missed: Array | None = None  # (N,): whether each reading in `swarm` is an earlier one
    at_rest: Array | None = None  # (2 + K, N): the mean of the readings from before the episode
    uncontrolled_speed: float | None = None  # of bodies that it cannot steer; None in an env, which has none
    others: int = 0  # the most robots beside these that the local filter must keep clear of


class Filter:
    """Subclass this, write `apply`, and pass the class or an instance to a wrapper as `method`.

    Each episode gets a new instance, or a copy of yours, which then has the attributes below. An annotated
    attribute with a default, such as `distance: float = 0.2`, is a parameter: a keyword of the class and of
    the wrapper, and an option in `--filters mine:Brake:distance=0.3`.

    Attributes:
        domain: the rectangle, with walls or periodic.
        hazards: this episode's shapes, as they are at time 0.
        dt: the step for which the velocities are held.
        horizon: the episode's length.
        max_speed: the limit on the velocities.
        diffusion: D, of the noise √(2·D·dt) that each step adds.
        agent_radius: of a body; 0 for points.
        offset: the furthest that a steered point lies from its body's centre, as a unicycle's does.
        position_noise: the standard deviation of each coordinate of a reading.
        delay: how late the readings are, rounded up to whole steps.
        dropout: the chance that a reading is missed, so that the last one stands.
        sensing_range: how far an agent sees others, or None. `apply` gets all agents whatever it is.
    """

    domain: Domain
    hazards: tuple[Hazard, ...]
    dt: float
    horizon: float
    max_speed: float
    diffusion: float
    agent_radius: float
    offset: float
    position_noise: float
    delay: float
    dropout: float
    sensing_range: float | None
    plant: Plant
    reports: tuple[str, ...] = ()  # which of "barrier", "risk_bound" and "model_holds" it adds to `info`

    def __init__(self, **parameters: Any) -> None:
        self._set(parameters)

    def start(self) -> None:
        """Prepare for an episode. It also runs as the wrapper is made, so raise here for bad settings."""

    def apply(self, positions: Array, velocities: Array, t: float) -> Array | Result:
        """Return safe velocities, from the (N, 2) steered points, as sensed, and their nominal velocities.

        The result may also be an object with `velocities` and `feasible`. The env limits what you return to
        `max_speed`, and turns it into the robots' commands.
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

    def configured(self, parameters: dict[str, Any]) -> Self:
        """Return a copy with some parameters changed."""
        other = copy.deepcopy(self)
        other._set(parameters)
        return other

    def for_episode(
        self, domain: Domain, hazards: tuple[Hazard, ...], dt: float, horizon: float, plant: Plant
    ) -> Self:
        """Return a copy that has started."""
        other, kinematics = copy.deepcopy(self), plant.kinematics
        other.domain, other.hazards, other.plant = domain, hazards, plant
        other.dt, other.horizon = dt, horizon
        other.max_speed, other.diffusion = kinematics.limits.speed, plant.diffusion
        other.agent_radius, other.offset = kinematics.radius, kinematics.offset
        other.position_noise, _, other.dropout, other.sensing_range = plant.sensing
        other.delay = dt * plant.sensing.steps_late(dt)
        other.start()
        return other

    def stage(self, t: float) -> Any:
        """Return the object that the step passes to `protect`, from time t on."""
        return self

    def status(self, t: float) -> FilterStatus:
        """Return the barrier and the bound in the present state, before a step."""
        return FilterStatus(math.inf, True, math.inf, True)

    def _set(self, parameters: dict[str, Any]) -> None:
        check_parameters(type(self).__name__, parameters, parameters_of(type(self), Filter))
        vars(self).update(parameters)


@protect.register(Filter)
def _apply_in_python(own: Filter, swarm: Population, t: float, dt: float) -> FilterStatus:
    dynamics, kinematics, name = own.plant.dynamics, own.plant.kinematics, f"{type(own).__name__}.apply"
    model = dynamics.model if isinstance(dynamics, Robots) else None
    points = points_to_steer(model, kinematics, swarm.positions, swarm.state)
    points = folded(own.domain.frame, points) if own.domain.periodic else points
    result = own.apply(points.T.copy(), swarm.nominal.T.copy(), t)
    safe = checks.points(f"the result of {name}", getattr(result, "velocities", result), swarm.weights.size)
    feasible = checks.switch(f"feasible in the result of {name}", getattr(result, "feasible", True))
    unchanged = (safe == swarm.nominal).all(axis=0)
    swarm.velocities[:] = np.where(unchanged, swarm.nominal, limit_all(safe, kinematics.limits, safe))
    adopt(dynamics, swarm)
    return FilterStatus(math.inf, feasible, math.inf, True)
