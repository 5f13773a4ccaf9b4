"""An env's spec, with the episode's true length, and with JSON that holds scenarios and shapes whole."""

import copy
import dataclasses
import sys
from typing import Any

from gymnasium.envs.registration import EnvSpec

from mfcbf_gym.scenario import documents


class SwarmSpec(EnvSpec):
    _limit: int | None  # that the user set
    _length: int | None = None  # of an episode, which follows from the settings

    @classmethod
    def of(cls, spec: EnvSpec, length: int, **changes: Any) -> "SwarmSpec":
        given = {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init}
        given["max_episode_steps"] = _limit_of(spec)
        made = cls(**given | changes)
        made._length = length
        return made

    @property
    def max_episode_steps(self) -> int | None:
        """Gymnasium's `make` is not told the length. It would impose it on an env with another horizon."""
        making = sys._getframe(1).f_globals.get("__name__") == EnvSpec.__module__
        return self._limit if making else self._limit or self._length

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self._limit = limit

    def to_json(self) -> str:
        plain = copy.copy(self)
        plain._length = None
        plain.kwargs = documents.encode(self.kwargs)
        wrappers = (
            dataclasses.replace(w, kwargs=documents.encode(w.kwargs)) for w in self.additional_wrappers
        )
        plain.additional_wrappers = tuple(wrappers)
        return EnvSpec.to_json(plain)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EnvSpec):
            return NotImplemented
        names = [field.name for field in dataclasses.fields(self) if field.name != "max_episode_steps"]
        alike = all(getattr(self, name) == getattr(other, name) for name in names)
        same_limit = self._limit == _limit_of(other) or self.max_episode_steps == other.max_episode_steps
        return alike and same_limit


def _limit_of(spec: EnvSpec) -> int | None:
    return spec._limit if isinstance(spec, SwarmSpec) else spec.max_episode_steps
