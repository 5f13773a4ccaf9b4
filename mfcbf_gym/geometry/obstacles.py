"""The hazards' boundaries, cut into convex obstacles and sorted into cells, so that a point finds those near.

An obstacle is all that lies within a radius of a segment. A disk is one, and each edge of a polygon and each
straight run of a mask's boundary is one of radius zero. Beyond the domain lie the obstacles' images: periodic
ones, or mirror images in the walls, which a straight path meets where a reflected one meets the obstacle.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, in_python, inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, in_row, norm, put_in_row
from mfcbf_gym.geometry import region
from mfcbf_gym.geometry.domain import Frame, steps_to_walls, travel
from mfcbf_gym.geometry.grids import Shape, cell_of
from mfcbf_gym.geometry.shapes import Disk, Hazard, Hazards, Mask, Polygon, moves, still

# An obstacle's columns. Each vector takes two. The mean velocity is the one that a bounce will give it.
START, END, RADIUS, VELOCITY, MEAN_VELOCITY, COLUMNS = 0, 2, 4, 5, 7, 9
MOST_OBSTACLES = 4_000_000
_MOST_ENTRIES = 100_000_000  # in all cells' lists
_MOST_CELLS = 1024  # a side
_BEYOND = 1e-6  # of the domain: a boundary that lies on a wall is kept, whichever way it was rounded
_TOO_MANY = "dt is so long that a step has too many hazards within reach; shorten it"


class ObstacleGrid(NamedTuple):
    """For each cell of the domain, the obstacles and images that come within a reach of it."""

    frame: Frame
    shape: Shape
    obstacles: Array
    starts: Array  # cell c lists listed[starts[c] : starts[c + 1]]
    listed: Array
    clearance: Array  # no point of a cell is nearer to an obstacle than this


def boundary_points(hazards: Hazards, spacing: float) -> Array:
    """Return (n, 2) points along the hazards' boundaries, at most `spacing` apart."""
    import shapely

    rows = np.vstack([cut(hazard) for hazard in hazards])
    is_disk = rows[:, RADIUS] > 0
    circles = shapely.buffer(shapely.points(rows[is_disk, :END]), rows[is_disk, RADIUS], quad_segs=64)
    edges = shapely.linestrings(rows[~is_disk, :RADIUS].reshape(-1, 2, 2))
    return shapely.get_coordinates(shapely.segmentize([*circles, *edges], spacing))


@inlined
def entries_at(grid: ObstacleGrid, point: Vector) -> range:
    """Return the part of `grid.listed` that holds the obstacles near a point."""
    cell = cell_of(grid.frame, grid.shape, point)
    return range(np.uint64(grid.starts[cell]), np.uint64(grid.starts[cell + np.uint32(1)]))


@inlined
def from_segment(point: Vector, along: Vector) -> Vector:
    """Return the vector to a point from the nearest point of the segment from 0 to `along`."""
    return point - min(max(point @ along / (along @ along + 1e-300), 0.0), 1.0) * along


class Outline(Constant):
    frame: Frame
    reach: float
    mirrored: bool  # whether walls give images
    still: ObstacleGrid
    moving: Array  # obstacles, and then their hazard's centre, all at time 0
    body: float = 0.0  # the radius of what travels along paths


def cut(hazard: Hazard) -> Array:
    """Return a shape's obstacles, a row each, without their velocity."""
    if isinstance(hazard, Disk):
        return np.array([[*hazard.center, *hazard.center, hazard.radius]])
    if isinstance(hazard, Polygon):
        ends = np.hstack([hazard.vertices, np.roll(hazard.vertices, -1, axis=0)])
    else:
        ends = _edges_of(hazard)
    return np.hstack([ends, np.zeros((len(ends), 1))])


@functools.lru_cache(maxsize=4)
def _edges_of(mask: Mask) -> Array:
    grid = np.pad(mask.pixels, 1)
    runs = []
    for turned in (False, True):
        edges = np.diff(grid.T if turned else grid, axis=0)
        if np.count_nonzero(changes := np.diff(edges, axis=1)) > MOST_OBSTACLES:
            raise ValueError(f"the mask's boundary has over {MOST_OBSTACLES:,} edges; clear its speckle")
        line, along = np.nonzero(changes)  # a run's start, then its end
        runs.append(np.stack([line, along] if turned else [along, line], axis=1))
    corners = (np.vstack(runs) / mask.pixels.shape[::-1] - 0.5) * mask.size * [1, -1] + mask.center
    return corners.reshape(-1, 4)


