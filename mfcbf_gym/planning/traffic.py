"""Routes for a fleet, which keep clear of oncoming traffic, of jams and of parked robots.

Each route is a shortest path on a roadmap whose costs rise with the other routes' flow against it. So aisles
become one-way lanes, as with the guide paths of Chen, Harabor, Li and Stuckey (2024).
"""

import heapq
import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, norm, unit
from mfcbf_gym.planning.roads import Roads, around, distance, step_of

# What a unit of length costs beside its own 1, for each robot or route within a lane's width.
_PASSING = 0.2
_ONCOMING = 5.0
_ONCOMING_IN_NARROWS = 10.0
_PARKED = 0.5
_PARKED_IN_NARROWS = 30.0
_JAMMED = 15.0  # times the square of the share of its speed that it has lost
_BETTER = 0.9  # of its present route's cost: a robot changes only to a cheaper one


class Plans(Record):
    """What a fleet remembers. Arrays have a row a robot, but for the last two, which have one a node."""

    routes: Array  # nodes, from `places` up to `ends`
    places: Array
    ends: Array
    goals: Array  # the nodes that the routes were made for
    speeds: Array  # of late, as shares of the top speed
    parked: Array  # whether it is at its goal
    flows: Array  # (nodes, 4): the routes that pass near, along +x, +y, −x and −y
    standing: Array  # what the robots that stand near add to the cost


def new_plans(roads: Roads, robots: int) -> Plans:
    size = roads.narrow.size
    return Plans(
        routes=np.zeros((robots, 8 * math.isqrt(size) + 8), np.int32),
        places=np.zeros(robots, int),
        ends=np.zeros(robots, int),
        goals=np.full(robots, -1),
        speeds=np.ones(robots),
        parked=np.zeros(robots, bool),
        flows=np.zeros((size, 4)),
        standing=np.zeros(size),
    )


@kernel
def _add_robot(roads: Roads, plans: Plans, i: int, node: int, sign: float, marks: Array) -> None:
    """Add a robot and its route to the costs, or with a sign of −1 take them off."""
    for near in around(roads, node):
        if plans.parked[i]:
            plans.standing[near] += sign * (_PARKED_IN_NARROWS if roads.narrow[near] else _PARKED)
        else:
            plans.standing[near] += sign * _JAMMED * max(1 - plans.speeds[i], 0.0) ** 2
    marks[-1] += 1
    for k in range(plans.places[i], 0 if plans.parked[i] else plans.ends[i]):
        x, y = unit(step_of(roads, plans.routes[i], k, plans.ends[i]))
        for near in around(roads, plans.routes[i, k]):
            if marks[near] != marks[-1]:
                marks[near] = marks[-1]
                plans.flows[near, 2 * (x < 0)] += sign * abs(x)
                plans.flows[near, 1 + 2 * (y < 0)] += sign * abs(y)


@inlined
def _cost(roads: Roads, plans: Plans, node: int, direction: Vector) -> float:
    """Return that of a unit of length along a unit vector."""
    x, y = direction
    flows = plans.flows
    weight = _ONCOMING_IN_NARROWS if roads.narrow[node] else _ONCOMING
    oncoming = weight * (abs(x) * flows[node, 2 * (x > 0)] + abs(y) * flows[node, 1 + 2 * (y > 0)])
    passing = _PASSING * (flows[node, 0] + flows[node, 1] + flows[node, 2] + flows[node, 3])
    return roads.wall_costs[node] * (1 + max(oncoming + passing + plans.standing[node], 0.0))


@inlined
def _cost_of_route(roads: Roads, plans: Plans, i: int) -> float:
    total = 0.0
    for k in range(plans.places[i], plans.ends[i] - 1):
        step = step_of(roads, plans.routes[i], k, plans.ends[i])
        total += norm(step) * _cost(roads, plans, plans.routes[i, k + 1], unit(step))
    return total


@kernel
def _search(roads: Roads, plans: Plans, i: int, start: int, most: float) -> None:
    """Take the route that A* finds, if it costs less than `most`; with no way, to the nearest node."""
    starts, others, lengths = roads.links
    goal = plans.goals[i]
    size = roads.narrow.size
    costs = np.full(size, np.inf)
    before = np.empty(size, np.int32)
    done = np.zeros(size, np.bool_)
    heap = [(0.0, start)]
    nearest = start
    costs[start] = 0.0
    while heap and nearest != goal:
        estimate, node = heapq.heappop(heap)
        if estimate >= most:
            return
        if done[node]:
            continue
        done[node] = True
        if node == goal or distance(roads, node, goal) < distance(roads, nearest, goal):
            nearest = node
        for link in range(starts[node], starts[node + 1]):
            other = others[link]
            if not done[other]:
                cost = costs[node] + lengths[link] * _cost(roads, plans, other, at(roads.directions, link))
                if cost < costs[other]:
                    costs[other] = cost
                    before[other] = node
                    heapq.heappush(heap, (cost + distance(roads, other, goal), other))
    backward = [nearest]
    while backward[-1] != start:
        backward.append(before[backward[-1]])
    plans.places[i] = 0
    plans.ends[i] = min(len(backward), plans.routes.shape[1])
    for k in range(plans.ends[i]):
        plans.routes[i, k] = backward[-1 - k]


@kernel
def update_routes(roads: Roads, plans: Plans, nodes: Array, goals: Array, due: Array) -> None:
    """Route the robots that have a new goal or have left their route, and offer those `due` a better one."""
    marks = np.zeros(roads.narrow.size + 1, np.int64)  # the last route to add to each node, and their count
    plans.flows[:] = 0.0
    plans.standing[:] = 0.0
    for i in range(nodes.size):
        _add_robot(roads, plans, i, nodes[i], 1.0, marks)
    for i in range(nodes.size):
        route = plans.routes[i]
        place = plans.places[i]
        end = plans.ends[i]
        needs_one = goals[i] != plans.goals[i] or distance(roads, nodes[i], route[place]) > roads.astray
        needs_one |= end == route.size and place > end // 2  # it was cut short
        if needs_one or (due[i] and not plans.parked[i]):
            _add_robot(roads, plans, i, nodes[i], -1.0, marks)
            plans.goals[i] = goals[i]
            most = np.inf if needs_one else _BETTER * _cost_of_route(roads, plans, i)
            _search(roads, plans, i, nodes[i], most)
            _add_robot(roads, plans, i, nodes[i], 1.0, marks)
