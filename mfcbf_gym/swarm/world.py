"""An episode's state, as every stage of a step sees it."""

from typing import NamedTuple

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined
from mfcbf_gym.compiled.vectors import at, norm
from mfcbf_gym.geometry.domain import Frame, shortest
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.region import Region
from mfcbf_gym.swarm.particles import Population


class Timing(NamedTuple):
    dt: float
    per_decision: int  # physics steps
    per_episode: int


class World(Record):
    frame: Frame
    timing: Timing
    clock: Array  # (1,): physics steps so far
    hazards: Region
    flow: Flow
    agents: Population  # the controlled ones
    followers: Population  # it may be empty
    goals: Array  # (2, N), or empty if the agents have none of their own
    speeds: Array  # (2, N): of differential drives, their speeds and turn rates over the limits; else empty
    agents_share: float  # of both populations together


@inlined
def now(world: World) -> float:
    return int(world.clock[0]) * world.timing.dt


@inlined
def distance_to_goal(world: World, i: int) -> float:
    return norm(shortest(world.frame, at(world.goals, i) - at(world.agents.positions, i)))
