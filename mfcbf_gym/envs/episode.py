"""One episode: its start, and its advance by a decision, compiled where it can be and in Python elsewhere."""

import functools
from typing import Any, Protocol

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import engine, world
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.envs.gauges import Survey
from mfcbf_gym.envs.observations import Observations
from mfcbf_gym.geometry import grids, paths, region, shares
from mfcbf_gym.geometry.domain import fold_all
from mfcbf_gym.geometry.shapes import Disk, moves
from mfcbf_gym.safety.general import Transport
from mfcbf_gym.safety.protection import Protection, Unfiltered, protect
from mfcbf_gym.safety.verdict import Verdict, together
from mfcbf_gym.scenario import Scenario, ShepherdingScenario, placement
from mfcbf_gym.scenario.tasks import Group
from mfcbf_gym.swarm import fokker_planck, interaction, pairs
from mfcbf_gym.swarm.particles import Population, population

Protections = tuple[Protection, Protection]  # the controlled agents' filter, and the followers'
_UNFILTERED: Protections = (Unfiltered(), Unfiltered())
_FIRST = np.zeros(1, np.int64)
_NO_PAIRS = pairs.PairKernel(1.0, (np.float32(0),) * 6, np.empty((0, 0), np.float32), 0, 0.0)
_RESOLVED = 2  # a disk with a radius of so many cells is fairly counted by the cells' centres


class Guard(Protocol):
    """What stands between the nominal and the applied velocities at every physics step."""

    def protections(self, episode: "Episode") -> Protections | None:
        """Return the compiled filters, or None if `protect` must run."""

    def protect(self, episode: "Episode") -> Verdict:
        """Set both populations' velocities."""

    def collect(self, readings: Array) -> None:
        """Take note of a decision's readings."""


