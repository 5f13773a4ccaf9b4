"""The one step:

    action → command → nominal velocities → filter → move → tally → reward, info, observation

A `Job` holds an episode's stages. If all of them are compiled, so is the step, and it holds no GIL.
Otherwise Python runs the same text, and calls the same machine code for the stages that have it.
"""

import math
from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, pipeline
from mfcbf_gym.compiled.clock import nanoseconds
from mfcbf_gym.compiled.records import record_at
from mfcbf_gym.envs.audit import (
    COST,
    FILTER_TIME,
    FINISHED,
    NOBODY,
    REWARD,
    STEPS,
    clear_metrics,
    record,
    tally,
)
from mfcbf_gym.envs.observations import Display, show
from mfcbf_gym.geometry import grids
from mfcbf_gym.safety.protection import FilterStatus, protect, together
from mfcbf_gym.swarm.dynamics import command, move, track
from mfcbf_gym.swarm.dynamics.limits import clip
from mfcbf_gym.swarm.interaction.drift import drift
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks.task import measure


class Job(Record):
    world: World
    action_grid: int  # cells a side of a velocity field; 0 for one command an agent
    max_speed: float
    dynamics: Any  # the agents'
    drift: Any
    agents_filter: Any
    followers_filter: Any
    followers_dynamics: Any
    counter: Any
    followers_counter: Any
    gauge: Any
    display: Display


@pipeline
def decide(job: Job, action: Array, metrics: Array, observation: Array) -> None:
    """Hold a flat action for one decision. An episode's last one is cut short at the horizon."""
    world, (dt, per_decision, per_episode) = job.world, job.world.timing
    agents, followers, first = world.agents, world.followers, int(world.clock[0])
    clear_metrics(metrics)
    for step in range(first, per_episode if 0 < per_episode - first < per_decision else first + per_decision):
        if job.action_grid:
            _sample_field(world, action, job.action_grid, job.max_speed)
            track(job.dynamics, agents)
        else:
            command(job.dynamics, agents, action)
        if followers.weights.size:
            drift(job.drift, agents, followers.positions, followers.nominal)
        started = nanoseconds()
        status, theirs = protect(job.agents_filter, agents, step * dt, dt), NOBODY
        if followers.weights.size:
            status = together(status, protect(job.followers_filter, followers, step * dt, dt))
        metrics[FILTER_TIME] += 1e-9 * (nanoseconds() - started)
        if followers.weights.size:
            move(job.followers_dynamics, followers, dt, step)
            theirs = tally(job.followers_counter, followers, (step + 1) * dt, dt)
        move(job.dynamics, agents, dt, step)
        record(tally(job.counter, agents, (step + 1) * dt, dt), theirs, world.agents_share, status, metrics)
        world.clock[0] = step + 1
    _report(job, metrics, observation)


def look(job: Job, metrics: Array, observation: Array) -> None:
    """Write the metrics and the observation of the present state."""
    world = job.world
    agents = tally(job.counter, world.agents, now(world), 0.0)
    followers = (
        tally(job.followers_counter, world.followers, now(world), 0.0)
        if world.followers.weights.size
        else agents
    )
    clear_metrics(metrics)
    record(agents, followers, world.agents_share, FilterStatus(math.inf, True, math.inf), metrics)
    _report(job, metrics, observation)


@kernel
def decide_many(
    like: Job, addresses: Array, chosen: Array, actions: Array, metrics: Array, observations: Array
) -> None:
    """Advance the `chosen` jobs, which are all of one type. The arrays have a row for each job."""
    for k in chosen:
        decide(record_at(like, addresses[k]), actions[k], metrics[k], observations[k])


@on_demand
def _sample_field(world: World, action: Array, cells: int, max_speed: float) -> None:
    field = np.empty((2, cells, cells))
    for axis in range(2):
        for i in range(cells):
            for j in range(cells):  # a hair slower, so that rounding cannot leave the box
                field[axis, i, j] = (
                    max_speed * (1 - 1e-15) * clip(action[(axis * cells + i) * cells + j], 1.0)
                )
    grids.sample(world.frame, field, world.agents.positions, world.agents.nominal)


@inlined
def _report(job: Job, metrics: Array, observation: Array) -> None:
    metrics[COST] /= metrics[STEPS]
    metrics[FINISHED] = job.world.clock[0] >= job.world.timing.per_episode
    measure(job.gauge, job.world, metrics[REWARD:])
    show(job.display, job.world, observation)
