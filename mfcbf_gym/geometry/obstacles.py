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
from mfcbf_gym.geometry import region
from mfcbf_gym.geometry.domain import Frame, to_wall, travel
from mfcbf_gym.geometry.grids import cell_of
from mfcbf_gym.geometry.shapes import Disk, Hazard, Mask, Polygon, moves

# An obstacle's columns: its ends, its radius, its velocity, and the mean velocity that a bounce will give it.
COLUMNS = 9
AX, AY, BX, BY, RADIUS, VX, VY, MEAN_VX, MEAN_VY = range(COLUMNS)
MOST_OBSTACLES = 4_000_000
_MOST_ENTRIES = 100_000_000  # in all cells' lists
_MOST_CELLS = 1024  # a side
_BEYOND = 1e-6  # of the domain: a boundary that lies on a wall is kept, whichever way it was rounded


class ObstacleGrid(NamedTuple):
    """For each cell of the domain, the obstacles and images that come within a reach of it."""

    columns: int
    rows: int
    obstacles: Array
    starts: Array  # cell c lists listed[starts[c] : starts[c + 1]]
    listed: Array
    clearance: Array  # no point of a cell is nearer to an obstacle than this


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
    return np.pad(ends, ((0, 0), (0, 1)))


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
def offset_from(obstacles: Array, k: int | np.uint32, x: float, y: float) -> tuple[float, float]:
    """Return the vector to a point from the nearest point of an obstacle's segment."""
    along_x, along_y = obstacles[k, BX] - obstacles[k, AX], obstacles[k, BY] - obstacles[k, AY]
    dx, dy = x - obstacles[k, AX], y - obstacles[k, AY]
    share = min(max((dx * along_x + dy * along_y) / (along_x**2 + along_y**2 + 1e-300), 0.0), 1.0)
    return dx - share * along_x, dy - share * along_y


@inlined
def gap_to(obstacles: Array, k: int, x: float, y: float) -> float:
    dx, dy = offset_from(obstacles, k, x, y)
    return np.sqrt(dx * dx + dy * dy) - obstacles[k, RADIUS]


@inlined
def fastest_toward(obstacles: Array, k: int | np.uint32, dx: float, dy: float) -> tuple[float, float]:
    """Return a velocity that always takes an obstacle at least as far along (dx, dy) as its path does."""
    vx = obstacles[k, VX]
    vy = obstacles[k, VY]
    mean_x = obstacles[k, MEAN_VX]
    mean_y = obstacles[k, MEAN_VY]
    return mean_x if dx * mean_x > dx * vx else vx, mean_y if dy * mean_y > dy * vy else vy


@inlined
def _within(start: float, end: float, low: float, high: float) -> tuple[float, float]:
    """Return the shares of the way from start to end between which it lies in [low, high]."""
    if start == end:
        return (0.0, 1.0) if low <= start <= high else (1.0, 0.0)
    first = (low - start) / (end - start)
    second = (high - start) / (end - start)
    return max(min(first, second), 0.0), min(max(first, second), 1.0)


@inlined
def _span(low: float, high: float, middle: float, length: float, cells: int) -> tuple[int, int]:
    """Return the range of the cells whose centres lie in [low, high]."""
    first = ((low - middle) / length + 0.5) * cells - 0.5
    last = ((high - middle) / length + 0.5) * cells - 0.5
    return int(min(max(np.ceil(first), 0), cells)), int(min(max(np.floor(last) + 1, 0), cells))


@kernel
def _visit(frame: Frame, obstacles: Array, reach: float, gaps: Array, places: Array, listed: Array) -> None:
    """Visit each cell whose centre is within reach of each obstacle, and keep its least gap.

    Unless `places` is empty, advance the cell's place; unless `listed` is, list the obstacle there first.
    """
    columns, rows = gaps.shape
    for k in range(len(obstacles)):
        ax = obstacles[k, AX]
        ay = obstacles[k, AY]
        bx = obstacles[k, BX]
        by = obstacles[k, BY]
        pad = reach + obstacles[k, RADIUS]
        left, right = _span(min(ax, bx) - pad, max(ax, bx) + pad, frame.x, frame.width, columns)
        for i in range(left, right):
            x = frame.x + ((i + 0.5) / columns - 0.5) * frame.width
            first, last = _within(ax, bx, x - pad, x + pad)
            one = ay + first * (by - ay)
            other = ay + last * (by - ay)
            bottom, top = _span(min(one, other) - pad, max(one, other) + pad, frame.y, frame.height, rows)
            for j in range(bottom, top):
                gap = gap_to(obstacles, k, x, frame.y + ((j + 0.5) / rows - 0.5) * frame.height)
                if gap <= reach:
                    gaps[i, j] = min(gaps[i, j], gap)
                    if listed.size:
                        listed[places[i * rows + j]] = k
                    if places.size:
                        places[i * rows + j] += 1


