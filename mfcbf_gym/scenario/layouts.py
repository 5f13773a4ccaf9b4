"""A new floor plan for each episode, with passages that suit the scenario's agents."""

import functools
import math

import numpy as np
from numpy.random import Generator

from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.layouts import LAYOUTS
from mfcbf_gym.geometry.shapes import Layout
from mfcbf_gym.scenario.settings import Scenario

CELLS = 64  # along the longer side, as the observed map has by default
_NARROWEST = 4  # cells
_ROOMY = 1.5  # a passage's width, over the least that the filter lets an agent through
_ROOMY_WITH_SENSING = 1.2  # so that sensing changes a layout only where it must
_TRIES = 20


@functools.lru_cache(maxsize=4)
def cells_of(scenario: Scenario) -> tuple[grids.Shape, int]:
    """Return the grid, and the width of the narrowest passage in cells."""
    shape = grids.shape_for(scenario.domain.frame, max(scenario.size) / CELLS, low=2, high=CELLS)
    radius = scenario.agent_radius
    perfect = max(scenario.safety_margins("agents"))
    sensed = max(scenario.safety_margins("agents", scenario.sensing))
    width = 2 * max(_ROOMY * (radius + perfect), _ROOMY_WITH_SENSING * (radius + sensed))
    gap = max(grids.enough(width / min(np.divide(scenario.size, shape))), _NARROWEST)
    if min(shape) < 3 * gap:
        least = 3 * gap * max(scenario.size) / CELLS
        raise ValueError(
            f"layout needs a size of {least:.3g} on each side, three of its passages; got {scenario.size}. "
            "Less diffusion, a shorter dt or a smaller agent_radius narrows them"
        )
    return shape, gap


def draw_layout(scenario: Scenario, rng: Generator) -> Layout:
    """The boxes round the starts' and the goal's shapes are cleared, with a passage round them."""
    shape, gap = cells_of(scenario)
    domain = scenario.domain
    places = [*(group.start for group in scenario.groups), scenario.goal_shape]
    target = scenario.target_on(shape)
    for _ in range(_TRIES):
        blocked = LAYOUTS[str(scenario.layout)](shape, gap, rng)
        for place in filter(None, places):
            ends = place.center + np.outer((-0.5, 0.5), place.size) - domain.corners[0]
            (left, bottom), (right, top) = ends / domain.size * shape + [[-gap], [gap]]
            blocked[max(int(left), 0) : math.ceil(right), max(int(bottom), 0) : math.ceil(top)] = False
        if blocked.any() and (target is None or target[~blocked].any()):
            return Layout(blocked.T[::-1], center=domain.center, size=domain.size)
    raise ValueError("layout has no room beside the starts, the goal and the target")
