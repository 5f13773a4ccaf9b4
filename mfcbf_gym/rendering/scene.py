"""All that one frame shows, as plain arrays."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario import Scenario

MOST_DOTS = 5000  # a larger population shows as a heat map
_HEAT_CELLS = 96


class Crowd(NamedTuple):
    """One population. Either the first three arrays are empty, or `heat` is."""

    positions: Array  # (n, 2)
    corrections: Array  # (n, 2): the filter's change of velocity in the last physics step
    inside: Array  # (n,)
    heat: Array  # (X, Y): the density, as a multiple of a uniform one
    fraction_inside: Array  # a scalar


class Scene(NamedTuple):
    scenario: Scenario
    hazards: tuple[Hazard, ...]  # as at time 0
    time: float
    barrier: float  # infinite with no filter
    crowds: tuple[Crowd, ...]


def capture(episode: Episode) -> Scene:
    world, crowds = episode.world, []
    for swarm in episode.swarms:
        inside = region.inside(world.hazards, swarm.positions, episode.time)
        dots, heat = slice(None), np.empty((0, 0))
        if episode.form.name == "density" or inside.size > MOST_DOTS:
            cells = episode.scenario.density_grid if episode.form.name == "density" else _HEAT_CELLS
            dots = slice(0)
            heat = grids.deposit(world.frame, swarm.positions, swarm.weights, (cells, cells)) * cells**2
        positions, corrections = swarm.positions[:, dots], swarm.velocities[:, dots] - swarm.nominal[:, dots]
        fraction = np.array(swarm.weights[inside].sum())
        crowds.append(
            Crowd(_single(positions.T), _single(corrections.T), inside[dots].copy(), _single(heat), fraction)
        )
    return Scene(episode.scenario, episode.hazards, episode.time, float(episode.barrier), tuple(crowds))


def _single(array: Array) -> Array:
    return array.astype(np.float32, order="C")