def gaps_on_grid(frame: Frame, obstacles: Array, shape: tuple[int, int], reach: float) -> Array:
    """Return the gap from each cell's centre to the nearest obstacle, or the reach where that is less."""
    gaps = np.full(shape, reach)
    _visit(frame, obstacles, reach, gaps, np.empty(0, np.int64), np.empty(0, np.int32))
    return gaps


@kernel
def _sorted(frame: Frame, obstacles: Array, reach: float, cell: float) -> ObstacleGrid:
    columns = min(int(frame.width / cell) + 1, _MOST_CELLS)
    rows = min(int(frame.height / cell) + 1, _MOST_CELLS)
    corner = np.sqrt((frame.width / columns) ** 2 + (frame.height / rows) ** 2) / 2
    gaps = np.full((columns, rows), reach + corner)
    starts = np.zeros(columns * rows + 2, np.int64)
    _visit(frame, obstacles, reach + corner, gaps, starts[2:], np.empty(0, np.int32))
    starts = np.cumsum(starts)
    if starts[-1] > _MOST_ENTRIES:
        raise ValueError("dt is so long that a step has too many hazards within reach; shorten it")
    listed = np.empty(starts[-1], np.int32)
    _visit(frame, obstacles, reach + corner, gaps, starts[1:], listed)
    return ObstacleGrid(columns, rows, obstacles, starts, listed, gaps.ravel() - corner)


@inlined
def _images(
    low: float, high: float, length: float, periodic: bool, mirrored: bool, reach: float
) -> tuple[int, int]:
    """Return a range of tiles that holds each one whose copy of [low, high] is within reach of tile 0."""
    if periodic:
        return int(np.ceil((-high - reach) / length - 0.5)), int(np.floor((reach - low) / length + 0.5)) + 1
    if not mirrored:
        return 0, 1
    return -int(np.floor((reach - low) / length + 0.5)), int(np.floor((reach + high) / length + 0.5)) + 1


@kernel
def with_images(frame: Frame, obstacles: Array, reach: float, mirrored: bool, still: bool) -> Array:
    """Return the obstacles and their images near the domain.

    Still obstacles are cut off at the walls. Moving ones are not, since each must keep its length.
    """
    out = np.empty((0, COLUMNS))
    mirror = mirrored and not frame.periodic
    for writing in (False, True):
        found = 0
        for k in range(len(obstacles)):
            ax, ay = obstacles[k, AX] - frame.x, obstacles[k, AY] - frame.y
            bx = obstacles[k, BX] - frame.x
            by = obstacles[k, BY] - frame.y
            pad = reach + obstacles[k, RADIUS]
            if not frame.periodic and obstacles[k, RADIUS] == 0 and still:
                half_x, half_y = frame.width * (0.5 + _BEYOND), frame.height * (0.5 + _BEYOND)
                along = _within(ax, bx, -half_x, half_x)
                across = _within(ay, by, -half_y, half_y)
                first = max(along[0], across[0])
                last = min(along[1], across[1])
                if first > last:
                    continue
                ax, bx = ax + first * (bx - ax), ax + last * (bx - ax)
                ay, by = ay + first * (by - ay), ay + last * (by - ay)
            far_x, far_y = max(abs(ax), abs(bx)), max(abs(ay), abs(by))
            low_x, high_x = (min(ax, bx), max(ax, bx)) if pad < frame.width or not mirror else (-far_x, far_x)
            low_y, high_y = (-far_y, far_y) if mirror and pad >= frame.height else (min(ay, by), max(ay, by))
            left, right = _images(low_x, high_x, frame.width, frame.periodic, mirrored, pad)
            bottom, top = _images(low_y, high_y, frame.height, frame.periodic, mirrored, pad)
            for i in range(left, right):
                for j in range(bottom, top):
                    if writing:
                        flip_x = 1 - 2 * (i & mirror)
                        x = frame.x + i * frame.width
                        flip_y = 1 - 2 * (j & mirror)
                        y = frame.y + j * frame.height
                        out[found, AX] = x + flip_x * ax
                        out[found, BX] = x + flip_x * bx
                        out[found, AY] = y + flip_y * ay
                        out[found, BY] = y + flip_y * by
                        for v in (VX, MEAN_VX):
                            out[found, v] = flip_x * obstacles[k, v]
                            out[found, v + 1] = flip_y * obstacles[k, v + 1]
                        out[found, RADIUS] = obstacles[k, RADIUS]
                    found += 1
        if not writing:
            if found > _MOST_ENTRIES // 10:
                raise ValueError("dt is so long that a step has too many hazards within reach; shorten it")
            out = np.empty((found, COLUMNS))
    return out


def still_obstacles(hazards: Sequence[Hazard]) -> Array:
    rows = np.vstack([np.empty((0, 5)), *(cut(hazard) for hazard in hazards if not moves(hazard))])
    return np.pad(rows, ((0, 0), (0, COLUMNS - VX)))


