"""Our dynamics by name, with their limits."""

from mfcbf_gym import checks
from mfcbf_gym.checks import Settings
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics.double_integrator import double_integrator
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.own import Dynamics, OwnModel
from mfcbf_gym.swarm.dynamics.robots import Model
from mfcbf_gym.swarm.dynamics.unicycle import unicycle

DYNAMICS = ("single_integrator", "double_integrator", "unicycle")
LIMITS = {"max_acceleration": "double_integrator", "max_turn_rate": "unicycle"}  # and whose each is
_TURNING_CIRCLE = 2.5  # its radius at full speed, in radii


def check(dynamics: object, settings: Settings) -> None:
    if isinstance(dynamics, str):
        checks.choice("dynamics", dynamics, DYNAMICS)
    elif not isinstance(dynamics, Dynamics):
        raise ValueError(
            f"dynamics must be one of {', '.join(DYNAMICS)}, or an instance of mfcbf_gym.swarm.Dynamics; "
            f"got {dynamics!r:.60}"
        )
    for name in LIMITS:
        if settings[name] is not None and checks.positive(name, settings[name]) and dynamics != LIMITS[name]:
            raise ValueError(f'{name} applies only to dynamics="{LIMITS[name]}"')


def model_of(
    dynamics: str | Dynamics,
    settings: Settings,
    frame: Frame,
    limits: Limits,
    dt: float,
    radius: float,
    diffusion: float,
    tight: bool = False,
) -> Model | None:
    """Return None for a single integrator. By default a robot can stop in r/4, and turn in 2.5 r.

    On a `tight` site a unicycle is steered by a point nearer to its axle.
    """
    speed = limits.speed
    if isinstance(dynamics, Dynamics):
        return OwnModel(dynamics, frame, limits, dt)
    if dynamics == "double_integrator":
        return double_integrator(frame, limits, settings["max_acceleration"] or 2 * speed**2 / radius, dt)
    if dynamics == "unicycle":
        turn_rate = settings["max_turn_rate"] or speed / (_TURNING_CIRCLE * radius)
        return unicycle(frame, speed, turn_rate, dt, radius, diffusion, tight)
    if dynamics != "single_integrator":
        raise ValueError(f"dynamics is {dynamics}, which no file or text may import; pass an instance of it")
    return None
