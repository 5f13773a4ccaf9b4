"""Endless goals. Robot i's k-th goal depends on the seed, on i and on k, and never on the policy."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.interaction.neighbours import shortest
from mfcbf_gym.swarm.noise import uniform_draw
from mfcbf_gym.swarm.world import World
from mfcbf_gym.tasks.task import measure, renew_goals, write_own_rewards

PLACES = 1024  # that an episode's goals are drawn from
APART = 2.0  # the least from a goal to the next, in distances that count as arrived


class Lifelong(Record):
    near: float  # the distance that counts as arrived
    places: Array  # (2, n)
    key: int
    reached: Array  # (N,): each robot's goals so far
    arrived: Array  # (N,): whether it reached one in the last step


@inlined
def _squared(frame: Frame, points: Array, i: int, x: float, y: float) -> float:
    dx, dy = shortest(frame, points[0, i] - x, points[1, i] - y)
    return dx * dx + dy * dy


@kernel
def next_place(goals: Lifelong, frame: Frame, robot: int, number: int, x: float, y: float) -> int:
    """Return the place of a robot's goal of this number, from 1 on, after one at (x, y)."""
    count = goals.places.shape[1]
    first = int(count * uniform_draw(goals.key, number * goals.reached.size + robot))
    for place in range(first, first + count):
        if _squared(frame, goals.places, place % count, x, y) > (APART * goals.near) ** 2:
            return place % count
    return first


@renew_goals.register(Lifelong)
@kernel
def _renew(goals: Lifelong, world: World) -> None:
    for i in range(goals.reached.size):
        x, y = world.goals[0, i], world.goals[1, i]
        goals.arrived[i] = _squared(world.frame, world.agents.positions, i, x, y) <= goals.near**2
        if goals.arrived[i]:
            goals.reached[i] += 1
            place = next_place(goals, world.frame, i, goals.reached[i], x, y)
            world.goals[0, i], world.goals[1, i] = goals.places[0, place], goals.places[1, place]


@measure.register(Lifelong)
@kernel
def _measure(goals: Lifelong, world: World, out: Array) -> None:
    out[0] = out[1] = goals.arrived.sum() / goals.arrived.size
    out[2] = goals.reached.sum()


@write_own_rewards.register(Lifelong)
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
    legs = [(0, 0, 0)][:0]
    for i in range(size):
        here = count + size + i
        there = count + i
        number = 0
        gone = 0.0
        while gone <= way:
            legs.append((i, here, there))
            x = points[0, there]
            y = points[1, there]
            number = number + 1
            gone += max(np.sqrt(_squared(frame, points, here, x, y)) - goals.near, goals.near * (number > 1))
            here = there
            there = next_place(goals, frame, i, number, x, y)
    return np.array(legs)
