"""The risk filter for points: keep a population's step within its share of the risk.

1. Velocities that meet the condition pass unchanged.
2. Otherwise find the level τ at which Σ min(φ, τ) just fits, and project each agent on its φ ≤ τ.
3. Test the true sum, and lower τ while it is too large.

Agents that have left the risk budget are still kept from the hazards.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel
from mfcbf_gym.geometry import pieces, region
from mfcbf_gym.safety.deadlock.boundary_following import follow_boundaries
from mfcbf_gym.safety.deadlock.memory import Memory, observe
from mfcbf_gym.safety.protection import FilterStatus, protect
from mfcbf_gym.safety.risk.bound import UNSEEN, RiskBudget, charge, exposure
from mfcbf_gym.safety.risk.escape import lead_out
from mfcbf_gym.safety.risk.points.projection import project
from mfcbf_gym.safety.risk.points.terms import ASKED, NX, NY, Listing, Scale, list_terms, value
from mfcbf_gym.safety.risk.robots.constraints import ConstraintBuilder, list_constraints
from mfcbf_gym.swarm.dynamics.limits import Limits, limit_all, limited
from mfcbf_gym.swarm.particles import Population, copy_vectors

_FAINT = 0.05  # of a step's share, at most, goes to agents that are too far off to be worth correcting
_AIM = 0.9  # of what is left
_ROUNDS = 6


class PointFilter(Record):
    """One population's filter for one episode."""

    steers: bool  # if not, it only keeps the risk budget
    hazards: region.Region
    boundaries: pieces.Outline
    scale: Scale
    limits: Limits
    safety_margin: float
    kept: float  # 1 − γ·dt
    budget: RiskBudget


class DetouringPointFilter(Record):
    """The same, but agents that it would stall are sent round the hazards."""

    point_filter: PointFilter
    builder: ConstraintBuilder
    budget: RiskBudget
    safety_margin: float
    memory: Memory


@exposure.register(PointFilter)
def _exposure(point_filter: PointFilter, swarm: Population, chosen: Array, t: float) -> float:
    return _listing(point_filter, swarm, chosen & ~swarm.lost, t, math.inf).exposure


@exposure.register(DetouringPointFilter)
def _exposure_on_detours(rules: DetouringPointFilter, swarm: Population, chosen: Array, t: float) -> float:
    return _exposure(rules.point_filter, swarm, chosen, t)


@kernel
def _listing(point_filter: PointFilter, swarm: Population, counted: Array, t: float, faint: float) -> Listing:
    boundaries, layers = point_filter.boundaries, 1 + (len(point_filter.boundaries.moving) > 0)
    moving = pieces.moving_grid(boundaries, t, point_filter.scale.dt) if layers > 1 else boundaries.still
    return list_terms(
        boundaries.frame, (boundaries.still, moving), layers, point_filter.scale, swarm, counted, faint
    )


@kernel
def _level(listing: Listing, counted: Array, speed: float, allowed: float, lowest: float) -> float:
    """Return about the τ at which the terms fit, each held at τ or as near to it as full flight brings it."""
    terms, agents, starts = listing.terms, listing.agents, listing.starts
    large, found = np.empty(starts[agents.size]), 0
    for j in range(agents.size):
        if listing.asked[j] <= lowest:
            allowed -= listing.asked[j] * counted[agents[j]]
        elif counted[agents[j]]:
            for term in range(starts[j], starts[j + 1]):
                least = value(terms, term, speed * terms[term, NX], speed * terms[term, NY])
                large[found], found = terms[term, ASKED], found + 1
                if least > lowest * agents.size:  # no likely level holds it
                    allowed, found = allowed - min(least, terms[term, ASKED]), found - 1
    level = lowest
    for _ in range(5):
        fixed, held = 0.0, 0
        for j in range(found):
            fixed, held = fixed + large[j] * (large[j] <= level), held + (large[j] > level)
        level = max((allowed - fixed) / max(held, 1), lowest)
    return level


