"""An env's spec, with the episode's true length, and with JSON that holds scenarios and shapes whole."""

import copy
import dataclasses
from typing import Any

from gymnasium.envs.registration import EnvSpec

from mfcbf_gym.scenario import documents


class SwarmSpec(EnvSpec):
    @classmethod
    def of(cls, spec: EnvSpec, **changes: Any) -> "SwarmSpec":
        given = {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init}
        return cls(**given | changes)

    def to_json(self) -> str:
        plain = copy.copy(self)
        plain.kwargs = documents.encode(self.kwargs)
        plain.additional_wrappers = tuple(
            dataclasses.replace(each, kwargs=documents.encode(each.kwargs))
            for each in self.additional_wrappers
        )
        return EnvSpec.to_json(plain)

    def __eq__(self, other: object) -> bool:
        return vars(self) == vars(other) if isinstance(other, EnvSpec) else NotImplemented