@inlined
def offset_from(obstacles: Array, k: int, point: Vector) -> Vector:
    """Return the vector to a point from the nearest point of an obstacle's segment."""
    start = in_row(obstacles, k, START)
    return from_segment(point - start, in_row(obstacles, k, END) - start)


@inlined
def gap_to(obstacles: Array, k: int, point: Vector) -> float:
    return norm(offset_from(obstacles, k, point)) - obstacles[np.uint64(k), RADIUS]


@inlined
def nearest_boundary(boundaries: Outline, moving: ObstacleGrid, point: Vector) -> tuple[float, Vector]:
    """Return the gap from a point to the nearest boundary, up to the reach, and the offset from its segment.

    `moving` is from `moving_at`.
    """
    least = boundaries.reach
    offset = ZERO
    for layer in range(2 if len(boundaries.moving) else 1):
        grid = moving if layer else boundaries.still
        for entry in entries_at(grid, point):
            gap = gap_to(grid.obstacles, grid.listed[entry], point)
            if gap < least:
                least = gap
                offset = offset_from(grid.obstacles, grid.listed[entry], point)
    return least, offset


@inlined
def fastest_toward(obstacles: Array, k: int, direction: Vector) -> Vector:
    """Return a velocity that always takes an obstacle at least as far along a direction as its path does."""
    now = in_row(obstacles, k, VELOCITY)
    mean = in_row(obstacles, k, MEAN_VELOCITY)
    gain = direction * (mean - now)
    return Vector(mean.x if gain.x > 0 else now.x, mean.y if gain.y > 0 else now.y)


@inlined
def _within(start: float, end: float, low: float, high: float) -> tuple[float, float]:
    """Return the shares of the way from start to end between which it lies in [low, high]."""
    if start == end:
        return (0.0, 1.0) if low <= start <= high else (1.0, 0.0)
    first = (low - start) / (end - start)
    second = (high - start) / (end - start)
    return max(min(first, second), 0.0), min(max(first, second), 1.0)


@inlined
def _span(frame: Frame, axis: int, cells: int, one: Vector, other: Vector, pad: float) -> range:
    """Return the cells of an axis whose centres lie between two points, or within `pad` of that."""
    scale = cells / frame.size[axis]
    first = (min(one[axis], other[axis]) - pad - frame.center[axis]) * scale + (cells - 1) / 2
    last = (max(one[axis], other[axis]) + pad - frame.center[axis]) * scale + (cells - 1) / 2
    return range(int(min(max(np.ceil(first), 0), cells)), int(min(max(np.floor(last) + 1, 0), cells)))


@kernel
def _visit(frame: Frame, obstacles: Array, reach: float, gaps: Array, places: Array, listed: Array) -> None:
    """Visit each cell whose centre is within reach of each obstacle, and keep its least gap.

    Unless `places` is empty, advance the cell's place; unless `listed` is, list the obstacle there first.
    """
    columns, rows = gaps.shape
    for k in range(len(obstacles)):
        start = in_row(obstacles, k, START)
        end = in_row(obstacles, k, END)
        pad = reach + obstacles[k, RADIUS]
        for i in _span(frame, 0, columns, start, end, pad):
            x = frame.center.x + ((i + 0.5) / columns - 0.5) * frame.size.x
            first, last = _within(start.x, end.x, x - pad, x + pad)
            for j in _span(frame, 1, rows, start + first * (end - start), start + last * (end - start), pad):
                gap = gap_to(
                    obstacles, k, Vector(x, frame.center.y + ((j + 0.5) / rows - 0.5) * frame.size.y)
                )
                if gap <= reach:
                    gaps[i, j] = min(gaps[i, j], gap)
                    if listed.size:
                        listed[places[i * rows + j]] = k
                    if places.size:
                        places[i * rows + j] += 1