@functools.lru_cache(maxsize=8)
def _still_grid(frame: Frame, hazards: tuple[Hazard, ...], reach: float, mirrored: bool) -> ObstacleGrid:
    obstacles = with_images(frame, still_obstacles(hazards), reach, mirrored, True)
    side = math.sqrt(frame.width * frame.height)
    count = len(obstacles)
    cell = max(reach / (4 if count < 100_000 else 1), side / min(64 + 4 * math.sqrt(count), 512))
    return in_python(_sorted)(frame, obstacles, reach, cell)


@functools.lru_cache(maxsize=8)
def outline(frame: Frame, hazards: tuple[Hazard, ...], reach: float, mirrored: bool) -> Outline:
    """Sort the still hazards' obstacles for points that look no further than `reach`."""
    moving = [np.empty((0, COLUMNS + 2))]
    for hazard in filter(moves, hazards):
        rows = cut(hazard)
        moving.append(np.hstack([rows, np.tile([*hazard.velocity * 2, *hazard.center], (len(rows), 1))]))
    still = _still_grid(frame, tuple(hazard for hazard in hazards if not moves(hazard)), reach, mirrored)
    return Outline(frame, reach, mirrored, still, np.vstack(moving))


@inlined
def axis_motion(boundaries: Outline, k: int, axis: int, t: float) -> tuple[float, float, float]:
    """Return the centre of a moving obstacle's hazard on an axis, its speed, and the time to a bounce."""
    frame = boundaries.frame
    length, middle = (frame.height, frame.y) if axis else (frame.width, frame.x)
    start = boundaries.moving[k, COLUMNS + axis]
    speed = boundaries.moving[k, VX + axis]
    now, speed = travel(start, speed, t, length, frame.periodic, middle)
    return now, speed, to_wall(now, speed, length, frame.periodic, middle)


@kernel
def moving_grid(boundaries: Outline, t: float, ahead: float) -> ObstacleGrid:
    """Sort the moving obstacles as they are at time t.

    On each axis, the mean velocity of one from t to any time up to t + ahead lies between its two.
    """
    frame = boundaries.frame
    moving = boundaries.moving
    obstacles = np.empty((len(moving), COLUMNS))
    for k in range(len(moving)):
        for axis, length in enumerate((frame.width, frame.height)):
            now, speed, until = axis_motion(boundaries, k, axis, t)
            obstacles[k, AX + axis] = moving[k, AX + axis] + (now - moving[k, COLUMNS + axis])
            obstacles[k, BX + axis] = moving[k, BX + axis] + (now - moving[k, COLUMNS + axis])
            obstacles[k, VX + axis] = obstacles[k, MEAN_VX + axis] = speed
            if until < ahead:  # the mean falls until the second bounce
                time = min(ahead, until + length / abs(speed))
                obstacles[k, MEAN_VX + axis] = (axis_motion(boundaries, k, axis, t + time)[0] - now) / time
        obstacles[k, RADIUS] = moving[k, RADIUS]
    side = np.sqrt(frame.width * frame.height)
    cell = max(boundaries.reach, side / (8 + np.sqrt(len(obstacles))))
    images = with_images(frame, obstacles, boundaries.reach, boundaries.mirrored, False)
    return _sorted(frame, images, boundaries.reach, cell)


@inlined
def moving_at(boundaries: Outline, t: float, ahead: float) -> ObstacleGrid:
    """Return `moving_grid`; or if nothing moves, the still grid, which the caller must then leave out."""
    return moving_grid(boundaries, t, ahead) if len(boundaries.moving) else boundaries.still


def gaps_from(
    frame: Frame, hazards: tuple[Hazard, ...], points: Array, reach: float, t: float = 0.0
) -> Array:
    """Return the gap from each (2, n) point to the hazards, up to the reach; −1 for a point inside one."""
    inside = region.inside(region.pack(frame, hazards), points, t)
    return np.where(inside, -1.0, gaps_at(outline(frame, hazards, reach, False), points, t))


@kernel
def gaps_at(boundaries: Outline, points: Array, t: float) -> Array:
    """Return the gap from each (2, n) point of the domain to the nearest boundary, up to the reach."""
    gaps = np.full(points.shape[1], boundaries.reach)
    for layer in range(1 + (len(boundaries.moving) > 0)):
        columns, rows, obstacles, starts, listed, _ = (
            moving_grid(boundaries, t, 0.0) if layer else boundaries.still
        )
        for i in range(gaps.size):
            cell = cell_of(boundaries.frame, columns, rows, points[0, i], points[1, i])
            for entry in range(starts[cell], starts[cell + 1]):
                gaps[i] = min(gaps[i], gap_to(obstacles, listed[entry], points[0, i], points[1, i]))
    return gaps
