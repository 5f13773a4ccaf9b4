"""The log of a training run: its totals, a row for each round of episodes, and the multipliers that follow.

It holds the task's own reward, without penalties.
"""

import time
from collections.abc import Mapping

import numpy as np

from mfcbf_gym.agents.training.figures import EpisodeFigures
from mfcbf_gym.agents.training.multiplier import Multiplier
from mfcbf_gym.checks import Array, Settings
from mfcbf_gym.envs.core import Core

_DECISIONS_A_MOVE = 50  # of the multipliers, with a planner. Such a run has too few rounds for them


class TrainingLog:
    def __init__(self, core: Core, settings: Settings) -> None:
        self._settings = settings
        self._num_envs = settings["num_envs"]
        self.steps = 0
        self.episodes = 0  # that have begun since the run was started or resumed
        self.started = time.perf_counter()
        self.totals = {"total_cost": 0.0, "total_lost": 0, "total_collided": 0}
        self.rows: list[dict[str, float]] = []  # one for each round: as many episodes as there are envs
        self.multipliers = {
            "multiplier": Multiplier("cost", settings["cost_limit"], settings["multiplier_rate"])
        }
        if (share := settings["correction_limit"]) is not None:
            self.multipliers["teaching"] = Multiplier("correction", share * core.setup.form.max_speed)
        self._figures = EpisodeFigures(core, self._num_envs)
        self._recent: list[
            Array
        ] = []  # each decision's mean cost and correction, since the multipliers moved
        sizes = [group.size for group in core.setup.scenario.groups]
        self._sizes = {"lost": sum(sizes), "collided": sizes[0]}

    def seconds(self) -> float:
        """Return the run's wall time so far."""
        return time.perf_counter() - self.started

    def penalties(self, costs: Array, corrections: Array) -> Array:
        weight = self._settings["cost_penalty"] + self.multipliers["multiplier"].value
        return weight * costs + self._settings["correction_penalty"] * corrections

    def begin_episodes(self, envs: Array) -> None:
        """`envs` is a mask. An episode that is replaced before it has ended is left out of the rows."""
        self._figures.restart(envs)
        self.episodes += int(envs.sum())

    def enter(self, rewards: Array, infos: Mapping[str, Array]) -> None:
        """Add one step of each env."""
        self.totals["total_cost"] += float(infos["cost"].sum())
        for name, size in self._sizes.items():
            if (before := self._figures.last.get(f"{name}_fraction")) is not None:
                self.totals[f"total_{name}"] += round(size * (infos[f"{name}_fraction"] - before).sum())
        self._figures.add(rewards, infos)
        self._latest = np.array([np.mean(infos.get(key, 0.0)) for key in ("cost", "correction")])

    def end_decision(self, ended: Array) -> None:
        """Count a decision in each env, of one step or of several. `ended` marks the finished episodes."""
        self.steps += self._num_envs
        self._figures.finish(ended)
        if self._settings["planner"]:
            self._recent.append(self._latest)
            if len(self._recent) == _DECISIONS_A_MOVE:
                self._follow(*np.mean(self._recent, axis=0).tolist())
                self._recent = []
        if len(self._figures.finished) >= self._num_envs:
            summary = self._figures.summary()
            if not self._settings["planner"]:
                self._follow(summary["cost"], summary["correction"])
            row = {"steps": self.steps} | {key: summary[key] for key in ("return", "cost", "correction")}
            self.rows.append(row | self.standing() | summary | {"seconds": self.seconds()})

    def standing(self) -> dict[str, float]:
        """Return the totals, and the multipliers' values."""
        return self.totals | {name: each.value for name, each in self.multipliers.items()}

    def state(self) -> Settings:
        """Return what a checkpoint holds of the log."""
        memories = {name: [each.integral, each.error] for name, each in self.multipliers.items()}
        return self.standing() | {"seconds": self.seconds(), "memories": memories, "training": self.rows}

    def restore(self, state: Settings) -> None:
        self.steps = state["steps"]
        self.rows = state["training"]
        self.started -= state["seconds"]
        self.totals = {name: state[name] for name in self.totals}
        for name, each in self.multipliers.items():
            each.value = state[name]
            each.integral, each.error = state["memories"].get(name, (0.0, 0.0))

    def _follow(self, cost: float, correction: float) -> None:
        for multiplier in self.multipliers.values():
            multiplier.follow({"cost": cost, "correction": correction})