def gaps_on_grid(frame: Frame, obstacles: Array, shape: Shape, reach: float) -> Array:
    """Return the gap from each cell's centre to the nearest obstacle, or the reach where that is less."""
    gaps = np.full(shape, reach)
    _visit(frame, obstacles, reach, gaps, np.empty(0, np.int64), np.empty(0, np.int32))
    return gaps


@kernel
def _sorted(frame: Frame, obstacles: Array, reach: float, cell: float) -> ObstacleGrid:
    columns = min(int(frame.size.x / cell) + 1, _MOST_CELLS)
    rows = min(int(frame.size.y / cell) + 1, _MOST_CELLS)
    corner = norm(frame.size / Vector(float(columns), float(rows))) / 2
    gaps = np.full((columns, rows), reach + corner)
    starts = np.zeros(columns * rows + 2, np.int64)
    _visit(frame, obstacles, reach + corner, gaps, starts[2:], np.empty(0, np.int32))
    starts = np.cumsum(starts)
    if starts[-1] > _MOST_ENTRIES:
        raise ValueError(_TOO_MANY)
    listed = np.empty(starts[-1], np.int32)
    _visit(frame, obstacles, reach + corner, gaps, starts[1:], listed)
    return ObstacleGrid(frame, gaps.shape, obstacles, starts, listed, gaps.ravel() - corner)


@inlined
def _tiles(frame: Frame, one: float, other: float, length: float, mirror: bool, reach: float) -> range:
    """Return the tiles of an axis whose copy of an interval is within reach of tile 0, the domain."""
    low = min(one, other)
    high = max(one, other)
    if frame.periodic:
        return range(math.ceil((-high - reach) / length - 0.5), math.floor((reach - low) / length + 0.5) + 1)
    if not mirror:
        return range(1)
    if reach >= length:  # images of images count too
        high = max(-low, high)
        low = -high
    return range(-math.floor((reach - low) / length + 0.5), math.floor((reach + high) / length + 0.5) + 1)


@kernel
def with_images(frame: Frame, obstacles: Array, reach: float, mirrored: bool, are_still: bool) -> Array:
    """Return the obstacles and their images near the domain.

    Still obstacles are cut off at the walls. Moving ones are not, since each must keep its length.
    """
    out = np.empty((0, COLUMNS))
    mirror = mirrored and not frame.periodic
    half = frame.size * (0.5 + _BEYOND)
    for writing in (False, True):  # the first pass counts them
        found = 0
        for k in range(len(obstacles)):
            start = in_row(obstacles, k, START) - frame.center
            end = in_row(obstacles, k, END) - frame.center
            pad = reach + obstacles[k, RADIUS]
            if not frame.periodic and obstacles[k, RADIUS] == 0 and are_still:
                along = _within(start.x, end.x, -half.x, half.x)
                across = _within(start.y, end.y, -half.y, half.y)
                first = max(along[0], across[0])
                last = min(along[1], across[1])
                if first > last:
                    continue
                start, end = start + first * (end - start), start + last * (end - start)
            for i in _tiles(frame, start.x, end.x, frame.size.x, mirror, pad):
                for j in _tiles(frame, start.y, end.y, frame.size.y, mirror, pad):
                    if writing:
                        flip = Vector(1.0 - 2 * (i & mirror), 1.0 - 2 * (j & mirror))
                        middle = frame.center + Vector(float(i), float(j)) * frame.size
                        put_in_row(out, found, START, middle + flip * start)
                        put_in_row(out, found, END, middle + flip * end)
                        for column in (VELOCITY, MEAN_VELOCITY):
                            put_in_row(out, found, column, flip * in_row(obstacles, k, column))
                        out[found, RADIUS] = obstacles[k, RADIUS]
                    found += 1
        if not writing:
            if found > _MOST_ENTRIES // 10:
                raise ValueError(_TOO_MANY)
            out = np.empty((found, COLUMNS))
    return out


