"""What each agent gets of a step, in compiled code: its view, reward, cost, correction and safe action."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand, pipeline
from mfcbf_gym.compiled.records import RecordTable, record_at
from mfcbf_gym.compiled.vectors import at, clipped, in_row, norm, put_in_row
from mfcbf_gym.envs.episode import Episode, Setup
from mfcbf_gym.envs.local import LocalViews, ViewSettings, ViewWriter, scaled_state, write_views
from mfcbf_gym.geometry import region
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.shapes import moves
from mfcbf_gym.swarm.dynamics.robots import Robots
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks.task import Metric, write_own_rewards


class AgentArrays(NamedTuple):
    """Each array has a row for each of E envs."""

    views: Array  # (E, N, D)
    neighbours: Array  # (E, N, K): the index of each agent that a view lists, and then −1
    own_rewards: Array  # (E, N): each agent's own part, or NaN if the task gives none
    costs: Array  # (E, N)
    corrections: Array  # (E, N): the size of the filter's change to the velocity
    safe_actions: Array  # (E, N, 2)
    states: Array  # (E, S): for a centralised critic

    def copy(self) -> "AgentArrays":
        return AgentArrays(*(each.copy() for each in self))

    def rewards(self, shared: Array) -> Array:
        """Return the mean of each env's reward and of each agent's own part."""
        return _mean_rewards(np.asarray(shared, np.float64), self.own_rewards)


class _Stages(Record):
    world: World
    writer: ViewWriter
    own_rewards: Metric
    commands: Array
    full_command: float
    hazard_rows: int  # in the state
    listed_hazards: int
    layout: Array  # the observed map, if each episode draws its own


def applied_commands(episode: Episode) -> tuple[Array, float]:
    """Return the (2, N) array that the last move took its commands from, and what an action of 1 is in it."""
    if isinstance(motors := episode.stages.motors, Robots):
        return motors.commands, 1.0
    return episode.world.agents.velocities, episode.form.max_speed


def safe_action(episode: Episode) -> Array:
    """Return the (N, 2) actions that the filter let through in the last step."""
    actions = np.empty((episode.world.agents.weights.size, 2), np.float32)
    _write_actions(*applied_commands(episode), actions)
    return actions


def costs_and_corrections(episode: Episode) -> Array:
    """Return each agent's of the last step, (2, N)."""
    figures = np.empty((2, episode.world.agents.weights.size))
    _write_costs(episode.world, *figures)
    return figures


class PerAgentBatch:
    """Of several envs with the same spaces. `write` fills the rows of `arrays`."""

    def __init__(self, setup: Setup, num_envs: int, settings: ViewSettings) -> None:
        scenario = setup.scenario
        layout = setup.observations
        self._settings = settings.checked()
        views = LocalViews(setup, self._settings)
        agents = scenario.agents.count
        views.writer(scenario.fixed_hazards)  # which refuses bad settings now
        self.view_space = views.space()
        self._neighbours = views.neighbours
        self._stages = RecordTable(num_envs)
        changing = scenario.hazards is None or any(map(moves, scenario.hazards))
        self._hazard_rows = scenario.n_hazards * changing
        points = sum(group.size for group in scenario.groups) + agents * scenario.has_goals
        extras = layout.size - layout.extras_start
        self._map_cells = layout.parts(np.empty(layout.size))["map"].size if scenario.layout else 0
        scenery = 3 * self._hazard_rows + self._map_cells
        self.state_size = 2 * points + agents * layout.state_size + scenery + extras
        self._shape = num_envs, agents
        self.renew()

    def renew(self) -> None:
        """Start empty arrays, and leave the last ones to whoever holds them."""
        figures = np.empty((3, *self._shape))
        single = np.float32
        views, actions = (np.empty((*self._shape, size), single) for size in (self.view_space.shape[0], 2))
        neighbours = np.empty((*self._shape, self._neighbours), np.int64)
        states = np.empty((self._shape[0], self.state_size), single)
        self.arrays = AgentArrays(views, neighbours, figures[0], figures[1], figures[2], actions, states)

    def follow(self, k: int, episode: Episode) -> None:
        """Take an episode for row k."""
        key = self._settings, self._hazard_rows, self._map_cells
        if key not in episode.per_agent:
            listed = len(episode.hazards) - (episode.known_scenario.map is not None)
            episode.per_agent[key] = _Stages(
                episode.world,
                LocalViews(episode.known_setup, self._settings).writer(episode.hazards),
                episode.own_rewards_stage(),
                *applied_commands(episode),
                self._hazard_rows,
                min(listed, self._hazard_rows),
                episode.stages.observer.off_floor[: self._map_cells],
            )
        self._stages.put(k, episode.per_agent[key])

    def write(self, chosen: Array, observations: Array) -> None:
        """`observations` has each env's flat one."""
        stages = self._stages
        together, alone = self._stages.split(chosen)
        if together.size:
            _write_many(stages.like, stages.addresses, together, observations, *self.arrays)
        for k in alone:
            _write(stages.records[k], observations[k], k, *self.arrays)

    def present_rewards(self, k: int, episode: Episode, shared: float) -> Array:
        """Return each agent's reward in an episode as it stands, from the task's."""
        self.follow(k, episode)
        own = np.empty(self._shape[1])
        write_own_rewards(self._stages.records[k].own_rewards, episode.world, own)
        return _mean_rewards(np.array([shared]), own[None])[0]

    def write_one(self, k: int, episode: Episode, observation: Array | None = None) -> None:
        """Fill a row for an episode as it stands, by default from its present flat observation."""
        self.follow(k, episode)
        observation = episode.look()[1] if observation is None else observation
        _write(self._stages.records[k], observation, k, *self.arrays)


