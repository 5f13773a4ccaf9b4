"""The figures of a batch's episodes, for the logs of training and of its evaluations."""

from collections.abc import Mapping, Sequence

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.core import Core

_SUMMED = "return", "cost", "correction", "length"


class EpisodeFigures:
    """Each episode has its return, its mean cost and correction, and each measure's mean and last value."""

    def __init__(self, core: Core, num_envs: int) -> None:
        touches = [name for name in ("lost_fraction", "collided_fraction") if name in core.info_columns]
        self._averaged = len(core.setup.measures)
        self.keys = [*core.setup.measures, *touches]  # of the infos that `add` needs
        self._sums = np.zeros((len(_SUMMED) + self._averaged, num_envs))
        self.last = np.zeros((len(self.keys), num_envs))
        self.finished: list[Array] = []

    def add(self, figures: Sequence[Array], infos: Mapping[str, Array]) -> None:
        """`figures` are each env's reward, cost and correction in a step."""
        self.last[:] = np.reshape([infos[key] for key in self.keys], self.last.shape)
        self._sums += np.vstack([*figures, np.ones_like(figures[0]), self.last[: self._averaged]])

    def finish(self, ended: Array) -> None:
        self.finished += list(np.vstack([self._sums, self.last]).T[ended])

    def restart(self, envs: Array) -> None:
        self._sums[:, envs] = 0
        self.last[:, envs] = 0

    def summary(self) -> dict[str, float]:
        """Return the means over the finished episodes, and their standard deviations. Forget the episodes."""
        returns, costs, corrections, lengths, *rest = np.transpose(self.finished)
        self.finished = []
        each = {"return": returns}
        each |= {
            f"{key}_mean": sums / lengths
            for key, sums in zip(self.keys, rest[: self._averaged], strict=False)
        }
        each |= {f"{key}_final": last for key, last in zip(self.keys, rest[self._averaged :], strict=True)}
        row = {"return": returns.mean(), "cost": costs.mean() / lengths.mean()}
        row["correction"] = corrections.mean() / lengths.mean()
        for name, values in each.items():
            row |= {name: values.mean(), f"{name}_std": values.std()}
        return {name: float(value) for name, value in row.items()}
