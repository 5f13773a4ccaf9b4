"""The risk budget: what the start cost, each step's share of the risk, and whatever went over it.

An agent leaves the sums once it has touched something, so that its retreat cannot pay for the others'
approach. So does one whose Σ φ cannot be brought below 1: it is written off, and counts as 1.
"""

from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.swarm.particles import Population

UNSEEN = 0.05  # of a step's share, set aside for the terms that are left out


class RiskBudget(Record):
    risk: float
    per_step: float  # risk·dt/T
    bound: Array  # (1,): on the expected number of agents lost or collided so far
    written_off: Array  # an entry an agent; with bodies, a second set for collisions


@stage
def exposure(protection: Any, swarm: Population, chosen: Array, t: float) -> float:
    """Return the chosen agents' part of S, without those that have touched something."""
    raise NotImplementedError


def enter(protection: Any, swarm: Population, chosen: Array, t: float) -> None:
    """Charge the bound with the agents that start here: 1 for each contact, and the others' exposure."""
    budget = protection.budget
    budget.written_off.reshape(-1, chosen.size)[:, chosen] = False
    contacts = np.count_nonzero(chosen & swarm.lost) + np.count_nonzero(chosen & swarm.collided)
    budget.bound[0] += contacts + exposure(protection, swarm, chosen, float(t))


@kernel
def charge(budget: RiskBudget, entries: Array, sums: Array, touched: Array, allowed: float) -> bool:
    """Charge a step in which the entries have these Σ φ, and return whether they were within `allowed`.

    `touched` says which of all entries have touched something. One that was written off and has not yet is in
    danger for as long as its sum is 1.
    """
    written_off, total, hopeless = budget.written_off, 0.0, False
    for j in range(entries.size):
        total += sums[j] * (not (touched[entries[j]] | written_off[entries[j]]))
        hopeless |= written_off[entries[j]] & (not touched[entries[j]]) & (sums[j] >= 1)
    budget.bound[0] += budget.per_step
    if total <= allowed:
        return not hopeless
    total = 0.0
    for j in range(entries.size):
        if not (touched[entries[j]] | written_off[entries[j]]):
            written_off[entries[j]] = sums[j] >= 1
            budget.bound[0] += sums[j] >= 1
            total += sums[j] if sums[j] < 1 else 0.0
    budget.bound[0] += max(total - allowed, 0.0)
    return False
