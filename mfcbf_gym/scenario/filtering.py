"""The options of `SafetyFilterWrapper`, as a scenario, a run folder or a benchmark stores them."""

import dataclasses
import inspect
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from mfcbf_gym import checks, user_code
from mfcbf_gym.checks import Number, Positive, Settings, Switch
from mfcbf_gym.safety.base import Filter
from mfcbf_gym.safety.catalogue import METHODS, options_of
from mfcbf_gym.safety.filter import SafetyFilter
from mfcbf_gym.safety.risk.tuning import LEAST_RISK
from mfcbf_gym.text import parse_settings

SHARED = ("method", "followers", "correction_penalty")  # the options of every filter
_OVERLAP_ONLY = ("max_fraction", "threshold", "margin", "bandwidth", "circulation", "solver")
_IDLE = {"margin": 0, "circulation": 0, "solver": "exact"}  # these values ask nothing of the risk filter


def _method(name: str, method: Any) -> Any:
    if isinstance(method, str):
        if not re.fullmatch(_SOURCE, method):
            checks.choice(name, method, METHODS)
    elif not (isinstance(method, Filter) or (inspect.isclass(method) and issubclass(method, Filter))):
        raise ValueError(
            f"method must be a name or a subclass of mfcbf_gym.safety.Filter, got {method!r:.40}"
        )
    return method


def _threshold(name: str, value: Any) -> float | tuple[float, ...]:
    if isinstance(value, (list, tuple)):
        return tuple(checks.number(name, each) for each in checks.pair(name, value))
    return checks.number(name, value)


def _circulation(name: str, value: Any) -> float:
    return float(value) if isinstance(value, bool) else checks.number(name, value, high=100.0)


