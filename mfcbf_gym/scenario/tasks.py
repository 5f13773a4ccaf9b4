"""The settings of the two tasks. Each field is also a keyword argument of `gym.make`."""

import dataclasses
import math
from typing import Any, ClassVar, Literal, NamedTuple, Self

from mfcbf_gym import checks
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import MOST_HAZARDS, Disk, Hazard, Point, as_hazards, as_shape
from mfcbf_gym.scenario.filtering import FilterSettings

MOST_AGENTS = 4_000_000  # in one population; each million takes about 200 MB
MOST_CELLS = 512  # along one side of a grid
PAPER_RATE = 0.1
PAPER_MARGIN = 0.001  # in the authors' code, not in their text
_UNIT_DISK = Disk((0.0, 0.0), 1.0)


class Group(NamedTuple):
    """One population's settings."""

    name: str  # its key in `reset(options=...)` and in the observation
    size: int
    diffusion: float
    start: Hazard | None
    paper_threshold: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """What the two tasks share."""

    task: ClassVar[str]
    paper_bandwidth: ClassVar[float]

    size: Point = (2 * math.pi, 2 * math.pi)
    boundary: Literal["periodic", "walls"] = "periodic"
    horizon: float
    diffusion: float  # D; in shepherding, the followers' alone
    dt: float | None = None  # 0.01 with one velocity an agent, 0.05 with a velocity field
    max_speed: float | None = None  # 5 with one velocity an agent, 1 with a velocity field
    hazards: tuple[Hazard, ...] | None = None  # fixed shapes; without them each reset draws disks
    n_hazards: int = 5
    hazard_radius: float = 0.5
    hazard_distance: float = 1.75  # the least from a drawn centre to the middle of the start or goal
    hazard_gap: float = 0.25  # the least between two drawn rims
    hazard_speed: float = 0.0  # of drawn disks, each in a random direction
    start_clearance: float | None = None  # agents start at least this far outside the hazards
    decision_interval: float = 1.0  # the time that a velocity field is held
    observation_grid: int = 16
    action_grid: int = 8
    density_grid: int = 64
    filter: FilterSettings = dataclasses.field(default_factory=FilterSettings)

    def __post_init__(self) -> None:
        self._set("size", self.domain.size)
        for name in ("horizon", "hazard_radius", "decision_interval"):
            self._set(name, checks.positive(name, getattr(self, name)))
        for name in ("diffusion", "hazard_distance", "hazard_gap", "hazard_speed"):
            self._set(name, checks.number(name, getattr(self, name)))
        for name in ("dt", "max_speed", "start_clearance"):
            if getattr(self, name) is not None:
                self._set(name, checks.number(name, getattr(self, name), strict=name != "start_clearance"))
        for name in ("observation_grid", "action_grid", "density_grid"):
            self._set(name, checks.count(name, getattr(self, name), low=2, high=MOST_CELLS))
        self._set("n_hazards", checks.count("n_hazards", self.n_hazards, low=0, high=MOST_HAZARDS))
        if self.hazards is not None:
            self._set("hazards", as_hazards(self.hazards, self.domain))
            self._set("n_hazards", len(self.hazards))
        if isinstance(self.filter, dict):
            self._set("filter", FilterSettings.from_options(self.filter))
        if not isinstance(self.filter, FilterSettings):
            raise ValueError(f"filter must be FilterSettings or a dict of them, got {self.filter!r}")

    @property
    def domain(self) -> Domain:
        return Domain(size=self.size, boundary=self.boundary)

    @property
    def _groups(self) -> tuple[Group, ...]:
        """The controlled agents, then the followers if there are any."""
        raise NotImplementedError

    @property
    def _focus(self) -> Point:
        """The point that drawn hazards keep away from."""
        raise NotImplementedError

    def replace(self, **settings: Any) -> Self:
        """Return a copy with some settings changed. `bandwidth` and `rate` go to the filter's settings."""
        checks.known(f"{self.task} setting", settings, [*vars(self), "bandwidth", "rate"])
        filtering = FilterSettings(bandwidth=settings.pop("bandwidth", None), rate=settings.pop("rate", None))
        changed = dataclasses.replace(self, **settings)
        drawn = [name for name in settings if name.startswith("hazard_")]
        drawn += ["n_hazards"] * (settings.get("n_hazards", changed.n_hazards) != changed.n_hazards)
        if drawn and changed.hazards is not None:
            raise ValueError(f"{drawn[0]} applies to drawn hazards, but fixed ones are given in hazards")
        return dataclasses.replace(changed, filter=filtering.over(changed.filter))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _check_population(self, size: str, start: str) -> None:
        self._set(size, checks.count(size, getattr(self, size), high=MOST_AGENTS))
        if getattr(self, start) is not None:
            self._set(start, as_shape(start, getattr(self, start), self.domain))


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoverageScenario(Scenario):
    task: ClassVar[str] = "coverage"
    paper_bandwidth: ClassVar[float] = 0.2

    horizon: float = 50.0
    diffusion: float = 0.05
    n_agents: int = 720
    start: Hazard | None = _UNIT_DISK  # agents start uniformly in this shape; None is everywhere

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_population("n_agents", "start")

    @property
    def _groups(self) -> tuple[Group, ...]:
        return (Group("positions", self.n_agents, self.diffusion, self.start, 0.01),)

    @property
    def _focus(self) -> Point:
        return self.start.center if self.start else (0.0, 0.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShepherdingScenario(Scenario):
    task: ClassVar[str] = "shepherding"
    paper_bandwidth: ClassVar[float] = 0.25

    horizon: float = 100.0
    diffusion: float = 0.005
    start_clearance: float | None = 0.25
    n_leaders: int = 100
    n_followers: int = 720
    leader_start: Hazard | None = None
    follower_start: Hazard | None = None
    goal_center: Point = (0.0, 0.0)
    goal_radius: float = 1.0
    repulsion_strength: float = 10 * 100 / 820  # κ of the authors' code, whatever the numbers of agents
    repulsion_length: float = math.pi  # L_r

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_population("n_leaders", "leader_start")
        self._check_population("n_followers", "follower_start")
        self._set("goal_center", checks.pair("goal_center", self.goal_center))
        self._set("goal_radius", checks.positive("goal_radius", self.goal_radius))
        self._set("repulsion_strength", checks.number("repulsion_strength", self.repulsion_strength))
        longest = 3 * min(self.size) if self.domain.periodic else checks.LARGEST  # bounds the sum over images
        self._set(
            "repulsion_length", checks.positive("repulsion_length", self.repulsion_length, high=longest)
        )
        if any(abs(x) > side / 2 for x, side in zip(self.goal_center, self.size, strict=True)):
            raise ValueError(f"goal_center {self.goal_center} lies outside the domain of size {self.size}")

    @property
    def _groups(self) -> tuple[Group, ...]:
        return (
            Group("leaders", self.n_leaders, 0.0, self.leader_start, 0.013),
            Group("followers", self.n_followers, self.diffusion, self.follower_start, 0.01),
        )

    @property
    def _focus(self) -> Point:
        return self.goal_center


TASKS: dict[str, Any] = {kind.task: kind for kind in (CoverageScenario, ShepherdingScenario)}
