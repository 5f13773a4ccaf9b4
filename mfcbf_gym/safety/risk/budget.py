"""Keep a population's step within its share of the risk, and keep the account of the bound.

1. Velocities that meet the condition pass unchanged.
2. Otherwise find the level τ at which Σ min(φ, τ) just fits, and project each agent on its φ ≤ τ.
3. Test the true sum, and lower τ while it is too large.

An agent that is lost leaves the sums, so that its retreat cannot pay for the others' approach. So does one
whose φ cannot be brought below 1: it is written off, and counts as 1. Both are still kept from the hazards.
"""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel
from mfcbf_gym.geometry import pieces, region
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazard, top_speed
from mfcbf_gym.safety.protection import Verdict, protect
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.risk.escape import way_out
from mfcbf_gym.safety.risk.projection import project
from mfcbf_gym.safety.risk.terms import ASKED, NX, NY, Listing, Scale, list_terms, value
from mfcbf_gym.swarm.limits import Limits, limit_all, limited
from mfcbf_gym.swarm.particles import Population

_UNSEEN = 0.05  # of a step's allowance, set aside for the terms that are left out
_FAINT = 0.05  # of it, at most, goes to agents that are too far off to be worth correcting
_AIM = 0.9  # of what is left
_ROUNDS = 6
_MOST_LAPS = 20  # of the domain, within the reach


class Budget(Record):
    """One population's filter for one episode."""

    steers: bool  # if not, it only keeps the account
    hazards: region.Region
    rims: pieces.Outline
    scale: Scale
    limits: Limits
    berth: float
    risk: float
    per_step: float  # risk·dt/T
    kept: float  # 1 − γ·dt
    bound: Array  # (1,): on the expected number lost so far
    written_off: Array


def new_budget(
    hazards: tuple[Hazard, ...],
    domain: Domain,
    agents: int,
    *,
    diffusion: float,
    dt: float,
    limits: Limits,
    horizon: float,
    risk: float,
    rate: float | None,
    steers: bool = True,
) -> Budget:
    frame, per_step = domain.frame, risk * dt / horizon
    still = tuning.steepness(limits.speed, diffusion, dt)
    moving = tuning.moving_steepness(hazards, domain, limits.speed, diffusion, dt)
    stride = dt * (limits.fastest + top_speed(hazards))
    terms = 2 ** math.ceil(math.log2(agents + 1)) * max(sum(len(pieces.cut(hazard)) for hazard in hazards), 1)
    cutoff, reach = 0.0, 0.0
    for _ in range(3):  # the images that are left out depend on the reach, but weakly
        rings = np.arange(60)  # each 1/k wide
        tiles = np.prod(2 * (reach + (rings[:, None] + 1) / moving) / domain.size + 4, axis=1)
        cutoff = math.log(_UNSEEN * per_step / (terms * (tiles * np.exp(-rings)).sum()))
        cutoff = min(cutoff, -1.0)
        reach = stride + max(k * diffusion * dt - cutoff / k for k in (still, moving))
    if hazards and reach > _MOST_LAPS * min(domain.size):
        raise ValueError(
            f"risk cannot be bounded: at max_speed {limits.speed:g}, diffusion {diffusion:g} and dt {dt:g}, "
            f"agents must look {reach:.3g} ahead, in a domain of size {domain.size}"
        )
    return Budget(
        steers=steers,
        hazards=region.pack(frame, hazards),
        rims=pieces.outline(frame, hazards, reach if hazards else 0.0, True),
        scale=Scale(still, moving, dt, reach),
        limits=limits,
        berth=tuning.berth(moving, diffusion, dt),
        risk=risk,
        per_step=per_step,
        kept=max(1 - dt * (tuning.DECAYS / horizon if rate is None else rate), 0.0),
        bound=np.zeros(1),
        written_off=np.zeros(agents, bool),
    )


def exposure(budget: Budget, swarm: Population, chosen: Array, t: float) -> float:
    """Return the chosen agents' part of S."""
    return _listing(budget, swarm, chosen, float(t), math.inf).exposure


