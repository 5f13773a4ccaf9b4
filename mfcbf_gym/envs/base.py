"""What the two tasks share: settings, the Gymnasium protocol, and access to the state."""

import copy
import os
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import world
from mfcbf_gym.envs.episode import Episode, Guard
from mfcbf_gym.envs.forms import Form, warn_of_idle
from mfcbf_gym.envs.observations import Observations, hazard_centers
from mfcbf_gym.envs.specs import SwarmSpec
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario import Scenario, documents, load_scenario

if TYPE_CHECKING:
    from mfcbf_gym.rendering.viewer import Viewer


class Setup(NamedTuple):
    """A scenario, with all that an env derives from it."""

    scenario: Scenario
    form: Form
    observations: Observations

    @property
    def render_fps(self) -> int:
        playback = (1 if self.form.name == "agents" else 5) * self.scenario._units.time  # in a second
        return max(round(playback / self.form.step_time), 1)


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
        self._setup = self._next = self._set_up(form, scenario, documents.decode_shapes(settings))
        warn_of_idle(settings, self.scenario, form)
        self.render_mode = render_mode and checks.choice(
            "render_mode", render_mode, self.metadata["render_modes"]
        )
        self.action_space = self._form.action_space()
        self.observation_space = self._observations.space()
        self.metadata = self.metadata | {"render_fps": self._setup.render_fps}
        self._current: Episode | None = None
        self._guard: Guard | None = None  # set by SafetyFilterWrapper for the length of a step
        self._viewer: Viewer | None = None

    def _set_up(self, form: str, scenario: Any, settings: dict[str, Any]) -> Setup:
        if isinstance(scenario, (str, os.PathLike)):
            scenario = load_scenario(scenario)
        elif isinstance(scenario, dict):  # from a spec's JSON
            scenario = documents.decode(scenario)
        if scenario is None:
            scenario = self._scenario_type._from_keywords(settings)
        elif isinstance(scenario, self._scenario_type):
            scenario = scenario.replace(**settings) if settings else scenario
        else:
            kind = f"a {scenario.task} scenario" if isinstance(scenario, Scenario) else repr(scenario)
            raise ValueError(
                f"scenario must be a {self._scenario_type.task} scenario or its path, got {kind}"
            )
        shape = Form.of(form, scenario)
        return Setup(scenario, shape, Observations(scenario, shape))

    def _fitting(self, scenario: Any) -> Setup:
        """Set another scenario up, unless it needs other spaces, which wrappers and policies have copied."""
        setup = self._set_up(self._form.name, scenario, {})
        if (setup.observations.layout, setup.form.action_shape) != (
            self._observations.layout,
            self._form.action_shape,
        ):
            raise ValueError("scenario would change the env's spaces; make a new env for it")
        return setup

    @property
    def scenario(self) -> Scenario:
        """The settings. One that is assigned takes effect at the next reset, in the filter and agents too."""
        return self._next.scenario

    @scenario.setter
    def scenario(self, scenario: Scenario | str | os.PathLike[str]) -> None:
        self._next = self._fitting(scenario)

    def __setattr__(self, name: str, value: Any) -> None:
        ours = name[0] != "_" and type(self).__module__.startswith(
            "mfcbf_gym."
        )  # a subclass may use any name
        if ours and name in (*self._scenario_type.__dataclass_fields__, "bandwidth", "rate"):
            raise AttributeError(
                f"{name} cannot be set on the env; assign env.unwrapped.scenario.replace({name}=...)"
            )
        super().__setattr__(name, value)

    @property
    def spec(self) -> EnvSpec | None:
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and SwarmSpec.of(spec, max_episode_steps=self._form.decisions)

    @property
    def _form(self) -> Form:
        return self._setup.form

    @property
    def _observations(self) -> Observations:
        return self._setup.observations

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
        return self._observations.present(observation), self._score(readings)[1]

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        readings, observation = self._episode.advance(self._form.checked_actions(action), self._guard)
        if self._guard is not None:
            self._guard.collect(readings)
        reward, info = self._score(readings)
        if self.render_mode == "human":
            self.render()
        return (
            self._observations.present(observation),
            float(reward),
            False,
            bool(readings[world.FINISHED]),
            info,
        )

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs render_mode='human' or 'rgb_array' in gym.make")
            return None
        if self._viewer is None or self._viewer.settings != (self.render_mode, self.metadata["render_fps"]):
            from mfcbf_gym.rendering.viewer import Viewer

            mode = checks.choice("render_mode", self.render_mode, self.metadata["render_modes"])
            if self._viewer is not None:
                self._viewer.close()
            self._viewer = Viewer(mode, self.metadata["render_fps"])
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
        return Episode(self._next.scenario, self._next.form, rng, options or {}), rng

    def _begin(self, episode: Episode, rng: np.random.Generator, seed: int | None) -> None:
        self._current, self._np_random = episode, rng
        if self._next is not self._setup:
            self._setup = self._next
            self.metadata["render_fps"] = self._setup.render_fps
            keywords = {"form": self._form.name, "render_mode": self.render_mode, "scenario": self.scenario}
            self.spec = self.spec and SwarmSpec.of(self.spec, kwargs=keywords)
        if seed is not None:
            self._np_random_seed = int(seed)

    def _present_reward(self) -> float:
        """Return the reward that the present state earns, which `reset` does not."""
        return float(self._score(self._episode.look()[0])[0])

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
        frame, shape = self._episode.world.frame, (self._setup.scenario.density_grid,) * 2
        masses = [
            grids.deposit(frame, swarm.positions, swarm.weights, shape) for swarm in self._episode.swarms
        ]
        return np.array(masses) * shape[0] * shape[1] / self._setup.scenario.domain.area

    @property
    def velocity_field(self) -> Array:
        """In a Density task, each population's drift in the last physics step, (populations, X, Y, 2)."""
        if self._form.name != "density":
            raise AttributeError("only the Density tasks have a velocity_field")
        return np.array(
            [
                swarm.velocities.T.reshape(self._setup.scenario.density_grid, -1, 2)
                for swarm in self._episode.swarms
            ]
        )
