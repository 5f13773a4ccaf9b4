"""The one step:

    action → nominal velocities → filter → move → audit → sense → reward, info, observation

Policies and filters get what is sensed. Only the physics, the audit and the reward read the true state.

`Stages` holds an episode's object for each stage. If all are compiled, so is the step, and it holds no GIL.
Otherwise Python runs the same text, and calls the same machine code for the stages that have it.
"""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, pipeline
from mfcbf_gym.compiled.clock import nanoseconds
from mfcbf_gym.compiled.records import record_at
from mfcbf_gym.compiled.vectors import clip
from mfcbf_gym.envs import audit
from mfcbf_gym.envs.audit import COST, FILTER_TIME, NOBODY, REWARD, STEPS, count_population, record
from mfcbf_gym.envs.observations import Observer, write_observation
from mfcbf_gym.geometry import grids
from mfcbf_gym.safety.protection import UNBOUNDED, Protection, protect, together
from mfcbf_gym.swarm.dynamics import Motors, command, move, track
from mfcbf_gym.swarm.interaction.drift import Drift, drift
from mfcbf_gym.swarm.particles import feel_flow
from mfcbf_gym.swarm.sensing import Sensor, sense
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks.task import Metric, has_terminated, measure, renew_goals


class Stages(Record):
    world: World
    sensed: World  # the same object, if sensing is perfect
    sensor: Sensor
    followers_sensor: Sensor
    action_grid: int  # cells a side of a velocity field; 0 for one command an agent
    max_speed: float
    motors: Motors  # the agents'
    drift: Drift
    agents_filter: Protection
    followers_filter: Protection
    followers_motors: Motors
    counter: audit.Counter
    followers_counter: audit.Counter
    new_goals: Metric
    metric: Metric
    termination: Metric
    observer: Observer


@pipeline
def decide(stages: Stages, action: Array, metrics: Array, observation: Array) -> None:
    """Hold a flat action for one decision. An episode's last one is cut short at the horizon."""
    world = stages.world
    dt, per_decision, per_episode = stages.world.timing
    agents = world.agents
    followers = world.followers
    first = int(world.clock[0])
    sensed = stages.sensed
    audit.clear_metrics(metrics)
    last = per_episode if 0 < per_episode - first < per_decision else first + per_decision
    for step in range(first, last):
        if stages.action_grid:
            _sample_field(sensed, action, stages.action_grid, stages.max_speed)
            track(stages.motors, sensed.agents)
        else:
            command(stages.motors, sensed.agents, action)
        if followers.weights.size:
            drift(stages.drift, agents, followers.positions, followers.nominal)
        started = nanoseconds()
        status = protect(stages.agents_filter, sensed.agents, step * dt, dt)
        of_followers = NOBODY
        if followers.weights.size:
            status = together(status, protect(stages.followers_filter, sensed.followers, step * dt, dt))
        metrics[FILTER_TIME] += 1e-9 * (nanoseconds() - started)
        if followers.weights.size:
            move(stages.followers_motors, followers, dt, step)
            of_followers = count_population(stages.followers_counter, followers, (step + 1) * dt, dt)
            sense(stages.followers_sensor, followers, step + 1)
        move(stages.motors, agents, dt, step)
        of_agents = count_population(stages.counter, agents, (step + 1) * dt, dt)
        sense(stages.sensor, agents, step + 1)
        record(of_agents, of_followers, world.agents_share, status, metrics)
        world.clock[0] = step + 1
        if world.flow.times.size:
            _feel_flow(world, sensed)
    renew_goals(stages.new_goals, world)
    _report(stages, metrics, observation)
    metrics[audit.TERMINATED] = has_terminated(stages.termination, world)


def look(stages: Stages, metrics: Array, observation: Array) -> None:
    """Write the metrics and the observation of the present state."""
    world = stages.world
    agents = count_population(stages.counter, world.agents, now(world), 0.0)
    followers = agents
    if world.followers.weights.size:
        followers = count_population(stages.followers_counter, world.followers, now(world), 0.0)
    audit.clear_metrics(metrics)
    record(agents, followers, world.agents_share, UNBOUNDED, metrics)
    _report(stages, metrics, observation)


@kernel
def decide_many(
    like: Stages, addresses: Array, chosen: Array, actions: Array, metrics: Array, observations: Array
) -> None:
    """Advance the `chosen` episodes, whose stages are all of one type. The arrays have a row for each."""
    for k in chosen:
        decide(record_at(like, addresses[k]), actions[k], metrics[k], observations[k])


@on_demand
def _sample_field(world: World, action: Array, cells: int, max_speed: float) -> None:
    field = np.empty(action.size)
    scale = max_speed * (1 - 1e-15)  # so that rounding cannot pass the limit
    for k in range(field.size):
        field[k] = scale * clip(action[k], 1.0)
    grids.sample(world.frame, field.reshape(2, cells, cells), world.agents.positions, world.agents.nominal)


@on_demand
def _feel_flow(world: World, sensed: World) -> None:
    """Write the flow of the coming step, at the agents and at any readings of them."""
    t = now(world)
    for swarm, readings in ((world.agents, sensed.agents), (world.followers, sensed.followers)):
        feel_flow(world.flow, swarm, t, world.timing.dt)
        if readings.flows.ctypes.data != swarm.flows.ctypes.data:
            feel_flow(world.flow, readings, t, world.timing.dt)


@inlined
def _report(stages: Stages, metrics: Array, observation: Array) -> None:
    metrics[COST] /= metrics[STEPS]
    metrics[audit.TRUNCATED] = stages.world.clock[0] >= stages.world.timing.per_episode
    measure(stages.metric, stages.world, metrics[REWARD:])
    write_observation(stages.observer, stages.sensed, observation)
