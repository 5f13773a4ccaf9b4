"""The options of `SafetyFilterWrapper`, as a scenario, a run folder or a benchmark stores them."""

import dataclasses
from typing import Any, Literal

from mfcbf_gym import checks
from mfcbf_gym.safety.overlap import conditions
from mfcbf_gym.safety.risk.tuning import LEAST_RISK
from mfcbf_gym.safety.solvers import SOLVERS

METHODS = (*conditions.METHODS, "risk")
_OVERLAP_ONLY = ("max_fraction", "threshold", "margin", "bandwidth", "circulation", "solver")
_IDLE = {"margin": 0, "circulation": 0, "solver": "exact"}  # these values ask nothing of the risk filter
_CHOICES = {"method": METHODS, "followers": ("direct", "leaders", "off"), "solver": SOLVERS}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """Options that are None are left to the next default: the scenario's, then its version's."""

    method: Literal["sampled", "continuous", "per_agent", "risk"] | None = None
    risk: float | None = None
    progress: bool | None = None
    followers: Literal["direct", "leaders", "off"] | None = None
    solver: Literal["exact", "cvxpy"] | None = None
    max_fraction: float | None = None
    threshold: float | tuple[float, float] | None = None  # one for all, or the leaders' and the followers'
    margin: float | None = None
    rate: float | None = None
    bandwidth: float | None = None
    circulation: float | None = None
    correction_penalty: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name in _CHOICES:
                checks.choice(name, value, _CHOICES[name])
            elif name == "progress":
                value = checks.switch(name, value)
            elif name == "circulation" and isinstance(value, bool):
                value = float(value)
            elif name == "threshold" and isinstance(value, (list, tuple)):
                value = tuple(checks.number(name, each) for each in checks.pair(name, value))
            else:
                high = {"max_fraction": 1.0, "circulation": 100.0}.get(name, checks.LARGEST)
                low = LEAST_RISK if name == "risk" else 0.0
                value = checks.number(name, value, low=low, high=high, strict=name in ("rate", "bandwidth"))
            object.__setattr__(self, name, value)
        if self.max_fraction is not None and (self.threshold is not None or self.margin):
            raise ValueError("give max_fraction, or threshold and margin, but not both")
        if self.risk is not None and self.method not in (None, "risk"):
            raise ValueError(f"risk belongs to method 'risk', but method is {self.method!r}")
        if self.asks_for_risk:
            foreign = [name for name in _OVERLAP_ONLY if getattr(self, name) not in (None, _IDLE.get(name))]
            if foreign:
                raise ValueError(f'{foreign[0]} does not apply to the risk filter; it needs method="sampled"')

    @property
    def asks_for_risk(self) -> bool:
        return self.method == "risk" or self.risk is not None

    @property
    def asks_for_overlap(self) -> bool:
        chosen = (self.method, self.max_fraction, self.threshold, self.margin)
        return not self.asks_for_risk and any(each is not None for each in chosen)

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "FilterSettings":
        checks.known("filter setting", options, [field.name for field in dataclasses.fields(cls)])
        return cls(**options)

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def over(self, defaults: "FilterSettings") -> "FilterSettings":
        """Fill the gaps from `defaults`. One filter, or one way to set the threshold, replaces the other."""
        merged = defaults.given()
        if self.asks_for_risk:
            merged |= dict.fromkeys(("method", *_OVERLAP_ONLY))
        elif self.asks_for_overlap and defaults.asks_for_risk:
            merged |= {"method": None, "risk": None, "progress": None}
        if self.max_fraction is not None:
            merged |= {"threshold": None, "margin": None}
        elif self.threshold is not None or self.margin is not None:
            merged["max_fraction"] = None
        return FilterSettings(**merged | self.given())
