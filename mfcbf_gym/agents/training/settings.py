"""What a training run does. This is also the command line of `mfcbf-gym train`."""

import dataclasses
import os
from typing import Any, Literal

from mfcbf_gym import checks
from mfcbf_gym.tasks.catalogue import BUILT_IN

_TUNED: dict[str, dict[str, Any]] = {
    "coverage": {"steps": 64_000, "discount": 0.8, "multiplier_rate": 5.0},
    "shepherding": {"steps": 48_000, "discount": 0.95, "multiplier_rate": 50.0},
}
_MOST = {"threads": 1024, "num_envs": 100_000, "eval_episodes": 10_000}
_LEARNING_RATES = {"ppo": 1e-3, "sac": 3e-4}


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainSettings:
    task: str | None = None
    """One of ours, or your own as module:Name or file.py:Name. The scenario's by default, or coverage."""
    form: Literal["field", "density"] = "field"
    """Train on agents, or on their density."""
    scenario: str | None = None
    """A TOML file or a shipped scenario's name; the paper's settings by default."""
    algorithm: Literal["ppo", "sac"] = "ppo"
    """PPO is the one that is tuned."""
    filter: bool = True
    """Train behind the safety filter, with the scenario's filter settings."""
    steps: int | None = None
    """Decisions to train for, rounded up to whole updates; tuned for each task by default."""
    seed: int = 0
    """For the weights, the exploration and the episodes."""
    correction_penalty: float = 0.0
    """The weight of the filter's correction, taken off the reward."""
    cost_penalty: float = 0.0
    """A fixed weight of the cost, taken off the reward."""
    cost_limit: float | None = None
    """Learn a Lagrange multiplier that holds the mean cost of a step below this."""
    multiplier_rate: float | None = None
    """The multiplier's step per unit of excess cost, after each round of episodes; tuned for each task."""
    learning_rate: float | None = None
    """Tuned for each algorithm by default."""
    discount: float | None = None
    """Tuned for each task by default."""
    num_envs: int = 16
    """Episodes that run side by side."""
    threads: int = 1
    """For the envs and for torch."""
    eval_every: int = 10_000
    """Decisions between checkpoints, each with an evaluation on separate seeds."""
    eval_episodes: int = 4
    """In each evaluation."""

    def __post_init__(self) -> None:
        if isinstance(self.task, str) and ":" not in self.task:
            checks.choice("task", self.task, BUILT_IN)
        checks.choice("form", self.form, ("field", "density"))
        checks.choice("algorithm", self.algorithm, _LEARNING_RATES)
        object.__setattr__(self, "seed", checks.count("seed", self.seed, low=0, high=2**32 - 1))
        for name in ("steps", "num_envs", "threads", "eval_every", "eval_episodes"):
            if getattr(self, name) is not None:
                object.__setattr__(
                    self, name, checks.count(name, getattr(self, name), high=_MOST.get(name, 2**62))
                )
        for name in ("correction_penalty", "cost_penalty", "cost_limit", "multiplier_rate", "learning_rate"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), strict=name.endswith("rate"))
        if self.discount is not None:
            checks.number("discount", self.discount, high=0.9999)
        if not isinstance(self.filter, (bool, int)):
            raise ValueError(
                f"filter must be true or false, got {self.filter!r}; its settings go in the scenario"
            )
        if self.scenario is not None:
            object.__setattr__(self, "scenario", os.fspath(self.scenario))
        if self.correction_penalty and not self.filter:
            raise ValueError("correction_penalty needs the filter on")

    def tuned(self, task: str) -> dict[str, Any]:
        """Return the settings with every default filled in."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return (
            vars(self)
            | {"learning_rate": _LEARNING_RATES[self.algorithm]}
            | _TUNED.get(task, _TUNED["coverage"])
            | given
            | {"task": task}
        )
