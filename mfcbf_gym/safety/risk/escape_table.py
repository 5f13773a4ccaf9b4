"""Work out V, the table that `look_ahead` reads, backward in time.

Where agents outrun the flow, still hazards cannot trap them. Those then only bar the ways out, so that the
threshold closes no door.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids, obstacles, reachability, region, shapes
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.safety.base import WorldDescription
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.look_ahead import LEVELS, NO_LOOK_AHEAD, LookAhead

_ENTRIES = 30_000_000  # of a table, about. Each takes a byte
_FINEST = 400  # cells along a square of the domain's area
_COARSEST = 40
_RESERVE = 0.25  # of an agent's speed, to make up for the table's errors and for noise
_OF_A_CROWD = 0.55  # of their speed, at which bodies get out from between hazards that close in
_FAST_ENOUGH = 2.0  # times the speed of the flow and the hazards: a faster agent counts as that fast
_THRESHOLD = 1.5  # cells, beyond the room that an agent needs
_TOP = 2.5  # cells above the threshold, beyond which V is cut off
_CELLS_IN_THE_ROOM = 6.0  # that an agent needs, at most
_SEALED = 0.75  # cells: with this room round it, no path between cells crosses a thin wall


class _Problem(NamedTuple):
    """All that a table depends on."""

    frame: Frame
    hazards: Hazards
    flow: Flow
    horizon: float
    dt: float
    full_speed: float  # of the agents
    speed: float  # that their escape may count on
    body: float  # the radius round an agent's steered point that holds it
    room: float  # that it needs round that point
    room_at_rest: float  # and from hazards that stand still

    @property
    def others(self) -> float:
        return self.flow.bounds.speed + shapes.top_speed(self.hazards)

    @property
    def is_swept(self) -> bool:
        """Whether the flow can outrun the agents."""
        return self.flow.bounds.speed > self.speed

    @property
    def counted_speed(self) -> float:
        return min(self.speed, _FAST_ENOUGH * self.others)

    @property
    def least_cell(self) -> float:
        return reachability.cell_for(self.frame, self.horizon, self.counted_speed, self.others, _ENTRIES)


def _problem_of(world: WorldDescription, hazards: Hazards) -> _Problem:
    kinematics = world.kinematics
    dt = world.dt
    margin, margin_at_rest = (world.safety_margin_among(each) for each in (hazards, ()))
    full_speed = kinematics.limits.speed
    own_speed = max(full_speed - kinematics.disturbance - kinematics.rounding / dt, _RESERVE * full_speed)
    speed = (1 - _RESERVE) * own_speed
    if kinematics.radius and world.flow.bounds.speed < _OF_A_CROWD * own_speed:
        speed = _OF_A_CROWD * own_speed
    others = world.flow.bounds.speed + shapes.top_speed(hazards)
    to_turn = math.pi / 2 * kinematics.offset / kinematics.agility if kinematics.sideways else 0.0
    to_react = to_turn + kinematics.lag + kinematics.braking_time + world.sensing.delay
    # Noise overcomes a speed s over a way m with the chance exp(−s·m/D).
    against_noise = tuning.LOG_LEVEL * world.diffusion / (own_speed - min(speed, _FAST_ENOUGH * others))
    body = kinematics.radius + kinematics.offset
    room = body + max(margin, against_noise) + to_react * min(others, full_speed)
    return _Problem(
        world.domain.frame,
        hazards,
        world.flow,
        world.horizon,
        dt,
        full_speed,
        speed,
        body,
        room,
        body + margin_at_rest,
    )


def is_needed(world: WorldDescription, hazards: Hazards) -> bool:
    """Return whether agents could be trapped among these hazards."""
    if shapes.moving(hazards):
        return True
    has_walls = world.kinematics.radius > 0 and not world.domain.periodic
    return bool(world.flow and (hazards or has_walls)) and _problem_of(world, hazards).is_swept


def longest_horizon(world: WorldDescription, hazards: Hazards) -> float:
    """Return that which the coarsest table covers."""
    coarsest = math.sqrt(world.domain.area) / _COARSEST
    return world.horizon * (coarsest / _problem_of(world, hazards).least_cell) ** 3


def look_ahead_for(world: WorldDescription, hazards: Hazards) -> LookAhead:
    """Return `NO_LOOK_AHEAD` if none is needed, or if the horizon is too long for one."""
    if is_needed(world, hazards) and world.horizon <= longest_horizon(world, hazards):
        return _tabulated(_problem_of(world, hazards))
    return NO_LOOK_AHEAD


def _gaps(frame: Frame, hazards: Hazards, shape: grids.Shape, reach: float, t: float) -> Array:
    """Return each cell's gap at time t, up to the reach. It is negative within a hazard."""
    if shapes.moving(hazards):
        parts = obstacles.moving_grid(obstacles.outline(frame, hazards, reach, False), t, 0.0).obstacles
    else:
        parts = obstacles.with_images(frame, obstacles.still_obstacles(hazards), reach, False, True)
    gaps = obstacles.gaps_on_grid(frame, parts, shape, reach)
    if outlined := [each for each in hazards if not isinstance(each, shapes.Disk)]:
        inside = region.covered(region.pack(frame, outlined), shape, t, samples=1) > 0
        gaps[inside] = -np.abs(gaps[inside])
    return gaps.clip(-reach, reach)


@functools.lru_cache(maxsize=3)
def _tabulated(problem: _Problem) -> LookAhead:
    from scipy import ndimage

    frame = problem.frame
    side = math.sqrt(frame.area)
    cell = max(problem.least_cell, side / _FINEST, min(problem.room / _CELLS_IN_THE_ROOM, side / _COARSEST))
    speed = problem.counted_speed
    values = reachability.empty_values(frame, problem.horizon, speed, problem.others, cell, np.uint8)
    shape = values.shape
    threshold = problem.room + _THRESHOLD * cell
    top = threshold + _TOP * cell
    still = _gaps(frame, shapes.still(problem.hazards), shape, top, 0.0)
    if problem.body and not frame.periodic:
        to_walls = np.array(frame.size)[:, None] / 2 - abs(grids.centers(frame, shape).T - frame.center).T
        still = np.minimum(still, to_walls.min(axis=0).reshape(shape))
    shown = np.arange(still.size).reshape(shape)  # the cell whose V each one shows
    if not problem.is_swept:
        barred = still < min(max(problem.room_at_rest, _SEALED * cell), top)
        still = np.where(barred, -top, top)
        shown = shown[tuple(ndimage.distance_transform_edt(barred, return_indices=True)[1])]
    shown = grids.with_border(frame, shown)
    moving = shapes.moving(problem.hazards)

    def in_levels(gap: float | Array) -> Array:
        return np.multiply(gap + top, LEVELS / (2 * top))

    later = np.full(shape, top)
    for k in reversed(range(len(values.slices))):
        gaps = np.minimum(still, _gaps(frame, moving, shape, top, k * values.interval)) if moving else still
        later = reachability.best_within_reach(values, problem.flow, k, speed, later, gaps)
        values.slices[k] = in_levels(later.ravel()[shown]) + 0.5
    time = max(min(values.interval, cell / problem.full_speed), problem.dt)
    return LookAhead(values, float(in_levels(threshold)), float(in_levels(problem.body)), time)
