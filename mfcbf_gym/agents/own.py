"""A user's own code as an agent."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector.utils import batch_space, iterate

from mfcbf_gym.agents.base import Agent, Request
from mfcbf_gym.agents.fitted import FittedAgent
from mfcbf_gym.agents.per_agent import LocalAgent, PerAgent
from mfcbf_gym.checks import Array
from mfcbf_gym.envs.layers import swarm_env


def is_policy(found: Any) -> bool:
    """Whether a user's object acts as it is. A function may also be one that makes a policy."""
    return hasattr(found, "predict") or isinstance(found, PerAgent)


class OwnAgent(Agent):
    """It sees the observation as the given env returns it, under whatever wrappers.

    `found` has `predict`, is a `PerAgent` or a function of the observation, or takes the env and returns one.
    Its first parameter's name tells the last two apart; where it does not, what it makes of the env does.
    """

    def __init__(self, found: Any, name: str, env: Any) -> None:
        super().__init__(swarm_env(env))
        self._space = getattr(env, "single_observation_space", env.observation_space)
        self._name = name
        self._doubt = ""
        if inspect.isclass(found) or not is_policy(found):
            if not callable(found):
                raise ValueError(f"the agent {name} is not callable, and has no predict")
            found = self._policy_from(found, env)
        if isinstance(found, PerAgent):
            found = FittedAgent(functools.partial(LocalAgent, found), env)
        self.is_local = isinstance(found, Agent) and found.is_local
        self._policy = found

    def reset(self, row: int | None = None) -> None:
        if isinstance(self._policy, Agent):
            self._policy.reset(row)
        elif row is None and hasattr(self._policy, "reset"):
            self._policy.reset()

    def _predict(self, observation: Any, request: Request) -> tuple[Array, Any]:
        state, start, deterministic = request[:3]
        if hasattr(self._policy, "predict"):
            recurrent = {} if state is None and start is None else {"state": state, "episode_start": start}
            return self._policy.predict(observation, deterministic=deterministic, **recurrent)
        key = next(iter(observation)) if isinstance(observation, dict) else None
        part, space = (observation, self._space) if key is None else (observation[key], self._space[key])
        if np.ndim(part) > len(space.shape or ()):
            batch = iterate(batch_space(self._space, len(part)), observation)
            return np.stack([self._call(each) for each in batch]), state
        return self._call(observation), state

    def _call(self, observation: Any) -> Any:
        try:
            return self._policy(observation)
        except Exception as error:
            if not self._doubt:
                raise
            given = f"given an observation, it raised {type(error).__name__}: {error}"
            raise ValueError(f"the agent {self._name} failed: {self._doubt}; {given}") from error

    def _policy_from(self, found: Callable[..., Any], env: Any) -> Any:
        try:
            parameter = next(iter(inspect.signature(found).parameters), "").lower()
        except (TypeError, ValueError):
            parameter = ""
        if parameter.startswith("obs"):
            return found
        takes_the_env = "env" in parameter or inspect.isclass(found)
        try:
            made = found(env)
        except Exception as error:
            if takes_the_env:
                raise
            self._doubt = f"given the env, it raised {type(error).__name__}: {error}"
            return found
        if is_policy(made) or callable(made):
            return made
        if takes_the_env:
            raise ValueError(
                f"{self._name} takes the env, so it must return an agent with predict, or a function"
            )
        return found
