"""The settings of shepherding, with the paper's push or with a flock."""

import math
from typing import Annotated, ClassVar, NamedTuple

from mfcbf_gym import checks
from mfcbf_gym.checks import Number, Pair, Positive, Settings, Switch
from mfcbf_gym.geometry.shapes import Disk, Hazard
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.settings import Group, Scenario
from mfcbf_gym.scenario.tables import MOST_AGENTS, Agents, Table
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.interaction.flock import Flock
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion

_STEPS_TO_PART = 3  # that two followers take to cross their spacing, at least; with fewer a crowd jitters
_OF_A_FLOCK = "flock_cohesion", "flock_sight", "flock_separation", "flock_spacing"  # any one turns it on


class Followers(NamedTuple):
    count: Annotated[int, checks.within(checks.count, high=MOST_AGENTS)]  # type: ignore[assignment]
    diffusion: Number
    start: Hazard | None
    max_speed: Positive | None  # it caps the drift, where there is a range


class GoalDisk(NamedTuple):
    """The goal, unless `goal` gives it any shape. Then these are that shape's."""

    center: Pair
    radius: Positive


class RepulsionSettings(NamedTuple):
    strength: Number  # κ
    length: Positive | None  # L; None with a range
    mirrored: Switch  # whether the leaders' mirror images in the walls push too
    range: Positive | None  # R. Beyond it a leader pushes nobody


class FlockSettings(NamedTuple):
    """All are None if the followers ignore each other."""

    cohesion: Number | None
    sight: Positive | None
    separation: Number | None
    spacing: Positive | None


def _has_images(scenario: Scenario) -> bool:
    return scenario.domain.periodic or scenario.repulsion_mirrored


def _time_step(scenario: Scenario) -> float:
    """Followers must keep their spacing smoothly, and leaders must not skip past them."""
    longest = (scenario.repulsion_range or math.inf) / (10 * scenario.max_speed)
    if scenario.flock_separation:
        longest = min(longest, scenario.flock_spacing / (_STEPS_TO_PART * scenario.flock_separation))
    return defaults.time_step(scenario, longest)


_COUNTS = {"n_leaders": 100, "n_followers": 720}
_PAPER = _COUNTS | {
    "horizon": 100.0,
    "diffusion": 0.005,
    "start_clearance": 0.25,
    "goal_center": (0.0, 0.0),
    "goal_radius": 1.0,
    "repulsion_length": math.pi,
    "repulsion_mirrored": False,
    "repulsion_strength": 10 * 100 / 820,  # κ of the authors' code, whatever the numbers of agents
}
_SITE = _COUNTS | {
    "goal_center": lambda site: (site.goal or site.domain).center,
    "goal_radius": lambda site: site.goal.radius if site.goal else site.units.length,
    "repulsion_strength": lambda site: site.max_speed / (2 if site.repulsion_range else 4),
    "repulsion_mirrored": lambda site: not (site.domain.periodic or site.repulsion_range),
    "repulsion_length": lambda site: (
        None if site.repulsion_range else min(site.size) / (2 if _has_images(site) else 6)
    ),
    "horizon": lambda site: defaults.time_to_cross(
        site, 15, min(site.max_speed, site.repulsion_strength or math.inf)
    ),
    "dt": _time_step,
}
_FLOCK = {
    "follower_speed": lambda site: 0.75 * site.repulsion_strength or site.max_speed,
    "flock_cohesion": lambda site: site.repulsion_strength / 2,
    "flock_sight": lambda site: 0.75 * site.repulsion_range,
    "flock_separation": lambda site: site.repulsion_strength,
    "flock_spacing": lambda site: site.repulsion_range / 20,
}


class ShepherdingScenario(Scenario):
    task = "shepherding"
    presets: ClassVar = {1: defaults.PAPER | _PAPER, 2: defaults.SITE | _SITE}
    paper_bandwidth = 0.25
    starts = ("leader_start", "follower_start")
    need_a_site = ("repulsion_range", *_FLOCK, "goal")
    loose = (*Scenario.loose, "goal")

    agents = Table[Agents](
        Agents,
        in_file="leaders",
        count="n_leaders",
        start="leader_start",
        radius="agent_radius",
        diffusion=None,
    )
    followers = Table[Followers](
        Followers, count="n_followers", start="follower_start", max_speed="follower_speed"
    )
    goal_disk = Table[GoalDisk](GoalDisk, "goal_{}", in_file="goal")
    repulsion = Table[RepulsionSettings](RepulsionSettings, "repulsion_{}")
    flock = Table[FlockSettings](FlockSettings, "flock_{}")
    goal: Hazard | None

    @property
    def preset(self) -> Settings:
        return super().preset | (_FLOCK if self.given.keys() & _OF_A_FLOCK else {})

    @property
    def groups(self) -> tuple[Group, ...]:
        return (
            Group("leaders", "leaders", self.n_leaders, 0.0, self.leader_start, 0.013, self.agent_radius),
            Group("followers", "followers", self.n_followers, self.diffusion, self.follower_start, 0.01),
        )

    @property
    def goal_shape(self) -> Hazard:
        return self.goal or Disk(*self.goal_disk)

    @property
    def push(self) -> Repulsion:
        strength, length, mirrored, reach = self.repulsion
        return Repulsion(strength, reach or length or 0.0, mirrored)

    @property
    def flock_model(self) -> Flock | None:
        if not self.repulsion_range:
            return None
        strength, reach, _ = self.push
        return Flock(
            self.domain.frame,
            self.limits("agents")[1],
            strength,
            reach,
            *(each or 0.0 for each in self.flock),
        )

    def limits(self, form: str) -> tuple[Limits, ...]:
        """Followers that have no speed of their own get one that no drift exceeds."""
        (of_leaders,) = super().limits(form)
        if self.repulsion_range:
            speed = self.follower_speed or self.n_leaders * self.repulsion_strength or of_leaders.speed
        else:
            speed = max(of_leaders.speed, 2 * self.repulsion_strength)
        return of_leaders, Limits(speed, speed, True)

    def place_shapes(self) -> None:
        super().place_shapes()
        if not self.repulsion_range:
            for name in filter(self.given.__contains__, _FLOCK):
                raise ValueError(f"{name} needs a repulsion_range, in place of the repulsion_length")
        elif "repulsion_length" in self.given:
            raise ValueError("repulsion_range takes the place of repulsion_length; give one or the other")
        if not self.domain.holds(self.goal_center):
            raise ValueError(
                f"goal_center {self.goal_center} lies outside the domain, {self.domain.describe()}"
            )

    def check(self) -> None:
        super().check()
        for name in GoalDisk._fields:
            if getattr(self.goal_disk, name) != getattr(self.goal_shape, name):
                raise ValueError(f"goal_{name} comes from the goal's shape; give one or the other")
        if self.repulsion_mirrored and (self.domain.periodic or self.repulsion_range):
            raise ValueError("repulsion_mirrored needs walls, and a length in place of a range")
        if _has_images(self) and self.repulsion_length:  # it bounds the sum over images
            checks.positive("repulsion_length", self.repulsion_length, high=3 * min(self.size))
