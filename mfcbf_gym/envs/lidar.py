"""Lidar: the distance along each ray from an agent's centre to a hazard, a wall or another body.

Ray k of K leaves at the angle 2πk/K, counterclockwise from the x axis, or from a unicycle's heading. It reads
the distance over the range, and 1 if it meets nothing. Rays are cast from the readings.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, kernel, on_demand
from mfcbf_gym.envs.windows import surroundings_of
from mfcbf_gym.geometry import obstacles, paths, region
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.swarm.interaction.neighbours import near_agent, offset, sort_into_cells

MOST_RAYS = 1024


class Lidar(Constant):
    rays: Array  # (2, K) unit vectors
    range: float
    radius: float  # of the bodies; points do not show
    hazards: region.Region
    boundaries: obstacles.Outline


def new_lidar(frame: Frame, hazards: tuple[Hazard, ...], rays: int, reach: float, radius: float) -> Lidar:
    if frame.periodic and radius and 2 * (reach + radius) > min(frame.width, frame.height):
        most = min(frame.width, frame.height) / 2 - radius
        raise ValueError(f"sensing_range must be at most {most:g} for lidar on this torus, got {reach:g}")
    angles = 2 * math.pi * np.arange(rays) / rays
    directions = np.array([np.cos(angles), np.sin(angles)])
    boundaries = paths.outline_for_rays(frame, hazards, reach)
    return Lidar(directions, reach, radius, region.pack(frame, hazards), boundaries)


@inlined
def _ray(lidar: Lidar, headings: Array, i: int, k: int) -> tuple[float, float]:
    x, y = lidar.rays[0, k], lidar.rays[1, k]
    cosine, sine = (headings[0, i], headings[1, i]) if headings.size else (1.0, 0.0)
    return cosine * x - sine * y, sine * x + cosine * y


@kernel
def _stop_at_walls(lidar: Lidar, positions: Array, headings: Array, distances: Array) -> None:
    frame = lidar.boundaries.frame
    for i in range(len(distances)):
        x, y = positions[0, i] - frame.x, positions[1, i] - frame.y
        if min(frame.width / 2 - abs(x), frame.height / 2 - abs(y)) < lidar.range:
            for k in range(distances.shape[1]):
                dx, dy = _ray(lidar, headings, i, k)
                along = (frame.width / 2 - (x if dx > 0 else -x)) / (abs(dx) + 1e-300)
                across = (frame.height / 2 - (y if dy > 0 else -y)) / (abs(dy) + 1e-300)
                distances[i, k] = max(min(distances[i, k], along, across), 0.0)


@kernel
def _stop_at_bodies(lidar: Lidar, positions: Array, headings: Array, distances: Array) -> None:
    frame = lidar.boundaries.frame
    rays = lidar.rays
    reach = lidar.range + lidar.radius
    cells = sort_into_cells(frame, positions, reach)
    for i in range(len(distances)):
        cosine, sine = (headings[0, i], headings[1, i]) if headings.size else (1.0, 0.0)
        for entry in range(near_agent(cells, i)):
            dx, dy = offset(frame, positions, cells.found[entry], i)
            if cells.found[entry] != i and dx * dx + dy * dy < reach * reach:
                ahead = cosine * dx + sine * dy
                left = cosine * dy - sine * dx
                for k in range(distances.shape[1]):
                    hit = paths.reaches_disk(-ahead, -left, rays[0, k], rays[1, k], lidar.radius)
                    distances[i, k] = min(distances[i, k], hit)


@on_demand
def _stop_at_hazards(lidar: Lidar, positions: Array, headings: Array, t: float, distances: Array) -> None:
    size, count = distances.shape
    shares = np.full(distances.size, 2.0)
    starts = np.empty((2, shares.size))
    steps = np.empty((2, shares.size))
    for i in range(size):
        for k in range(count):
            dx, dy = _ray(lidar, headings, i, k)
            ray = i * count + k
            starts[0, ray], starts[1, ray] = positions[0, i], positions[1, i]
            steps[0, ray], steps[1, ray] = distances[i, k] * dx, distances[i, k] * dy
    paths.first_touches(lidar.boundaries, starts, steps, t, 0.0, shares)
    for i, inside in enumerate(region.inside(lidar.hazards, positions, t)):
        for k in range(count):
            distances[i, k] *= 0.0 if inside else min(shares[i * count + k], 1.0)


@surroundings_of.register(Lidar)
@kernel
def _scan(lidar: Lidar, positions: Array, headings: Array, t: float) -> Array:
    distances = np.full((positions.shape[1], lidar.rays.shape[1]), lidar.range)
    if not lidar.boundaries.frame.periodic:
        _stop_at_walls(lidar, positions, headings, distances)
    if lidar.radius:
        _stop_at_bodies(lidar, positions, headings, distances)
    if len(lidar.hazards.boxes):
        _stop_at_hazards(lidar, positions, headings, t, distances)
    readings = distances.ravel()
    for k in range(readings.size):
        readings[k] /= lidar.range
    return readings
