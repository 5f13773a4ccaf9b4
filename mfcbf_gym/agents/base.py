"""The protocol that every agent follows, which is Stable-Baselines3's."""

from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import folded, transposed
from mfcbf_gym.planning.roadmap import Roadmap, node_spacing, shared_roadmap
from mfcbf_gym.swarm.dynamics import robots
from mfcbf_gym.swarm.dynamics.limits import within_limit


class Request(NamedTuple):
    """The arguments of `predict` after the observation, and one of our own."""

    state: Any  # of a recurrent policy
    episode_start: Array | None
    deterministic: bool
    row: int = 0  # of a single observation, in a batch whose envs each have an agent


def forget(memories: dict[int, Any], row: int | None) -> None:
    """Drop the memory of one env of a batch, or with None those of all."""
    if row is None:
        memories.clear()
    else:
        memories.pop(row, None)


class Agent:
    """A policy. It knows its env's settings, but sees the state through the observation alone."""

    is_local = False  # whether each agent acts on its own view alone
    _reads_observation = True  # at the observation's numbers
    _reads_the_scenario = True  # so that it must be made anew for another
    _allows_for_flow = False  # whether its law gives velocities over the ground, and not through the water
    _row = 0  # of the batch that it is acting on
    _plans = False  # on the still hazards of a site, so that it must be made anew for those given to `reset`

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        _, self._scenario, self._form, self._observations, _ = env.core.setup
        if self._plans:
            self._scenario = env.core.known_scenario
        self._domain = self._scenario.domain
        self._frame = self._domain.frame
        self._corners = self._domain.corners
        self._controlled = self._scenario.groups[0].name
        self._nodes = grids.centers(self._frame, (self._form.action_grid,) * 2)  # of a velocity field

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        """Return the flat action for one observation, or a row for each of a batch, and `state` as it was.

        `episode_start` says for each env of the batch whether this is the first observation of an episode.
        """
        for row in () if episode_start is None else np.flatnonzero(episode_start).tolist():
            self.reset(row)
        return self._predict(observation, Request(state, episode_start, deterministic))

    def reset(self, row: int | None = None) -> None:
        """Forget what was remembered of an episode, such as routes: in one env of a batch, or in all.

        Our agents do so by themselves when the env that they were made for begins an episode.
        """

    def _predict(self, observation: Any, request: Request) -> tuple[Array, Any]:
        parts = self._observations.checked(observation)
        state = request.state
        first = parts[self._controlled]
        if first.ndim == 2:
            return self._act_in(request.row, parts), state
        actions = [
            self._act_in(k, {name: part[k] for name, part in parts.items()}) for k in range(len(first))
        ]
        return np.stack(actions), state

    def _act_in(self, row: int, seen: Parts) -> Array:
        """An agent with a memory keeps one for each row of a batch."""
        self._row = row
        return self._act(seen)

    def _roadmap(self, spacing: float, fewest: float, most: float, margin: float | None = None) -> Roadmap:
        """Return a roadmap of the still hazards, by default a radius and the safety margin away from them."""
        scenario = self._scenario
        floor = self._scenario.floor
        radius = self._scenario.agent_radius
        if margin is None:
            margin = radius + scenario.safety_margins(self._form.name, scenario.sensing)[0]
        spacing = node_spacing(floor, spacing, fewest, most)
        return shared_roadmap(self._domain, floor, scenario.still_hazards, margin, spacing, radius)

    def _velocities(self, seen: Parts) -> Array:
        """Return the (2, n) velocities at `_places`, from the observation's named parts."""
        raise NotImplementedError

    def _places(self, seen: Parts) -> Array:
        """Return the (2, n) points that the action gives velocities to: the agents, or the field's nodes."""
        field = self._form.action_grid
        return self._nodes if field else transposed(seen[self._controlled])

    def _act(self, seen: Parts) -> Array:
        """The laws give velocities. With robots they steer the point that the filter does."""
        model = self._form.model
        if model is None or self._form.action_grid:
            return self._as_action(self._through_the_water(seen))
        positions, state = self._robots(seen)
        points = robots.points_to_steer(model, self._form.kinematics, positions, state)
        points = folded(self._frame, points).T if self._domain.periodic else points.T.clip(*self._corners)
        return self._as_action(self._through_the_water(seen | {self._controlled: points}), positions, state)

    def _time_of(self, seen: Parts) -> float:
        """Return 0 in a steady world, whose observation does not show the time."""
        return self._scenario.horizon * float(seen["time"].flat[0]) if "time" in seen else 0.0

    def _through_the_water(self, seen: Parts) -> Array:
        velocities = self._velocities(seen)
        if not (self._allows_for_flow and self._scenario.water):
            return velocities
        flows = self._scenario.water.mean_over(self._places(seen), self._time_of(seen), self._form.step_time)
        return self._within_limit(velocities) - flows

    def _robots(self, seen: Parts) -> tuple[Array, Array]:
        """Return the positions and the states, with a column a robot."""
        positions = self._places(seen)
        name = self._form.model.observed if self._form.model else ""
        return positions, np.array(seen.get(name, np.empty((positions.shape[1], 0))).T, float, order="C")

    def _as_action(self, velocities: Array, *robots_state: Array) -> Array:
        """Robots with a command each need their positions and their state as well."""
        if self._form.model is not None and not self._form.action_grid:
            positions, state = robots_state
            commands = np.empty(velocities.shape)
            robots.commands_for(self._form.model, positions, state, self._within_limit(velocities), commands)
            if self._scenario.delay:
                commands = self._with_lower_gain(commands, velocities, state)
            return commands.T.astype(np.float32, order="C").ravel()
        scaled = self._within_limit(velocities) / self._form.max_speed
        return (scaled if self._form.action_grid else scaled.T).astype(np.float32, order="C").ravel()

    def _with_lower_gain(self, commands: Array, velocities: Array, state: Array) -> Array:
        """Accelerate and turn more gently, since feedback on late readings would oscillate."""
        kinematics = self._form.kinematics
        late = self._scenario.delay
        limited = self._within_limit(velocities)
        if kinematics.lag:
            return commands * kinematics.lag / (kinematics.lag + 2 * late)
        if kinematics.sideways:
            left = state[0] * limited[1] - state[1] * limited[0]
            full_turn = kinematics.sideways * kinematics.limits.speed
            commands[1] = (left / full_turn / (1 + late * np.hypot(*limited) / kinematics.offset)).clip(-1, 1)
        return commands

    def _within_limit(self, velocities: Array) -> Array:
        return within_limit(velocities, self._form.limits)
