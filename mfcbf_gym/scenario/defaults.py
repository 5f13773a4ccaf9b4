"""The settings that a scenario leaves unset. Version 1 has the paper's; version 2 derives them from the site.

Each rule of version 2 is a product of the site's own lengths and times, so none holds a unit.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.shapes import Disk

if TYPE_CHECKING:
    from mfcbf_gym.scenario.tasks import Scenario

PAPER_SIDE = 2 * math.pi
PAPER_RATE = 0.1
PAPER_MARGIN = 0.001  # in the authors' code, not in their text
_DRAWN = {"hazard_radius": 0.5, "hazard_distance": 1.75, "hazard_gap": 0.25}
_SQUARE = _DRAWN | {
    "size": (PAPER_SIDE, PAPER_SIDE),
    "boundary": "periodic",
    "n_hazards": 5,
    "decision_interval": 1.0,
}
PAPER: dict[str, dict[str, Any]] = {
    "coverage": _SQUARE
    | {"horizon": 50.0, "diffusion": 0.05, "start_clearance": None, "start": Disk((0.0, 0.0), 1.0)},
    "shepherding": _SQUARE
    | {"horizon": 100.0, "diffusion": 0.005, "start_clearance": 0.25}
    | {"goal_center": (0.0, 0.0), "goal_radius": 1.0, "repulsion_length": math.pi}
    | {"repulsion_strength": 10 * 100 / 820},  # κ of the authors' code, whatever the numbers of agents
}
SITE = {"boundary": "walls", "n_hazards": 0, "diffusion": 0.0, "start": None}  # these need no unit

_CROSSINGS = {"coverage": 5, "shepherding": 15}  # of the domain's diagonal, within the horizon
_STRIDES = 200  # steps to cross a square of the floor's area
_STEPS_A_DECISION = 20
_FINEST = 250  # bandwidths along the domain, which is as many as the barrier's raster holds


def from_site(scenario: "Scenario") -> Iterator[tuple[str, Any]]:
    """Yield settings by name. The caller fills each in, if it is unset, before it asks for the next."""
    site: Any = scenario
    length, speed = scenario._units.length, site.max_speed
    yield from ((name, share * length) for name, share in _DRAWN.items())
    slowest = speed
    if scenario.task == "shepherding":
        yield "goal_center", site.goal.center if site.goal else scenario.domain.center
        yield "goal_radius", site.goal.radius if site.goal else length
        yield "repulsion_strength", speed / 4
        yield "repulsion_length", min(scenario.size) / (2 if scenario.domain.periodic else 6)
        slowest = min(speed, site.repulsion_strength or speed)
    yield "horizon", _CROSSINGS[scenario.task] * math.hypot(*scenario.size) / slowest
    stride = PAPER_SIDE * length / _STRIDES
    longest = stride / max(speed, 2 * scenario.diffusion / stride)  # for the drift, and for the noise
    yield "dt", scenario.horizon / grids.enough(scenario.horizon / longest)
    yield "decision_interval", _STEPS_A_DECISION * site.dt
    yield "start_clearance", max(scenario._berths(site.dt, speed))


def bandwidth(scenario: "Scenario") -> float:
    """Return σ for the paper's barrier. On a site it is the narrowest that a density's cells can feel."""
    if scenario.version == 1:
        return scenario.paper_bandwidth
    return max(scenario.size) / min(2 * scenario.density_grid, _FINEST)


def coverage_bandwidth(scenario: "Scenario") -> float:
    """Return the σ of `coverage_error`. On a site it is at least the spacing of evenly spread agents."""
    if scenario.version == 1:
        return 0.5
    return max(0.5 * scenario._units.length, math.sqrt(scenario._floor.area / scenario._groups[0].size))
