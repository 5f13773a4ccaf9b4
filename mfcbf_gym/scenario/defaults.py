"""The two presets that fill in what a scenario leaves unset: the paper's, and a site's.

A default is a value, or a function that derives one from the scenario's other settings. Each of a site's is a
product of its lengths and times, so none holds a unit. A setting that has no default is None.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mfcbf_gym.checks import Settings
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.shapes import Disk

VERSION = 2
PAPER_SIDE = 2 * math.pi
PAPER_CELL = 0.2  # of the grids that measures and local views are smoothed on
PAPER_RATE = 0.1
PAPER_DT_AND_SPEED = {"agents": (0.01, 5.0), "field": (0.05, 1.0), "density": (0.05, 1.0)}  # by form
PAPER_MARGIN = 0.001  # in the authors' code, not in their text

_STEPS_ACROSS = 200  # steps to cross a square of the floor's area
_BODY_STEP = 0.3  # of a radius, in a step at most
_STEPS_A_DECISION = 20
_FINEST = 250  # bandwidths along the domain, which is as many as the barrier's raster holds


class Conventions(NamedTuple):
    """What a `version` means beside its defaults. No code asks for the number itself."""

    has_floor: bool  # starts, metrics, observations and plans keep to the floor that agents can reach
    round_speed_limit: bool  # `max_speed` limits the speed, and not each component of a velocity
    risk_by_default: bool  # the default filter of individuals is the risk filter, and not the paper's
    refuses_mistakes: bool  # a likely mistake is an error. Version 1 warns, since what it ran must still run


CONVENTIONS = {
    1: Conventions(has_floor=False, round_speed_limit=False, risk_by_default=False, refuses_mistakes=False),
    2: Conventions(has_floor=True, round_speed_limit=True, risk_by_default=True, refuses_mistakes=True),
}


def in_lengths(multiple: float) -> Callable[[Any], float]:
    """Return the default that is so many of the scenario's unit of length, which is 1 in the paper."""
    return lambda scenario: multiple * scenario.units.length


def time_to_cross(scenario: Any, times: float, speed: float) -> float:
    """Return the time that it takes to cross the domain's diagonal so many times."""
    return times * math.hypot(*scenario.size) / speed


def time_step(scenario: Any, longest: float = math.inf) -> float:
    """Return the longest dt that divides the horizon, and in which drift and noise take agents little way."""
    speed = scenario.max_speed + scenario.water.bounds.speed
    full_step = PAPER_SIDE * scenario.units.length / _STEPS_ACROSS
    longest = min(longest, full_step / max(speed, 2 * scenario.diffusion / full_step))
    longest = min(longest, _BODY_STEP * scenario.agent_radius / speed or longest)
    return scenario.horizon / grids.enough(scenario.horizon / longest)


_SHARED: Settings = {
    "n_agents": 720,
    "agent_radius": 0.0,
    "dynamics": "single_integrator",
    "position_noise": 0.0,
    "delay": 0.0,
    "dropout": 0.0,
    "outliers": 0.0,
    "disturbance": 0.0,
    "observation_grid": 16,
    "action_grid": 8,
    "density_grid": 64,
    "map_grid": 64,
    "hazard_radius": in_lengths(0.5),
    "hazard_distance": in_lengths(1.75),
    "hazard_gap": in_lengths(0.25),
    "hazard_speed": 0.0,
    "filter": {},
    "parameters": (),
}
PAPER: Settings = _SHARED | {
    "size": (PAPER_SIDE, PAPER_SIDE),
    "boundary": "periodic",
    "n_hazards": 5,
    "diffusion": 0.05,
    "start": Disk((0.0, 0.0), 1.0),
    "horizon": 50.0,
    "decision_interval": 1.0,
}
SITE = _SHARED | {
    "boundary": "walls",
    "n_hazards": 0,
    "diffusion": 0.0,
    "horizon": lambda scenario: time_to_cross(scenario, 5, scenario.max_speed),
    "dt": time_step,
    "decision_interval": lambda scenario: _STEPS_A_DECISION * scenario.dt,
    "start_clearance": lambda scenario: max(scenario.safety_margins("agents", usual=True)),
}
IN_A_FLOW = {"density_grid": 128}  # since a flow draws a density out into thin strands


def bandwidth(scenario: Any) -> float:
    """Return σ for the paper's barrier. On a site it is the narrowest that a density's cells can feel."""
    if not scenario.conventions.has_floor:
        return scenario.paper_bandwidth
    return max(scenario.size) / min(2 * scenario.grids.density, _FINEST)