@inlined
def motion_of(boundaries: Outline, k: int, t: float) -> tuple[Vector, Vector, Vector]:
    """Return how far a moving obstacle has gone by time t, its velocity, and each axis's time to a bounce."""
    start = in_row(boundaries.moving, k, COLUMNS)
    now, velocity = travel(boundaries.frame, start, in_row(boundaries.moving, k, VELOCITY), t)
    return now - start, velocity, steps_to_walls(boundaries.frame, now, velocity)


def still_obstacles(hazards: Sequence[Hazard]) -> Array:
    rows = np.vstack([np.empty((0, 5)), *map(cut, still(hazards))])
    return np.hstack([rows, np.zeros((len(rows), COLUMNS - VELOCITY))])


@functools.lru_cache(maxsize=8)
def _still_grid(frame: Frame, hazards: Hazards, reach: float, mirrored: bool) -> ObstacleGrid:
    obstacles = with_images(frame, still_obstacles(hazards), reach, mirrored, True)
    side = math.sqrt(frame.area)
    count = len(obstacles)
    cell = max(reach / (4 if count < 100_000 else 1), side / min(64 + 4 * math.sqrt(count), 512))
    return in_python(_sorted)(frame, obstacles, reach, cell)


@functools.lru_cache(maxsize=8)
def outline(frame: Frame, hazards: Hazards, reach: float, mirrored: bool) -> Outline:
    """Sort the still hazards' obstacles for points that look no further than `reach`."""
    moving = [np.empty((0, COLUMNS + 2))]
    for hazard in filter(moves, hazards):
        rows = cut(hazard)
        moving.append(np.hstack([rows, np.tile([*hazard.velocity * 2, *hazard.center], (len(rows), 1))]))
    return Outline(
        frame, reach, mirrored, _still_grid(frame, still(hazards), reach, mirrored), np.vstack(moving)
    )


@kernel
def moving_grid(boundaries: Outline, t: float, ahead: float) -> ObstacleGrid:
    """Sort the moving obstacles as they are at time t.

    On each axis, the mean velocity of one from t to any time up to t + ahead lies between its two.
    """
    frame = boundaries.frame
    moving = boundaries.moving
    obstacles = np.empty((len(moving), COLUMNS))
    for k in range(len(moving)):
        gone, velocity, until = motion_of(boundaries, k, t)
        for column in (START, END):
            put_in_row(obstacles, k, column, in_row(moving, k, column) + gone)
        obstacles[k, RADIUS] = moving[k, RADIUS]
        for axis in range(2):
            mean = obstacles[k, VELOCITY + axis] = velocity[axis]
            if until[axis] < ahead:  # the mean falls until the second bounce
                time = min(ahead, until[axis] + frame.size[axis] / abs(velocity[axis]))
                mean = (motion_of(boundaries, k, t + time)[0] - gone)[axis] / time
            obstacles[k, MEAN_VELOCITY + axis] = mean
    cell = max(boundaries.reach, np.sqrt(frame.size.x * frame.size.y) / (8 + np.sqrt(len(obstacles))))
    images = with_images(frame, obstacles, boundaries.reach, boundaries.mirrored, False)
    return _sorted(frame, images, boundaries.reach, cell)


@inlined
def moving_at(boundaries: Outline, t: float, ahead: float) -> ObstacleGrid:
    """Return `moving_grid`; or if nothing moves, the still grid, which the caller must then leave out."""
    return moving_grid(boundaries, t, ahead) if len(boundaries.moving) else boundaries.still


def gaps_from(frame: Frame, hazards: Hazards, points: Array, reach: float, t: float = 0.0) -> Array:
    """Return the gap from each (2, n) point to the hazards, up to the reach; −1 for a point inside one."""
    inside = region.inside(region.pack(frame, hazards), points, t)
    return np.where(inside, -1.0, gaps_at(outline(frame, hazards, reach, False), points, t))


@kernel
def gaps_at(boundaries: Outline, points: Array, t: float) -> Array:
    """Return the gap from each (2, n) point of the domain to the nearest boundary, up to the reach."""
    gaps = np.empty(points.shape[1])
    moving = moving_at(boundaries, t, 0.0)
    for i in range(gaps.size):
        gaps[i] = nearest_boundary(boundaries, moving, at(points, i))[0]
    return gaps