@kernel
def _hold(
    listing: Listing, swarm: Population, chosen: Array, level: float, limits: Limits, sums: Array
) -> None:
    """Project the chosen agents on a level, and write each one's Σ φ."""
    terms, agents, starts, asked, log_level = (
        listing.terms,
        listing.agents,
        listing.starts,
        listing.asked,
        math.log(level),
    )
    nominal, velocities = swarm.nominal, swarm.velocities
    for j in range(agents.size):
        if asked[j] > level and chosen[agents[j]]:
            i, total = agents[j], 0.0
            ux, uy = limited(nominal[0, i], nominal[1, i], limits)
            vx, vy = velocities[0, i], velocities[1, i] = project(
                terms, starts[j], starts[j + 1], log_level, ux, uy, limits
            )
            for term in range(starts[j], starts[j + 1]):
                total += value(terms, term, vx, vy)
            sums[j] = total


@inlined
def _asked(point_filter: PointFilter, swarm: Population, t: float) -> tuple[Listing, Array, float]:
    """Return the terms at the nominal velocities, who counts, and what is spare of the step's share."""
    size, budget = swarm.weights.size, point_filter.budget
    counted = np.empty(size, np.bool_)
    for i in range(size):
        counted[i] = not (swarm.lost[i] | budget.written_off[i])
    limit_all(swarm.nominal, point_filter.limits, swarm.velocities)
    listing = _listing(point_filter, swarm, counted, t, _FAINT * budget.per_step / size)
    return listing, counted, (1 - UNSEEN) * budget.per_step - listing.rest


@inlined
def _total(listing: Listing, sums: Array, counted: Array) -> float:
    total = 0.0
    for j in range(sums.size):
        total += sums[j] * counted[listing.agents[j]]
    return total


@protect.register(PointFilter)
@kernel
def enforce(point_filter: PointFilter, swarm: Population, t: float, dt: float) -> FilterStatus:
    """Make the nominal velocities safe, and charge the bound. `dt` must be the one that it was made for."""
    (listing, counted, spare), budget, counting = _asked(point_filter, swarm, t), point_filter.budget, 0
    allowed, sums = point_filter.kept * listing.exposure + spare, listing.asked.copy()
    level, lowest = math.inf, 0.5 * spare / max(listing.starts[sums.size], 1)
    for attempt in range(_ROUNDS if point_filter.steers else 0):
        total = _total(listing, sums, counted)
        if total <= allowed or level <= lowest:
            break
        if attempt == 0:
            level = _level(listing, counted, point_filter.limits.speed, _AIM * allowed, lowest)
        else:
            level = max(level * (_AIM * allowed / total) ** (attempt + 1) * (attempt < _ROUNDS - 1), lowest)
        _hold(listing, swarm, counted, level, point_filter.limits, sums)
    for i in range(counted.size):
        counting += counted[i]
    if counting < counted.size and point_filter.steers:
        _hold(listing, swarm, ~counted, min(budget.per_step, 0.1), point_filter.limits, sums)
        lead_out(
            point_filter.hazards,
            point_filter.boundaries,
            swarm.positions,
            point_filter.limits,
            point_filter.safety_margin,
            t,
            dt,
            swarm.velocities,
        )
    feasible = charge(budget, listing.agents, sums, swarm.lost, listing.exposure + spare)
    if not point_filter.steers:
        return FilterStatus(math.inf, True, budget.bound[0])
    return FilterStatus(budget.risk - listing.exposure, feasible, budget.bound[0])


@protect.register(DetouringPointFilter)
@kernel
def _enforce_on_detours(rules: DetouringPointFilter, swarm: Population, t: float, dt: float) -> FilterStatus:
    point_filter = rules.point_filter
    listing, counted, spare = _asked(point_filter, swarm, t)
    if _total(listing, listing.asked, counted) <= point_filter.kept * listing.exposure + spare:
        return enforce(point_filter, swarm, t, dt)
    nominal, constraints = (
        swarm.nominal.copy(),
        list_constraints(rules.builder, swarm, swarm.positions, point_filter.limits.speed, t),
    )
    observe(rules.memory, swarm, swarm.positions, constraints)
    follow_boundaries(
        rules.builder,
        rules.memory,
        swarm,
        constraints,
        t,
        limit_all(nominal, point_filter.limits, swarm.nominal),
    )
    status = enforce(point_filter, swarm, t, dt)
    copy_vectors(nominal, swarm.nominal)
    return status
