"""The options of `SafetyFilterWrapper`, as a scenario, a run folder or a benchmark stores them."""

import dataclasses
from typing import Any, Literal

from mfcbf_gym import checks
from mfcbf_gym.safety.shield import METHODS
from mfcbf_gym.safety.solvers import SOLVERS

_CHOICES = {"method": METHODS, "followers": ("direct", "leaders", "off"), "solver": SOLVERS}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """Options that are None are left to the next default: the scenario's, then the paper's."""

    method: Literal["sampled", "continuous", "per_agent"] | None = None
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
            elif name == "circulation" and isinstance(value, bool):
                value = float(value)
            elif name == "threshold" and isinstance(value, (list, tuple)):
                value = tuple(checks.number(name, each) for each in checks.pair(name, value))
            else:
                high = {"max_fraction": 1.0, "circulation": 100.0}.get(name, checks.LARGEST)
                value = checks.number(name, value, high=high, strict=name in ("rate", "bandwidth"))
            object.__setattr__(self, name, value)
        if self.max_fraction is not None and (self.threshold is not None or self.margin):
            raise ValueError("give max_fraction, or threshold and margin, but not both")

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "FilterSettings":
        checks.known("filter setting", options, [field.name for field in dataclasses.fields(cls)])
        return cls(**options)

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def over(self, defaults: "FilterSettings") -> "FilterSettings":
        """Fill the gaps from `defaults`. One way to set the threshold replaces the other."""
        merged = defaults.given()
        if self.max_fraction is not None:
            merged |= {"threshold": None, "margin": None}
        elif self.threshold is not None or self.margin is not None:
            merged["max_fraction"] = None
        return FilterSettings(**merged | self.given())
