"""One episode: it draws the start, and gathers the stages that `step` runs."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Settings
from mfcbf_gym.envs import audit, step
from mfcbf_gym.envs.action_modes import ActionMode
from mfcbf_gym.envs.observations import Observations
from mfcbf_gym.geometry import grids, region
from mfcbf_gym.geometry.domain import folded
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.geometry.targets import TARGET_IS_COVERED
from mfcbf_gym.safety.protection import Protection
from mfcbf_gym.scenario import Scenario, placement, spacing
from mfcbf_gym.scenario.settings import Group
from mfcbf_gym.swarm.dynamics import Density, Motors
from mfcbf_gym.swarm.dynamics.catalogue import motors_for
from mfcbf_gym.swarm.dynamics.differential_drive import Drives
from mfcbf_gym.swarm.dynamics.own import OwnRobots
from mfcbf_gym.swarm.interaction import contacts
from mfcbf_gym.swarm.particles import Population, Scratch, feel_flow, in_flow, population, with_binding
from mfcbf_gym.swarm.sensing import AtRest, NoisySensor, Sensor, keys_for, new_sensor
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks import Task
from mfcbf_gym.tasks.built_in import overrides
from mfcbf_gym.tasks.checked import Checked, starts_of
from mfcbf_gym.tasks.task import Metric

Protections = tuple[
    Protection, Protection
]  # the filter's stage for the controlled agents, and for the followers
_UNFILTERED: Protections = (Protection(), Protection())
_PERFECT = Sensor()
_DEFAULT = Metric()


class Setup(NamedTuple):
    """A task and its scenario, with all that an env derives from them."""

    task: type[Task]
    scenario: Scenario
    form: ActionMode
    observations: Observations
    measures: tuple[str, ...]  # the task's own keys in `info`

    @property
    def spaces(self) -> object:
        """All that the spaces and the keys of `info` depend on."""
        return bool(self.scenario.agent_radius), self.measures, self.observations, self.form.action_shape

    @property
    def render_fps(self) -> int:
        playback = (1 if self.form.name == "agents" else 5) * self.scenario.units.time  # in a second
        return max(round(playback / self.form.step_time), 1)


class Filters(Protocol):
    """What stands between the nominal and the applied velocities at every physics step."""

    def protections(self, episode: "Episode") -> Protections:
        """Return the stages for this episode; the same object each time."""

    def collect(self, metrics: Array) -> None:
        """Take note of a decision's metrics."""


