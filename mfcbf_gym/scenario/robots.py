"""The settings of the controlled agents' bodies and dynamics, and the model that follows from them."""

import re
from typing import TYPE_CHECKING

from mfcbf_gym.swarm import Dynamics
from mfcbf_gym.swarm.dynamics import catalogue
from mfcbf_gym.swarm.dynamics.catalogue import LIMITS
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.robots import Model

if TYPE_CHECKING:
    from mfcbf_gym.scenario.settings import Scenario

DYNAMICS = catalogue.DYNAMICS
KEYS = {"radius": "agent_radius"} | {name: name for name in ("dynamics", *LIMITS)}  # in a file
_STORED = re.compile(r"[\w.]+:[\w.<>]+")  # the name under which a user's dynamics was stored
_POINT = 0.1  # of the unit of length: it stands for the radius in the defaults of agents that have none


def check(scenario: "Scenario") -> None:
    scenario.check_numbers("agent_radius")
    scenario.check_numbers(*LIMITS, positive=True, optional=True)
    stored = isinstance(scenario.dynamics, str) and _STORED.fullmatch(scenario.dynamics)
    catalogue.check(Dynamics() if stored else scenario.dynamics, _own_limits(scenario))


def model_of(scenario: "Scenario", limits: Limits, dt: float, tight: bool) -> Model | None:
    size = scenario.agent_radius or _POINT * scenario.units.length
    motion = scenario.domain.frame, limits, dt, size, scenario.groups[0].diffusion
    return catalogue.model_of(scenario.dynamics, _own_limits(scenario), *motion, tight)


def _own_limits(scenario: "Scenario") -> catalogue.OwnLimits:
    return {name: getattr(scenario, name) for name in LIMITS}
