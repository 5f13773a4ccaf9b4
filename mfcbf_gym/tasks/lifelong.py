"""Endless goals. Robot i's k-th goal depends on the seed, on i and on k, and never on the policy."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.compiled.vectors import Vector, at, norm, put
from mfcbf_gym.geometry.domain import Frame, shortest
from mfcbf_gym.swarm.interaction.neighbours import offset
from mfcbf_gym.swarm.noise import uniform_draw
from mfcbf_gym.swarm.world import World, distance_to_goal
from mfcbf_gym.tasks.task import Metric, measure, renew_goals, write_own_rewards

PLACES = 1024  # that an episode's goals are drawn from


class Lifelong(Metric):
    near: float  # the distance that counts as arrived
    apart: float  # the least from a goal to the next
    places: Array  # (2, n)
    key: int
    reached: Array  # (N,): each robot's goals so far
    arrived: Array  # (N,): whether it reached one in the last step


@kernel
def next_place(goals: Lifelong, frame: Frame, robot: int, number: int, last: Vector) -> int:
    """Return the place of a robot's goal of this number, from 1 on, given its last goal."""
    count = goals.places.shape[1]
    first = int(count * uniform_draw(goals.key, number * goals.reached.size + robot))
    for place in range(first, first + count):
        if norm(shortest(frame, at(goals.places, place % count) - last)) > goals.apart:
            return place % count
    return first


@renew_goals.register
@kernel
def _renew(goals: Lifelong, world: World) -> None:
    for i in range(goals.reached.size):
        goals.arrived[i] = distance_to_goal(world, i) <= goals.near
        if goals.arrived[i]:
            goals.reached[i] += 1
            place = next_place(goals, world.frame, i, goals.reached[i], at(world.goals, i))
            put(world.goals, i, at(goals.places, place))


@measure.register
@kernel
def _measure(goals: Lifelong, world: World, out: Array) -> None:
    out[0] = out[1] = goals.arrived.sum() / goals.arrived.size
    out[2] = goals.reached.sum()


@write_own_rewards.register
@kernel
def _own(goals: Lifelong, world: World, out: Array) -> None:
    for i in range(out.size):
        out[i] = goals.arrived[i]


@kernel
def legs_within(goals: Lifelong, frame: Frame, points: Array, way: float) -> Array:
    """Return rows of a robot and the two ends of a leg, for as far as it could go in straight lines.

    The ends index `points`, which are the places, the robots' first goals and their starts.
    """
    count = goals.places.shape[1]
    size = goals.reached.size
    legs = []
    for i in range(size):
        here = count + size + i
        there = count + i
        number = 0
        gone = 0.0
        while gone <= way:
            legs.append((i, here, there))
            number += 1
            gone += max(norm(offset(frame, points, here, there)) - goals.near, goals.near * (number > 1))
            here = there
            there = next_place(goals, frame, i, number, at(points, here))
    return np.array(legs)
