"""The settings of a user's task. They name the task, and can be read and stored without its code."""

import dataclasses
import re
from typing import Any, ClassVar, Self

from mfcbf_gym import checks
from mfcbf_gym.geometry.shapes import Disk, Hazard
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.settings import AGENT_KEYS, KINDS, MOST_AGENTS, UNSET, Group, Scenario
from mfcbf_gym.swarm.dynamics.limits import Limits

_FOLLOWER_KEYS = {"count": "n_followers"} | {
    key: f"follower_{key}" for key in ("diffusion", "speed", "start")
}
_NAME = re.compile(r"[\w.]+:[\w.]+")


@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnScenario(Scenario):
    paper: ClassVar[dict[str, Any]] = defaults.PAPER_SWARM | {"start": Disk((0.0, 0.0), 1.0)}
    tables: ClassVar[dict[str, dict[str, str]]] = {"agents": AGENT_KEYS, "followers": _FOLLOWER_KEYS}
    forms: ClassVar[tuple[str, ...]] = ("agents", "field")
    starts: ClassVar[tuple[str, ...]] = ("start", "follower_start")

    task: str  # type: ignore[misc]  # module:Name
    n_agents: int = 720
    start: Hazard | None = UNSET
    n_followers: int = 0
    follower_start: Hazard | None = None
    follower_diffusion: float = 0.0
    follower_speed: float | None = None  # their limit under the risk filter; by default the agents'

    @classmethod
    def from_keywords(cls, settings: dict[str, Any], kept: dict[str, Any] | None = None) -> Self:
        built = super().from_keywords(settings, kept)
        idle = [name for name in settings if name.startswith("follower_") and name in cls.keywords()]
        if idle and not built.n_followers:
            raise ValueError(f"{idle[0]} applies to followers, but their number is 0")
        return built

    @property
    def groups(self) -> tuple[Group, ...]:
        theirs = self.n_followers, self.follower_diffusion, self.follower_start
        return super().groups + (
            (Group("followers", "followers", *theirs, 0.01),) if self.n_followers else ()
        )

    def limits(self, max_speed: float) -> tuple[Limits, ...]:
        theirs = self.follower_speed or max_speed
        return (*super().limits(max_speed), Limits(theirs, theirs, True))[: len(self.groups)]

    def check(self) -> None:
        super().check()
        if not isinstance(self.task, str) or not _NAME.fullmatch(self.task):
            raise ValueError(f"task must be written module:Name, got {self.task!r}")
        self.settle("n_followers", checks.count("n_followers", self.n_followers, low=0, high=MOST_AGENTS))
        self.check_numbers("follower_diffusion")
        self.check_numbers("follower_speed", positive=True, optional=True)


def kind_of(task: Any) -> tuple[type[Scenario], dict[str, Any]]:
    """Return the class of a stored task's settings, and what it must be told. Nothing is imported."""
    if isinstance(task, str) and _NAME.fullmatch(task):
        return OwnScenario, {"task": task}
    return KINDS[checks.choice("task", task, KINDS)], {}


def same_task(one: str, other: str) -> bool:
    """A user's task is known by its class's name, so that its file may move."""
    return one.rpartition(":")[1:] == other.rpartition(":")[1:]