class Episode:
    """Building one checks the options and draws the start, and changes nothing but `rng`."""

    def __init__(
        self, setup: Setup, rng: Generator, options: Settings, scratch: Scratch, notes_binding: bool = False
    ) -> None:
        scenario = self.scenario = setup.scenario
        form = self.form = setup.form
        self.setup = setup
        self.observations = setup.observations
        site = spacing.draw_site(scenario, form.name, rng) if scenario.layout else scenario
        groups = scenario.groups
        frame = scenario.domain.frame
        listed = self._draw_hazards(site, options, rng)
        self.hazards = site.with_map(listed)
        task = setup.task()
        vars(task).update(scenario.parameters, scenario=scenario, hazards=self.hazards)
        self.known_scenario = site  # to agents
        if "hazards" in options:
            self.known_scenario = site.with_values(hazards=listed, n_hazards=len(listed))
        given = starts_of(task, rng) | {name: each for name, each in options.items() if each is not None}
        self.swarms = [self._start(group, given.get(group.name), rng, scratch) for group in groups]
        self.swarms = [in_flow(swarm, scenario.water) for swarm in self.swarms]
        if notes_binding:
            self.swarms = list(map(with_binding, self.swarms))
        if form.model is not None:
            self.swarms[0] = self.swarms[0].replace(state=form.model.start(self.swarms[0].positions, rng))
        if scenario.disturbance:
            self.swarms[0] = self.swarms[0].replace(disturbance=scenario.disturbance)
        direct = (Density if form.name == "density" else Motors)(frame, form.limits)
        motors = direct if form.model is None else motors_for(form.model, frame, form.limits, groups[0].size)
        self.world = World(
            frame=frame,
            timing=form.timing,
            clock=np.zeros(1, np.int64),
            hazards=region.pack(frame, self.hazards),
            flow=scenario.water,
            agents=self.swarms[0],
            followers=self.swarms[1] if len(groups) > 1 else population(np.empty((2, 0)), 0.0),
            goals=self._goals(given.get("goals"), rng),
            speeds=motors.speeds if isinstance(motors, Drives) else np.empty((2, 0)),
            agents_share=groups[0].size / sum(group.size for group in groups),
        )
        self.sensors = [self._sensor(k) for k in range(len(groups))] if scenario.sensing.imperfect else []
        self.readings = [sensor.readings for sensor, _ in self.sensors] or self.swarms
        self.sensed = self.world
        if self.sensors:
            self.sensed = self.world.replace(
                **dict(zip(("agents", "followers"), self.readings, strict=False))
            )
        for swarm in (*self.swarms, *self.readings) if scenario.water else ():
            feel_flow(scenario.water, swarm, 0.0, form.timing.dt)
        self.task = Checked(task, self.world, self.sensed, setup.measures, setup.observations.extras)
        if form.name == "density":
            self._counters: list[Any] = [
                audit.Cells(self.world.hazards, self.hazards, scenario.grids.density)
            ]
        else:
            dt = form.timing.dt
            self._counters = [contacts.individuals(frame, self.hazards, dt, group.radius) for group in groups]
            for counter, swarm in zip(self._counters, self.swarms, strict=True):
                contacts.mark_start(counter, swarm)
        counter = self._counters[0]
        if isinstance(motors, OwnRobots):
            counter = audit.CurvedPaths(counter, motors.model)
        new_goals = task.new_goals_stage(self.world, rng)
        drift, metric = task.compiled_stages(self.world, form.name) or (self.task, self.task)
        drift = self.task if overrides(setup.task, "drift") else drift
        metric = self.task if overrides(setup.task, "measure", "reward") else metric
        sensors: list[Sensor] = [sensor for sensor, _ in self.sensors] or [_PERFECT]
        self.stages = step.Stages(
            world=self.world,
            sensed=self.sensed,
            sensor=sensors[0],
            followers_sensor=sensors[-1],
            action_grid=form.action_grid,
            max_speed=form.max_speed,
            motors=motors,
            drift=drift,
            agents_filter=_UNFILTERED[0],
            followers_filter=_UNFILTERED[1],
            followers_motors=direct,
            counter=counter,
            followers_counter=self._counters[-1],
            new_goals=new_goals,
            metric=metric,
            termination=self.task if overrides(setup.task, "terminated") else _DEFAULT,
            observer=self.observations.observer(listed, self.hazards),
        )
        self._filtered = _UNFILTERED, self.stages
        self.instance = task  # `self.task` checks its results
        self.per_agent: dict[object, Any] = {}  # the stages of each agent's own view, by the view's settings
        # For pictures: the last decision's figures, the physics steps that were flagged, and the margin.
        self.barrier = self.risk_bound = np.inf
        self._scores: Any = np.full(1 + len(setup.measures), np.nan)
        self.flagged_steps = 0.0
        self.safety_margin = np.nan

    @property
    def known_setup(self) -> Setup:
        return self.setup._replace(scenario=self.known_scenario)

    @property
    def time(self) -> float:
        return now(self.world)

    @property
    def decisions(self) -> int:
        return -(-int(self.world.clock[0]) // self.form.timing.per_decision)

    def stages_with(self, safety: Filters | None) -> step.Stages:
        """Return the stages, with a filter's among them."""
        protections = _UNFILTERED if safety is None else safety.protections(self)
        if protections is not self._filtered[0]:
            stages = self.stages.replace(agents_filter=protections[0], followers_filter=protections[1])
            self._filtered = protections, stages
        return self._filtered[1]

    def own_rewards_stage(self) -> Metric:
        return self.task if overrides(self.setup.task, "own_rewards") else self.instance.own_rewards_stage()

    def reseed(self, rng: Generator) -> None:
        """Draw new noise, of the motion and of the readings, for the rest of the episode."""
        for swarm in self.swarms:
            swarm.key[0] = rng.integers(2**63)
        for (sensor, _), swarm in zip(self.sensors, self.swarms, strict=False):
            sensor.keys[:] = keys_for(swarm)[0]

    def look(self) -> tuple[Array, Array]:
        """Return the metrics and the flat observation of the present state."""
        metrics, observation = self._new_rows()
        step.look(self.stages, metrics, observation)
        self._scores = metrics[audit.REWARD :]
        return metrics, self._completed(observation)

    def advance(self, action: Array, safety: Filters | None) -> tuple[Array, Array]:
        """Take one decision. Return the metrics and the flat observation."""
        metrics, observation = self._new_rows()
        step.decide(self.stages_with(safety), action, metrics, observation)
        self.note(metrics)
        return metrics, self._completed(observation)

    def note(self, metrics: Array | list[float]) -> None:
        self.barrier = metrics[audit.BARRIER]
        self.risk_bound = metrics[audit.RISK_BOUND]
        self.flagged_steps += metrics[audit.FAILURES]
        if len(metrics) > audit.REWARD:  # a filter's report of the start has none
            self._scores = metrics[audit.REWARD :]

    @property
    def headline(self) -> tuple[str, float]:
        """The name and the last value of the figure that best shows how the task is going."""
        names = "reward", *self.setup.measures
        name = "goals_reached" if "goals_reached" in names else names[min(1, len(names) - 1)]
        return name, float(self._scores[names.index(name)])

    def inside(self, swarm: Population) -> Array:
        """Return whether each agent is inside a hazard, or the share of each of a density's cells that is."""
        return self._counters[0 if swarm is self.world.agents else -1].inside(swarm, self.time)

    def _new_rows(self) -> tuple[Array, Array]:
        observation = np.empty(self.observations.size)
        self.observations.write_scenery(self.stages.observer, observation)
        return np.empty(audit.REWARD + 1 + len(self.setup.measures)), observation

    def _completed(self, observation: Array) -> Array:
        if self.observations.extras:
            self.observations.add(self.task.observe(), observation)
        return observation

    def _sensor(self, k: int) -> tuple[NoisySensor, AtRest]:
        scenario = self.scenario
        form = self.form
        swarm = self.swarms[k]
        kinematics = scenario.kinematics(form.name)[k]
        largest = form.model.largest_state(swarm.diffusion) if form.model else 0.0
        return new_sensor(scenario.sensing, scenario.domain.frame, swarm, kinematics, form.timing.dt, largest)

    def _draw_hazards(self, site: Scenario, options: Settings, rng: Generator) -> Hazards:
        if "hazards" not in options:
            return placement.draw_hazards(site, rng)
        listed = self.scenario.checked_hazards(options["hazards"])
        if not site.leaves_a_target(site.with_map(listed)):
            raise ValueError(TARGET_IS_COVERED)
        room = self.scenario.n_hazards
        if not self.form.observation_grid and len(listed) > room:
            advice = f"make the env with n_hazards={len(listed)}"
            raise ValueError(
                f"hazards has {len(listed)} rows, but the observation has room for {room}; {advice}"
            )
        return listed

    def _checked(self, name: str, given: Any, size: int | None, radius: float) -> Array:
        domain = self.scenario.domain
        points = checks.points(name, given, size)
        if not domain.periodic and not domain.holds(points.T):
            raise ValueError(f"{name} must lie within the walls, {domain.describe()}")
        spacing.refuse_overlap(name, domain, points, radius)
        return points

    def checked_goals(self, given: Any) -> Array:
        """Return a user's (N, 2) goals as (2, N), within the domain."""
        scenario = self.scenario
        goals = folded(scenario.domain.frame, self._checked("goals", given, scenario.agents.count, 0.0))
        spacing.warn_of_unreachable(scenario, self.hazards, self.swarms[0].positions, goals)
        return goals

    def _goals(self, given: Any, rng: Generator) -> Array:
        if not self.scenario.has_goals:
            return np.empty((2, 0))
        if given is not None:
            return self.checked_goals(given)
        return spacing.draw_bodies(self.scenario, self.form.name, self.hazards, rng, goals=True)

    def _start(self, group: Group, given: object, rng: Generator, scratch: Scratch) -> Population:
        scenario = self.scenario
        frame = self.scenario.domain.frame
        density = self.form.name == "density"
        key = int(rng.integers(2**63))
        shape = (scenario.grids.density,) * 2
        form = self.form
        if given is not None:
            positions = self._checked(group.name, given, None if density else group.size, group.radius)
        elif density:
            masses = placement.start_masses(scenario, group, self.hazards)
            return population(grids.centers(frame, shape), group.diffusion, weights=masses)
        elif group.radius:
            positions = spacing.draw_bodies(scenario, form.name, self.hazards, rng)
        else:
            positions = placement.draw_agents(scenario, form.name, group, self.hazards, rng)
        positions = folded(frame, positions)
        if density:
            masses = grids.deposit(frame, positions, np.full(len(positions.T), 1 / len(positions.T)), shape)
            return population(grids.centers(frame, shape), group.diffusion, weights=masses.ravel())
        return population(positions, group.diffusion, key=key, shared=scratch)
