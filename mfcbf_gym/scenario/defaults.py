"""The settings that a scenario leaves unset. Version 1 has the paper's; version 2 derives them from the site.

Each rule of version 2 is a product of the site's own lengths and times, so none holds a unit.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mfcbf_gym.geometry import grids
from mfcbf_gym.scenario import flocks

if TYPE_CHECKING:
    from mfcbf_gym.scenario.settings import Scenario

PAPER_SIDE = 2 * math.pi
PAPER_CELL = 0.2  # of the grids that measures and local views are smoothed on
PAPER_RATE = 0.1
PAPER_DT_AND_SPEED = {"agents": (0.01, 5.0), "field": (0.05, 1.0), "density": (0.05, 1.0)}  # by form
PAPER_MARGIN = 0.001  # in the authors' code, not in their text
_DRAWN = {"hazard_radius": 0.5, "hazard_distance": 1.75, "hazard_gap": 0.25}
PAPER_SWARM: dict[str, Any] = _DRAWN | {  # a task's `paper` starts from these
    "size": (PAPER_SIDE, PAPER_SIDE),
    "boundary": "periodic",
    "n_hazards": 5,
    "decision_interval": 1.0,
    "horizon": 50.0,
    "diffusion": 0.05,
    "start_clearance": None,
}
SITE = {"boundary": "walls", "n_hazards": 0, "diffusion": 0.0, "start": None}  # these need no unit

_STEPS_ACROSS = 200  # steps to cross a square of the floor's area
_BODY_STEP = 0.3  # of a radius, in a step at most
_STEPS_A_DECISION = 20
_FINEST = 250  # bandwidths along the domain, which is as many as the barrier's raster holds


def from_site(scenario: "Scenario") -> Iterator[tuple[str, Any]]:
    """Yield settings by name. The caller fills each in, if it is unset, before it asks for the next."""
    site: Any = scenario
    length = scenario.units.length
    speed = site.max_speed
    yield from ((name, share * length) for name, share in _DRAWN.items())
    yield from scenario.site_defaults(length, speed)
    slowest = min(speed, (scenario.repulsion and scenario.repulsion.strength) or speed)
    yield "horizon", scenario.crossings * math.hypot(*scenario.size) / slowest
    full_step = PAPER_SIDE * length / _STEPS_ACROSS
    longest = full_step / max(speed, 2 * scenario.diffusion / full_step)  # for the drift, and for the noise
    longest = min(longest, _BODY_STEP * scenario.agent_radius / speed or longest)
    longest = min(longest, flocks.longest_step(scenario)) if scenario.flock else longest
    yield "dt", scenario.horizon / grids.enough(scenario.horizon / longest)
    yield "decision_interval", _STEPS_A_DECISION * site.dt
    if scenario.start_clearance is ...:
        yield "start_clearance", max(scenario.safety_margins(site.dt, speed, usual=True))


def bandwidth(scenario: "Scenario") -> float:
    """Return σ for the paper's barrier. On a site it is the narrowest that a density's cells can feel."""
    if not scenario.conventions.derives_defaults:
        return scenario.paper_bandwidth
    return max(scenario.size) / min(2 * scenario.density_grid, _FINEST)