def enter(budget: Budget, swarm: Population, chosen: Array, t: float) -> None:
    """Charge the bound with the agents that start here: 1 for each that is lost, and the others' exposure."""
    budget.written_off[chosen] = False
    budget.bound[0] += np.count_nonzero(chosen & swarm.lost) + exposure(
        budget, swarm, chosen & ~swarm.lost, t
    )


@kernel
def _listing(budget: Budget, swarm: Population, counted: Array, t: float, faint: float) -> Listing:
    rims, layers = budget.rims, 1 + (len(budget.rims.moving) > 0)
    moving = pieces.moving_grid(rims, t, budget.scale.dt) if layers > 1 else rims.still
    return list_terms(rims.frame, (rims.still, moving), layers, budget.scale, swarm, counted, faint)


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


@kernel
def _lead_out(budget: Budget, swarm: Population, t: float) -> None:
    """Send the agents that are inside out at full speed, but no further than a berth beyond the rim."""
    rims, dt, within = budget.rims, budget.scale.dt, region.inside(budget.hazards, swarm.positions, t)
    moving = pieces.moving_grid(rims, t, dt).pieces
    for i in range(within.size):
        if within[i]:
            dx, dy = way_out(
                budget.hazards, rims.still.pieces, moving, swarm.positions[0, i], swarm.positions[1, i], t
            )
            distance = np.sqrt(dx * dx + dy * dy) + 1e-150
            speed = (
                budget.limits.speed
                if len(moving)
                else min(budget.limits.speed, (distance + budget.berth) / dt)
            )
            swarm.velocities[0, i], swarm.velocities[1, i] = limited(
                speed * dx / distance, speed * dy / distance, budget.limits
            )


@protect.register(Budget)
@kernel
def enforce(budget: Budget, swarm: Population, t: float, dt: float) -> Verdict:
    """Make the nominal velocities safe, and charge the bound. `dt` must be the one that it was made for."""
    size, lost, written_off, any_out = swarm.weights.size, swarm.lost, budget.written_off, False
    counted = np.empty(size, np.bool_)
    for i in range(size):
        counted[i], any_out = not (lost[i] | written_off[i]), any_out | lost[i] | written_off[i]
    limit_all(swarm.nominal, budget.limits, swarm.velocities)
    listing = _listing(budget, swarm, counted, t, _FAINT * budget.per_step / size)
    agents, spare = listing.agents, (1 - _UNSEEN) * budget.per_step - listing.rest
    allowed, sums = budget.kept * listing.exposure + spare, listing.asked.copy()
    level, lowest, total = math.inf, 0.5 * spare / max(listing.starts[agents.size], 1), 0.0
    for attempt in range(_ROUNDS + 1):
        total = 0.0
        for j in range(agents.size):
            total += sums[j] * counted[agents[j]]
        if total <= allowed or level <= lowest or not budget.steers:
            break
        if attempt == 0:
            level = _level(listing, counted, budget.limits.speed, _AIM * allowed, lowest)
        else:
            level = max(level * (_AIM * allowed / total) ** (attempt + 1) * (attempt < _ROUNDS - 1), lowest)
        _hold(listing, swarm, counted, level, budget.limits, sums)
    if any_out and budget.steers:
        _hold(listing, swarm, ~counted, min(budget.per_step, 0.1), budget.limits, sums)
    excess, hopeless = total - listing.exposure - spare, False
    feasible = excess <= 0
    if not feasible:
        excess = -listing.exposure - spare
        for j in range(agents.size):
            if counted[agents[j]] and sums[j] >= 1:
                written_off[agents[j]], counted[agents[j]] = True, False
                budget.bound[0] += 1
            excess += sums[j] * counted[agents[j]]
    budget.bound[0] += budget.per_step + max(excess, 0.0)
    for j in range(
        agents.size if any_out else 0
    ):  # one that was written off, and is not lost yet, is in danger still
        hopeless |= written_off[agents[j]] and not lost[agents[j]] and sums[j] >= 1
    if any_out and budget.steers:
        _lead_out(budget, swarm, t)
    if not budget.steers:
        return Verdict(math.inf, True, budget.bound[0])
    return Verdict(budget.risk - listing.exposure, feasible and not hopeless, budget.bound[0])
