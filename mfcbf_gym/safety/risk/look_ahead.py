"""Keep agents out of the places from which a flow or moving hazards would leave them no escape.

V(t, x) is the least gap that an agent at x need ever have from time t on, if it holds some speed in reserve:

    V(t, x) = min( gap(t, x),  max over u of  V(t + Δ, x + Δ·(flow + u)) ).

Each preferred velocity is changed by as little as keeps V above a threshold. The constraints on the true
hazards come after that, and the bound is counted on them alone. So V only keeps their steps feasible.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, clip, norm, put, rotated, seen_along, unit
from mfcbf_gym.geometry import grids, reachability
from mfcbf_gym.geometry.domain import Domain, stopped_at_walls
from mfcbf_gym.geometry.flows import Moment
from mfcbf_gym.geometry.reachability import DIRECTIONS, Values, moment_of, value_and_gradient, value_at
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all, limited
from mfcbf_gym.swarm.particles import Population, flow_at

LEVELS = 255  # that a byte has for V, from minus its top to its top


class LookAhead(Constant):
    """V is given in levels, from 0 to 255. With no slices, the filter does not look ahead."""

    values: Values
    threshold: float
    hopeless: float  # below this level, even the best way touches something
    time: float  # for which a velocity is tried out


NO_LOOK_AHEAD = LookAhead(Values(Domain().frame, (0, 0), 1.0, np.empty((0, 0), np.uint8)), 0.0, 0.0, 0.0)


def can_escape(look_ahead: LookAhead, points: Array, t: float, *, with_room: bool = True) -> Array:
    """Return whether agents at (2, n) points can stay safe: with the room that they need, or at all."""
    if not look_ahead.values.slices.size:
        return np.ones(points.shape[1], bool)
    levels = reachability.values_at(look_ahead.values, np.ascontiguousarray(points, float), float(t))
    return levels >= (look_ahead.threshold if with_room else look_ahead.hopeless)


@inlined
def _by_search(
    look_ahead: LookAhead, moment: Moment, drifted: Vector, wanted: Vector, level: float, speed: float
) -> Vector:
    """Return about the nearest velocity that reaches the threshold, or else the one that gets furthest.

    It lies between the `wanted` one, which reaches this `level`, and full speed in some direction.
    """
    best = wanted
    highest = level
    least_change = math.inf
    for x, y in DIRECTIONS:
        velocity = speed * Vector(x, y)
        reached = value_at(look_ahead.values, moment, drifted + look_ahead.time * velocity)
        if reached >= look_ahead.threshold:
            change = (look_ahead.threshold - level) / (reached - level) * (velocity - wanted)
            if norm(change) < least_change:
                least_change = norm(change)
                best = wanted + change
            highest = math.inf
        elif reached > highest:
            highest = reached
            best = velocity
    return best


@inlined
def _changed(look_ahead: LookAhead, moment: Moment, drifted: Vector, wanted: Vector, speed: float) -> Vector:
    """Return the wanted velocity if it reaches the threshold, and else about the nearest one that does."""
    level, gradient = value_and_gradient(look_ahead.values, moment, drifted + look_ahead.time * wanted)
    if level >= look_ahead.threshold:
        return wanted
    normal = unit(gradient)
    ahead, left = seen_along(wanted, normal)
    ahead += (look_ahead.threshold - level) / (look_ahead.time * norm(gradient) + 1e-100)
    if ahead <= speed:
        projected = rotated(Vector(ahead, clip(left, np.sqrt(speed**2 - ahead**2))), normal)
        if (
            value_at(look_ahead.values, moment, drifted + look_ahead.time * projected)
            > look_ahead.threshold - 1
        ):
            return projected
    return _by_search(look_ahead, moment, drifted, wanted, level, speed)


@on_demand
def keep_escapable(
    look_ahead: LookAhead, swarm: Population, points: Array, limits: Limits, t: float, preferred: Array
) -> bool:
    """Change the (2, N) preferred velocities of the steered points. Return whether any has changed.

    Most agents are far from any trap, which the nearest cell shows at less cost.
    """
    values = look_ahead.values
    moment = moment_of(values, t + look_ahead.time)
    earlier = values.slices[moment.earlier]
    later = values.slices[moment.later]
    clear = (look_ahead.threshold + LEVELS) / 2
    landings = swarm.scratch[:2]
    limit_all(preferred, limits, landings)
    for i in range(swarm.flows.shape[1]):
        put(landings, i, at(landings, i) + at(swarm.flows, i))
    for i in range(points.shape[1]):
        put(landings, i, stopped_at_walls(values.frame, at(points, i) + look_ahead.time * at(landings, i)))
    any_changed = False
    for i, cell in enumerate(grids.cells_of(*grids.bordered_grid(values.frame, values.shape), landings)):
        if min(earlier[cell], later[cell]) < clear:
            wanted = limited(at(preferred, i), limits)
            drifted = at(points, i) + look_ahead.time * flow_at(swarm, i)
            velocity = _changed(look_ahead, moment, drifted, wanted, limits.speed)
            if velocity != wanted:
                put(preferred, i, velocity)
                any_changed = True
    return any_changed


@inlined
def held_back(
    look_ahead: LookAhead, point: Vector, flow: Vector, t: float, safe: Vector, wanted: Vector
) -> Vector:
    """Return the velocity that is furthest from a safe one toward the wanted one, and leads into no trap."""
    moment = moment_of(look_ahead.values, t + look_ahead.time)
    reached = value_at(look_ahead.values, moment, point + look_ahead.time * (flow + wanted))
    if reached >= look_ahead.threshold:
        return wanted
    before = value_at(look_ahead.values, moment, point + look_ahead.time * (flow + safe))
    if reached >= before:
        return wanted
    return safe + max(before - look_ahead.threshold, 0.0) / (before - reached) * (wanted - safe)
