"""What the two tasks share: settings, the Gymnasium protocol, and access to the state."""

import copy
import os
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import world
from mfcbf_gym.envs.episode import Episode, Guard
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.envs.observations import Observations, hazard_centers
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario import Scenario, load_scenario

if TYPE_CHECKING:
    from mfcbf_gym.rendering.viewer import Viewer


class SwarmEnv(gym.Env[Any, Array]):
    """The base of the tasks. docs/tasks.md describes the three forms, which the env's id selects.

    Args:
        scenario: a `Scenario`, the path of a TOML file, or a shipped scenario's name.
        render_mode: "human" or "rgb_array". Frames play at `metadata["render_fps"]`.
        **settings: any of the scenario's fields, to override them.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 100}  # noqa: RUF012
    _scenario_type: ClassVar[Any]

    def __init__(
        self,
        *,
        form: str = "agents",
        scenario: Scenario | str | os.PathLike[str] | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(scenario, (str, os.PathLike)):
            scenario = load_scenario(scenario)
        if scenario is None:
            scenario = self._scenario_type._from_keywords(settings)
        elif isinstance(scenario, self._scenario_type):
            scenario = scenario.replace(**settings) if settings else scenario
        else:
            kind = f"a {scenario.task} scenario" if isinstance(scenario, Scenario) else repr(scenario)
            raise ValueError(
                f"scenario must be a {self._scenario_type.task} scenario or its path, got {kind}"
            )
        self.scenario: Scenario = scenario
        self.render_mode = render_mode and checks.choice(
            "render_mode", render_mode, self.metadata["render_modes"]
        )
        self._form = Form.of(form, self.scenario)
        self._observations = Observations(self.scenario, self._form)
        self.action_space = self._form.action_space()
        self.observation_space = self._observations.space()
        playback = (1 if form == "agents" else 5) * self.scenario._units.time  # in a second
        self.metadata = self.metadata | {"render_fps": max(round(playback / self._form.step_time), 1)}
        self._current: Episode | None = None
        self._guard: Guard | None = None  # set by SafetyFilterWrapper for the length of a step
        self._viewer: Viewer | None = None

    def _score(self, readings: Any) -> tuple[Any, dict[str, Any]]:
        """Return the reward and the info, from one env's readings or from columns of many envs'."""
        raise NotImplementedError

    def _losses(self, readings: Any) -> dict[str, Any]:
        """A density has no individuals to lose."""
        return {} if self._form.name == "density" else {"lost_fraction": readings[world.LOST]}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._begin(*self._draw(seed, options), seed)
        readings, observation = self._episode.look()
        if self.render_mode == "human":
            self.render()
        return self._observations.present(observation), self._score(readings.tolist())[1]

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        readings, observation = self._episode.advance(self._form.checked_actions(action), self._guard)
        if self._guard is not None:
            self._guard.collect(readings)
        values = readings.tolist()
        reward, info = self._score(values)
        if self.render_mode == "human":
            self.render()
        return self._observations.present(observation), reward, False, bool(values[world.FINISHED]), info

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs render_mode='human' or 'rgb_array' in gym.make")
            return None
        if self._viewer is None:
            from mfcbf_gym.rendering.viewer import Viewer

            self._viewer = Viewer(self.render_mode, self.metadata["render_fps"])
        return self._viewer.show(self._episode)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}

    def _draw(self, seed: int | None, options: dict[str, Any] | None) -> tuple[Episode, np.random.Generator]:
        """Draw an episode from a copy of the generator, so that a refused reset changes nothing."""
        checks.known(
            "reset option", options or {}, ["hazards", *(group.name for group in self.scenario._groups)]
        )
        rng = (
            copy.deepcopy(self.np_random)
            if seed is None
            else seeding.np_random(checks.count("seed", seed, low=0, high=2**128))[0]
        )
        return Episode(self.scenario, self._form, rng, options or {}), rng

    def _begin(self, episode: Episode, rng: np.random.Generator, seed: int | None) -> None:
        self._current, self._np_random = episode, rng
        if seed is not None:
            self._np_random_seed = int(seed)

    def _present_reward(self) -> float:
        """Return the reward that the present state earns, which `reset` does not."""
        return self._score(self._episode.look()[0].tolist())[0]

    @property
    def _episode(self) -> Episode:
        if self._current is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._current

    @property
    def time(self) -> float:
        return self._episode.time

    @property
    def dt(self) -> float:
        """The length of a physics step."""
        return self._form.timing.dt

    @property
    def max_speed(self) -> float:
        return self._form.max_speed

    @property
    def positions(self) -> Array:
        """The controlled agents, (N, 2). In a Density task, the centres of the cells."""
        return self._episode.world.agents.positions.T.copy()

    @property
    def followers(self) -> Array:
        """The followers, (N, 2); none in coverage. In a Density task, the centres of the cells."""
        return self._episode.world.followers.positions.T.copy()

    @property
    def hazards(self) -> tuple[Hazard, ...]:
        """This episode's hazards, as they were at time 0. A map is the last, as a `Mask`."""
        return self._episode.hazards

    @property
    def hazard_centers(self) -> Array:
        """Where the hazards are now, (K, 2)."""
        return hazard_centers(self._episode.world.hazards, self.time)

    @property
    def density(self) -> Array:
        """The density of each population on the density grid, (populations, X, Y), with integral 1."""
        frame, shape = self._episode.world.frame, (self.scenario.density_grid,) * 2
        masses = [
            grids.deposit(frame, swarm.positions, swarm.weights, shape) for swarm in self._episode.swarms
        ]
        return np.array(masses) * shape[0] * shape[1] / self.scenario.domain.area

    @property
    def velocity_field(self) -> Array:
        """In a Density task, each population's drift in the last physics step, (populations, X, Y, 2)."""
        if self._form.name != "density":
            raise AttributeError("only the Density tasks have a velocity_field")
        return np.array(
            [swarm.velocities.T.reshape(self.scenario.density_grid, -1, 2) for swarm in self._episode.swarms]
        )


def swarm_env(env: Any) -> SwarmEnv:
    """Return the task under any wrappers, or the first one of a vector env."""
    found = env
    while not isinstance(found, SwarmEnv):
        if hasattr(found, "envs"):  # Gymnasium's and SB3's vector envs, and ours
            found = found.envs[0]
        elif getattr(found, "unwrapped", found) is not found:
            found = found.unwrapped
        else:
            raise TypeError(f"env must be an mfcbf environment, got {env!r}")
    return found