@kernel
def _write_many(
    like: _Stages,
    addresses: Array,
    chosen: Array,
    observations: Array,
    views: Array,
    neighbours: Array,
    own_rewards: Array,
    costs: Array,
    corrections: Array,
    safe_actions: Array,
    states: Array,
) -> None:
    for k in chosen:
        stages = record_at(like, addresses[k])
        _write(
            stages,
            observations[k],
            k,
            views,
            neighbours,
            own_rewards,
            costs,
            corrections,
            safe_actions,
            states,
        )


@pipeline
def _write(
    stages: _Stages,
    observation: Array,
    k: int,
    views: Array,
    neighbours: Array,
    own_rewards: Array,
    costs: Array,
    corrections: Array,
    safe_actions: Array,
    states: Array,
) -> None:
    world = stages.world
    extras = observation[stages.writer.extras_start :]
    write_views(stages.writer, observation, now(world), views[k], neighbours[k])
    write_own_rewards(stages.own_rewards, world, own_rewards[k])
    _write_costs(world, costs[k], corrections[k])
    _write_actions(stages.commands, stages.full_command, safe_actions[k])
    _write_state(
        stages.writer, world, (stages.listed_hazards, stages.hazard_rows, stages.layout), extras, states[k]
    )


@kernel
def _mean_rewards(shared: Array, own: Array) -> Array:
    rewards = np.empty(own.shape)
    for k in range(len(own)):
        for i in range(own.shape[1]):
            rewards[k, i] = shared[k] if np.isnan(own[k, i]) else (shared[k] + own[k, i]) / 2
    return rewards


@kernel
def _write_costs(world: World, costs: Array, corrections: Array) -> None:
    for i in range(costs.size):
        costs[i] = world.agents.touching[i]
        corrections[i] = norm(at(world.agents.velocities, i) - at(world.agents.nominal, i))


@kernel
def _write_actions(commands: Array, full: float, actions: Array) -> None:
    for i in range(len(actions)):
        put_in_row(actions, i, 0, clipped(at(commands, i) / full, 1.0))


@inlined
def _put_points(frame: Frame, points: Array, state: Array, used: int) -> int:
    """Write (2, n) points with the domain as [−1, 1]², and return the next place."""
    for i in range(points.shape[1]):
        place = np.uint64(used + 2 * i)
        state[place], state[place + np.uint64(1)] = clipped(
            2 * (at(points, i) - frame.center) / frame.size, 1.0
        )
    return used + points.size


@on_demand
def _write_hazards(world: World, listed: int, rows: Array) -> None:
    frame = world.frame
    boxes = world.hazards.boxes
    centers = region.centers_at(world.hazards, now(world))
    for k in range(rows.size):
        rows[k] = 0.0
    for k in range(listed):
        _put_points(frame, centers[k].reshape(2, 1), rows, 3 * k)
        rows[3 * k + 2] = min(2 * max(in_row(boxes, k, region.HALF_SIZE)) / max(frame.size), 1.0)


@kernel
def _write_state(
    writer: ViewWriter, world: World, scenery: tuple[int, int, Array], extras: Array, state: Array
) -> None:
    """Write the critic's flat `state` from the true world, in the order of the task's observation.

    Args:
        scenery: the number of hazards to write, the rows that are kept for them, and the flat map. A row is
            x, y and half the longer side. What is the same in every episode is left out.
        extras: the flat part of the observation that a user's task adds.
    """
    frame = world.frame
    own = world.agents.state  # (K, N)
    listed, rows, layout = scenery
    used = _put_points(frame, world.agents.positions, state, 0)
    used = _put_points(frame, world.followers.positions, state, used)
    for k in range(len(own)):
        for i in range(own.shape[1]):
            state[np.uint64(used + len(own) * i + k)] = scaled_state(own[k, i], writer.motion_scale)
    used = _put_points(frame, world.goals, state, used + own.size)
    if rows:
        _write_hazards(world, listed, state[used : used + 3 * rows])
    for k in range(layout.size):
        state[np.uint64(used + 3 * rows + k)] = layout[k]
    used = used + 3 * rows + layout.size
    read = 0
    for count in writer.extra_counts:
        state[used + read] = extras[read]
        for i in range(read, read + 2 * count, 2):
            _put_points(frame, extras[i : i + 2].reshape(2, 1), state, used + i)
        read += max(2 * count, 1)
