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
_SIZES = re.compile(f"(correction|risk_bound|score){_OF_AN_EPISODE}")  # these cannot be negative either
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
    samples: Array,
    name: str = "",
    *,
    never_negative: bool = False,
    differences: bool = False,
    training: Array | float = 0.0,
) -> Estimate:
    """Return the mean of a metric's samples, one row a seed, or of `differences` between such samples.

    A loss gets an interval that holds for any distribution. Any other metric gets Student's t, cut to the
    values that it can take. `training` is the half-width that training seeds alone would give.
    """
    mean = samples.mean(axis=0)
    if len(samples) == 1:
        return Estimate(mean.tolist(), None, None)
    least = -np.inf
    most = np.inf
    if is_loss(name):
        least = -1.0 if differences else 0.0
        most = max(samples.max(), 1.0)
        low = -_upper_bound(-samples, -least)
        high = _upper_bound(samples, 1.0)
    else:
        half = half_width(samples)
        low = mean - half
        high = mean + half
    if not differences and samples.min() >= 0:
        if _FRACTIONS.fullmatch(name) and samples.max() <= 1:
            least = 0.0
            most = 1.0
        elif never_negative or _SIZES.fullmatch(name):
            least = 0.0
    low, high = np.clip(widened(mean, low, high, training), least, most) + 0.0
    return Estimate(mean.tolist(), low.tolist(), high.tolist())


def half_width(samples: Array) -> Array:
    """Return that of Student's interval for the mean of the rows, or 0 for one row."""
    from scipy import stats

    size = len(samples)
    if size == 1:
        return np.zeros(samples.shape[1:])
    return stats.t.ppf(1 - _TAIL, size - 1) * samples.std(axis=0, ddof=1) / np.sqrt(size)


def widened(mean: Array | float, low: Array, high: Array, other: Array | float) -> Array:
    """Return an interval's ends with the half-width of an independent source of error added in quadrature."""
    if not np.any(other):
        return np.array([low, high])
    return np.array([mean - np.hypot(mean - low, other), mean + np.hypot(high - mean, other)])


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
    pooled: tuple["Outcome", ...] = ()  # of several training runs. Each of `episodes` is then their mean

    @classmethod
    def of(cls, candidate: Candidate, results: list[Document]) -> "Outcome":
        finished = {result["seed"]: result for result in results if "error" not in result}
        failures = {result["seed"]: result["error"] for result in results if "error" in result}
        return cls(candidate, finished, failures)

    @property
    def runs(self) -> tuple["Outcome", ...]:
        """That of each training run."""
        return self.pooled or (self,)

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
        never_negative = name == "return" and self._earns_only
        training = self._over_runs(name, list(self.episodes))
        return estimate(self.values(name), name, never_negative=never_negative, training=training)

    def _over_runs(self, name: str, seeds: list[int], part: str = "metrics") -> Array:
        """Return the half-width that training seeds give to the mean of a metric, or of one of the curves."""
        values = [[run.episodes[seed][part][name] for seed in seeds] for run in self.runs]
        return half_width(np.mean(values, axis=1))

    @property
    def _earns_only(self) -> bool:
        """Our tasks' rewards are in [0, 1], unless a penalty is taken off."""
        options = self.candidate.filter and self.candidate.filter.over(self.candidate.scenario.filter)
        return not (self.candidate.own_task or (options and options.correction_penalty))

    def curves(self, key: str) -> Array:
        """Return a row for each seed."""
        return np.array([episode["curves"][key] for episode in self.episodes.values()])

    def curve(self, key: str) -> Estimate:
        return estimate(self.curves(key), key, training=self._over_runs(key, list(self.episodes), "curves"))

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
        differences = np.array([own[name] - other[name] for own, other in pairs])
        training = np.hypot(self._over_runs(name, shared), baseline._over_runs(name, shared))
        return estimate(differences, name, differences=True, training=training)


def pool(outcomes: list[Outcome]) -> list[Outcome]:
    """Join the outcomes of each label that several agents share, on the seeds that all of them finished."""
    rows: dict[tuple[str, str], list[Outcome]] = {}
    for outcome in outcomes:
        rows.setdefault((outcome.candidate.group, outcome.candidate.label), []).append(outcome)
    return [_joined(runs) if runs[1:] else runs[0] for runs in rows.values()]


def _joined(runs: list[Outcome]) -> Outcome:
    failures = {seed: error for run in runs for seed, error in run.failures.items()}
    episodes = {}
    for seed in (seed for seed in runs[0].episodes if seed not in failures):
        each = [run.episodes[seed] for run in runs]
        means = {
            part: {key: np.mean([one[part][key] for one in each], axis=0).tolist() for key in each[0][part]}
            for part in ("metrics", "curves")
        }
        episodes[seed] = each[0] | means
    return Outcome(runs[0].candidate, episodes, failures, pooled=tuple(runs))


def by_task(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Group the outcomes. The first of each task is the baseline of its paired differences."""
    grouped: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        grouped.setdefault(outcome.candidate.group, []).append(outcome)
    return grouped