class Episode:
    """Building one checks the options and draws the start, and changes nothing but `rng`."""

    def __init__(
        self, scenario: Scenario, form: Form, rng: np.random.Generator, options: dict[str, Any]
    ) -> None:
        self.scenario, self.form, self.observations = scenario, form, Observations(scenario, form)
        groups, frame = scenario._groups, scenario.domain._frame
        if "hazards" in options:
            listed = scenario._checked_hazards(options["hazards"])
            if not form.observation_grid and len(listed) > scenario.n_hazards:
                raise ValueError(
                    f"hazards has {len(listed)} rows, but the observation has room for "
                    f"{scenario.n_hazards}; make the env with n_hazards={len(listed)}"
                )
        else:
            listed = placement.draw_hazards(scenario, rng)
        self.hazards, self.survey = scenario._with_map(listed), Survey(scenario, form, listed)
        swarms = [self._start(group, options.get(group.name), rng) for group in groups]
        shapes, fit, strength = region.pack(frame, self.hazards), _NO_PAIRS, 0.0
        self.moving, self.compiled = any(map(moves, self.hazards)), form.name != "density"
        if isinstance(scenario, ShepherdingScenario):
            length, strength = scenario.repulsion_length, scenario.repulsion_strength
            self.compiled = self.compiled and pairs.pairs_suit(frame, length, groups[0].size, groups[1].size)
            fit = pairs.fit_pairs(frame, length) if self.compiled else fit
        self.world = world.World(
            frame=frame,
            timing=form.timing,
            clock=np.zeros(1, np.int64),
            limits=form.limits,
            action_grid=form.action_grid,
            hazards=shapes,
            rims=paths.outline_for_paths(frame, self.hazards, form.timing.dt),
            agents=swarms[0],
            followers=swarms[1] if len(swarms) > 1 else population(np.empty((2, 0)), 0.0),
            agents_share=groups[0].size / sum(group.size for group in groups),
            pairs=fit,
            repulsion_strength=strength,
            gauges=self.survey.gauges(0.0),
        )
        self.swarms = swarms
        for swarm in swarms if form.name != "density" else ():
            swarm.lost[:] = self.inside(swarm)
        self.barrier = self.risk_bound = np.inf  # of the last decision, for pictures
        self._batch: tuple[Protections, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batch": None}

    @property
    def time(self) -> float:
        return int(self.world.clock[0]) * self.form.timing.dt

    @property
    def decisions(self) -> int:
        return -(-int(self.world.clock[0]) // self.form.timing.per_decision)

    def look(self) -> tuple[Array, Array]:
        """Return the readings and the flat observation of the present state."""
        state = self.world
        readings = np.empty(world.READINGS)
        observation = np.empty(self.observations.size)
        world.start_readings(readings)
        self._record(Verdict(np.inf, True, np.inf), readings)
        world.observe(state, readings, observation)
        return readings, observation

    def job(self, guard: Guard | None) -> engine.Job | None:
        """Return this episode as the engine runs it, if it can."""
        filters = self._protections(guard)
        return engine.Job(self.world, *filters) if filters and self.compiled else None

    def advance(self, action: Array, guard: Guard | None) -> tuple[Array, Array]:
        """Take one decision, given as a (1, size) array. Return the readings and the flat observation."""
        readings = np.empty((1, world.READINGS))
        observation = np.empty((1, self.observations.size))
        filters = self._protections(guard)
        if self.moving:
            self.foresee()
        if filters and self.compiled:
            if self._batch is None or self._batch[0] is not filters:
                self._batch = filters, engine.new_batch(engine.Job(self.world, *filters), 1)
            engine.run(self._batch[1], _FIRST, action, readings, observation)
        else:
            self._advance_in_python(action[0], guard, readings[0])
            world.observe(self.world, readings[0], observation[0])
        self.note(readings[0])
        return readings[0], observation[0]

    def note(self, readings: Any) -> None:
        self.barrier, self.risk_bound = readings[world.BARRIER], readings[world.RISK_BOUND]

    def foresee(self) -> None:
        """Bring the gauges to where moving hazards will be at the end of the next decision."""
        state = self.world
        end = self.time + world.decision_length(state.timing, state.clock[0]) * state.timing.dt
        later = self.survey.gauges(end)
        state.gauges.target[:], state.gauges.scenery[:] = later.target, later.scenery

    def transport(self, swarm: Population) -> Transport | None:
        """Return the map from a density's velocities to its masses a step later; None for agents."""
        return functools.partial(self._transported, swarm) if self.form.name == "density" else None

    def drift(self, leaders: Population, points: Array, out: Array) -> None:
        """Write the drift that the leaders give to followers at (2, n) points."""
        state, scenario = self.world, self.scenario
        assert isinstance(scenario, ShepherdingScenario)
        if self.compiled:
            pairs.pair_drift(
                state.frame, state.pairs, state.repulsion_strength, leaders.positions, points, out
            )
            return
        shape = (scenario.density_grid,) * 2 if self.form.name == "density" else interaction.MESH
        mass = state.repulsion_strength * grids.deposit(
            state.frame, leaders.positions, leaders.weights, shape
        )
        grids.sample(
            state.frame, interaction.mesh_field(state.frame, scenario.repulsion_length, mass), points, out
        )

    def inside(self, swarm: Population) -> Array:
        """Return whether each agent is inside a hazard, or the share of each of a density's cells that is."""
        if self.form.name == "density":
            cells = self.scenario.density_grid
            least = _RESOLVED * max(self.scenario.size) / cells
            if not all(isinstance(hazard, Disk) and hazard.radius >= least for hazard in self.hazards):
                return shares.covered(self.world.frame, self.hazards, (cells, cells), self.time).ravel()
        return region.inside(self.world.hazards, swarm.positions, self.time)

    def _advance_in_python(self, action: Array, guard: Guard | None, readings: Array) -> None:
        """The engine's loop, with room for Python barriers and solvers, the mesh and densities."""
        state, dt = self.world, self.form.timing.dt
        filters = self._protections(guard)
        world.start_readings(readings)
        for _ in range(world.decision_length(state.timing, state.clock[0])):
            world.steer(state.frame, action, state.action_grid, state.limits, state.agents)
            if len(self.swarms) > 1:
                self.drift(state.agents, state.followers.positions, state.followers.nominal)
            if filters is not None:
                each = zip(filters, self.swarms, strict=False)
                verdict = functools.reduce(together, [protect(*pair, self.time, dt) for pair in each])
            elif guard is not None:
                verdict = guard.protect(self)
            for swarm in self.swarms:
                if self.form.name == "density":
                    swarm.weights[:] = self._transported(swarm, swarm.velocities)
                else:
                    world.move(state.rims, swarm, dt, state.clock[0])
            state.clock[0] += 1
            self._record(verdict, readings)

    def _protections(self, guard: Guard | None) -> Protections | None:
        return _UNFILTERED if guard is None else guard.protections(self)

    def _record(self, verdict: Verdict, readings: Array) -> None:
        tallies = [
            world.Tally(min(float(swarm.weights @ self.inside(swarm)), 1.0), 0.0, world.squared_change(swarm))
            if self.form.name == "density"
            else world.tally(self.world.hazards, swarm, self.time)
            for swarm in self.swarms
        ]
        world.record(tallies[0], tallies[-1], self.world.agents_share, verdict, readings)

    def _transported(self, swarm: Population, velocities: Array) -> Array:
        mass = swarm.weights.reshape(self.scenario.density_grid, -1)
        return fokker_planck.transport(
            self.world.frame, mass, velocities, swarm.diffusion, self.form.timing.dt
        ).ravel()

    def _start(self, group: Group, given: Any, rng: np.random.Generator) -> Population:
        scenario, frame, density = self.scenario, self.scenario.domain._frame, self.form.name == "density"
        key, shape = int(rng.integers(2**63)), (scenario.density_grid,) * 2
        if given is not None:
            positions = checks.points(group.name, given, None if density else group.size)
            if not frame.periodic and not scenario.domain._holds(positions.T):
                raise ValueError(f"{group.name} must lie within the walls, {scenario.domain._describe()}")
        elif density:
            masses = placement.start_masses(scenario, group, self.hazards)
            return population(grids.centers(frame, shape), group.diffusion, weights=masses)
        else:
            positions = placement.draw_agents(scenario, group, self.hazards, rng)
        fold_all(frame, positions)
        if density:
            masses = grids.deposit(
                frame, positions, np.full(positions.shape[1], 1 / positions.shape[1]), shape
            )
            return population(grids.centers(frame, shape), group.diffusion, weights=masses.ravel())
        return population(positions, group.diffusion, key=key)
