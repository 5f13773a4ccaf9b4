"""Flat keywords in, nested groups out: how a scenario's settings are declared, defaulted and overridden."""

import copy
import functools
import inspect
from typing import Any, ClassVar, Self

from mfcbf_gym import checks
from mfcbf_gym.checks import Rule, Settings
from mfcbf_gym.geometry.forecasts import gives_a_site
from mfcbf_gym.scenario.tables import Table
from mfcbf_gym.swarm.dynamics.catalogue import LIMITS

DEFAULT = ...  # asks for a setting's default, where to name the setting turns something on
DRAWN = "n_hazards", "hazard_radius", "hazard_distance", "hazard_gap", "hazard_speed"
# A new value of each of these takes the place of the others, which it would contradict.
_REPLACES = {
    "hazards": DRAWN[:1],
    "map": ("size", "origin", "unknown", "map_resolution"),
    "map_resolution": ("size", "origin"),
    "dynamics": tuple(LIMITS),
    "goal": ("goal_center", "goal_radius"),
    "repulsion_range": ("repulsion_length",),
}
# A task's defaults also give way where a scenario would refuse the change, so as not to lose its site.
_REPLACES_DEFAULTS = _REPLACES | dict.fromkeys(DRAWN, ("hazards",)) | {"hazards": DRAWN, "size": ("map",)}


def overridden(base: Settings, changes: Settings, *, base_is_defaults: bool = False) -> Settings:
    """Return the base's keywords with the changes, and without those that a change replaces."""
    replaces = _REPLACES_DEFAULTS if base_is_defaults else _REPLACES
    new = [name for name in replaces if changes.get(name) is not None]
    if changes.get("dynamics") == base.get("dynamics"):
        new = [name for name in new if name != "dynamics"]
    if gives_a_site(changes.get("flow")):
        new.append("map")
    dropped = {name for each in new for name in replaces[each]}
    if base_is_defaults and gives_a_site(changes.get("flow")):  # they are in other units than its metres
        dropped |= {"horizon", "dt"}
    return {name: value for name, value in base.items() if name not in dropped} | changes


class Keywords:
    """Frozen settings. A subclass declares each in a `Table`, or by an annotation if a file has it in none.

    Attributes:
        given: the keywords that were passed. A setting is unset if it is not among them. None is the same as
            unset, except for a start, where it means everywhere, and for `start_clearance`.
    """

    given: Settings
    presets: ClassVar[dict[int, Settings]]  # the defaults, by version
    loose: ClassVar[tuple[str, ...]]  # the settings that are in no table

    @classmethod
    @functools.cache
    def tables(cls) -> list[Table[Any]]:
        return [each for _, each in inspect.getmembers(cls) if isinstance(each, Table)]

    @classmethod
    @functools.cache
    def rules(cls) -> dict[str, Rule | None]:
        """Return each keyword's check, if it has one that needs no other setting."""
        rules = {name: checks.rules_of(cls).get(name) for name in cls.loose}  # type: ignore[arg-type]
        for table in cls.tables():
            rules |= {
                keyword: checks.rules_of(table.kind).get(key) for key, keyword in table.keywords.items()
            }
        return rules

    def __getattr__(self, name: str) -> Any:
        """Resolve a setting as it is first read: take what was given or else its default, and check it."""
        if name not in self.rules():
            raise AttributeError(f"{type(self).__name__} has no setting {name}")
        value = self.given.get(name, DEFAULT)
        if value is DEFAULT:
            default = self.preset.get(name)
            value = default(self) if callable(default) else default
        if value is not None and (rule := self.rules()[name]):
            value = rule(name, value)
        vars(self)[name] = value
        return value

    @property
    def preset(self) -> Settings:
        return self.presets[self.given["version"]]

    @property
    def derived(self) -> list[str]:
        """The settings that follow from others."""
        unset = [name for name in self.preset if self.given.get(name, DEFAULT) is DEFAULT]
        return [
            name for name in unset if callable(self.preset[name]) and getattr(self, name, None) is not None
        ]

    def settings(self) -> Settings:
        """Return the value of every keyword. `unknown` and `map_resolution` are part of `map`."""
        return {
            name: getattr(self, name) for name in self.rules() if name not in ("unknown", "map_resolution")
        }

    def with_values(self, **values: Any) -> Self:
        """Return a copy in which some settings have other values, from which nothing is derived."""
        other = copy.copy(self)
        for table in self.tables():
            vars(other).pop(table.name, None)
        vars(other).update(values)
        return other

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{name} cannot be assigned; use replace({name}=...)")

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self.settings() == other.settings()

    def __hash__(self) -> int:
        return hash(tuple(self.settings().values()))

    def __repr__(self) -> str:
        keywords = ", ".join(f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({keywords})"
