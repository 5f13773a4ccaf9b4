"""Log a training run, and turn the task's reward into the learner's.

The learner gets r_t − r_(t−1) − (1 − discount)·penalties. Its discounted sum is (1 − discount) times
the penalised return, less a reward that is already past, so the best policy is the same, and the critic
need not learn how good the present state is. The log holds the task's own reward, without penalties.
"""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.agents.training.multiplier import Multiplier
from mfcbf_gym.checks import Array


class TrainingLog(VecEnvWrapper):
    _last: Array  # each learner's reward in the step before
    _length: int  # of the round so far
    _lost: int  # agents, in that round

    def __init__(self, venv: VecEnv, settings: dict[str, Any]) -> None:
        super().__init__(venv)
        self._settings, self.cores = settings, venv.get_attr("core")
        self.steps, self.total_cost, self.total_lost = 0, 0.0, 0
        lagrange = Multiplier("cost", settings["cost_limit"], settings["multiplier_rate"])
        self.multipliers = {"multiplier": lagrange}
        self.rows: list[dict[str, float]] = []  # one for each round of episodes
        self._size = sum(group.size for group in self.cores[0].setup.scenario.groups)

    def reset(self) -> Any:
        observations = self.venv.reset()
        self._open_round()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        for _ in range(self._hold()):
            observations, rewards, ended, infos = self.venv.step(self._actions)
            costs, corrections = self._enter(rewards, infos)
            if ended.any():  # all envs share a horizon, so they end together
                break
        shaped = self._shaped(*self._learners_own(rewards, costs, corrections))
        self.steps += len(infos)
        if ended.any():
            self._close_round()
        return observations, shaped, ended, infos

    def _hold(self) -> int:
        """Return the number of the env's steps that a learner's decision lasts."""
        return 1

    def _enter(self, rewards: Array, infos: list[dict[str, Any]]) -> tuple[Array, Array]:
        """Add a step to the log, and return its costs and corrections."""
        keys = "cost", "correction", "lost_fraction"
        costs, corrections, lost = (np.array([info.get(key, 0.0) for info in infos]) for key in keys)
        self._sums += rewards, costs, corrections
        self._length, self.total_cost = self._length + 1, self.total_cost + float(costs.sum())
        before, self._lost = self._lost, round(self._size * lost.sum())
        self.total_lost += self._lost - before
        return costs, corrections

    def _learners_own(self, rewards: Array, costs: Array, corrections: Array) -> tuple[Array, Array, Array]:
        """Return each learner's figures, from each env's."""
        return rewards, costs, corrections

    def _shaped(self, rewards: Array, costs: Array, corrections: Array) -> Array:
        settings = self._settings
        penalties = (settings["cost_penalty"] + self.multipliers["multiplier"].value) * costs
        penalties += settings["correction_penalty"] * corrections
        before, self._last = self._last, rewards
        return rewards - before - (1 - settings["discount"]) * penalties

    def _open_round(self) -> None:
        self._sums, self._length, self._lost = np.zeros((3, len(self.cores))), 0, 0
        rewards = np.array([core.present_reward() for core in self.cores])
        self._last = self._learners_own(rewards, *self._sums[1:])[0]

    def _close_round(self) -> None:
        total, cost, correction = (self._sums.mean(axis=1) / [1, self._length, self._length]).tolist()
        row = {"steps": self.steps, "return": total, "cost": cost, "correction": correction}
        for multiplier in self.multipliers.values():
            multiplier.follow(row)
        weights = {name: multiplier.value for name, multiplier in self.multipliers.items()}
        self.rows.append(row | {"total_cost": self.total_cost} | weights | {"total_lost": self.total_lost})
        self._open_round()
