"""Keep the books of a training run, and turn the task's reward into the learner's.

The learner gets r_t − r_(t−1) − (1 − discount)·penalties. Its discounted sum is (1 − discount) times
the penalised return, less a reward that is already past, so the best policy is the same, and the critic
need not learn how good the present state is. The books hold the task's own reward, without penalties.
"""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.checks import Array


class Ledger(VecEnvWrapper):
    _last: Array  # each env's reward in the step before
    _length: int  # of the round so far

    def __init__(self, venv: VecEnv, settings: dict[str, Any]) -> None:
        super().__init__(venv)
        self._settings = settings
        self.steps, self.total_cost, self.multiplier = 0, 0.0, 0.0
        self.rows: list[dict[str, float]] = []  # one for each round of episodes

    def reset(self) -> Any:
        observations = self.venv.reset()
        self._open_round()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        costs, corrections = (
            np.array([info.get(key, 0.0) for info in infos]) for key in ("cost", "correction")
        )
        settings = self._settings
        penalties = (settings["cost_penalty"] + self.multiplier) * costs
        penalties += settings["correction_penalty"] * corrections
        shaped = rewards - self._last - (1 - settings["discount"]) * penalties
        self._last, self._length = rewards, self._length + 1
        self._sums += rewards, costs, corrections
        self.steps, self.total_cost = self.steps + self.num_envs, self.total_cost + float(costs.sum())
        if ended.any():  # all envs share a horizon, so they end together
            self._close_round()
        return observations, shaped, ended, infos

    def _open_round(self) -> None:
        self._sums, self._length = np.zeros((3, self.num_envs)), 0
        self._last = np.array([core.present_reward() for core in self.venv.get_attr("core")])

    def _close_round(self) -> None:
        total, cost, correction = (self._sums.mean(axis=1) / [1, self._length, self._length]).tolist()
        if (limit := self._settings["cost_limit"]) is not None:
            self.multiplier = max(self.multiplier + self._settings["multiplier_rate"] * (cost - limit), 0.0)
        row = {"steps": self.steps, "return": total, "cost": cost, "correction": correction}
        self.rows.append(row | {"total_cost": self.total_cost, "multiplier": self.multiplier})
        self._open_round()
