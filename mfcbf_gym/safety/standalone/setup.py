"""What the user of a stand-alone filter has declared, and what a call returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.safety.risk.method import Risk
from mfcbf_gym.safety.risk.model_check import Motion
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Model
from mfcbf_gym.swarm.sensing import Sensing


@dataclass(frozen=True)
class RiskResult:
    """What `RiskFilter.apply` and `LocalFilter.apply` return.

    Attributes:
        velocities: (N, 2), finite and within the speed limit, to hold for this step. With a unicycle or
            your own dynamics they are those of the steered points.
        feasible: false if this step goes over its share of the risk.
        risk_bound: on the expected number of agents that have touched anything, by this step's end.
        model_holds: false once agents have moved other than as declared, until the next reset.
        commands: (N, 2) in [−1, 1], as an env's action, with a `dynamics`; else None.
    """

    velocities: Array
    feasible: bool
    risk_bound: float
    model_holds: bool = True
    commands: Array | None = field(default=None, repr=False)


class Setup(NamedTuple):
    domain: Domain
    motion: Motion
    horizon: float  # each step is made safe for `max_dt`, on the share of a dt, so this is longer by that
    limits: Limits
    model: Model | None
    kinematics: Kinematics
    sensing: Sensing
    uncontrolled_speed: float
    method: Risk


# The time; the time since the last call; and whether that is a guess, as with `max_dt` and no `t`.
Clock = tuple[float, float, bool]