_SOURCE = r"(?:[^=]*\.py|[\w.]+):[A-Za-z_][\w.]*"  # of a user's filter


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """Options that are None are left to the next default: the scenario's, then its version's.

    `method` is one of our names, a `Filter` or its class. Options that have no field are in `parameters`.
    """

    method: Annotated[str | Filter | type[Filter], _method] | None = None
    risk: Annotated[float, checks.within(checks.number, low=LEAST_RISK)] | None = None
    progress: Switch | None = None
    look_ahead: Switch | None = None
    followers: Literal["direct", "leaders", "off"] | None = None
    solver: Literal["exact", "cvxpy"] | None = None
    max_fraction: Annotated[float, checks.within(checks.number, high=1.0)] | None = None
    threshold: Annotated[float | tuple[float, float], _threshold] | None = None  # a pair: leaders, followers
    margin: Number | None = None
    rate: Positive | None = None
    bandwidth: Positive | None = None
    circulation: Annotated[float, _circulation] | None = None
    correction_penalty: Number | None = None
    parameters: tuple[tuple[str, Any], ...] = ()  # sorted pairs of a name and a value

    def __post_init__(self) -> None:
        checks.annotated(self)
        if self.max_fraction is not None and (self.threshold is not None or self.margin):
            raise ValueError("give max_fraction, or threshold and margin, but not both")
        if self.risk is not None and self.method not in (None, "risk"):
            raise ValueError(f"risk belongs to method 'risk', but method is {self.method!r}")
        for name in _OVERLAP_ONLY if self.asks_for_risk else ():
            if getattr(self, name) not in (None, _IDLE.get(name)):
                raise ValueError(f'{name} does not apply to the risk filter; it needs method="sampled"')

    @property
    def asks_for_risk(self) -> bool:
        return self.method == "risk" or self.risk is not None

    @property
    def asks_for_other(self) -> bool:
        """Whether the method is neither the risk filter nor the paper's barrier."""
        ours = isinstance(self.method, str) and (
            self.method == "risk" or METHODS.get(self.method) is SafetyFilter
        )
        return self.method is not None and not ours

    @property
    def asks_for_overlap(self) -> bool:
        chosen = (self.method, self.max_fraction, self.threshold, self.margin)
        return not (self.asks_for_risk or self.asks_for_other) and any(each is not None for each in chosen)

    @property
    def source(self) -> str | None:
        """module:Name or file.py:Name, if the method is a user's filter that has not been imported."""
        return self.method if isinstance(self.method, str) and self.method not in METHODS else None

    @classmethod
    def from_options(cls, options: Settings) -> "FilterSettings":
        """A filter other than the risk filter and the paper's checks its own options, once it is made."""
        options = _by_name(options)
        fields = [field.name for field in dataclasses.fields(cls) if field.name != "parameters"]
        if cls(method=options.get("method")).asks_for_other:
            fields = list(SHARED)
        else:
            ours = (name for kind in METHODS.values() for name in options_of(kind))
            checks.known("filter setting", options, dict.fromkeys([*fields, *ours]))
        rest = [(name, checks.plain(name, value)) for name, value in options.items() if name not in fields]
        parameters = tuple(sorted((name, value) for name, value in rest if value is not None))
        return cls(**{name: options[name] for name in fields if name in options}, parameters=parameters)

    def given(self) -> Settings:
        fields = {name: value for name, value in vars(self).items() if value is not None}
        parameters = dict(fields.pop("parameters"))
        return fields | parameters

    def over(self, defaults: "FilterSettings") -> "FilterSettings":
        """Fill the gaps from `defaults`. One filter, or one way to set the threshold, replaces the other."""
        merged = defaults.given()
        chooses = self.asks_for_risk or self.asks_for_overlap or self.asks_for_other
        if chooses and (self.asks_for_other or defaults.asks_for_other) and self.method != defaults.method:
            merged = {name: merged.get(name) for name in SHARED if name != "method"}
        elif self.asks_for_risk:
            merged |= dict.fromkeys(("method", *_OVERLAP_ONLY))
        elif self.asks_for_overlap and defaults.asks_for_risk:
            merged = {
                name: each for name, each in merged.items() if name in (*SHARED, *options_of(SafetyFilter))
            }
            merged["method"] = None
        if self.max_fraction is not None:
            merged |= {"threshold": None, "margin": None}
        elif self.threshold is not None or self.margin is not None:
            merged["max_fraction"] = None
        return FilterSettings.from_options(merged | self.given())

    def imported(self) -> "FilterSettings":
        """Return the settings with a user's filter in place of its name. This runs their code."""
        if self.source is None:
            return self
        return dataclasses.replace(self, method=user_code.load(self.source, "filter"))


def _by_name(options: Settings) -> Settings:
    """Put the name and the parameters of one of our filters in place of its class or instance."""
    method = options.get("method")
    names = [name for name, kind in METHODS.items() if kind in (method, type(method))]
    if not names:
        return options
    chosen = method.chosen() if isinstance(method, Filter) else {}
    return chosen | options | {"method": chosen.get("method", names[0])}


def parse_filter(text: str) -> tuple[str, FilterSettings | None]:
    """Read [label=]kind[:name=value,...]. The kind is off, default, a method, module:Name or file.py:Name.

    Return the label, which is the text by default, and the settings, or None for off.
    """
    kinds = ("off", "default", *METHODS)
    patterns = (
        rf"(?:(.*?)=)??((?P<kind>{kind})(?::(?P<options>.*))?)" for kind in ("|".join(kinds), _SOURCE)
    )
    found = next(filter(None, (re.fullmatch(pattern, text, re.DOTALL) for pattern in patterns)), None)
    if found is None:
        checks.choice("filter", text.partition(":")[0].rpartition("=")[2], kinds)
    if found is None or (found["kind"] == "off" and found["options"]):
        raise ValueError(f"a filter must be off, or written as in sampled:max_fraction=0.05; got {text!r}")
    label, spec, kind, options = found.groups()
    settings = parse_settings(re.split(r",(?![^\[]*\])", options) if options else [])
    kind = user_code.absolute(kind)
    if kind not in ("off", "default") and settings.setdefault("method", kind) != kind:
        raise ValueError(f"method is set twice in the filter {text!r}")
    return label or spec, None if kind == "off" else FilterSettings.from_options(settings)
