"""The groups of a scenario's settings. Each is a table of its file, and each key's type carries its check."""

from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar

from mfcbf_gym import checks
from mfcbf_gym.checks import Number, Pair, Positive
from mfcbf_gym.geometry.shapes import MOST_HAZARDS, Hazard, Mask, Point
from mfcbf_gym.swarm.dynamics.own import Dynamics

MOST_AGENTS = 4_000_000  # in one population; each million takes about 200 MB
MOST_CELLS = 512  # along one side of a grid

Cells = Annotated[int, checks.within(checks.count, low=2, high=MOST_CELLS)]
Values = TypeVar("Values", bound=tuple[Any, ...])


class Table(Generic[Values]):
    """One group of settings, as an attribute of a scenario. It also gives each key's flat keyword.

    Args:
        kind: the named tuple that holds the values.
        pattern: of the keywords, such as "{}_grid".
        in_file: the table's name in a file, if that is not the attribute's.
        **keywords: those that do not follow the pattern. A key that has None is no setting, and is 0.
    """

    def __init__(self, kind: Any, pattern: str = "{}", in_file: str = "", **keywords: str | None) -> None:
        self.kind = kind
        self.in_file = in_file
        self.keywords = {
            key: keyword for key in kind._fields if (keyword := keywords.get(key, pattern.format(key)))
        }

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.in_file = self.in_file or name

    def __get__(self, scenario: Any, owner: type) -> Values:
        if scenario is None:
            return self  # type: ignore[return-value]
        values = {key: getattr(scenario, keyword) for key, keyword in self.keywords.items()}
        vars(scenario)[self.name] = self.kind(**dict.fromkeys(self.kind._fields, 0.0) | values)
        return vars(scenario)[self.name]


class Site(NamedTuple):
    size: Annotated[Point, checks.size]
    origin: Pair | None  # the lower-left corner; without it the domain is centred on 0
    map: Mask | None  # it is given as one, as a ROS map's YAML file or as a MovingAI .map
    map_resolution: Positive | None  # of a .map's cells; 1 by default
    unknown: Literal["hazard", "free"] | None  # what a ROS map's unknown pixels are
    layout: Literal["rooms", "warehouse", "posts", "door"] | None  # a new floor plan at each reset
    boundary: Literal["periodic", "walls"]


class Time(NamedTuple):
    horizon: Positive
    dt: Positive | None  # in version 1 its default depends on the action mode
    decision_interval: Positive  # the time that a velocity field is held


class Grids(NamedTuple):
    """Their cells a side."""

    observation: Cells
    action: Cells
    density: Cells
    map: Cells  # along the longer side


class Agents(NamedTuple):
    """The controlled ones."""

    count: Annotated[int, checks.within(checks.count, high=MOST_AGENTS)]  # type: ignore[assignment]
    diffusion: Number
    max_speed: Positive | None  # in version 1 its default depends on the action mode
    start: Hazard | None  # they start uniformly in this shape; None is everywhere
    radius: Number  # of their bodies; 0 for points
    dynamics: str | Dynamics
    max_acceleration: Positive | None  # of a double integrator, or of a unicycle's speed
    max_turn_rate: Positive | None  # of a unicycle
    max_turn_acceleration: Positive | None
    disturbance: Number  # a bound on the part of an agent's velocity that the model leaves out


class RandomHazards(NamedTuple):
    """The disks that each reset draws, unless the scenario has fixed `hazards`. Then `count` is theirs."""

    count: Annotated[int, checks.within(checks.count, low=0, high=MOST_HAZARDS)]  # type: ignore[assignment]
    radius: Positive
    distance: Number  # the least from a centre to the middle of the start or the goal
    gap: Number  # the least between two boundaries
    speed: Number  # each in a random direction
