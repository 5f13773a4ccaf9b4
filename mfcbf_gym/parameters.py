"""The parameters of a task or a filter: its annotated attributes that have a default."""

import inspect
import numbers
from collections.abc import Mapping
from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.checks import Settings


def parameters_of(kind: type, base: type) -> Settings:
    """Return the defaults of the parameters that a class adds to its base."""
    inherited = {name for each in base.__mro__ for name in (*vars(each), *inspect.get_annotations(each))}
    annotated = {k: v for each in reversed(kind.__mro__) for k, v in inspect.get_annotations(each).items()}
    names = [name for name in annotated if name[0] != "_" and "ClassVar" not in str(annotated[name])]
    return {name: getattr(kind, name) for name in names if hasattr(kind, name) and name not in inherited}


def check_parameters(owner: str, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Refuse a name that is not a parameter, and a value of another type than a plain default's."""
    if given and not defaults:
        raise ValueError(f"{owner} has no parameter {next(iter(given))!r}, nor any other")
    for name, value in given.items():
        default = defaults[checks.choice(f"parameter of {owner}", name, defaults)]
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        fits = is_number if type(default) is float else isinstance(default, type(value))
        if isinstance(default, (bool, int, float, str)) and not fits:
            raise ValueError(f"{name} must be a {type(default).__name__}, as {default!r} is, got {value!r}")
