"""The settings that all tasks share. Each field is also a keyword argument of `gym.make`."""

import copy
import dataclasses
import math
import os
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import clearance, maps, shapes
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.floor import Floor, free_floor
from mfcbf_gym.geometry.shapes import MOST_HAZARDS, Disk, Hazard, Mask, Point
from mfcbf_gym.safety import RiskFilter, SafetyFilter
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.scenario import defaults, layouts, robots, versions
from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.own import Dynamics
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Model, direct
from mfcbf_gym.swarm.interaction.flock import Flock
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion
from mfcbf_gym.swarm.sensing import Sensing

MOST_AGENTS = 4_000_000  # in one population; each million takes about 200 MB
MOST_CELLS = 512  # along one side of a grid
MOST_ELONGATION = 10_000  # of a site. Smoothing along a thinner one would take minutes a step
AGENT_KEYS = {"count": "n_agents"} | {key: key for key in ("diffusion", "max_speed", "start")}  # in a file
UNSET: Any = ...  # left to `defaults`
_PERFECT = Sensing()
_TIGHT = 1.2, 1.9  # the width of a tight passage, in bodies
KINDS: dict[str, type["Scenario"]] = {}  # our tasks' settings, by the task's name


class Group(NamedTuple):
    """One population's settings."""

    name: str  # its key in `reset(options=...)` and in the observation
    label: str  # what people call it
    size: int
    diffusion: float
    start: Hazard | None
    paper_threshold: float
    radius: float = 0.0


