"""The settings of navigation."""

import math
from typing import ClassVar

from mfcbf_gym import checks
from mfcbf_gym.checks import Switch
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.settings import Scenario

ARRIVED = 2.0  # radii from the goal
APART = 2.0  # the least from a lifelong goal to the next, in distances that count as arrived
_RADII_APART = 5.0  # of evenly spread robots, by default
_SITE = {
    "n_agents": lambda scenario: 64 if scenario.layout else 256,
    "agent_radius": lambda scenario: math.sqrt(scenario.floor.area / scenario.n_agents) / _RADII_APART,
    "dynamics": "double_integrator",
    "lifelong": False,
}


class NavigationScenario(Scenario):
    task = "navigation"
    presets: ClassVar = {2: defaults.SITE | _SITE}
    forms = ("agents",)
    has_goals = True
    spacing = 4.0
    loose = (*Scenario.loose, "goal", "lifelong")

    goal: Hazard | None  # the goals are drawn in this shape; None is everywhere
    lifelong: Switch  # whether a robot that arrives gets a new goal

    def check(self) -> None:
        least = 4 * APART * ARRIVED * checks.positive("agent_radius", self.agent_radius)
        if self.lifelong and self.goal and max(self.goal.size) < least:
            raise ValueError(f"lifelong needs a goal that is at least {least:g} across, for goals apart")
        super().check()
