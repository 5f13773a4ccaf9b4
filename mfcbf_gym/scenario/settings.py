"""The description of a world that all tasks share. Each setting is also a keyword argument of `gym.make`."""

import functools
import math
import os
import re
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Number, Settings
from mfcbf_gym.geometry import clearance, flows, forecasts, maps, shapes, shares, targets
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.floor import Floor, free_floor
from mfcbf_gym.geometry.flow_tables import FlowTable, as_table
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.forecasts import Forecast
from mfcbf_gym.geometry.geojson import is_geojson, read_geojson
from mfcbf_gym.geometry.grids import Shape
from mfcbf_gym.geometry.shapes import Disk, Hazard, Hazards, Mask, Point
from mfcbf_gym.geometry.smoothing import Smoothing, along_floor, over_domain
from mfcbf_gym.safety.base import WorldDescription
from mfcbf_gym.safety.filter import SafetyFilter
from mfcbf_gym.safety.risk.escape_table import look_ahead_for
from mfcbf_gym.safety.risk.look_ahead import NO_LOOK_AHEAD, LookAhead
from mfcbf_gym.safety.risk.method import RiskFilter
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.scenario.keywords import DEFAULT, Keywords, overridden
from mfcbf_gym.scenario.tables import Agents, Grids, RandomHazards, Site, Table, Time
from mfcbf_gym.swarm.dynamics import catalogue
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.own import Dynamics
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Model, direct, kinematics_of
from mfcbf_gym.swarm.interaction.flock import Flock
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion
from mfcbf_gym.swarm.sensing import Sensing

MOST_ELONGATION = 10_000  # of a site. Smoothing along a thinner one would take minutes a step
_TIGHT = 1.2, 1.9  # the width of a tight passage, in bodies
_POINT = 0.1  # of the unit of length: it stands for the radius in the default limits of agents that have none
_STORED_DYNAMICS = re.compile(r"[\w.]+:[\w.<>]+")  # the name under which a user's dynamics was stored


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


def _filter_settings(name: str, given: Any) -> FilterSettings:
    if isinstance(given, dict):
        method = given.get("method")
        if isinstance(method, RiskFilter | SafetyFilter) and any(method.given):
            raise ValueError("filter cannot hold barriers or alpha; pass them to the wrapper")
        return FilterSettings.from_options(given)
    if not isinstance(given, FilterSettings):
        raise ValueError(f"filter must be FilterSettings or a dict of them, got {given!r}")
    return given


def _sorted_pairs(name: str, given: Any) -> tuple[tuple[str, Any], ...]:
    try:
        pairs = sorted(dict(given).items())
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a table, got {given!r:.60}") from None
    return tuple((key, checks.plain(key, value)) for key, value in pairs)