class Units(NamedTuple):
    """What stands for the paper's unit of length and of time, on a floor that is not its square."""

    length: float
    time: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """Each task adds its own. docs/tasks.md lists the defaults of both versions."""

    task: ClassVar[str]
    paper: ClassVar[dict[str, Any]]  # the defaults of version 1; empty if the task has none
    paper_bandwidth: ClassVar[float] = 0.2
    crossings: ClassVar[float] = 5  # of the domain's diagonal, within the horizon of version 2
    tables: ClassVar[dict[str, dict[str, str]]]  # the task's own in a file, with each key's setting
    starts: ClassVar[tuple[str, ...]]  # the settings that hold the populations' starts
    forms: ClassVar[tuple[str, ...]] = ("agents", "field", "density")
    has_goals: ClassVar[bool] = False  # whether each agent has one of its own
    spacing: ClassVar[float] = 2.0  # the least between two starts, in radii
    loose_keys: ClassVar[tuple[str, ...]] = ()  # the task's own settings that a file has outside its tables
    needs_version_2: ClassVar[tuple[str, ...]] = ()  # of the task's own settings
    conventions: ClassVar[versions.Conventions]  # an instance's, from its version
    derived: ClassVar[tuple[str, ...]]  # an instance's settings that follow from its site
    map_file: ClassVar[maps.MapFile | None] = None  # an instance's, if its map was read from one

    version: int = UNSET  # 1: the paper's defaults; 2: the site's own. A map or an origin implies 2
    size: Point = UNSET
    origin: Point | None = None  # the lower-left corner; without it the domain is centred on 0
    map: Mask | str | os.PathLike[str] | None = None  # a ROS map's YAML file or a MovingAI .map
    map_resolution: float | None = dataclasses.field(
        default=None, compare=False
    )  # a .map's cell; 1 by default
    unknown: Literal["hazard", "free"] | None = dataclasses.field(default=None, compare=False)  # of the map
    layout: Literal["rooms", "warehouse", "posts"] | None = None  # a new floor plan at each reset
    boundary: Literal["periodic", "walls"] = UNSET
    horizon: float = UNSET
    diffusion: float = UNSET  # D; where there are leaders, the followers' alone
    dt: float | None = None  # in version 1, 0.01 with one velocity an agent and 0.05 with a velocity field
    max_speed: float | None = None  # in version 1, 5 and 1 likewise
    agent_radius: float = 0.0  # of the controlled agents' bodies; 0 for points
    dynamics: str | Dynamics = "single_integrator"  # one of `robots.DYNAMICS`, or a user's `Dynamics`
    max_acceleration: float | None = None  # of a double integrator
    max_turn_rate: float | None = None  # of a unicycle
    position_noise: float = 0.0  # the standard deviation of each coordinate of a reading
    delay: float = 0.0  # a reading shows the state of this long ago
    dropout: float = 0.0  # the chance that a reading is missed
    sensing_range: float | None = None  # how far an agent sees others, in its view and under "local"
    hazards: tuple[Hazard, ...] | None = None  # fixed shapes; without them each reset draws disks
    n_hazards: int = UNSET
    hazard_radius: float = UNSET
    hazard_distance: float = UNSET  # the least from a drawn centre to the middle of the start or goal
    hazard_gap: float = UNSET  # the least between two drawn boundaries
    hazard_speed: float = 0.0  # of drawn disks, each in a random direction
    start_clearance: float | None = UNSET  # agents start at least this far outside the hazards
    decision_interval: float = UNSET  # the time that a velocity field is held
    observation_grid: int = 16
    action_grid: int = 8
    density_grid: int = 64
    map_grid: int = 64  # cells along the longer side of the observed map
    filter: FilterSettings = dataclasses.field(default_factory=FilterSettings)
    parameters: Any = ()  # those of a user's task, as sorted pairs of a name and a value

    def __init_subclass__(cls) -> None:
        if isinstance(vars(cls).get("task"), str):
            KINDS.setdefault(cls.task, cls)

    def __post_init__(self) -> None:
        version, conventions = versions.resolve(self)
        self.settle("version", version)
        self.settle("conventions", conventions)
        self._fill(defaults.SITE if conventions.derives_defaults else self.paper)
        self._set_domain()
        self.check()
        derived: list[str] = []
        if conventions.derives_defaults:
            if self.max_speed is None:
                raise ValueError("max_speed is required in version 2, where no default has a unit")
            self.check_reach()
            self.settle("dt", self.dt or UNSET)
            for name, value in defaults.from_site(self):
                derived += self._fill({name: value})
            self.check()
            self.check_reach()
        self.settle("derived", tuple(derived))
        if self.layout:
            layouts.cells_of(self)  # which refuses too small a site

    @property
    def domain(self) -> Domain:
        return vars(self).get("_domain") or Domain(size=self.size, boundary=self.boundary, origin=self.origin)

    def replace(self, **settings: Any) -> Self:
        """Return a copy with some settings changed, and those that were derived derived anew.

        `bandwidth` and `rate` go to the filter's settings.
        """
        if settings.get("version", self.version) != self.version:
            raise ValueError(
                f"version cannot be changed: this scenario has version {self.version}'s defaults"
            )
        kept = self.settings() | dict.fromkeys(self.derived, UNSET)
        reading = {"unknown": self.unknown, "map_resolution": self.map_resolution}
        if (
            "map" not in settings
            and self.map_file
            and (self.map or self.unknown or settings.keys() & reading)
        ):
            kept |= {"map": self.map_file} | reading
        if settings.get("map") is not None or settings.get("map_resolution") is not None:
            kept |= {"size": UNSET, "origin": None}
        if settings.get("dynamics", self.dynamics) != self.dynamics:
            kept |= dict.fromkeys(robots.LIMITS)
        return self.from_keywords(settings, kept)

    @classmethod
    def keywords(cls) -> list[str]:
        return [*(field.name for field in dataclasses.fields(cls)), "bandwidth", "rate"]

    @classmethod
    def from_keywords(cls, settings: dict[str, Any], kept: dict[str, Any] | None = None) -> Self:
        """Build a scenario from the keywords of `gym.make`, over those that are kept from another.

        A keyword may also be one of the parameters that are kept.
        """
        settings = dict(settings)
        held = dict((kept or {}).get("parameters", ()))
        checks.known(f"{getattr(cls, 'task', 'task')} setting", settings, [*cls.keywords(), *held])
        parameters = {name: settings.pop(name, value) for name, value in held.items()}
        kept = (kept or {}) | {"parameters": parameters}
        filtering = FilterSettings(bandwidth=settings.pop("bandwidth", None), rate=settings.pop("rate", None))
        built = cls(**kept | settings)
        drawn = [name for name in settings if name.startswith("hazard_")]
        if settings.get("n_hazards", built.n_hazards) != built.n_hazards:
            drawn.append("n_hazards")
        if drawn and built.hazards is not None:
            raise ValueError(f"{drawn[0]} applies to drawn hazards, but fixed ones are given in hazards")
        if drawn and built.conventions.derives_defaults and not built.n_hazards:
            raise ValueError(f"{drawn[0]} applies to drawn hazards, but their number is 0")
        if "map_grid" in settings and not built.conventions.has_floor:
            raise ValueError("map_grid needs version 2, whose observation shows the map")
        built.settle("filter", filtering.over(built.filter))
        return built

    def settings(self) -> dict[str, Any]:
        """Return all that describes the scenario. `unknown` and `map_resolution` are part of `map`."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.compare}

    @property
    def groups(self) -> tuple[Group, ...]:
        """The controlled agents, then the followers if there are any."""
        own: Any = self  # each task has these settings, or groups of its own
        return (
            Group("positions", "agents", own.n_agents, self.diffusion, own.start, 0.01, self.agent_radius),
        )

    @property
    def goal_shape(self) -> Hazard | None:
        return None

    def leaves_a_target(self, hazards: tuple[Hazard, ...]) -> bool:
        """Whether some of the density to reach is on the floor among these hazards."""
        return True

    def target_on(self, shape: tuple[int, int]) -> Array | None:
        """Return the mean weight in each cell of the density to reach, if that is not uniform."""
        return None

    @property
    def repulsion(self) -> Repulsion | None:
        return None

    @property
    def flock(self) -> Flock | None:
        """The model of followers that feel the leaders only within a range."""
        return None

    @property
    def focus(self) -> Point:
        """The middle of the goal, or with none of the domain."""
        return (self.goal_shape or self.domain).center

    @property
    def has_robots(self) -> bool:
        """Whether the controlled agents are more than points with a velocity."""
        return bool(self.agent_radius) or self.dynamics != "single_integrator"

    @property
    def sensing(self) -> Sensing:
        return Sensing(self.position_noise, self.delay, self.dropout, self.sensing_range)

    @property
    def reset_options(self) -> list[str]:
        return ["hazards", *(group.name for group in self.groups), *(["goals"] if self.has_goals else [])]

    def motion(self, form: str) -> tuple[float, float]:
        """Return dt and max_speed in an action mode. In version 1 their defaults depend on it."""
        dt, max_speed = defaults.PAPER_DT_AND_SPEED[form]
        return self.dt or dt, self.max_speed or max_speed

    def robots(self, dt: float, max_speed: float, *, usual: bool = False) -> tuple[Model | None, Kinematics]:
        """Return the controlled agents' model, or None for a single integrator, and their kinematics.

        The `usual` ones are those of a site with no tight passage. Starts are drawn with them.
        """
        limits = self.limits(max_speed)[0]
        model = robots.model_of(self, limits, dt, not usual and self.is_tight)
        if model is None:
            return None, direct(limits, self.agent_radius)
        return model, model.kinematics(self.agent_radius, self.groups[0].diffusion)

    @property
    def is_tight(self) -> bool:
        """Whether unicycles that navigate have passages which they could pass only with a shorter offset."""
        if not (self.has_goals and self.dynamics == "unicycle" and not self.layout):
            return False
        widths = (each * self.agent_radius for each in _TIGHT)
        return clearance.has_passages_between(self.floor, self.still_hazards, *widths)

    def all_kinematics(self, dt: float, max_speed: float, *, usual: bool = False) -> list[Kinematics]:
        """Return each population's."""
        return [self.robots(dt, max_speed, usual=usual)[1], *map(direct, self.limits(max_speed)[1:])]

    def check_form(self, form: str) -> None:
        if form not in self.forms:
            allowed = " or ".join(f'"{each}"' for each in self.forms)
            raise ValueError(f"form must be {allowed}: {self.task} is written for individuals")
        if form == "density":
            given = {"agent_radius": self.agent_radius, "dynamics": self.has_robots} | self.sensing._asdict()
            for name in filter(given.get, given):
                raise ValueError(f"{name} needs individuals, and a Density task has none")

    def site_defaults(self, length: float, speed: float) -> Iterator[tuple[str, Any]]:
        """Yield the task's own defaults of version 2, from the site's unit of length and `max_speed`."""
        yield from ()

    @property
    def units(self) -> Units:
        if not self.conventions.derives_defaults or self.max_speed is None:
            return Units(1.0, 1.0)
        length = math.sqrt(self.domain.area if self.layout else self.floor.area) / defaults.PAPER_SIDE
        return Units(length, length / self.max_speed)

    @property
    def fixed_hazards(self) -> tuple[Hazard, ...]:
        return self.with_map(self.hazards or ())

    @property
    def still_hazards(self) -> tuple[Hazard, ...]:
        """Those that are the same in every episode and at all times, so that agents can plan round them."""
        return tuple(hazard for hazard in self.fixed_hazards if not shapes.moves(hazard))

    def with_hazards(self, hazards: tuple[Hazard, ...]) -> Self:
        """Return a copy that has these hazards, and derives nothing from them."""
        other = copy.copy(self)
        other.settle("hazards", hazards)
        other.settle("n_hazards", len(hazards))
        return other

    def with_layout(self, layout: Mask) -> Self:
        """Return a copy that has one episode's floor plan as its map."""
        other = copy.copy(self)
        other.settle("map", layout)
        return other

    def with_map(self, hazards: tuple[Hazard, ...]) -> tuple[Hazard, ...]:
        return (*hazards, self.map) if isinstance(self.map, Mask) else hazards

    @property
    def typical_hazards(self) -> tuple[Hazard, ...]:
        """The fixed hazards, and one like those that are drawn."""
        if self.hazards is not None or not self.n_hazards:
            return self.fixed_hazards
        return self.with_map((Disk(self.domain.center, self.hazard_radius, velocity=(self.hazard_speed, 0)),))

    @property
    def floor(self) -> Floor:
        return self.floor_among(self.fixed_hazards)

    def floor_among(self, hazards: tuple[Hazard, ...]) -> Floor:
        name = next((name for name in reversed(self.starts) if getattr(self, name)), self.starts[0])
        return free_floor(self.domain, hazards, getattr(self, name), name)

    def limits(self, max_speed: float) -> tuple[Limits, ...]:
        """Return each population's limit under the risk filter."""
        return (Limits(max_speed, max_speed, self.conventions.round_speed_limit),)

    def safety_margins(
        self, dt: float, max_speed: float, sensing: Sensing = _PERFECT, *, usual: bool = False
    ) -> list[float]:
        """Return how far from the hazards the risk filter keeps each population's bodies.

        Starts are drawn with the margins of perfect sensing, so that sensing changes none.
        """
        margins = []
        for group, kinematics in zip(
            self.groups, self.all_kinematics(dt, max_speed, usual=usual), strict=True
        ):
            motion = group.diffusion, dt, kinematics
            k = tuning.moving_steepness(self.typical_hazards, self.domain, *motion)
            variance = kalman.usual_variance(sensing, *motion)
            margins.append(tuning.safety_margin(k, *motion, variance) + 2 * kinematics.offset)
        return margins

    def checked_hazards(self, given: object) -> tuple[Hazard, ...]:
        hazards = shapes.as_hazards(given, self.domain)
        for index, hazard in enumerate(hazards):
            self._refuse_or_warn(shapes.likely_mistake(f"hazards[{index}]", hazard, self.domain))
        return hazards

    def _refuse_or_warn(self, mistake: str | None) -> None:
        if mistake and self.conventions.refuses_mistakes:
            raise ValueError(mistake)
        if mistake:
            checks.warn(mistake)

    def settle(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _fill(self, values: dict[str, Any]) -> list[str]:
        """Set those of the values that are unset, and return their names."""
        unset = [name for name in values if getattr(self, name, None) is UNSET]
        for name in unset:
            self.settle(name, values[name])
        return unset

    def _set_domain(self) -> None:
        if self.unknown is not None:
            checks.choice("unknown", self.unknown, maps.UNKNOWN)
            if self.map is None or isinstance(self.map, Mask):
                raise ValueError("unknown applies only to a map that is read from its YAML file")
        self.check_numbers("map_resolution", positive=True, optional=True)
        if self.map_resolution is not None and (self.map is None or isinstance(self.map, Mask)):
            raise ValueError("map_resolution applies only to a map that is read from a MovingAI .map file")
        if isinstance(self.map, Mask):
            x, y = self.map.center
            width, height = self.map.size
            plan = maps.Map(self.map.size, (x - width / 2, y - height / 2), self.map)
        elif isinstance(self.map, (str, os.PathLike, maps.MapFile)):
            file = self.map if isinstance(self.map, maps.MapFile) else maps.read_map_file(self.map)
            self.settle("map_file", file)
            plan = file.resolved(self.unknown, self.map_resolution)
        elif self.map is not None:
            raise ValueError(
                f"map must be the path of a ROS map's YAML file or of a .map, or a Mask, got {self.map!r:.40}"
            )
        elif self.size is UNSET:
            raise ValueError("size or map is required in version 2, where no default has a unit")
        if self.map is not None:
            self._fill({"size": plan.size})
            self.settle("origin", plan.origin if self.origin is None else self.origin)
            own = Domain(size=plan.size, origin=plan.origin)
            if self.domain.size != own.size or not own.holds(self.domain.corners):
                raise ValueError("size and origin come from the map; give one or the other")
            self.settle("map", plan.mask and shapes.placed(plan.mask, self.domain.center))
        self.settle("size", self.domain.size)
        if self.conventions.has_floor and max(self.size) > MOST_ELONGATION * min(self.size):
            raise ValueError(
                f"size {self.size} is too thin: a side may be at most {MOST_ELONGATION:,} times the other"
            )
        self.settle("origin", self.domain.origin)
        self.settle("_domain", self.domain)

    def check(self) -> None:
        """Check the settings that are set."""
        self.check_numbers("horizon", "hazard_radius", "decision_interval", positive=True)
        self.check_numbers("dt", "max_speed", positive=True, optional=True)
        self.check_numbers("diffusion", "hazard_distance", "hazard_gap", "hazard_speed")
        self.check_numbers("start_clearance", optional=True)
        robots.check(self)
        for name, value in self.sensing.checked()._asdict().items():
            self.settle(name, value)
        for name in ("observation_grid", "action_grid", "density_grid", "map_grid"):
            self.settle(name, checks.count(name, getattr(self, name), low=2, high=MOST_CELLS))
        for name in [name for name in ("n_agents", "n_leaders") if hasattr(self, name)]:
            self.settle(name, checks.count(name, getattr(self, name), high=MOST_AGENTS))
        self.settle("n_hazards", checks.count("n_hazards", self.n_hazards, low=0, high=MOST_HAZARDS))
        if self.hazards is not None:
            self.settle("hazards", self.checked_hazards(self.hazards))
            self.settle("n_hazards", len(self.hazards))
        if self.layout is not None:
            layouts.check(self)
        if isinstance(self.filter, dict):
            method = self.filter.get("method")
            if isinstance(method, RiskFilter | SafetyFilter) and any(method.given):
                raise ValueError("filter cannot hold barriers or alpha; pass them to the wrapper")
            self.settle("filter", FilterSettings.from_options(self.filter))
        if not isinstance(self.filter, FilterSettings):
            raise ValueError(f"filter must be FilterSettings or a dict of them, got {self.filter!r}")
        for start in self.starts:
            self.check_place(start)
        try:
            given = sorted(dict(self.parameters).items())
        except (TypeError, ValueError):
            raise ValueError(f"parameters must be a table, got {self.parameters!r:.60}") from None
        self.settle("parameters", tuple((name, checks.plain(name, value)) for name, value in given))

    def check_numbers(self, *names: str, positive: bool = False, optional: bool = False) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not UNSET and (value is not None or not optional):
                self.settle(name, checks.number(name, value, strict=positive))

    def check_place(self, name: str) -> None:
        if getattr(self, name) is not None:
            self.settle(name, shapes.as_shape(name, getattr(self, name), self.domain))
            self._refuse_or_warn(shapes.likely_mistake(name, getattr(self, name), self.domain))
            if shapes.moves(getattr(self, name)):
                self._refuse_or_warn(f"{name} cannot have a velocity")

    def check_reach(self) -> None:
        """Refuse a start that lies outside the floor."""
        try:
            floor = self.floor
            for name in self.starts:
                if getattr(self, name) is not None and not floor.meets(getattr(self, name)):
                    raise ValueError(f"{name} lies outside the floor: hazards cover it, or cut it off")
        except ValueError as error:
            if self.map_file and self.map_file.has_unknown and self.unknown is None:
                raise ValueError(
                    f'{error}. The map\'s unknown grey is a hazard unless unknown="free"'
                ) from None
            raise
