"""A task's NumPy methods as stages of the step. Whatever they return is checked, and an error names them."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import region
from mfcbf_gym.geometry.shapes import Hazard, Hazards
from mfcbf_gym.swarm.interaction.drift import Drift, drift
from mfcbf_gym.swarm.particles import Population
from mfcbf_gym.swarm.world import World, now
from mfcbf_gym.tasks.built_in import built_in_base
from mfcbf_gym.tasks.task import Metric, State, Task, has_terminated, measure, write_own_rewards

SHARED_INFO = (  # every task's keys, and those that Gymnasium's and our wrappers add
    *("cost", "lost_fraction", "collided_fraction", "agents_inside", "followers_inside", "swarm_cost"),
    *("barrier", "correction", "filter_active", "filter_feasible", "risk_bound", "model_holds"),
    *("return", "episode", "final_obs", "final_info"),
)
_SHARED_PARTS = ("positions", "followers", "hazards", "map", "velocities", "headings", "states")


def starts_of(task: Task, rng: Generator) -> dict[str, Array]:
    """Run `start`, and return the (N, 2) positions of the populations that it places."""
    name = f"{type(task).__name__}.start"
    scenario = task.scenario
    sizes = {group.name: group.size for group in scenario.groups}
    sizes |= {"goals": scenario.agents.count} if scenario.has_goals else {}
    given = task.start(rng)
    given = {} if given is None else _named(name, given)
    checks.known(f"population in the result of {name}:", given, sizes)
    starts = {key: checks.points(f"{key} in the result of {name}", given[key], sizes[key]).T for key in given}
    if not scenario.domain.periodic and not all(map(scenario.domain.holds, starts.values())):
        raise ValueError(f"{name} must place agents within the walls, {scenario.domain.describe()}")
    return starts


class Checked(Drift, Metric):
    """Every call of `measure` and `observe` must return the keys and the shapes that the first did."""

    _task: Task
    _world: World
    _sensed: World
    _measures: tuple[str, ...]
    _observed: Mapping[str, tuple[int, ...]]

    @property
    def state(self) -> State:
        return self._state_of(self._world)

    def drift(self) -> Array:
        return self._vectors("drift", self.state, self._world.followers)

    def measures(self, state: State) -> dict[str, float]:
        given = _named(self._name("measure"), self._task.measure(state), SHARED_INFO)
        of_the_base = self._task.measures_of(self._task.scenario)  # a subclass keeps these keys
        if not given.keys() >= set(of_the_base):
            given = {**built_in_base(type(self._task)).measure(self._task, state), **given}
        return {key: _number(f"{key} in {self._result('measure')}", value) for key, value in given.items()}

    def scores(self) -> list[float]:
        """Return the reward, and then the measures."""
        measures = self.measures(state := self.state)
        if measures.keys() != set(self._measures):
            wanted = list(self._measures)
            raise ValueError(f"{self._name('measure')} must always return {wanted}, got {list(measures)}")
        reward = _number(self._result("reward"), self._task.reward(state, dict(measures)))
        return [reward, *(measures[key] for key in self._measures)]

    def terminated(self) -> bool:
        return checks.switch(self._result("terminated"), self._task.terminated(self.state))

    def own_rewards(self) -> Array | None:
        given = self._task.own_rewards(self.state)
        size = self._world.agents.weights.size
        given = None if given is None else checks.real_array(self._result("own_rewards"), given)
        if given is not None and given.shape != (size,):
            raise ValueError(f"{self._result('own_rewards')} must have shape ({size},), got {given.shape}")
        return given

    def observe(self) -> dict[str, Array]:
        """Return (K, 2) points and single numbers, by name."""
        seen = {}
        of_drives = ["speeds"] if self._sensed.speeds.size else []
        taken = (*_SHARED_PARTS, *of_drives, *self._task.scenario.reset_options)
        for key, value in _named(
            self._name("observe"), self._task.observe(self._state_of(self._sensed)), taken
        ).items():
            name = f"{key} in {self._result('observe')}"
            if checks.real_array(name, value).ndim:
                seen[key] = checks.points(name, value).T
            else:
                seen[key] = np.array(checks.number(name, float(value), high=1.0))
        shapes = {key: value.shape for key, value in seen.items()}
        if self._observed and shapes != self._observed:
            raise ValueError(f"{self._name('observe')} must always return {self._observed}, got {shapes}")
        return seen

    def draw(self) -> tuple[Hazards, Array]:
        """Return the shapes, and all the points as (K, 2)."""
        given = self._task.draw(self.state)
        if not isinstance(given, (list, tuple)):
            raise ValueError(f"{self._name('draw')} must return a list of shapes and of (K, 2) points")
        others = [each for each in given if not isinstance(each, Hazard) and np.size(each)]
        points = [checks.points(f"points in {self._result('draw')}", each).T for each in others]
        return tuple(e for e in given if isinstance(e, Hazard)), np.vstack([np.empty((0, 2)), *points])

    def nominal(self) -> Array:
        return self._vectors("nominal", self._state_of(self._sensed), self._world.agents)

    def _vectors(self, method: str, state: State, swarm: Population) -> Array:
        return checks.points(self._result(method), getattr(self._task, method)(state), swarm.lost.size)

    def _name(self, method: str) -> str:
        return f"{type(self._task).__name__}.{method}"

    def _result(self, method: str) -> str:
        return f"the result of {self._name(method)}"

    def _state_of(self, world: World) -> State:
        agents = world.agents
        scenario = self._task.scenario
        return State(
            time=now(world),
            positions=agents.positions.copy().T,
            velocities=agents.velocities.copy().T,
            lost=agents.lost.copy(),
            followers=world.followers.positions.copy().T,
            hazard_centers=region.centers_at(world.hazards, now(world)),
            headings=agents.state.copy().T if scenario.dynamics == "unicycle" else None,
            collided=agents.collided.copy() if scenario.agent_radius else None,
            goals=world.goals.copy().T if scenario.has_goals else None,
        )


@drift.register
def _drift(task: Checked, leaders: Population, points: Array, out: Array) -> None:
    out[:] = task.drift()


@measure.register
def _measure(task: Checked, world: World, out: Array) -> None:
    out[:] = task.scores()


@has_terminated.register
def _has_terminated(task: Checked, world: World) -> bool:
    return task.terminated()


@write_own_rewards.register
def _own_rewards(task: Checked, world: World, out: Array) -> None:
    given = task.own_rewards()
    out[:] = np.nan if given is None else given


def _named(method: str, given: Any, taken: tuple[str, ...] = ()) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise ValueError(f"{method} must return a dict with names as keys, got {reprlib.repr(given)}")
    if clashes := [key for key in given if key in taken or key.startswith("_")]:
        raise ValueError(f"{method} cannot use the name {clashes[0]!r}, which the env needs itself")
    return given


def _number(name: str, value: Any) -> float:
    array = checks.real_array(name, float(value) if isinstance(value, (bool, np.bool_)) else value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    return float(array)