class Scenario(Keywords):
    """A task's settings, from flat keywords. docs/tasks.md lists them, with the defaults of both versions.

    Each can be read by its keyword, as `scenario.n_hazards`, or in the group that its table is in a file, as
    `scenario.random_hazards.count`. The table `[domain]` is `site`, and `[leaders]` is `agents`.
    """

    task: str
    presets: ClassVar[dict[int, Settings]] = {1: defaults.PAPER, 2: defaults.SITE}
    paper_bandwidth: ClassVar = 0.2
    starts: ClassVar[tuple[str, ...]] = ("start",)  # the settings that hold the populations' starts
    forms: ClassVar[tuple[str, ...]] = ("agents", "field", "density")
    has_goals: ClassVar = False  # whether each agent has one of its own
    spacing: ClassVar = 2.0  # the least between two starts, in radii
    need_a_site: ClassVar[tuple[str, ...]] = ()  # the task's settings that version 1 lacks
    loose: ClassVar[tuple[str, ...]] = (
        "version",
        "hazards",
        "flow",
        "start_clearance",
        "filter",
        "parameters",
    )

    site = Table[Site](Site, in_file="domain")
    time = Table[Time](Time)
    grids = Table[Grids](Grids, "{}_grid")
    agents = Table[Agents](Agents, count="n_agents", radius="agent_radius")
    sensing = Table[Sensing](Sensing)
    random_hazards = Table[RandomHazards](RandomHazards, "hazard_{}", count="n_hazards")
    version: int  # 1 has the paper's defaults, and 2 a site's. A map, an origin or a layout implies 2
    hazards: Hazards | None  # fixed shapes; without them each reset draws disks
    flow: FlowTable | None  # a current or a wind. docs/flows.md has the ways to give it
    start_clearance: Number | None  # agents start at least this far outside the hazards
    filter: Annotated[FilterSettings, _filter_settings]
    parameters: Annotated[tuple[tuple[str, Any], ...], _sorted_pairs]  # of a user's task

    conventions: defaults.Conventions
    domain: Domain
    map_file: maps.MapFile | None = None  # if the map was read from one
    forecast: Forecast | None = None  # if the flow's file gave the site

    def __init__(self, **keywords: Any) -> None:
        checks.known(f"{type(self).__name__} setting", keywords, self.rules())
        may_be_none = *self.starts, "start_clearance"
        given = {name: value for name, value in keywords.items() if value is not None or name in may_be_none}
        if forecasts.names_files(given.get("flow")):
            given["flow"] = forecasts.read_flow(given["flow"])
        given["version"] = version = self._version(given)
        vars(self).update(given=given, conventions=defaults.CONVENTIONS[version])
        for name, value in given.items():
            if value is not DEFAULT:
                getattr(self, name)  # which checks it
        if isinstance(self.flow, Forecast):
            self._take_site_from(self.flow)
        self._place_site()
        self._read_geojson()
        self.place_shapes()
        if self.conventions.has_floor:
            if self.max_speed is None:
                raise ValueError("max_speed is required in version 2, where no default has a unit")
            self.check_reach()
        vars(self).update(flow=self._flow_table)
        self.check()
        self.settings()  # which resolves the rest

    def replace(self, **settings: Any) -> Self:
        """Return a copy with some settings changed, and those that were derived derived anew.

        `bandwidth` and `rate` go to the filter's settings.
        """
        if settings.get("version", self.version) != self.version:
            raise ValueError(
                f"version cannot be changed: this scenario has version {self.version}'s defaults"
            )
        return self.from_keywords(settings, self.given)

    @property
    def preset(self) -> Settings:
        return super().preset | (defaults.IN_A_FLOW if "flow" in self.given else {})

    @classmethod
    def keywords(cls) -> list[str]:
        return [*cls.rules(), "bandwidth", "rate"]

    @classmethod
    def from_keywords(cls, settings: Settings, kept: Settings) -> Self:
        """Build a scenario from the keywords of `gym.make`, over those that are kept from another.

        A keyword may also be one of the parameters that are kept. One that could have no effect is refused.
        """
        settings = dict(settings)
        held = dict(kept.get("parameters", ()))
        checks.known(f"{getattr(cls, 'task', 'task')} setting", settings, [*cls.keywords(), *held])
        kept = kept | {"parameters": {name: settings.pop(name, value) for name, value in held.items()}}
        changes = FilterSettings(bandwidth=settings.pop("bandwidth", None), rate=settings.pop("rate", None))
        merged = overridden(kept, settings)
        built = cls(**merged | {"filter": changes.over(_filter_settings("filter", merged.get("filter", {})))})
        for name, value in settings.items():
            if reason := built.why_idle(name, value):
                raise ValueError(f"{name} {reason}")
        return built

    def why_idle(self, name: str, value: Any) -> str | None:
        """Say why a keyword could have no effect in this scenario, if so."""
        if name.startswith("hazard_") or (name == "n_hazards" and value != self.n_hazards):
            if self.hazards is not None:
                return "applies to drawn hazards, but fixed ones are given in hazards"
            if self.conventions.has_floor and not self.n_hazards:
                return "applies to drawn hazards, but their number is 0"
        if name == "map_grid" and not self.conventions.has_floor:
            return "needs version 2, whose observation shows the map"
        return None

    @property
    def groups(self) -> tuple[Group, ...]:
        """The controlled agents, then the followers if there are any."""
        return (
            Group("positions", "agents", self.n_agents, self.diffusion, self.start, 0.01, self.agent_radius),
        )

    @property
    def has_followers(self) -> bool:
        return len(self.groups) > 1

    @property
    def goal_shape(self) -> Hazard | None:
        return getattr(self, "goal", None)

    @property
    def fixed_ends(self) -> Array | None:
        """The agents' starts and their goals, (2, 2, N), unless each reset draws them."""
        return None

    def leaves_a_target(self, hazards: Hazards) -> bool:
        """Whether some of the density to reach is on the floor among these hazards."""
        return True

    def target_on(self, shape: Shape, t: float = 0.0) -> Array | None:
        """Return the mean weight in each cell of the density to reach at time t, if that is not uniform."""
        if self.moving_target is not None:
            return shares.of_pixels(flows.at_time(self.moving_target, self.horizon, t), shape)
        target = getattr(self, "target", None)
        return target and targets.on_grid(target, self.domain.frame, shape)

    @property
    def moving_target(self) -> Array | None:
        """The weights of a target that moves, indexed [t, x, y], at even times from 0 to the horizon."""
        return None

    @property
    def is_steady(self) -> bool:
        """Whether there is neither a flow nor a target that moves."""
        return not self.water and self.moving_target is None

    @functools.cached_property
    def _flow_table(self) -> FlowTable | None:
        given = self.forecast.table if self.forecast else self.given.get("flow")
        return None if given is None else as_table(given, self.domain, self.horizon)

    @property
    def water(self) -> Flow:
        """The flow as the kernels read it. It is false in still water."""
        return flows.flow_of(self._flow_table, self.domain.frame)

    @property
    def push(self) -> Repulsion | None:
        """The law by which leaders repel followers, if the task has one."""
        return None

    @property
    def flock_model(self) -> Flock | None:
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
    def draws_hazards(self) -> bool:
        return self.hazards is None and self.n_hazards > 0

    @property
    def reset_options(self) -> list[str]:
        return ["hazards", *(group.name for group in self.groups), *(["goals"] if self.has_goals else [])]

    def motion(self, form: str) -> tuple[float, float]:
        """Return dt and max_speed in an action mode. In version 1 their defaults depend on it."""
        dt, max_speed = defaults.PAPER_DT_AND_SPEED[form]
        return self.dt or dt, self.max_speed or max_speed

    def limits(self, form: str) -> tuple[Limits, ...]:
        """Return each population's limit under the risk filter."""
        max_speed = self.motion(form)[1]
        return (Limits(max_speed, max_speed, self.conventions.round_speed_limit),)

    def model(self, form: str, *, usual: bool = False) -> Model | None:
        """Return the controlled agents' model, or None if their command is their velocity.

        The `usual` one is that of a site with no tight passage. Starts are drawn with it.
        """
        return catalogue.model_of(
            self.dynamics,
            self.agents._asdict(),
            self.domain.frame,
            self.limits(form)[0],
            self.motion(form)[0],
            self.agent_radius or _POINT * self.units.length,
            self.agents.diffusion,
            tight=not usual and self.is_tight,
        )

    def kinematics(self, form: str, *, usual: bool = False) -> list[Kinematics]:
        """Return each population's."""
        of_agents, *of_followers = self.limits(form)
        first = kinematics_of(
            self.model(form, usual=usual),
            of_agents,
            self.agent_radius,
            self.agents.diffusion,
            self.disturbance,
        )
        dt = self.motion(form)[0]
        return [each.in_flow(self.water.bounds, dt) for each in (first, *map(direct, of_followers))]

    def world(self, form: str, hazards: Hazards, group: int = 0, *, usual: bool = False) -> WorldDescription:
        """Describe the controlled agents among some hazards to a filter, or as group 1 the followers."""
        dt = self.motion(form)[0]
        population = self.groups[group]
        return WorldDescription(
            domain=self.domain,
            hazards=hazards,
            dt=dt,
            horizon=dt * round(self.horizon / dt),
            size=population.size,
            diffusion=population.diffusion,
            limits=self.limits(form)[group],
            kinematics=self.kinematics(form, usual=usual)[group],
            flow=self.water,
            model=None if group else self.model(form, usual=usual),
            sensing=self.sensing,
            share=population.size / sum(each.size for each in self.groups),
            least_fleet=population.size,
            controlled=group == 0,
        )

    def escapes(self, form: str, hazards: Hazards, group: int = 0) -> LookAhead:
        """Return where a population can stay safe on perfect readings. Starts are drawn there."""
        if not (self.water or (shapes.moving(hazards) and self.start_clearance is not None)):
            return NO_LOOK_AHEAD
        return look_ahead_for(self.world(form, hazards, group)._replace(sensing=Sensing()), hazards)

    @property
    def is_tight(self) -> bool:
        """Whether unicycles that navigate have passages which they could pass only with a shorter offset."""
        if not (self.has_goals and self.dynamics == "unicycle" and not self.layout):
            return False
        if self.fixed_ends is not None:  # robots in neighbouring cells are as close as in such a passage
            return True
        widths = (each * self.agent_radius for each in _TIGHT)
        return clearance.has_passages_between(self.floor, self.still_hazards, *widths)

    def safety_margins(
        self, form: str, sensing: Sensing | None = None, *, usual: bool = False
    ) -> list[float]:
        """Return how far from the hazards the risk filter keeps each population's bodies.

        Without `sensing` they are those of perfect readings. Starts are drawn so, and sensing changes none.
        """
        margins = []
        for group in range(len(self.groups)):
            world = self.world(form, (), group, usual=usual)._replace(sensing=sensing or Sensing())
            margins.append(world.safety_margin_among(self.typical_hazards) + 2 * world.kinematics.offset)
        return margins

    def check_form(self, form: str) -> None:
        if form not in self.forms:
            allowed = " or ".join(f'"{each}"' for each in self.forms)
            raise ValueError(f"form must be {allowed}: {self.task} is written for individuals")
        if form == "density":
            given = {"agent_radius": self.agent_radius, "dynamics": self.has_robots} | self.sensing._asdict()
            given |= {"repulsion_range": self.flock_model, "disturbance": self.disturbance}
            for name in filter(given.get, given):
                raise ValueError(f"{name} needs individuals, and a Density task has none")

    @property
    def units(self) -> Units:
        if not self.conventions.has_floor:
            return Units(1.0, 1.0)
        length = math.sqrt(self.domain.area if self.layout else self.floor.area) / defaults.PAPER_SIDE
        return Units(length, length / self.max_speed)

    @property
    def fixed_hazards(self) -> Hazards:
        return self.with_map(self.hazards or ())

    @property
    def still_hazards(self) -> Hazards:
        """Those that are the same in every episode and at all times, so that agents can plan round them."""
        return shapes.still(self.fixed_hazards)

    def with_map(self, hazards: Hazards) -> Hazards:
        return (*hazards, self.map) if self.map else hazards

    @property
    def typical_hazards(self) -> Hazards:
        """The fixed hazards, and one like those that are drawn."""
        if not self.draws_hazards:
            return self.fixed_hazards
        drawn = self.random_hazards
        return self.with_map((Disk(self.domain.center, drawn.radius, velocity=(drawn.speed, 0)),))

    @property
    def floor(self) -> Floor:
        return self.floor_among(self.fixed_hazards)

    def floor_among(self, hazards: Hazards) -> Floor:
        name = next((name for name in reversed(self.starts) if getattr(self, name)), self.starts[0])
        return free_floor(
            self.domain, hazards, getattr(self, name) if self.conventions.has_floor else None, name
        )

    def smoothing(self, hazards: Hazards, bandwidth: float) -> Smoothing:
        """Return how densities are smoothed among some hazards: along the floor, or through all."""
        if self.conventions.has_floor:
            return along_floor(self.floor_among(hazards), bandwidth)
        return over_domain(self.domain.frame, defaults.PAPER_CELL, bandwidth)

    def checked_hazards(self, given: object) -> Hazards:
        hazards = shapes.as_hazards(given, self.domain)
        for index, hazard in enumerate(hazards):
            self.refuse_or_warn(shapes.likely_mistake(f"hazards[{index}]", hazard, self.domain))
        return hazards

    def refuse_or_warn(self, mistake: str | None) -> None:
        if mistake and self.conventions.refuses_mistakes:
            raise ValueError(mistake)
        if mistake:
            checks.warn(mistake)

    def _version(self, given: Settings) -> int:
        """Return the one that is given, or else 1 unless a setting or the task needs 2."""
        needing: list[str] = [name for name in ("map", "origin", "layout") if name in given]
        needing += ["flow"] if isinstance(given.get("flow"), Forecast) else []
        needing += [] if 1 in self.presets else [self.task]
        version = checks.count("version", given.get("version", 2 if needing else 1), high=defaults.VERSION)
        needing += [name for name in self.need_a_site if name in given]
        if version == 1 and needing:
            hint = "; in version 1, give goal_center and goal_radius" if needing[0] == "goal" else ""
            raise ValueError(f"{needing[0]} needs version 2{hint}")
        return version

    def _take_site_from(self, forecast: Forecast) -> None:
        for name in self.given.keys() & {"map", "size", "origin", "layout"}:
            raise ValueError(f"{name} cannot be given beside a flow from NetCDF, which gives the site")
        site = {"size": forecast.domain.size, "origin": forecast.domain.origin, "map": forecast.land}
        vars(self).update(site, forecast=forecast)
        if "horizon" not in self.given and forecast.table.times[-1]:
            vars(self).update(horizon=forecast.table.times[-1])

    def _read_geojson(self) -> None:
        """Put a shape in the place of each table that names such a file."""

        def read(name: str, value: Any) -> Any:
            if isinstance(value, (list, tuple)) and any(map(is_geojson, value)):
                return [read(f"{name}[{k}]", each) for k, each in enumerate(value)]
            if not is_geojson(value):
                return value
            if value.keys() != {"shape", "path"}:
                raise ValueError(f"{name}: a geojson has a path, and no other key")
            try:
                return read_geojson(value["path"], self.domain, self.forecast)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None

        for name in self.given.keys() & {"hazards", "target", "goal", *self.starts}:
            vars(self)[name] = self.given[name] = read(name, self.given[name])

    def _place_site(self) -> None:
        """Read any map, which then gives the size and the origin, and make the domain."""
        mask = self.map
        if isinstance(mask, (str, os.PathLike, maps.MapFile)):
            file = self.given["map"] = mask if isinstance(mask, maps.MapFile) else maps.read_map_file(mask)
            vars(self).update(map_file=file)
            size, origin, mask = file.resolved(self.unknown, self.map_resolution)
        elif self.unknown or self.map_resolution:
            name, kind = ("unknown", "its YAML") if self.unknown else ("map_resolution", "a MovingAI .map")
            raise ValueError(f"{name} applies only to a map that is read from {kind} file")
        elif isinstance(mask, Mask):
            size = mask.size
            origin = mask.center[0] - size[0] / 2, mask.center[1] - size[1] / 2
        elif mask is not None:
            raise ValueError(
                f"map must be the path of a ROS map's YAML file or of a .map, or a Mask, got {mask!r:.40}"
            )
        elif self.size is None:
            raise ValueError("size or map is required in version 2, where no default has a unit")
        if self.map is not None:
            vars(self).update(size=self.size or size, origin=self.origin or origin)
        domain = Domain(size=self.size, boundary=self.boundary, origin=self.origin)
        if self.map is not None and not (
            domain.size == size and Domain(size=size, origin=origin).holds(domain.corners)
        ):
            raise ValueError("size and origin come from the map; give one or the other")
        if self.conventions.has_floor and max(self.size) > MOST_ELONGATION * min(self.size):
            raise ValueError(
                f"size {self.size} is too thin: a side may be at most {MOST_ELONGATION:,} times the other"
            )
        vars(self).update(domain=domain, map=mask and shapes.placed(mask, domain.center))

    def place_shapes(self) -> None:
        """Check the settings that are shapes against the domain, before anything is derived from them."""
        if self.hazards is not None:
            hazards = self.given["hazards"] = self.checked_hazards(self.hazards)
            vars(self).update(hazards=hazards, n_hazards=len(hazards))
        if self.layout and (self.map or self.map_file or self.still_hazards):
            raise ValueError(
                "layout draws the floor plan, so there can be no map and no fixed hazard that stands still"
            )
        for name in (*self.starts, "goal"):
            if getattr(self, name, None) is not None:
                shape = vars(self)[name] = shapes.as_shape(name, getattr(self, name), self.domain)
                self.refuse_or_warn(shapes.likely_mistake(name, shape, self.domain))
                if shapes.moves(shape):
                    self.refuse_or_warn(f"{name} cannot have a velocity")
                if name in self.given:
                    self.given[name] = shape

    def check(self) -> None:
        """Check the settings that must fit each other."""
        stored = isinstance(self.dynamics, str) and _STORED_DYNAMICS.fullmatch(self.dynamics)
        catalogue.check(Dynamics() if stored else self.dynamics, self.agents._asdict())

    def check_reach(self) -> None:
        """Refuse a start or a goal that lies outside the floor."""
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
        if self.goal_shape and not floor.meets(self.goal_shape):
            raise ValueError("the goal cannot be reached from the start: hazards cover it, or cut it off")
