"""Log a training run, and turn the task's reward into the learner's.

The learner gets r_t − r_(t−1) − (1 − discount)·penalties. Its discounted sum is (1 − discount) times
the penalised return, less a reward that is already past, so the best policy is the same, and the critic
need not learn how good the present state is. A step that terminates its episode also gives up the
discounted r_t, since nothing more is earned. The log holds the task's own reward, without penalties.
"""

import time
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.agents.training.figures import EpisodeFigures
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
        self._settings = settings
        self.cores = venv.get_attr("core")
        self.steps = 0
        self.started = time.perf_counter()
        self.total_cost = 0.0
        self.total_lost = 0
        self.total_collided = 0
        lagrange = Multiplier("cost", settings["cost_limit"], settings["multiplier_rate"])
        self.episodes = 0  # that have begun since the run was started or resumed
        self.multipliers = {"multiplier": lagrange}
        self.rows: list[dict[str, float]] = []  # one for each round: as many episodes as there are envs
        self._figures = EpisodeFigures(self.cores[0], len(self.cores))
        self._touched = np.zeros((2, len(self.cores)), int)  # in each env's episode: lost, and collided
        sizes = [group.size for group in self.cores[0].setup.scenario.groups]
        self._sizes = {"lost_fraction": sum(sizes), "collided_fraction": sizes[0]}

    def seconds(self) -> float:
        """Return the run's wall time so far."""
        return time.perf_counter() - self.started

    def reset(self) -> Any:
        observations = self.venv.reset()
        self._last = self._present_rewards()
        self._begin_episodes(np.ones(len(self.cores), bool))
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        for _ in range(self._hold()):
            observations, rewards, ended, infos = self._step()
            self._enter(rewards, infos)
            if ended.any():
                break
        self.truncated = np.array([info["TimeLimit.truncated"] for info in infos])
        shaped = self._shaped(rewards, ended, infos)
        self.steps += len(infos)
        if ended.any():
            self._close_episodes(ended)
        return observations, shaped, ended, infos

    def _step(self) -> VecEnvStepReturn:
        return self.venv.step(self._actions)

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
        figures = self._swarms_figures(rewards, infos)
        before = self._touched
        self._figures.add(figures, {key: column(infos, key) for key in self._figures.keys})
        self._touched = np.rint([size * column(infos, key) for key, size in self._sizes.items()]).astype(int)
        lost, collided = (self._touched - before).sum(axis=1).tolist()
        self.total_cost += float(figures[1].sum())
        self.total_lost, self.total_collided = self.total_lost + lost, self.total_collided + collided

    def _penalties(self, costs: Array, corrections: Array) -> Array:
        weight = self._settings["cost_penalty"] + self.multipliers["multiplier"].value
        return weight * costs + self._settings["correction_penalty"] * corrections

    def _shaped(self, rewards: Array, ended: Array, infos: Infos) -> Array:
        discount = self._settings["discount"]
        terminated = ended & ~self.truncated
        before = self._last
        self._last = rewards.astype(float)
        shaped = rewards - before - (1 - discount) * self._penalties(*self._learners_costs(infos))
        shaped[terminated] -= discount * rewards[terminated]
        return shaped

    def _close_episodes(self, ended: Array) -> None:
        self._figures.finish(ended)
        self._begin_episodes(ended)
        if len(self._figures.finished) >= len(self.cores):
            self._close_round()

    def _begin_episodes(self, envs: Array) -> None:
        self._figures.restart(envs)
        self.episodes += int(envs.sum())
        self._touched[:, envs], self._last[envs] = 0, self._present_rewards()[envs]

    def _close_round(self) -> None:
        summary = self._figures.summary()
        row = {"steps": self.steps} | {key: summary[key] for key in ("return", "cost", "correction")}
        self._follow_round(row)
        row |= {"total_cost": self.total_cost} | {name: each.value for name, each in self.multipliers.items()}
        row |= {"total_lost": self.total_lost, "total_collided": self.total_collided}
        self.rows.append(row | summary | {"seconds": self.seconds()})

    def _follow_round(self, row: dict[str, float]) -> None:
        for multiplier in self.multipliers.values():
            multiplier.follow(row)
