"""Lidar: the distance along each ray from an agent's centre to a hazard, a wall or another body.

Ray k of K leaves at the angle 2πk/K, counterclockwise from the x axis, or from a unicycle's heading. It reads
the distance over the range, and 1 if it meets nothing. Rays are cast from the readings.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel, on_demand
from mfcbf_gym.compiled.vectors import at, put, rotated, seen_along
from mfcbf_gym.envs.windows import Surroundings, heading_of, surroundings_of
from mfcbf_gym.geometry import obstacles, paths, region
from mfcbf_gym.geometry.domain import Frame, gap_to_walls, steps_to_walls
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, sort_into_cells

MOST_RAYS = 1024


class Lidar(Surroundings):
    rays: Array  # (2, K) unit vectors
    range: float
    radius: float  # of the bodies; points do not show
    hazards: region.Region
    boundaries: obstacles.Outline


def new_lidar(frame: Frame, hazards: Hazards, rays: int, reach: float, radius: float) -> Lidar:
    if frame.periodic and radius and 2 * (reach + radius) > min(frame.size):
        most = min(frame.size) / 2 - radius
        raise ValueError(f"sensing_range must be at most {most:g} for lidar on this torus, got {reach:g}")
    angles = 2 * math.pi * np.arange(rays) / rays
    directions = np.array([np.cos(angles), np.sin(angles)])
    boundaries = paths.outline_for_rays(frame, hazards, reach)
    return Lidar(directions, reach, radius, region.pack(frame, hazards), boundaries)


@kernel
def _stop_at_walls(lidar: Lidar, positions: Array, headings: Array, distances: Array) -> None:
    frame = lidar.boundaries.frame
    for i in range(len(distances)):
        if gap_to_walls(frame, at(positions, i)) < lidar.range:
            for k in range(distances.shape[1]):
                ray = rotated(at(lidar.rays, k), heading_of(headings, i))
                along, across = steps_to_walls(frame, at(positions, i), ray)
                distances[i, k] = max(min(distances[i, k], along, across), 0.0)


@kernel
def _stop_at_bodies(lidar: Lidar, positions: Array, headings: Array, distances: Array) -> None:
    frame = lidar.boundaries.frame
    reach = lidar.range + lidar.radius
    cells = sort_into_cells(frame, positions, reach)
    for i in range(len(distances)):
        for entry in range(near_agent(cells, i)):
            j = cells.found[entry]
            apart = seen_along(offset(frame, positions, i, j), heading_of(headings, i))
            if j != i and apart @ apart < reach * reach:
                for k in range(distances.shape[1]):
                    distances[i, k] = min(
                        distances[i, k], paths.reaches_disk(apart, at(lidar.rays, k), lidar.radius)
                    )


@on_demand
def _stop_at_hazards(lidar: Lidar, positions: Array, headings: Array, t: float, distances: Array) -> None:
    size, count = distances.shape
    starts, steps = np.empty((2, 2, distances.size))
    for i in range(size):
        for k in range(count):
            put(starts, i * count + k, at(positions, i))
            put(steps, i * count + k, distances[i, k] * rotated(at(lidar.rays, k), heading_of(headings, i)))
    shares = paths.clear_shares(lidar.boundaries, starts, steps, t)
    for i, inside in enumerate(region.inside(lidar.hazards, positions, t)):
        for k in range(count):
            distances[i, k] *= 0.0 if inside else min(shares[i * count + k], 1.0)


@surroundings_of.register
@kernel
def _scan(lidar: Lidar, positions: Array, headings: Array, t: float) -> Array:
    distances = np.full((positions.shape[1], lidar.rays.shape[1]), lidar.range)
    if not lidar.boundaries.frame.periodic:
        _stop_at_walls(lidar, positions, headings, distances)
    if lidar.radius:
        _stop_at_bodies(lidar, positions, headings, distances)
    if len(lidar.hazards.boxes):
        _stop_at_hazards(lidar, positions, headings, t, distances)
    return distances.ravel() / lidar.range
