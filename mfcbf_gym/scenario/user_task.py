"""The settings of a user's task. They name the task, and can be read and stored without its code."""

import re
from typing import Annotated, Any, ClassVar, NamedTuple

from mfcbf_gym import checks
from mfcbf_gym.checks import Number, Positive
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario.settings import Group, Scenario
from mfcbf_gym.scenario.tables import MOST_AGENTS, Table
from mfcbf_gym.swarm.dynamics.limits import Limits

TASK_NAME = re.compile(r"[\w.]+:[\w.]+")
_NO_FOLLOWERS = {"n_followers": 0, "follower_diffusion": 0.0}


class _Followers(NamedTuple):
    count: Annotated[int, checks.within(checks.count, low=0, high=MOST_AGENTS)]  # type: ignore[assignment]
    diffusion: Number
    speed: Positive | None  # their limit under the risk filter; by default the agents'
    start: Hazard | None


class UserScenario(Scenario):
    """Its `task` is a setting, written module:Name."""

    presets: ClassVar = {version: preset | _NO_FOLLOWERS for version, preset in Scenario.presets.items()}
    forms = ("agents", "field")
    starts = ("start", "follower_start")
    loose = (*Scenario.loose, "task")

    followers = Table[_Followers](_Followers, "follower_{}", count="n_followers")

    def why_idle(self, name: str, value: Any) -> str | None:
        if name.startswith("follower_") and not self.n_followers:
            return "applies to followers, but their number is 0"
        return super().why_idle(name, value)

    @property
    def groups(self) -> tuple[Group, ...]:
        count, diffusion, _, start = self.followers
        return super().groups + (
            (Group("followers", "followers", count, diffusion, start, 0.01),) if count else ()
        )

    def limits(self, form: str) -> tuple[Limits, ...]:
        (of_agents,) = super().limits(form)
        speed = self.followers.speed or of_agents.speed
        return (of_agents, Limits(speed, speed, True)) if self.n_followers else (of_agents,)

    def check(self) -> None:
        super().check()
        if not isinstance(self.task, str) or not TASK_NAME.fullmatch(self.task):
            raise ValueError(f"task must be written module:Name, got {self.task!r}")


def same_task(one: str, other: str) -> bool:
    """A user's task is known by its class's name, so that its file may move."""
    return one.rpartition(":")[1:] == other.rpartition(":")[1:]
