"""What an arm's episodes add up to: means, bootstrap intervals and paired differences."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.experiments.arms import Arm

_RESAMPLES = 2000


class Estimate(NamedTuple):
    """A mean over seeds with its 95 % percentile bootstrap interval, of a number or of a curve."""

    mean: Any
    low: Any
    high: Any


def estimate(samples: Array) -> Estimate:
    size = len(samples)
    counts = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), _RESAMPLES)
    low, high = np.percentile(counts @ samples / size, [2.5, 97.5], axis=0)
    return Estimate(samples.mean(axis=0).tolist(), low.tolist(), high.tolist())


@dataclass(frozen=True)
class Outcome:
    arm: Arm
    episodes: dict[int, dict[str, Any]]  # by seed
    failures: dict[int, str]

    @classmethod
    def of(cls, arm: Arm, results: list[dict[str, Any]]) -> "Outcome":
        finished = {result["seed"]: result for result in results if "error" not in result}
        return cls(
            arm, finished, {result["seed"]: result["error"] for result in results if "error" in result}
        )

    @property
    def first(self) -> dict[str, Any]:
        return next(iter(self.episodes.values()), {"metrics": {}, "curves": {}, "times": []})

    def values(self, metric: str) -> Array:
        return np.array([episode["metrics"][metric] for episode in self.episodes.values()])

    def metric(self, name: str) -> Estimate | None:
        return estimate(self.values(name)) if name in self.first["metrics"] else None

    def curve(self, key: str) -> Estimate:
        return estimate(np.array([episode["curves"][key] for episode in self.episodes.values()]))

    def time_to_goal(self, level: float = 0.9) -> float | None:
        """Return the first time at which the mean goal curve is at the level, if it ever is."""
        if "goal_fraction" not in self.first["curves"]:
            return None
        reached = np.flatnonzero(np.array(self.curve("goal_fraction").mean) >= level)
        return self.first["times"][reached[0]] if reached.size else None

    def difference(self, baseline: "Outcome", name: str) -> Estimate | None:
        """Return this arm's metric less the baseline's, seed by seed, on the seeds that both finished."""
        shared = [seed for seed in self.episodes if seed in baseline.episodes]
        if not shared or name not in self.first["metrics"] or name not in baseline.first["metrics"]:
            return None
        return estimate(
            np.array(
                [self.episodes[s]["metrics"][name] - baseline.episodes[s]["metrics"][name] for s in shared]
            )
        )


def by_task(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Group the outcomes. The first of each task is the baseline of its paired differences."""
    grouped: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        grouped.setdefault(outcome.arm.scenario.task, []).append(outcome)
    return grouped
