"""What our own tasks share: compiled stages, and the same as NumPy methods for a subclass to build on."""

from collections.abc import Mapping

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import transposed
from mfcbf_gym.swarm.interaction.drift import Drift, drift
from mfcbf_gym.swarm.particles import Population
from mfcbf_gym.swarm.world import World
from mfcbf_gym.tasks.task import Metric, State, Task, measure, write_own_rewards


class BuiltInTask(Task):
    """A stage runs compiled unless a subclass overrides a method of it."""

    reward_slope = 0.5  # the reward's change for each unit of the task's first measure

    def compiled_stages(self, world: World, form: str) -> tuple[Drift, Metric]:
        self._world = world
        self._push, self._metric = self.build_stages(world, form)
        return self._push, self._metric

    def build_stages(self, world: World, form: str) -> tuple[Drift, Metric]:
        """Return the objects that the stages `drift` and `measure` take."""
        raise NotImplementedError

    def drift(self, state: State) -> Array:
        world = self._world_at(state)
        velocities = np.empty_like(world.followers.positions)
        drift(self._push, world.agents, world.followers.positions, velocities)
        return velocities.T

    def measure(self, state: State) -> Mapping[str, float]:
        return dict(zip(self.measures_of(self.scenario), self._scores(state)[1:], strict=True))

    def reward(self, state: State, measures: Mapping[str, float]) -> float:
        reward, usual, *_ = self._scores(state)
        return reward + self.reward_slope * (measures[self.compiled_measures[0]] - usual)

    def own_rewards(self, state: State) -> Array:
        rewards = np.empty(len(state.positions))
        write_own_rewards(self.own_rewards_stage(), self._world_at(state), rewards)
        return rewards

    def own_rewards_stage(self) -> Metric:
        return self._metric

    def _scores(self, state: State) -> list[float]:
        scores = np.empty(1 + len(self.measures_of(self.scenario)))
        measure(self._metric, self._world_at(state), scores)
        return scores.tolist()

    def _world_at(self, state: State) -> World:
        def placed(swarm: Population, points: Array) -> Population:
            if np.shape(points) != swarm.positions.T.shape:
                raise ValueError(f"the state must keep its shapes, such as {swarm.positions.T.shape}")
            return swarm.replace(positions=transposed(np.asarray(points)))

        world = self._world
        return world.replace(
            clock=np.array([round(state.time / world.timing.dt)]),
            agents=placed(world.agents, state.positions),
            followers=placed(world.followers, state.followers),
            goals=world.goals if state.goals is None else transposed(state.goals),
        )


def built_in_base(task: type[Task]) -> type[Task]:
    """Return the task of ours that this one is, or derives from; or else `Task`."""
    return next((base for base in task.__mro__ if BuiltInTask in base.__bases__), Task)


def overrides(task: type[Task], *methods: str) -> bool:
    return any(getattr(task, name) is not getattr(built_in_base(task), name) for name in methods)
