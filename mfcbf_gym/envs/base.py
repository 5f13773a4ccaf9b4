"""Gymnasium's protocol for any task, and access to the state."""

import copy
import os
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding
from numpy.random import Generator

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Info, ResetOptions, Settings
from mfcbf_gym.envs.action_modes import refuse_idle_keywords
from mfcbf_gym.envs.audit import REWARD, TERMINATED, TRUNCATED
from mfcbf_gym.envs.core import Core, NotResetError
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.envs.specs import SwarmSpec
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.scenario import Scenario, documents
from mfcbf_gym.tasks.catalogue import load_task

if TYPE_CHECKING:
    from mfcbf_gym.rendering.viewer import Viewer


class SwarmEnv(gym.Env[Any, Array]):
    """Any task as an env. docs/tasks.md describes the three forms, which the env's id selects.

    Its arrays, such as `positions`, are read-only copies of the present state.

    Args:
        scenario: a `Scenario`, the path of a TOML file, or a shipped scenario's name.
        render_mode: "human" or "rgb_array". Frames play at `metadata["render_fps"]`.
        **settings: any of the scenario's fields, to override them.
    """

    metadata: Settings = {"render_modes": ["human", "rgb_array"], "render_fps": 100}  # noqa: RUF012
    _task: ClassVar[Any] = None

    def __init__(
        self,
        *,
        form: str = "agents",
        scenario: Scenario | str | os.PathLike[str] | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        task = load_task(self._task or settings.pop("task", None))
        self.core = Core(task, form, scenario, documents.decode_shapes(settings))
        refuse_idle_keywords(settings, self.scenario, form)
        modes = self.metadata["render_modes"]
        self.render_mode = render_mode and checks.choice("render_mode", render_mode, modes)
        self.action_space = self.core.setup.form.action_space()
        self.observation_space = self.core.setup.observations.space()
        self.metadata = self.metadata | {"render_fps": self.core.setup.render_fps}
        self._viewer: Viewer | None = None
        self.core.notes_binding = self.render_mode is not None

    @property
    def scenario(self) -> Scenario:
        """The settings. One that is assigned takes effect at the next reset, in the filter and agents too."""
        return self.core.upcoming.scenario

    @scenario.setter
    def scenario(self, scenario: Scenario | str | os.PathLike[str]) -> None:
        self.core.upcoming = self.core.fitting(scenario)

    def __setattr__(self, name: str, value: Any) -> None:
        ours = name[0] != "_" and type(self).__module__.startswith("mfcbf_gym.")  # a subclass may use any
        if (
            ours
            and "core" in vars(self)
            and name in (*self.scenario.keywords(), *dict(self.scenario.parameters))
        ):
            raise AttributeError(f"{name} cannot be set; assign env.unwrapped.scenario.replace({name}=...)")
        super().__setattr__(name, value)

    def has_wrapper_attr(self, name: str) -> bool:
        """Parts of the state count before the first reset too."""
        try:
            getattr(self, name)
        except AttributeError as error:
            return isinstance(error, NotResetError)
        return True

    @property
    def spec(self) -> EnvSpec | None:
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and SwarmSpec.of(spec, self.core.setup.form.decisions)

    @property
    def np_random(self) -> Generator:
        """Resets draw from it. Assigning one also gives the rest of the present episode new noise."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: Generator) -> None:
        if not isinstance(rng, Generator):
            raise ValueError(f"np_random must be a numpy.random.Generator, got {rng!r:.60}")
        self._np_random = rng
        self._np_random_seed = -1
        if self.core.current is not None:
            self.core.current.reseed(copy.deepcopy(rng))

    def reset(self, *, seed: int | None = None, options: ResetOptions = None) -> tuple[Any, Info]:
        episode, rng = self._draw(seed, options)
        metrics, observation = episode.look()
        self._begin(episode, rng, seed)
        if self.render_mode == "human":
            self.render()
        return episode.observations.present(observation), self.core.info(metrics)

    def step(self, action: Array) -> tuple[Any, float, bool, bool, Info]:
        core = self.core
        episode = self.core.episode
        metrics, observation = episode.advance(episode.form.checked_actions(action), core.filter)
        if core.filter is not None:
            core.filter.collect(metrics)
        if self.render_mode == "human":
            self.render()
        reward = float(metrics[REWARD])
        ends = (bool(metrics[TERMINATED]), bool(metrics[TRUNCATED]))
        if core.on_step is not None:
            core.on_step(reward)
        return episode.observations.present(observation), reward, *ends, core.info(metrics)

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

    def _draw(self, seed: int | None, options: ResetOptions) -> tuple[Episode, Generator]:
        """Draw an episode from a copy of the generator, so that a refused reset changes nothing."""
        checks.known("reset option", options or {}, self.scenario.reset_options)
        seed = None if seed is None else checks.count("seed", seed, low=0, high=2**128)
        rng = copy.deepcopy(self.np_random) if seed is None else seeding.np_random(seed)[0]
        return Episode(
            self.core.upcoming, rng, options or {}, self.core.scratch, self.core.notes_binding
        ), rng

    def _begin(self, episode: Episode, rng: Generator, seed: int | None) -> None:
        core = self.core
        core.current = episode
        self._np_random = rng
        if core.upcoming is not core.setup:
            core.setup = core.upcoming
            self.metadata["render_fps"] = core.setup.render_fps
            keywords: Settings = {"form": core.setup.form.name, "render_mode": self.render_mode}
            keywords |= {"scenario": self.scenario} | ({} if self._task else {"task": core.setup.task})
            self.spec = self.spec and SwarmSpec.of(self.spec, core.setup.form.decisions, kwargs=keywords)
        if seed is not None:
            self._np_random_seed = int(seed)

    @property
    def _episode(self) -> Episode:
        return self.core.episode

    @property
    def time(self) -> float:
        return self._episode.time

    @property
    def dt(self) -> float:
        """The length of a physics step."""
        return self.core.setup.form.timing.dt

    @property
    def max_speed(self) -> float:
        return self.core.setup.form.max_speed

    @property
    def positions(self) -> Array:
        """The controlled agents, (N, 2). In a Density task, the centres of the cells."""
        return checks.read_only(self._episode.world.agents.positions.T.copy())

    @property
    def followers(self) -> Array:
        """The followers, (N, 2); there may be none. In a Density task, the centres of the cells."""
        return checks.read_only(self._episode.world.followers.positions.T.copy())

    @property
    def goals(self) -> Array:
        """Each agent's own goal, (N, 2), in a task that has them. They can be assigned at any step."""
        self._check_has_goals()
        return checks.read_only(self._episode.world.goals.T.copy())

    @goals.setter
    def goals(self, goals: Array) -> None:
        self._check_has_goals()
        self._episode.world.goals[:] = self._episode.checked_goals(goals)

    def _check_has_goals(self) -> None:
        if not self.scenario.has_goals:
            raise AttributeError(f"the agents of {self.scenario.task} have no goals of their own")

    @property
    def states(self) -> Array:
        """The controlled agents, (N, K): x, y and then a velocity, a unit heading or a user's own columns."""
        agents = self._episode.world.agents
        return checks.read_only(np.hstack([agents.positions.T, agents.state.T]))

    @property
    def hazards(self) -> Hazards:
        """This episode's hazards, as they were at time 0. A map is the last, as a `Mask`."""
        return self._episode.hazards

    @property
    def hazard_centers(self) -> Array:
        """Where the hazards are now, (K, 2)."""
        return checks.read_only(region.centers_at(self._episode.world.hazards, self.time))

    @property
    def flow(self) -> Flow:
        """`flow(points, t)` gives the (K, 2) velocities of the water at (K, 2) points; 0 if it is still."""
        return self.core.setup.scenario.water

    @property
    def density(self) -> Array:
        """The density of each population on the density grid, (populations, X, Y), with integral 1."""
        frame = self._episode.world.frame
        shape = (self.core.setup.scenario.grids.density,) * 2
        masses = [grids.deposit(frame, each.positions, each.weights, shape) for each in self._episode.swarms]
        cell_area = self.core.setup.scenario.domain.area / (shape[0] * shape[1])
        return checks.read_only(np.array(masses) / cell_area)

    @property
    def velocity_field(self) -> Array:
        """In a Density task, each population's drift in the last physics step, (populations, X, Y, 2)."""
        if self.core.setup.form.name != "density":
            raise AttributeError("only the Density tasks have a velocity_field")
        cells = self.core.setup.scenario.grids.density
        fields = [swarm.velocities.T.reshape(cells, -1, 2) for swarm in self._episode.swarms]
        return checks.read_only(np.array(fields))

    @property
    def target_density(self) -> Array:
        """The density to reach now, if the task has one: (X, Y), as `density` has it and cut to the floor."""
        scenario: Any = self.core.setup.scenario
        if not hasattr(scenario, "target"):
            raise AttributeError(f"{scenario.task} has no target_density")
        masses = scenario.target_among(self._episode.hazards, (scenario.grids.density,) * 2, self.time)
        return checks.read_only(masses * masses.size / scenario.domain.area)

    def free_flow(self) -> float:
        """Return the goals that lifelong robots would have by now, each alone on its shortest paths."""
        task: Any = self._episode.instance
        if not getattr(self.core.setup.scenario, "lifelong", False):
            raise ValueError("free_flow needs lifelong=True")
        return task.free_flow()
