"""Checks of what users pass in. Each returns a clean value or raises an error that names the setting."""

import difflib
import functools
import importlib.util
import math
import numbers
import os
import reprlib
import typing
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Annotated, Any, Literal, NoReturn

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Settings = dict[str, Any]  # by their keywords
ResetOptions = Settings | None
Info = dict[str, Any]  # as Gymnasium's `step` returns it
Document = dict[str, Any]  # as JSON or TOML holds it
Parts = dict[str, Array]  # of an observation, by their names
Rule = Callable[[str, Any], Any]  # from a setting's name and value to the clean value
LARGEST = 1e15  # keeps squares and products of settings far from overflow


def number(name: str, value: Any, *, low: float = 0.0, high: float = LARGEST, strict: bool = False) -> float:
    """Return a finite float in [low, high], or in (low, high] when `strict`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = " (write numbers unquoted, with a decimal point)" if isinstance(value, str) else ""
        raise ValueError(f"{name} must be a number, got {reprlib.repr(value)}{hint}")
    checked: Any = value
    if checked != checked or abs(checked) == math.inf:
        raise ValueError(f"{name} must be finite, got {value}")
    if checked < low or (strict and checked == low):
        raise ValueError(f"{name} must be {'above' if strict else 'at least'} {low:g}, got {value}")
    if checked > high:
        raise ValueError(f"{name} must be at most {high:g}, got {value}")
    return float(checked)


def positive(name: str, value: Any, *, high: float = LARGEST) -> float:
    return number(name, value, high=high, strict=True)


def count(name: str, value: Any, *, low: int = 1, high: int = 2**62) -> int:
    """Return an int in [low, high]. A float will do if it is whole, as 1e3 is."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise ValueError(f"{name} must be a whole number, got {reprlib.repr(value)}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    if int(value) > high:
        raise ValueError(f"{name} must be at most {high:,}, got {int(value):,}")
    return int(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be true or false, got {reprlib.repr(value)}")
    return bool(value)


def pair(name: str, value: Any, *, above: float = -LARGEST) -> tuple[float, float]:
    if not isinstance(value, (tuple, list, np.ndarray)) or np.shape(np.array(value, object)) != (2,):
        raise ValueError(f"{name} must be two numbers, as in [1.5, 2.0], got {reprlib.repr(value)}")
    return number(name, value[0], low=above, strict=True), number(name, value[1], low=above, strict=True)


def size(name: str, value: Any) -> tuple[float, float]:
    """Return a width and a height, which are above 0."""
    return pair(name, value, above=0.0)


def fields(owner: object, **rules: Rule) -> None:
    """Check some fields of a frozen dataclass, each by its rule, and store the clean values."""
    for name, rule in rules.items():
        vars(owner)[name] = rule(name, getattr(owner, name))


def within(check: Callable[..., Any], **bounds: float) -> Rule:
    """Return `number` or `count` as a rule with other bounds."""
    return functools.partial(check, **bounds)


# Types that carry their rule.
Number = Annotated[float, number]
Positive = Annotated[float, positive]
Count = Annotated[int, count]
Switch = Annotated[bool, switch]
Pair = Annotated[tuple[float, float], pair]


@functools.cache
def rules_of(kind: type) -> dict[str, Rule]:
    """Return the rule of each attribute that is a `Literal`, or is annotated with one, None aside."""
    rules: dict[str, Rule] = {}
    for name, hint in typing.get_type_hints(kind, include_extras=True).items():
        hint = typing.get_args(hint)[0] if typing.get_origin(hint) is typing.Union else hint
        if typing.get_origin(hint) is Literal:
            rules[name] = functools.partial(choice, options=typing.get_args(hint))
        elif typing.get_origin(hint) is Annotated:
            rules[name] = hint.__metadata__[0]
    return rules


def annotated(owner: object) -> None:
    """Check the fields of a frozen dataclass that carry a rule. None passes where it is the default."""
    kind: type = type(owner)
    for name, rule in rules_of(kind).items():
        if getattr(owner, name) is not None or getattr(kind, name) is not None:
            fields(owner, **{name: rule})


def real_array(name: str, value: Any) -> Array:
    """Return `value` as an array of finite real numbers, without a copy where it is one."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold numbers, got {reprlib.repr(value)}")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def points(name: str, value: Any, rows: int | None = None, *, least: int = 1) -> Array:
    """Check an (N, 2) array and return a copy in the kernels' layout, (2, N)."""
    array = real_array(name, value)
    if array.ndim != 2 or array.shape[1] != 2 or len(array) < least or rows not in (None, len(array)):
        raise ValueError(f"{name} must have shape ({'N' if rows is None else rows}, 2), got {array.shape}")
    result = np.array(array.T, dtype=np.float64, order="C")
    if np.count_nonzero(np.abs(result) > LARGEST):
        raise ValueError(f"{name} must be at most {LARGEST:g} in size")
    return result


def plain(name: str, value: Any) -> Any:
    """Return None, a text, a number or nested tuples of these, as JSON can hold them."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, (list, tuple)):
        return tuple(plain(name, each) for each in value)
    if not (value is None or isinstance(value, (str, int))):
        number(name, value, low=-LARGEST)
    return value


def choice(name: str, value: Any, options: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {reprlib.repr(value)}; {_suggestion(str(value), options)}")
    return value


def known(kind: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Refuse the first name in `given` that is not `valid`, and suggest the nearest one that is."""
    for name in given:
        choice(kind, name, valid)


def _suggestion(name: str, valid: Collection[str]) -> str:
    nearest = difflib.get_close_matches(name[:100], list(valid), n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(valid)}"


def memory(name: str, needed: float) -> None:
    """Refuse a setting that needs more bytes than the machine has."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
    if needed > total:
        raise ValueError(f"{name} is too large: it needs about {needed / 1e9:.0f} GB, of {total / 1e9:.0f}")


def refuse_idle(name: str, reason: str) -> NoReturn:
    """Refuse a setting that could not take effect."""
    raise ValueError(f"{name} has no effect {reason}; leave it out")


def read_only(array: Array) -> Array:
    """Lock an array that is a copy of some state, since a write to it would be lost."""
    array.flags.writeable = False
    return array


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn(message, category, stacklevel=2)


class Fixed:
    """An attribute that others are derived from, so that it can be set only once."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else vars(instance)[self._name]

    def __set__(self, instance: Any, value: Any) -> None:
        if self._name in vars(instance):
            raise AttributeError(f"{self._name} cannot be changed; make a new {type(instance).__name__}")
        vars(instance)[self._name] = value


def extra(name: str, module: str) -> None:
    """Raise an ImportError with the command that installs an extra, if its `module` is missing."""
    if importlib.util.find_spec(module) is None:
        raise ImportError(f'this needs the {name} extra; in a clone of mfcbf-gym: pip install ".[{name}]"')
