"""The settings of the two tasks. Each field is also a keyword argument of `gym.make`."""

import dataclasses
import math
import os
import warnings
from typing import Any, ClassVar, Literal, NamedTuple, Self

from mfcbf_gym import checks
from mfcbf_gym.geometry import floor, maps, shapes
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import MOST_HAZARDS, Disk, Hazard, Mask, Point
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.swarm.limits import Limits

VERSION = 2
MOST_AGENTS = 4_000_000  # in one population; each million takes about 200 MB
MOST_CELLS = 512  # along one side of a grid
UNSET: Any = ...  # left to `defaults`
_POSITIVE = (
    "horizon",
    "dt",
    "max_speed",
    "hazard_radius",
    "decision_interval",
    "goal_radius",
    "repulsion_length",
)
_AT_LEAST_ZERO = (
    "diffusion",
    "hazard_distance",
    "hazard_gap",
    "hazard_speed",
    "start_clearance",
    "repulsion_strength",
)
_OPTIONAL = ("dt", "max_speed", "start_clearance")


class Group(NamedTuple):
    """One population's settings."""

    name: str  # its key in `reset(options=...)` and in the observation
    size: int
    diffusion: float
    start: Hazard | None
    paper_threshold: float


class Units(NamedTuple):
    """What stands for the paper's unit of length and of time, on a floor that is not its square."""

    length: float
    time: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """What the two tasks share. docs/tasks.md lists the defaults of both versions."""

    task: ClassVar[str]
    paper_bandwidth: ClassVar[float]
    _starts: ClassVar[tuple[str, ...]]  # the settings that hold the populations' starts
    _counts: ClassVar[tuple[str, ...]]

    version: int = UNSET  # 1: the paper's defaults; 2: the site's own. A map or an origin implies 2
    size: Point = UNSET
    origin: Point | None = None  # the lower-left corner; without it the domain is centred on 0
    map: Mask | str | os.PathLike[str] | None = None  # a ROS map's YAML file, which is read into a Mask
    boundary: Literal["periodic", "walls"] = UNSET
    horizon: float = UNSET
    diffusion: float = UNSET  # D; in shepherding, the followers' alone
    dt: float | None = None  # in version 1, 0.01 with one velocity an agent and 0.05 with a velocity field
    max_speed: float | None = None  # in version 1, 5 and 1 likewise
    hazards: tuple[Hazard, ...] | None = None  # fixed shapes; without them each reset draws disks
    n_hazards: int = UNSET
    hazard_radius: float = UNSET
    hazard_distance: float = UNSET  # the least from a drawn centre to the middle of the start or goal
    hazard_gap: float = UNSET  # the least between two drawn rims
    hazard_speed: float = 0.0  # of drawn disks, each in a random direction
    start_clearance: float | None = UNSET  # agents start at least this far outside the hazards
    decision_interval: float = UNSET  # the time that a velocity field is held
    observation_grid: int = 16
    action_grid: int = 8
    density_grid: int = 64
    map_grid: int = 64  # cells along the longer side of the observed map
    filter: FilterSettings = dataclasses.field(default_factory=FilterSettings)

    def __post_init__(self) -> None:
        self._set_version()
        self._set_domain()
        self._check()
        derived: list[str] = []
        if self.version > 1:
            if self.max_speed is None:
                raise ValueError("max_speed is required in version 2, where no default has a unit")
            self._check_reach()
            self._set("dt", self.dt or UNSET)
            for name, value in defaults.from_site(self):
                derived += self._fill({name: value})
            self._check()
            self._check_reach()
        self._set("_derived", tuple(derived))

    @property
    def domain(self) -> Domain:
        return Domain(size=self.size, boundary=self.boundary, origin=self.origin)

    def replace(self, **settings: Any) -> Self:
        """Return a copy with some settings changed, and those that were derived derived anew.

        `bandwidth` and `rate` go to the filter's settings.
        """
        if settings.get("version", self.version) != self.version:
            raise ValueError(
                f"version cannot be changed: this scenario has version {self.version}'s defaults"
            )
        kept = self._settings() | dict.fromkeys(vars(self)["_derived"], UNSET)
        if settings.get("map") is not None:
            kept |= {"size": UNSET, "origin": None}
        if settings.get("goal") is not None:
            kept |= {"goal_center": UNSET, "goal_radius": UNSET}
        return self._from_keywords(settings, kept)

    @classmethod
    def _from_keywords(cls, settings: dict[str, Any], kept: dict[str, Any] | None = None) -> Self:
        """Build a scenario from the keywords of `gym.make`, over those that are kept from another."""
        names, settings = [field.name for field in dataclasses.fields(cls)], dict(settings)
        checks.known(f"{cls.task} setting", settings, [*names, "bandwidth", "rate"])
        filtering = FilterSettings(bandwidth=settings.pop("bandwidth", None), rate=settings.pop("rate", None))
        built = cls(**(kept or {}) | settings)
        drawn = [name for name in settings if name.startswith("hazard_")]
        drawn += ["n_hazards"] * (settings.get("n_hazards", built.n_hazards) != built.n_hazards)
        if drawn and built.hazards is not None:
            raise ValueError(f"{drawn[0]} applies to drawn hazards, but fixed ones are given in hazards")
        if drawn and built.version > 1 and not built.n_hazards:
            raise ValueError(f"{drawn[0]} applies to drawn hazards, but their number is 0")
        if "map_grid" in settings and built.version == 1:
            raise ValueError("map_grid needs version 2, whose observation shows the map")
        built._set("filter", filtering.over(built.filter))
        return built

    def _settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def _groups(self) -> tuple[Group, ...]:
        """The controlled agents, then the followers if there are any."""
        raise NotImplementedError

    @property
    def _focus(self) -> Point:
        """The point that drawn hazards keep away from."""
        raise NotImplementedError

    @property
    def _units(self) -> Units:
        if self.version == 1 or self.max_speed is None:
            return Units(1.0, 1.0)
        length = math.sqrt(self._floor.area) / defaults.PAPER_SIDE
        return Units(length, length / self.max_speed)

    @property
    def _fixed(self) -> tuple[Hazard, ...]:
        return self._with_map(self.hazards or ())

    def _with_map(self, hazards: tuple[Hazard, ...]) -> tuple[Hazard, ...]:
        return (*hazards, self.map) if isinstance(self.map, Mask) else hazards

    @property
    def _typical_hazards(self) -> tuple[Hazard, ...]:
        """The fixed hazards, and one like those that are drawn."""
        if self.hazards is not None or not self.n_hazards:
            return self._fixed
        return self._with_map(
            (Disk(self.domain.center, self.hazard_radius, velocity=(self.hazard_speed, 0)),)
        )

    @property
    def _floor(self) -> floor.Floor:
        return self._floor_among(self._fixed)

    def _floor_among(self, hazards: tuple[Hazard, ...]) -> floor.Floor:
        name = next((name for name in reversed(self._starts) if getattr(self, name)), self._starts[0])
        return floor.free_floor(self.domain, hazards, getattr(self, name), name)

    def _limits(self, max_speed: float) -> tuple[Limits, ...]:
        """Return each population's limit under the risk filter."""
        return (Limits(max_speed, max_speed, self.version > 1),)

    def _berths(self, dt: float, max_speed: float) -> list[float]:
        """Return how far from the hazards the risk filter keeps each population."""
        return [
            tuning.berth(
                tuning.moving_steepness(
                    self._typical_hazards, self.domain, limits.speed, group.diffusion, dt
                ),
                group.diffusion,
                dt,
            )
            for group, limits in zip(self._groups, self._limits(max_speed), strict=True)
        ]

    def _checked_hazards(self, given: Any) -> tuple[Hazard, ...]:
        hazards = shapes.as_hazards(given, self.domain)
        for index, hazard in enumerate(hazards):
            self._object(shapes.likely_mistake(f"hazards[{index}]", hazard, self.domain))
        return hazards

    def _object(self, mistake: str | None) -> None:
        """Refuse a likely mistake. Version 1 only warns, since whatever it once ran must still run."""
        if mistake and self.version > 1:
            raise ValueError(mistake)
        if mistake:
            warnings.warn(mistake, stacklevel=1)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _fill(self, values: dict[str, Any]) -> list[str]:
        """Set those of the values that are unset, and return their names."""
        unset = [name for name in values if getattr(self, name, None) is UNSET]
        for name in unset:
            self._set(name, values[name])
        return unset

    def _set_version(self) -> None:
        placed = [name for name in ("map", "origin") if getattr(self, name) is not None]
        self._fill({"version": 2 if placed else 1})
        self._set("version", checks.count("version", self.version, high=VERSION))
        if placed and self.version == 1:
            raise ValueError(f"{placed[0]} needs version 2")
        self._fill(defaults.PAPER[self.task] if self.version == 1 else defaults.SITE)

    def _set_domain(self) -> None:
        if isinstance(self.map, Mask):
            (x, y), (width, height) = self.map.center, self.map.size
            plan = maps.Map(self.map.size, (x - width / 2, y - height / 2), self.map)
        elif isinstance(self.map, (str, os.PathLike)):
            plan = maps.read_map(self.map)
        elif self.map is not None:
            raise ValueError(
                f"map must be the path of a ROS map's YAML file, or a Mask, got {self.map!r:.60}"
            )
        elif self.size is UNSET:
            raise ValueError("size or map is required in version 2, where no default has a unit")
        if self.map is not None:
            self._fill({"size": plan.size})
            self._set("origin", plan.origin if self.origin is None else self.origin)
            own = Domain(size=plan.size, origin=plan.origin)
            if self.domain.size != own.size or not own._holds(self.domain._corners):
                raise ValueError("size and origin come from the map; give one or the other")
            self._set("map", plan.mask and shapes.placed(plan.mask, self.domain.center))
        self._set("size", self.domain.size)
        self._set("origin", self.domain.origin)

    def _check(self) -> None:
        """Check the settings that are set."""
        for name in (*_POSITIVE, *_AT_LEAST_ZERO):
            value = getattr(self, name, UNSET)
            if value is not UNSET and (value is not None or name not in _OPTIONAL):
                self._set(name, checks.number(name, value, strict=name in _POSITIVE))
        for name in ("observation_grid", "action_grid", "density_grid", "map_grid"):
            self._set(name, checks.count(name, getattr(self, name), low=2, high=MOST_CELLS))
        self._set("n_hazards", checks.count("n_hazards", self.n_hazards, low=0, high=MOST_HAZARDS))
        if self.hazards is not None:
            self._set("hazards", self._checked_hazards(self.hazards))
            self._set("n_hazards", len(self.hazards))
        if isinstance(self.filter, dict):
            self._set("filter", FilterSettings.from_options(self.filter))
        if not isinstance(self.filter, FilterSettings):
            raise ValueError(f"filter must be FilterSettings or a dict of them, got {self.filter!r}")
        for count, start in zip(self._counts, self._starts, strict=True):
            self._set(count, checks.count(count, getattr(self, count), high=MOST_AGENTS))
            self._check_place(start)

    def _check_place(self, name: str) -> None:
        if getattr(self, name) is not None:
            self._set(name, shapes.as_shape(name, getattr(self, name), self.domain))
            self._object(shapes.likely_mistake(name, getattr(self, name), self.domain))
            self._object(f"{name} cannot have a velocity" if shapes.moves(getattr(self, name)) else None)

    def _check_reach(self) -> None:
        """Refuse a start that lies outside the floor."""
        ground = self._floor
        for name in self._starts:
            if getattr(self, name) is not None and not ground.meets(getattr(self, name)):
                raise ValueError(f"{name} lies outside the floor: hazards cover it, or cut it off")


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoverageScenario(Scenario):
    task: ClassVar[str] = "coverage"
    paper_bandwidth: ClassVar[float] = 0.2
    _starts: ClassVar[tuple[str, ...]] = ("start",)
    _counts: ClassVar[tuple[str, ...]] = ("n_agents",)

    n_agents: int = 720
    start: Hazard | None = UNSET  # agents start uniformly in this shape; None is everywhere

    @property
    def _groups(self) -> tuple[Group, ...]:
        return (Group("positions", self.n_agents, self.diffusion, self.start, 0.01),)

    @property
    def _focus(self) -> Point:
        return self.start.center if self.start else self.domain.center


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShepherdingScenario(Scenario):
    task: ClassVar[str] = "shepherding"
    paper_bandwidth: ClassVar[float] = 0.25
    _starts: ClassVar[tuple[str, ...]] = ("leader_start", "follower_start")
    _counts: ClassVar[tuple[str, ...]] = ("n_leaders", "n_followers")

    n_leaders: int = 100
    n_followers: int = 720
    leader_start: Hazard | None = None
    follower_start: Hazard | None = None
    goal: Hazard | None = None  # any shape, in place of the disk that the next two give
    goal_center: Point = UNSET
    goal_radius: float = UNSET
    repulsion_strength: float = UNSET  # κ
    repulsion_length: float = UNSET  # L_r

    @property
    def _groups(self) -> tuple[Group, ...]:
        return (
            Group("leaders", self.n_leaders, 0.0, self.leader_start, 0.013),
            Group("followers", self.n_followers, self.diffusion, self.follower_start, 0.01),
        )

    @property
    def _focus(self) -> Point:
        return self.goal_center

    @property
    def _goal(self) -> Hazard:
        return self.goal or Disk(self.goal_center, self.goal_radius)

    def _limits(self, max_speed: float) -> tuple[Limits, ...]:
        """Followers have no limit of their own, so they get one well above any drift."""
        theirs = max(max_speed, 2 * self.repulsion_strength)
        return *super()._limits(max_speed), Limits(theirs, theirs, True)

    def _check(self) -> None:
        super()._check()
        if self.goal is not None and self.version == 1:
            raise ValueError("goal needs version 2; in version 1, give goal_center and goal_radius")
        self._check_place("goal")
        if self.goal_center is not UNSET:
            self._set("goal_center", checks.pair("goal_center", self.goal_center))
            if not self.domain._holds(self.goal_center):
                raise ValueError(
                    f"goal_center {self.goal_center} lies outside the domain, {self.domain._describe()}"
                )
        for name, own in (
            (("goal_center", self.goal.center), ("goal_radius", self.goal.radius)) if self.goal else ()
        ):
            if getattr(self, name) not in (UNSET, own):
                raise ValueError(f"{name} comes from the goal's shape; give one or the other")
        if self.domain.periodic and self.repulsion_length is not UNSET:  # this bounds the sum over images
            checks.positive("repulsion_length", self.repulsion_length, high=3 * min(self.size))

    def _check_reach(self) -> None:
        super()._check_reach()
        if UNSET not in (self.goal_center, self.goal_radius) and not self._floor.meets(self._goal):
            raise ValueError("the goal cannot be reached from the start: hazards cover it, or cut it off")


TASKS: dict[str, Any] = {kind.task: kind for kind in (CoverageScenario, ShepherdingScenario)}
