"""Refuse a setting that is assigned to one of our wrappers or vector envs, where it would do nothing."""

import dataclasses
import functools
from typing import Any

from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.scenario import FilterSettings
from mfcbf_gym.tasks.catalogue import BUILT_IN


@functools.cache
def _advice() -> dict[str, str]:
    """Return what to do in place of assigning each name."""
    options = [*(field.name for field in dataclasses.fields(FilterSettings)), "barriers", "alpha"]
    advice = dict.fromkeys(options, "make a new wrapper with it")
    for name, attribute in vars(SwarmEnv).items():
        if isinstance(attribute, property) and name not in ("scenario", "spec", "np_random"):
            advice[name] = "it is part of the state"
    for task in BUILT_IN.values():
        advice |= dict.fromkeys(task.scenario_type.keywords(), "assign a scenario that has it")
    advice["goals"] = "assign env.unwrapped.goals, or use a vector env's set_attr"
    return advice


class RefusesSettings:
    """Python would store the value beside the env, which would never read it. A user's subclass may."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _advice() and type(self).__module__.startswith("mfcbf_gym."):
            raise AttributeError(f"{name} cannot be set on a {type(self).__name__}; {_advice()[name]}")
        object.__setattr__(self, name, value)
