"""`risk_bound`: the exposure at the start, each step's share of the risk, and what infeasible steps added.

An agent leaves the sums once it has touched something, so that its retreat cannot pay for the others'
approach. So does one whose Σ φ cannot be brought below 1, which adds 1 to the bound, as if it were lost.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.safety.protection import Protection
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder
from mfcbf_gym.swarm.particles import Population

UNLISTED = 0.05  # of a step's risk, set aside for the constraints that are too far off to list


class RiskBudget(Record):
    risk: float
    per_step: float  # risk·dt/T
    bound: Array  # (1,): on the expected number of agents lost or collided so far
    counted_as_lost: Array  # an entry an agent; for robots, a second set for collisions
    unspent: Array  # (1,) with estimates, else empty: what earlier steps have left of their shares


class Budgeted(Protection):
    """What the steps of the risk filter and of the local filter all hold, for one population and episode."""

    builder: ConstraintBuilder
    budget: RiskBudget
    safety_margin: float
    steers: bool  # if not, it only keeps the bound


@stage
def exposure(shield: Budgeted, swarm: Population, chosen: Array, t: float) -> float:
    """Return the chosen agents' part of S, without those that have touched something."""
    raise NotImplementedError


def add_starts(shield: Budgeted, swarm: Population, chosen: Array, t: float) -> None:
    """Add the agents that start here to the bound: 1 for each contact, and the others' exposure."""
    shield.budget.counted_as_lost.reshape(-1, chosen.size)[:, chosen] = False
    contacts = np.count_nonzero(chosen & swarm.lost) + np.count_nonzero(chosen & swarm.collided)
    shield.budget.bound[0] += contacts + exposure(shield, swarm, chosen, float(t))


@kernel
def add_step(budget: RiskBudget, entries: Array, sums: Array, touched: Array, allowed: float) -> bool:
    """Add a step in which the entries have these Σ φ, and return whether it is feasible.

    It is if they are within `allowed`, and no agent that counts as lost is still about to touch something.
    With estimates the sums are chances, and such an agent may have no more than the whole risk.
    """
    counted = budget.counted_as_lost
    total = 0.0
    unsafe = False
    for j in range(entries.size):
        total += sums[j] * (not (touched[entries[j]] | counted[entries[j]]))
        if budget.unspent.size:
            unsafe |= sums[j] >= min(budget.risk, 1.0)
        else:
            unsafe |= counted[entries[j]] & (not touched[entries[j]]) & (sums[j] >= 1)
    budget.bound[0] += budget.per_step
    if budget.unspent.size:
        allowed += budget.unspent[0]
        budget.unspent[0] = max(allowed - total, 0.0)
    if total <= allowed:
        return not unsafe
    total = 0.0
    for j in range(entries.size):
        if not (touched[entries[j]] | counted[entries[j]]):
            counted[entries[j]] = sums[j] >= 1
            budget.bound[0] += sums[j] >= 1
            total += sums[j] if sums[j] < 1 else 0.0
    budget.bound[0] += max(total - allowed, 0.0)
    return False
