"""What a candidate's episodes add up to: means, intervals and paired differences."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array, Document
from mfcbf_gym.experiments.candidates import Candidate

_OF_AN_EPISODE = "(_mean|_peak|_last_tenth|_final)?"  # what a metric's name adds to its key in `info`
# Shares that are near one end in most episodes, and may be far from it in a rare one.
_LOSSES = re.compile(
    "(cost|(lost|collided|touched)_fraction|(agents|leaders|followers)_inside|filter_feasible|model_holds)"
    + _OF_AN_EPISODE
)
_FRACTIONS = re.compile(f"(coverage_error|goal_fraction|filter_active){_OF_AN_EPISODE}")
_SIZES = re.compile(f"(correction|risk_bound){_OF_AN_EPISODE}")  # these cannot be negative either
_TAIL = 0.025  # the chance that is left on each side of an interval


class Estimate(NamedTuple):
    """A mean over seeds with its 95 % interval, of a number or of a curve. One seed has none."""

    mean: Any
    low: Any
    high: Any


def is_loss(name: str) -> bool:
    """Return whether a metric or a key of `info` is one that rare episodes can decide."""
    return bool(_LOSSES.fullmatch(name))


def estimate(
    samples: Array, name: str = "", *, never_negative: bool = False, differences: bool = False
) -> Estimate:
    """Return the mean of a metric's samples, one row a seed, or of `differences` between such samples.

    A loss gets an interval that holds for any distribution. Any other metric gets Student's t, cut to the
    values that it can take.
    """
    from scipy import stats

    size = len(samples)
    mean = samples.mean(axis=0)
    if size == 1:
        return Estimate(mean.tolist(), None, None)
    if is_loss(name):
        least = -1.0 if differences else 0.0
        low = -_upper_bound(-samples, -least)
        high = _upper_bound(samples, 1.0)
        return Estimate(mean.tolist(), (low + 0.0).tolist(), high.tolist())
    half = stats.t.ppf(1 - _TAIL, size - 1) * samples.std(axis=0, ddof=1) / np.sqrt(size)
    least = -np.inf
    most = np.inf
    if not differences and samples.min() >= 0:
        if _FRACTIONS.fullmatch(name) and samples.max() <= 1:
            least = 0.0
            most = 1.0
        elif never_negative or _SIZES.fullmatch(name):
            least = 0.0
    low, high = np.clip([mean - half, mean + half], least, most)
    return Estimate(mean.tolist(), low.tolist(), high.tolist())


def _upper_bound(samples: Array, most: float) -> Array:
    """Return Stringer's bound on the mean of a variable that is at most `most`.

    The mean is the integral of the chance of exceeding each level. Between two samples that are next in size,
    that chance gets the Clopper-Pearson bound for the number of samples above. So samples of 0 and 1 get the
    exact binomial interval.
    """
    from scipy import stats

    size = len(samples)
    rising = np.sort(samples, axis=0)
    above = np.arange(size)[::-1]
    chances = stats.beta.ppf(1 - _TAIL, above + 1, size - above)
    steps = np.diff(rising, axis=0, append=np.maximum(rising[-1:], most))
    return rising[0] + chances @ steps


@dataclass(frozen=True)
class Outcome:
    candidate: Candidate
    episodes: dict[int, Document]  # by seed
    failures: dict[int, str]
    replay: str | None = None  # the page of the worst episode, as a path within the results' folder

    @classmethod
    def of(cls, candidate: Candidate, results: list[Document]) -> "Outcome":
        finished = {result["seed"]: result for result in results if "error" not in result}
        failures = {result["seed"]: result["error"] for result in results if "error" in result}
        return cls(candidate, finished, failures)

    @property
    def first(self) -> Document:
        return next(iter(self.episodes.values()), {"metrics": {}, "curves": {}, "times": []})

    @property
    def worst_seed(self) -> int:
        """That in which most was touched, and among equals the one with the least return."""

        def badness(seed: int) -> tuple[float, float]:
            metrics = self.episodes[seed]["metrics"]
            return metrics.get("touched_fraction_final", metrics["cost_mean"]), -metrics["return"]

        return max(self.episodes, key=badness)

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

    def curves(self, key: str) -> Array:
        """Return a row for each seed."""
        return np.array([episode["curves"][key] for episode in self.episodes.values()])

    def curve(self, key: str) -> Estimate:
        return estimate(self.curves(key), key)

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
        return estimate(np.array([own[name] - other[name] for own, other in pairs]), name, differences=True)


def by_task(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Group the outcomes. The first of each task is the baseline of its paired differences."""
    grouped: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        grouped.setdefault(outcome.candidate.group, []).append(outcome)
    return grouped
