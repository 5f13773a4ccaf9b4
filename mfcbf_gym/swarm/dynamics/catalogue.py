"""Our dynamics by name, with their limits and their motors."""

import copy
import functools
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Settings
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.dynamics import Motors
from mfcbf_gym.swarm.dynamics.differential_drive import Drives
from mfcbf_gym.swarm.dynamics.double_integrator import double_integrator
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.dynamics.own import Dynamics, OwnModel, OwnRobots
from mfcbf_gym.swarm.dynamics.robots import Model, Robots
from mfcbf_gym.swarm.dynamics.unicycle import Unicycle, unicycle

DYNAMICS = ("single_integrator", "double_integrator", "unicycle")
LIMITS = {  # and the dynamics that have each
    "max_acceleration": ("double_integrator", "unicycle"),
    "max_turn_rate": ("unicycle",),
    "max_turn_acceleration": ("unicycle",),
}


def check(dynamics: object, settings: Settings) -> None:
    if isinstance(dynamics, str):
        checks.choice("dynamics", dynamics, DYNAMICS)
    elif not isinstance(dynamics, Dynamics):
        raise ValueError(
            f"dynamics must be one of {', '.join(DYNAMICS)}, or an instance of mfcbf_gym.swarm.Dynamics; "
            f"got {dynamics!r:.60}"
        )
    for name, owners in LIMITS.items():
        if settings[name] is not None and checks.positive(name, settings[name]) and dynamics not in owners:
            raise ValueError(
                f"{name} applies only to dynamics=" + " or ".join(f'"{each}"' for each in owners)
            )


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

    `settings` has the `LIMITS` and `disturbance`. On a `tight` site a unicycle's point is nearer to its axle.
    """
    if isinstance(dynamics, Dynamics):
        return OwnModel(dynamics, frame, limits, dt)
    chosen = tuple((name, settings[name]) for name in (*LIMITS, "disturbance"))
    return _our_model(dynamics, chosen, frame, limits, dt, radius, diffusion, tight)


@functools.lru_cache(maxsize=8)  # each reset asks for it many times
def _our_model(
    dynamics: str,
    chosen: Any,
    frame: Frame,
    limits: Limits,
    dt: float,
    radius: float,
    diffusion: float,
    tight: bool,
) -> Model | None:
    settings = dict(chosen)
    speed = limits.speed
    if dynamics == "double_integrator":
        return double_integrator(frame, limits, settings["max_acceleration"] or 2 * speed**2 / radius, dt)
    if dynamics == "unicycle":
        return unicycle(frame, speed, dt, radius, diffusion, settings, tight).against(settings["disturbance"])
    if dynamics != "single_integrator":
        raise ValueError(f"dynamics is {dynamics}, which no file or text may import; pass an instance of it")
    return None


def motors_for(
    model: Model | None, frame: Frame, limits: Limits, size: int, *, ideal: bool = False
) -> Motors:
    """Return those of so many agents of a model. With none, the command is the velocity.

    `ideal` ones take any speed and turn rate at once, even those of a differential drive.
    """
    if model is None:
        return Motors(frame, limits)
    commands, planned, speeds = np.zeros((3, 2, size))
    if isinstance(model, OwnModel):
        return OwnRobots(frame, limits, copy.copy(model), commands, planned)
    if isinstance(model, Unicycle) and model.is_drive and not ideal:
        return Drives(frame, limits, model, commands, planned, speeds)
    return Robots(frame, limits, model, commands, planned)
