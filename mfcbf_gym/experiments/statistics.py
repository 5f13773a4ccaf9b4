"""What a candidate's episodes add up to: means, intervals and paired differences."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.experiments.candidates import Candidate

_FRACTIONS = re.compile(
    "cost|coverage_error|filter_|model_holds|(lost|collided|goal)_fraction|[a-z]+s_inside"
)
_SIZES = ("correction", "risk_bound")  # these cannot be negative either


class Estimate(NamedTuple):
    """A mean over seeds with its 95 % Student's t interval, of a number or of a curve. One seed has none."""

    mean: Any
    low: Any
    high: Any


def estimate(samples: Array, name: str = "", *, never_negative: bool = False) -> Estimate:
    """The interval stays within the values that the named metric can take."""
    from scipy import stats

    size, mean = len(samples), samples.mean(axis=0)
    if size == 1:
        return Estimate(mean.tolist(), None, None)
    half = stats.t.ppf(0.975, size - 1) * samples.std(axis=0, ddof=1) / np.sqrt(size)
    fraction = _FRACTIONS.match(name) and samples.min() >= 0 and samples.max() <= 1
    least = 0 if fraction or ((never_negative or name.startswith(_SIZES)) and samples.min() >= 0) else -np.inf
    low, high = np.clip([mean - half, mean + half], least, 1 if fraction else np.inf)
    return Estimate(mean.tolist(), low.tolist(), high.tolist())


@dataclass(frozen=True)
class Outcome:
    candidate: Candidate
    episodes: dict[int, dict[str, Any]]  # by seed
    failures: dict[int, str]

    @classmethod
    def of(cls, candidate: Candidate, results: list[dict[str, Any]]) -> "Outcome":
        finished = {result["seed"]: result for result in results if "error" not in result}
        failures = {result["seed"]: result["error"] for result in results if "error" in result}
        return cls(candidate, finished, failures)

    @property
    def first(self) -> dict[str, Any]:
        return next(iter(self.episodes.values()), {"metrics": {}, "curves": {}, "times": []})

    def values(self, metric: str) -> Array:
        return np.array([episode["metrics"][metric] for episode in self.episodes.values()])

    def metric(self, name: str) -> Estimate | None:
        if name not in self.first["metrics"]:
            return None
        return estimate(self.values(name), name, never_negative=name == "return" and self._earns_only)

    @property
    def _earns_only(self) -> bool:
        """Our tasks' rewards are in [0, 1], unless a penalty is taken off."""
        options = self.candidate.filter and self.candidate.filter.over(self.candidate.scenario.filter)
        return not (self.candidate.own_task or (options and options.correction_penalty))

    def curve(self, key: str) -> Estimate:
        return estimate(np.array([episode["curves"][key] for episode in self.episodes.values()]), key)

    def filter_time(self) -> float | None:
        """Return the median seconds that a call of the filter took, if there is one."""
        times = [episode.get("filter_time", 0.0) for episode in self.episodes.values()]
        return float(np.median(times)) if any(times) else None

    def time_to_goal(self, level: float = 0.9) -> float | None:
        """Return the first time at which the mean goal curve is at the level, if it ever is."""
        if "goal_fraction" not in self.first["curves"]:
            return None
        reached = np.flatnonzero(np.array(self.curve("goal_fraction").mean) >= level)
        return self.first["times"][reached[0]] if reached.size else None

    def difference(self, baseline: "Outcome", name: str) -> Estimate | None:
        """Return this metric less the baseline's, seed by seed, on the seeds that both finished."""
        shared = [seed for seed in self.episodes if seed in baseline.episodes]
        if not shared or name not in self.first["metrics"] or name not in baseline.first["metrics"]:
            return None
        pairs = ((self.episodes[seed]["metrics"], baseline.episodes[seed]["metrics"]) for seed in shared)
        return estimate(np.array([own[name] - other[name] for own, other in pairs]))


def by_task(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Group the outcomes. The first of each task is the baseline of its paired differences."""
    grouped: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        grouped.setdefault(outcome.candidate.group, []).append(outcome)
    return grouped
