"""One of our agents, fitted to an env as it is wrapped, and kept in step with the env's scenario."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from mfcbf_gym.agents.base import Agent, Request
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs import layers as wrapped
from mfcbf_gym.envs.layers import changes_actions, changes_observations, changes_shape, layers, swarm_env


class FittedAgent(Agent):
    """Our agents read the task's own numbers, so a wrapper that changes them is undone or refused."""

    def __init__(self, build: Callable[[list[SwarmEnv]], Agent], env: Any) -> None:
        self._task = swarm_env(env)
        self._build = build
        self._flattened = False
        super().__init__(self._task)
        self._tasks = [self._task]
        for layer in layers(env):
            self._tasks = [swarm_env(each) for each in vars(layer).get("envs", self._tasks)]
        self._episodes = [task.core.current for task in self._tasks]  # as at the last call
        self._agent = build(self._tasks)
        self.is_local = self._agent.is_local
        self._planners = [self._agent]  # for each layout that an env's episode has
        wrapped.refuse_other_arrays(env, "this agent")
        for layer in layers(env):
            name = type(layer).__name__
            if name == "FlattenObservation":
                self._flattened = isinstance(self._task.observation_space, spaces.Dict)
            elif changes_actions(layer) or self._is_misled_by(layer):
                what = "actions" if changes_actions(layer) else "observations"
                raise ValueError(
                    f"this agent needs the task's own {what}, but {name} changes them; "
                    "leave that wrapper out, or pass env.unwrapped if you undo its change yourself"
                )

    def reset(self, row: int | None = None) -> None:
        for agent in self._planners:
            agent.reset(row)

    def _predict(self, observation: Any, request: Request) -> tuple[Array, Any]:
        """Keep the agent in step with its envs. Return the flat action, or a row an env, and the state."""
        for row, task in enumerate(self._tasks):
            if task.core.current is not self._episodes[row]:
                self._episodes[row] = task.core.current
                self.reset(row)
        scenario, *scenarios = (task.core.setup.scenario for task in self._tasks)
        if self._agent._reads_the_scenario:
            if any(each is not scenario and each != scenario for each in scenarios):
                raise ValueError("the envs have different scenarios; make an agent for each")
            if scenario is not self._scenario:
                self._scenario = scenario
                self._agent = self._build(self._tasks)
                self._planners = [self._agent]
        if self._flattened:
            observation = self._unflattened(np.asarray(observation))
        if self._agent._plans:
            agents = self._planner_for_each()
            if len(self._planners) > 1:
                return self._each_on_its_own(agents, observation, request), request.state
        return self._agent._predict(observation, request)

    def _planner_for_each(self) -> list[Agent]:
        """Each env may have a layout of its own, or hazards that were given to `reset`."""
        agents = []
        for task in self._tasks:
            hazards = task.core.known_scenario.fixed_hazards
            fitting = [each for each in self._planners if each._scenario.fixed_hazards == hazards]
            agents.append(fitting[0] if fitting else self._build([task]))
            self._planners += [] if fitting else [agents[-1]]
        self._agent = agents[0]
        self._planners = list(dict.fromkeys(agents))
        return agents

    def _each_on_its_own(self, agents: list[Agent], observation: Any, request: Request) -> Array:
        parts = self._observations.checked(observation)
        if parts[self._controlled].shape[:-2] != (len(agents),):
            raise ValueError(f"observation must have an entry for each of {len(agents)} envs with a layout")
        rows = ({key: parts[key][k] for key in parts} for k in range(len(agents)))
        return np.stack([agents[k]._predict(seen, request._replace(row=k))[0] for k, seen in enumerate(rows)])

    def _is_misled_by(self, layer: Any) -> bool:
        return changes_observations(layer) and (self._agent._reads_observation or changes_shape(layer))

    def _unflattened(self, flat: Array) -> Parts:
        space: Any = self._task.observation_space
        parts = np.split(flat, np.cumsum([spaces.flatdim(each) for each in space.values()])[:-1], axis=-1)
        batch = flat.shape[:-1]
        return {key: part.reshape(*batch, *space[key].shape) for key, part in zip(space, parts, strict=True)}
