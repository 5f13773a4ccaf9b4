"""Log a training run, and turn the task's reward into the learner's.

The learner gets r_t − r_(t−1) − (1 − discount)·penalties. Its discounted sum is (1 − discount) times
the penalised return, less a reward that is already past, so the best policy is the same, and the critic
need not learn how good the present state is. A step that terminates its episode also gives up the
discounted r_t, since nothing more is earned. The log holds the task's own reward, without penalties.
"""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.agents.training.multiplier import Multiplier
from mfcbf_gym.checks import Array

Infos = list[dict[str, Any]]


def column(infos: Infos, key: str) -> Array:
    return np.array([info.get(key, 0.0) for info in infos])


class TrainingLog(VecEnvWrapper):
    _last: Array  # each learner's reward in the step before, with a row an env
    truncated: Array  # whether the last step cut each env's episode short

    def __init__(self, venv: VecEnv, settings: dict[str, Any]) -> None:
        super().__init__(venv)
        self._settings, self.cores = settings, venv.get_attr("core")
        self.steps, self.total_cost, self.total_lost = 0, 0.0, 0
        lagrange = Multiplier("cost", settings["cost_limit"], settings["multiplier_rate"])
        self.multipliers = {"multiplier": lagrange}
        self.rows: list[dict[str, float]] = []  # one for each round: as many episodes as there are envs
        self._sums = np.zeros((4, len(self.cores)))  # of each env's episode: reward, cost, correction, length
        self._lost = np.zeros(len(self.cores), int)  # agents, likewise
        self._finished: list[Array] = []  # the sums of the round's episodes that have ended
        self._size = sum(group.size for group in self.cores[0].setup.scenario.groups)

    def reset(self) -> Any:
        observations = self.venv.reset()
        self._sums[:], self._lost[:], self._last = 0, 0, self._present_rewards()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        for _ in range(self._hold()):
            observations, rewards, ended, infos = self.venv.step(self._actions)
            self._enter(rewards, infos)
            if ended.any():
                break
        self.truncated = np.array([info["TimeLimit.truncated"] for info in infos])
        shaped = self._shaped(rewards, *self._learners_costs(infos))
        shaped[ended & ~self.truncated] -= self._settings["discount"] * rewards[ended & ~self.truncated]
        self.steps += len(infos)
        if ended.any():
            self._close_episodes(ended)
        return observations, shaped, ended, infos

    def _hold(self) -> int:
        """Return the number of the env's steps that a learner's decision lasts."""
        return 1

    def _present_rewards(self) -> Array:
        """Return what each learner would earn in the present state."""
        return np.array([core.present_reward() for core in self.cores])

    def _learners_costs(self, infos: Infos) -> tuple[Array, Array]:
        """Return each learner's cost and correction."""
        return column(infos, "cost"), column(infos, "correction")

    def _swarms_figures(self, rewards: Array, infos: Infos) -> tuple[Array, Array, Array]:
        """Return each env's reward, cost and correction."""
        return rewards, column(infos, "cost"), column(infos, "correction")

    def _enter(self, rewards: Array, infos: Infos) -> None:
        """Add a step to the log."""
        rewards, costs, corrections = self._swarms_figures(rewards, infos)
        self._sums += rewards, costs, corrections, np.ones(len(infos))
        before, self._lost = self._lost, np.rint(self._size * column(infos, "lost_fraction")).astype(int)
        self.total_cost += float(costs.sum())
        self.total_lost += int((self._lost - before).sum())

    def _shaped(self, rewards: Array, costs: Array, corrections: Array) -> Array:
        settings = self._settings
        penalties = (settings["cost_penalty"] + self.multipliers["multiplier"].value) * costs
        penalties += settings["correction_penalty"] * corrections
        before, self._last = self._last, rewards.astype(float)
        return rewards - before - (1 - settings["discount"]) * penalties

    def _close_episodes(self, ended: Array) -> None:
        self._finished += list(self._sums.T[ended])
        self._sums[:, ended], self._lost[ended], self._last[ended] = 0, 0, self._present_rewards()[ended]
        if len(self._finished) >= len(self.cores):
            self._close_round()

    def _close_round(self) -> None:
        total, cost, correction, length = np.mean(self._finished, axis=0).tolist()
        cost, correction, self._finished = cost / length, correction / length, []
        row = {"steps": self.steps, "return": total, "cost": cost, "correction": correction}
        for multiplier in self.multipliers.values():
            multiplier.follow(row)
        weights = {name: multiplier.value for name, multiplier in self.multipliers.items()}
        self.rows.append(row | {"total_cost": self.total_cost} | weights | {"total_lost": self.total_lost})
