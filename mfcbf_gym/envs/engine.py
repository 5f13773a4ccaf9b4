"""Whole decisions of many episodes in one compiled call, which holds no GIL.

A single env is a batch of one, so it and a vector env run the same machine code and agree bit for bit.
"""

from typing import Any, NamedTuple

from numba import types
from numba.experimental import structref
from numba.typed import List

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.envs.world import (
    Tally,
    World,
    decision_length,
    move,
    observe,
    record,
    start_readings,
    steer,
    tally,
)
from mfcbf_gym.safety.protection import Protection, protect
from mfcbf_gym.safety.verdict import together
from mfcbf_gym.swarm.pairs import pair_drift
from mfcbf_gym.swarm.particles import Population


class Job(NamedTuple):
    world: World
    agents_filter: Protection
    followers_filter: Protection


@structref.register
class _HeldType(types.StructRef):
    """A job behind a pointer. A list of the jobs themselves takes many seconds more to compile."""


class _Held(structref.StructRefProxy):
    job: Job


structref.define_proxy(_Held, _HeldType, ["job"])


@kernel
def new_batch(job: Job, size: int) -> Any:
    """Return a typed list of jobs. Its Python methods compile on every start, so only kernels touch it."""
    batch, held = List(), _Held(job)
    for _ in range(size):
        batch.append(held)
    return batch


@kernel
def set_job(batch: Any, index: int, job: Job) -> None:
    batch[index] = _Held(job)


@kernel
def _lent(swarm: Population, lender: Population) -> Population:
    return Population(
        swarm.positions,
        swarm.weights,
        swarm.nominal,
        swarm.velocities,
        swarm.lost,
        lender.scratch if lender.weights.size == swarm.weights.size else swarm.scratch,
        swarm.diffusion,
        swarm.key,
    )


@kernel
def run(batch: Any, chosen: Array, actions: Array, readings: Array, observations: Array) -> None:
    """Advance the `chosen` jobs by one decision. The other arrays have a row for each job in the batch."""
    lender = batch[chosen[0]].job.world  # all jobs use one's scratch space, which then stays in the cache
    for k in chosen:
        world, agents_filter, followers_filter = batch[k].job
        agents, followers = _lent(world.agents, lender.agents), _lent(world.followers, lender.followers)
        frame, dt, row = world.frame, world.timing.dt, readings[k]
        start_readings(row)
        for step in range(world.clock[0], world.clock[0] + decision_length(world.timing, world.clock[0])):
            steer(frame, actions[k], world.action_grid, world.limits, agents)
            verdict, theirs = protect(agents_filter, agents, step * dt, dt), Tally(0.0, 0.0, 0.0)
            if followers.weights.size:
                fit, strength = world.pairs, world.repulsion_strength
                pair_drift(frame, fit, strength, agents.positions, followers.positions, followers.nominal)
                verdict = together(verdict, protect(followers_filter, followers, step * dt, dt))
                move(world.rims, followers, dt, step)
                theirs = tally(world.hazards, followers, (step + 1) * dt)
            move(world.rims, agents, dt, step)
            record(tally(world.hazards, agents, (step + 1) * dt), theirs, world.agents_share, verdict, row)
            world.clock[0] = step + 1
        observe(world, row, observations[k])
