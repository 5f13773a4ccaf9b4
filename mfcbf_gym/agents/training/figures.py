"""The figures of a batch's episodes, for the logs of training and of its evaluations."""

from collections.abc import Mapping

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.core import Core

_SUMMED = "return", "cost", "correction", "length"


class EpisodeFigures:
    """Each episode has its return, its mean cost and correction, and each measure's mean and last value."""

    def __init__(self, core: Core, num_envs: int) -> None:
        self._measures = core.setup.measures
        touches = [name for name in ("lost_fraction", "collided_fraction") if name in core.info_columns]
        self._sums = np.zeros((len(_SUMMED) + len(self._measures), num_envs))
        self.last = {key: np.zeros(num_envs) for key in (*self._measures, *touches)}
        self.finished: list[Array] = []

    def add(self, rewards: Array, infos: Mapping[str, Array]) -> None:
        """Add one step of each env."""
        self.last = {key: np.array(infos[key]) for key in self.last}
        summed = rewards, infos["cost"], infos.get("correction", 0 * rewards), np.ones_like(rewards)
        self._sums += [*summed, *(infos[key] for key in self._measures)]

    def finish(self, ended: Array) -> None:
        self.finished += list(np.vstack([self._sums, *self.last.values()]).T[ended])

    def restart(self, envs: Array) -> None:
        for row in (*self._sums, *self.last.values()):
            row[envs] = 0

    def summary(self) -> dict[str, float]:
        """Return the means over the finished episodes, and their standard deviations. Forget the episodes."""
        returns, costs, corrections, lengths, *rest = np.transpose(self.finished)
        self.finished = []
        columns = iter(rest)
        each = {"return": returns}
        each |= {f"{key}_mean": next(columns) / lengths for key in self._measures}
        each |= {f"{key}_final": next(columns) for key in self.last}
        row = {"return": returns.mean(), "cost": costs.mean() / lengths.mean()}
        row["correction"] = corrections.mean() / lengths.mean()
        for name, values in each.items():
            row |= {name: values.mean(), f"{name}_std": values.std()}
        return {name: float(value) for name, value in row.items()}
