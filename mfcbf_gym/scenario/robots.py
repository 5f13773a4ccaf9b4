"""The settings of the controlled agents' bodies and dynamics, and the model that follows from them."""

import re
from typing import TYPE_CHECKING

from mfcbf_gym import checks
from mfcbf_gym.swarm.dynamics.double_integrator import double_integrator
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.own import Dynamics, OwnModel
from mfcbf_gym.swarm.dynamics.robots import Model
from mfcbf_gym.swarm.dynamics.unicycle import unicycle

if TYPE_CHECKING:
    from mfcbf_gym.scenario.settings import Scenario

DYNAMICS = ("single_integrator", "double_integrator", "unicycle")
LIMITS = {"max_acceleration": "double_integrator", "max_turn_rate": "unicycle"}
KEYS = {"radius": "agent_radius"} | {name: name for name in ("dynamics", *LIMITS)}  # in a file
_STORED = re.compile(r"[\w.]+:[\w.<>]+")  # the name under which a user's dynamics was stored
_POINT = 0.1  # of the unit of length: it stands for the radius in the defaults of agents that have none
_TURNING_CIRCLE = 2.5  # its radius at full speed, in radii


def check(scenario: "Scenario") -> None:
    dynamics = scenario.dynamics
    scenario.check_numbers("agent_radius")
    scenario.check_numbers(*LIMITS, positive=True, optional=True)
    if isinstance(dynamics, str) and not _STORED.fullmatch(dynamics):
        checks.choice("dynamics", dynamics, DYNAMICS)
    elif not isinstance(dynamics, (str, Dynamics)):
        raise ValueError(
            f"dynamics must be one of {', '.join(DYNAMICS)}, or an instance of mfcbf_gym.swarm.Dynamics; "
            f"got {dynamics!r:.60}"
        )
    for name, owner in LIMITS.items():
        if getattr(scenario, name) is not None and dynamics != owner:
            raise ValueError(f'{name} applies only to dynamics="{owner}"')


def model_of(scenario: "Scenario", limits: Limits, dt: float) -> Model | None:
    """Return None for a single integrator. By default a robot can stop in r/4, and turn in 2.5 r."""
    dynamics, frame, speed = scenario.dynamics, scenario.domain.frame, limits.speed
    size = scenario.agent_radius or _POINT * scenario.units.length
    if isinstance(dynamics, Dynamics):
        return OwnModel(dynamics, frame, limits, dt)
    if dynamics == "double_integrator":
        return double_integrator(frame, limits, scenario.max_acceleration or 2 * speed**2 / size, dt)
    if dynamics == "unicycle":
        turn_rate = scenario.max_turn_rate or speed / (_TURNING_CIRCLE * size)
        return unicycle(frame, speed, turn_rate, dt, size, scenario.groups[0].diffusion)
    if dynamics != "single_integrator":
        raise ValueError(f"dynamics is {dynamics}, which no file or text may import; pass an instance of it")
    return None
