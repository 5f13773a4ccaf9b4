"""Once the readings have disproved the model, widen it to cover the errors that they show.

An agent's error is its reading less the way that it was commanded. How far that changes within m steps tells
its cause. The mean square of the change, on each axis, is

    2·σ²   for a reading's noise,      2·D·m·dt   for diffusion,      (W·m·dt)²/2   for a disturbance.

The setting whose term fits the excess best is raised. The next failure raises the next.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.safety.base import WorldDescription
from mfcbf_gym.safety.estimation.estimator import Estimator
from mfcbf_gym.safety.risk.model_check import SAFETY_FACTOR, rounded_up
from mfcbf_gym.swarm.dynamics.robots import kinematics_of
from mfcbf_gym.swarm.dynamics.unicycle import Unicycle

HISTORY = 25  # steps
_LAGS = np.array([1, 2, 4, 8, 16, 24])
_STANDARD_ERRORS = 2.0  # by which a mean square must exceed the model's
_MOST_DISTURBANCE = 0.8  # of the speed that agents have in every direction
_FASTER = 2.0  # times the top speed: a body that is further over `uncontrolled_speed` was carried
_SLOWER = 0.7  # the pace after each failure that no margin covers
_SLOWEST = 0.1


class Finding(NamedTuple):
    """The setting that fits the errors, and a value of it that covers them."""

    setting: str
    value: float


def _recent_errors(estimator: Estimator) -> Array:
    """Return those of the agents that failed a test, or else of all, as (steps, agents) complex numbers."""
    evidence = estimator.evidence
    history = np.roll(evidence.history, -1 - estimator.steps[0], axis=0)
    failed = evidence.scores > estimator.check.outlier
    history = history[..., failed] if failed.any() else history
    return history[:, 0] + 1j * history[:, 1]


def cause_of_errors(world: WorldDescription, estimator: Estimator) -> Finding | None:
    """Return None if the errors are no larger than the world allows, as when a robot was only moved."""
    row = estimator.evidence.scores.argmax()
    if estimator.evidence.scores[row] == math.inf and not estimator.controlled[row]:
        speed = np.hypot(*estimator.errors.disputes[:, row]) / (2 * world.dt)  # it was found in two steps
        if speed < estimator.errors.uncontrolled_speed + _FASTER * world.limits.speed:
            return Finding("uncontrolled_speed", rounded_up(SAFETY_FACTOR * speed))
    errors = _recent_errors(estimator)
    squares = [abs(errors[lag:] - errors[:-lag]) ** 2 / 2 for lag in _LAGS]
    counts = np.array([np.isfinite(each).sum() for each in squares])
    seen = np.array([np.nansum(each) for each in squares])[counts > 0] / counts[counts > 0]
    lags = _LAGS[counts > 0]
    terms = {
        "disturbance": (world.kinematics.disturbance**2, (lags * world.dt) ** 2 / 2),
        "diffusion": (world.diffusion, 2 * lags * world.dt),
        "position_noise": (estimator.noise.reading, np.full(lags.size, 2.0)),
    }
    allowed = sum(factor * shape for factor, shape in terms.values())
    significant = seen > allowed * (1 + _STANDARD_ERRORS * np.sqrt(lags / counts[counts > 0]))
    if not significant.any():
        return None
    added = {
        name: np.max((seen - allowed)[significant] / shape[significant]) for name, (_, shape) in terms.items()
    }
    setting = min(terms, key=lambda name: np.log(allowed + added[name] * terms[name][1]).sum())
    factor = SAFETY_FACTOR**2 * (terms[setting][0] + added[setting])
    return Finding(setting, rounded_up(factor if setting == "diffusion" else math.sqrt(factor)))


def widened(world: WorldDescription, finding: Finding) -> WorldDescription:
    """Return the world with a finding's value. If agents could not resist that, they slow down as well."""
    model = world.model
    diffusion = world.diffusion
    disturbance = world.kinematics.disturbance
    if finding.setting == "uncontrolled_speed":
        return world._replace(uncontrolled_speed=max(finding.value, world.uncontrolled_speed or 0.0))
    if finding.setting == "position_noise":
        return world._replace(sensing=world.sensing._replace(position_noise=finding.value))
    if finding.setting == "diffusion":
        diffusion = finding.value
    else:
        model = model.against(finding.value) if isinstance(model, Unicycle) else model
        agility = kinematics_of(model, world.limits, world.kinematics.radius, diffusion, 0.0).agility
        disturbance = max(disturbance, min(finding.value, _MOST_DISTURBANCE * agility))
        world = slowed(world) if disturbance < finding.value else world
    kinematics = kinematics_of(model, world.limits, world.kinematics.radius, diffusion, disturbance)
    kinematics = kinematics._replace(rounding=world.kinematics.rounding, flow=world.kinematics.flow)
    return world._replace(model=model, diffusion=diffusion, kinematics=kinematics)


def slowed(world: WorldDescription) -> WorldDescription:
    """Errors that come of a delay or of slow motors shrink with the speed."""
    return world._replace(pace=max(_SLOWER * world.pace, _SLOWEST))


def described(finding: Finding | None, estimator: Estimator) -> str:
    """Say how the model has failed, and which setting would cover it."""
    evidence = estimator.evidence
    row = int(evidence.scores.argmax())
    if finding:
        return (
            f"agents strayed from where the filter predicted them. {finding.setting}={finding.value:g} would "
            "cover that, and the filter now allows for it. A wrong delay, or motors that are slower than the "
            "dynamics, can look alike. mfcbf_gym.safety.calibrate tells them apart"
        )
    if evidence.rejected[row]:
        return (
            f"no reading in row {row} could be believed for {estimator.missed_for[row]} steps, so that agent "
            "stands. If it ignores its commands, mark it in controlled"
        )
    if evidence.scores[row] == math.inf:
        distance = np.hypot(*estimator.errors.disputes[:, row])
        return (
            f"the agent in row {row} was found {distance:.3g} from where the filter predicted it. If it "
            "moves by itself, mark it in controlled, and check uncontrolled_speed"
        )
    return "the readings err a little more than declared; check position_noise, diffusion and disturbance"
