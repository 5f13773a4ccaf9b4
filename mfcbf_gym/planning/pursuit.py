"""The best way to a target through a flow, which may first lead away from it, or wait for the tide.

Its value is minus the time that an agent has yet to spend away from the target, by dynamic programming.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids, reachability, shares
from mfcbf_gym.geometry.floor import Floor
from mfcbf_gym.geometry.flows import Flow, at_time
from mfcbf_gym.geometry.reachability import DIRECTIONS, Values

_ENTRIES = 4_000_000
_FINEST = 160  # cells along a square of the domain's area
_CORE = 0.9  # of the target's mass: an agent that is on its densest part of this size has arrived
_NEAR = 3.0  # cells from that part, at which an agent counts as half away
_OFF_THE_FLOOR = 10.0  # what a time in a hazard counts for


def _away(masses: Array) -> Array:
    """Return how far each cell counts as away from the target, from 0 to 1."""
    from scipy import ndimage

    densest = np.sort(masses, axis=None)[::-1]
    least = densest[np.searchsorted(densest.cumsum(), _CORE * densest.sum())]
    distances = ndimage.distance_transform_edt(masses < least)
    return distances / (distances + _NEAR)


def pursuit(floor: Floor, flow: Flow, target: Array, horizon: float, speed: float) -> Values:
    """`target` holds weights indexed [t, x, y], at even times from 0 to the horizon."""
    frame = floor.frame
    motion = horizon, speed, flow.bounds.speed
    cell = max(reachability.cell_for(frame, *motion, _ENTRIES), math.sqrt(frame.area) / _FINEST)
    values = reachability.empty_values(frame, *motion, cell, np.float32)
    free = shares.of_pixels(floor.pixels, values.shape)
    costs = np.array([_away(masses * free) for masses in shares.of_frames(target, values.shape)])
    costs += _OFF_THE_FLOOR * (free < 0.5)
    later = never_enough = np.zeros(values.shape)
    for k in reversed(range(len(values.slices))):
        later = reachability.best_within_reach(values, flow, k, speed, later, never_enough)
        later -= values.interval * at_time(costs, horizon, k * values.interval)
        values.slices[k] = grids.with_border(frame, later)
    return values


def best_velocities(values: Values, flow: Flow, points: Array, t: float, speed: float) -> Array:
    """Return the (2, n) velocities through the water that gain most at (2, n) points."""
    time = values.interval
    drifted = points + time * flow.mean_over(points, t, time)
    tried = speed * np.array(DIRECTIONS)
    reached = [reachability.values_at(values, drifted + time * each[:, None], t + time) for each in tried]
    return tried[np.argmax(reached, axis=0)].T
