"""The metrics of a step: who is inside a hazard, who is lost, and what the filter did."""

import math
from typing import NamedTuple

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, stage
from mfcbf_gym.compiled.vectors import at
from mfcbf_gym.geometry import region, shares
from mfcbf_gym.geometry.shapes import Disk, Hazards
from mfcbf_gym.safety.protection import FilterStatus
from mfcbf_gym.swarm.dynamics.own import OwnModel
from mfcbf_gym.swarm.interaction import contacts
from mfcbf_gym.swarm.interaction.contacts import Individuals, count_touches, mark_contacts
from mfcbf_gym.swarm.particles import Population

# The columns of a step's metrics. COST and the filter's four sums run over its physics steps.
# The task's measures follow REWARD.
COST, AGENTS_INSIDE, FOLLOWERS_INSIDE, LOST, COLLIDED, TRUNCATED, TERMINATED = range(7)
BARRIER, RISK_BOUND, PATH_ERROR, SQUARED_CHANGE, FAILURES, FILTER_TIME, STEPS, REWARD = range(7, 15)
_RESOLVED = 2  # a disk with a radius of so many cells is fairly counted by the cells' centres


class Counts(NamedTuple):
    inside: float  # the fraction of a population
    lost: float
    collided: float
    squared_change: float  # the mean of the filter's correction, squared
    touches: int  # the number that are lost, and the number that have collided
    path_error: float  # of a user's dynamics, as `OwnModel` has it


NOBODY = Counts(0.0, 0.0, 0.0, 0.0, 0, 0.0)


@stage
def count_population(counter: "Counter", swarm: Population, t: float, dt: float) -> Counts:
    """Count a population at time t, after a move that took dt. With a dt of 0, it has not moved."""
    raise NotImplementedError


@kernel
def _squared_change(swarm: Population) -> float:
    change = 0.0
    for i in range(swarm.weights.size):
        correction = at(swarm.velocities, i) - at(swarm.nominal, i)
        change += swarm.weights[i] * (correction @ correction)
    return change


@count_population.register
@kernel
def _count_agents(counter: Individuals, swarm: Population, t: float, dt: float) -> Counts:
    if dt > 0:
        mark_contacts(counter, swarm, t, dt)
    size = max(swarm.lost.size, 1)
    touching, lost, collided = count_touches(swarm)
    return Counts(
        min(touching / size, 1.0),
        min(lost / size, 1.0),
        min(collided / size, 1.0),
        _squared_change(swarm),
        lost + collided,
        0.0,
    )


class CurvedPaths(NamedTuple):
    """Individuals with a user's dynamics, whose paths need not be straight."""

    individuals: Individuals
    model: OwnModel


@count_population.register
def _count_along_curves(counter: CurvedPaths, swarm: Population, t: float, dt: float) -> Counts:
    if dt > 0 and counter.model.waypoints is not None:
        contacts.mark_contacts_along(counter.individuals, swarm, counter.model.waypoints, t, dt)
        dt = 0.0
    return count_population(counter.individuals, swarm, t, dt)._replace(path_error=counter.model.path_error)


class Cells:
    """A density has no individuals to lose. Its cells count by their covered share."""

    def __init__(self, packed: region.Region, hazards: Hazards, cells: int) -> None:
        least = _RESOLVED * max(packed.frame.size) / cells
        self._packed = packed
        self._hazards = hazards
        self._shape = (cells, cells)
        self._by_centers = all(isinstance(hazard, Disk) and hazard.radius >= least for hazard in hazards)

    def inside(self, swarm: Population, t: float) -> Array:
        if self._by_centers:
            return region.inside(self._packed, swarm.positions, t)
        return shares.covered(self._packed.frame, self._hazards, self._shape, t).ravel()


@count_population.register
def _count_cells(counter: Cells, swarm: Population, t: float, dt: float) -> Counts:
    inside = min(float(swarm.weights @ counter.inside(swarm, t)), 1.0)
    return NOBODY._replace(inside=inside, squared_change=_squared_change(swarm))


Counter = Individuals | CurvedPaths | Cells


@inlined
def clear_metrics(metrics: Array) -> None:
    for column in range(REWARD):
        metrics[column] = math.inf if column == BARRIER else 0.0


@inlined
def record(agents: Counts, followers: Counts, share: float, status: FilterStatus, metrics: Array) -> None:
    """Add a physics step to the metrics. `share` is the agents', of both populations."""
    metrics[AGENTS_INSIDE] = agents.inside
    metrics[FOLLOWERS_INSIDE] = followers.inside
    metrics[COST] += share * agents.inside + (1 - share) * followers.inside
    metrics[LOST] = min(share * agents.lost + (1 - share) * followers.lost, 1.0)
    metrics[COLLIDED] = agents.collided
    metrics[SQUARED_CHANGE] += share * agents.squared_change + (1 - share) * followers.squared_change
    metrics[BARRIER] = min(metrics[BARRIER], status.barrier)
    metrics[PATH_ERROR] = agents.path_error if status.model_holds else math.inf
    metrics[RISK_BOUND] = max(status.risk_bound, agents.touches + followers.touches)
    metrics[FAILURES] += not status.feasible
    metrics[STEPS] += 1
