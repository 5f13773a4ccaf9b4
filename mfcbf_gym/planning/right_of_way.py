"""Who may enter a narrow passage, and who must clear it.

A robot claims the lane ahead of it, up to the far end of the next narrow passage. It waits if another has
claimed a part of that in the opposite direction. A robot that waits or is parked in a claimed lane goes to
the nearest place outside all lanes, such as a bay. If it has none, it gets the right of way itself.
"""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import at, norm, put, unit
from mfcbf_gym.planning.roads import Roads, around, distance, step_of
from mfcbf_gym.planning.shortest_paths import cheapest_path
from mfcbf_gym.planning.traffic import Plans

_BEFORE, _BEYOND = 2.2, 1.5  # lane widths: how far a claim reaches before a passage, and beyond it
_OPPOSITE = -0.35  # a cosine
_LONG = 15  # rounds: after waiting so long, a robot keeps others from entering against it
_LAST_NODES = 4  # of a route, on which a robot is about to park
_NO_WAY_PAST = 0.7  # lane widths from a robot that has the right of way


class _Claims(NamedTuple):
    taken: Array  # whether each node is in a claimed lane
    directions: Array  # (2, nodes): the sum of those lanes'
    wanted: Array  # the same, of the robots that have waited long
    deepest: Array  # the depth of the deepest goal in a passage whose route passes each node


@inlined
def _lane_ahead(roads: Roads, plans: Plans, i: int) -> tuple[int, bool]:
    """Return where the lane ahead of a robot ends in its route, and whether any of it is narrow."""
    route = plans.routes[i]
    left = _BEFORE * roads.lane
    narrow = False
    for k in range(plans.places[i], plans.ends[i]):
        if roads.narrow[route[k]]:
            left = _BEYOND * roads.lane
            narrow = True
        if left < 0:
            return k, narrow
        left -= norm(step_of(roads, route, k, plans.ends[i]))
    return plans.ends[i], narrow


@inlined
def _opposes(roads: Roads, lane: Array, directions: Array) -> bool:
    for k, node in enumerate(lane):
        if (
            roads.narrow[node]
            and unit(step_of(roads, lane, k, lane.size)) @ unit(at(directions, node)) < _OPPOSITE
        ):
            return True
    return False


@inlined
def _add_directions(roads: Roads, lane: Array, directions: Array) -> None:
    for k, node in enumerate(lane):
        direction = unit(step_of(roads, lane, k, lane.size))
        for near in around(roads, node):
            put(directions, near, at(directions, near) + direction)


@inlined
def _raise(roads: Roads, lane: Array, values: Array, least: float) -> None:
    for node in lane:
        for near in around(roads, node):
            values[near] = max(values[near], least)


@inlined
def _about_to_park(plans: Plans, i: int, parking: bool) -> bool:
    return parking and plans.ends[i] - plans.places[i] <= _LAST_NODES


@kernel
def _order(roads: Roads, plans: Plans, nodes: Array, parking: bool, now: int) -> Array:
    """Those in a passage come first, so that nobody has to back out for one that could wait outside."""
    keys = np.empty(nodes.size)
    for i in range(nodes.size):
        granted = plans.granted[i] >= 0
        if _about_to_park(plans, i, parking) and not granted:
            rank = 5
        elif roads.narrow[nodes[i]]:
            rank = 0 if granted else 1
        else:
            rank = 3 if granted else 2 if plans.waited[i] > _LONG else 4
        keys[i] = 4.0 * (now + 1) * rank + (plans.granted[i] if granted else -plans.waited[i])
    return np.argsort(keys, kind="mergesort")


@kernel
def _ask(roads: Roads, plans: Plans, claims: _Claims, i: int, node: int, parking: bool, now: int) -> None:
    """Let a robot claim its lane, or wait. It does not park where another has yet to pass."""
    last, narrow = _lane_ahead(roads, plans, i)
    goal = plans.routes[i, plans.ends[i] - 1]
    lane = plans.routes[i, plans.places[i] : last]
    waits = _about_to_park(plans, i, parking) and claims.taken[goal]
    waits |= last == plans.ends[i] and roads.narrow[goal] and claims.deepest[goal] > roads.depths[goal]
    asks = narrow and not (plans.parked[i] or waits)
    if asks:
        waits = _opposes(roads, lane, claims.directions)
        waits |= not roads.narrow[node] and _opposes(roads, lane, claims.wanted)
        if not waits:
            _raise(roads, lane, claims.taken, True)
            _add_directions(roads, lane, claims.directions)
        elif plans.waited[i] > _LONG:
            _add_directions(roads, lane, claims.wanted)
    if waits or not asks:
        plans.granted[i] = -1
    elif plans.granted[i] < 0:
        plans.granted[i] = now + 1
    plans.waited[i] = (plans.waited[i] + 1) * waits
    plans.aside_ends[i] = 0


@kernel
def _way_aside(roads: Roads, plans: Plans, nodes: Array, taken: Array, i: int) -> Array:
    """Return the way to the nearest node outside all lanes, or with none the robot's own node."""
    size = roads.narrow.size
    costs = np.full(size, np.inf)
    slowness = np.ones(size)
    ends = np.where(taken, np.inf, 0.0)
    for j in range(nodes.size):
        if j != i:
            for near in around(roads, nodes[j]):
                blocked = (
                    plans.granted[j] >= 0 and distance(roads, near, nodes[j]) < _NO_WAY_PAST * roads.lane
                )
                slowness[near] += np.inf if blocked else 1.0
                ends[near] += roads.lane
    costs[nodes[i]] = 0.0
    return cheapest_path(roads.links, costs, slowness, ends, nodes[i])


@kernel
def _clear_lanes(roads: Roads, plans: Plans, nodes: Array, taken: Array) -> None:
    """A way aside through a passage is a lane too, which others must clear in turn."""
    again = True
    while again:
        again = False
        for i in range(nodes.size):
            if (plans.waited[i] or plans.parked[i]) and taken[nodes[i]] and not plans.aside_ends[i]:
                way = _way_aside(roads, plans, nodes, taken, i)
                plans.aside_ends[i] = min(way.size, plans.asides.shape[1])
                narrow = False
                for k in range(plans.aside_ends[i]):
                    plans.asides[i, k], narrow = way[k], narrow or roads.narrow[way[k]]
                if way.size > 1 and narrow:
                    _raise(roads, way[1:], taken, True)
                    again = True
                elif way.size == 1 and not plans.parked[i]:  # it goes before all others
                    for j in range(nodes.size):
                        plans.granted[j] += plans.granted[j] == 0
                    plans.granted[i] = 0


@kernel
def give_right_of_way(roads: Roads, plans: Plans, nodes: Array, parking: bool, now: int) -> None:
    """Decide round number `now`. Unless robots are `parking`, none stays at its goal."""
    size = roads.narrow.size
    claims = _Claims(np.zeros(size, np.bool_), np.zeros((2, size)), np.zeros((2, size)), np.zeros(size))
    for i in range(nodes.size if parking else 0):
        route = plans.routes[i, plans.places[i] : plans.ends[i]]
        if roads.narrow[route[-1]] and not plans.parked[i]:
            _raise(roads, route, claims.deepest, roads.depths[route[-1]])
    for i in _order(roads, plans, nodes, parking, now):
        _ask(roads, plans, claims, i, nodes[i], parking, now)
    _clear_lanes(roads, plans, nodes, claims.taken)
