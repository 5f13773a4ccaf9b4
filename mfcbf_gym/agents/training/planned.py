"""The log of a policy that a planner tells the way. Its learners earn their progress along that way."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.agents.learning.planned import Planner, planner_for
from mfcbf_gym.agents.training import shared
from mfcbf_gym.agents.training.distillation import TeachingLog
from mfcbf_gym.agents.training.log import Infos, column
from mfcbf_gym.checks import Array
from mfcbf_gym.envs.per_agent import costs_and_corrections, safe_action
from mfcbf_gym.wrappers import to_sb3

_DECISIONS_A_MOVE = 50  # of the multipliers. A run has too few rounds of episodes for them


class PlannedLog(TeachingLog):
    """It takes (envs, agents, 2) actions, and returns each agent's inputs and reward.

    Each env's second episode is cut short at a time of its own, and left out of the log's rows. From then on
    every update sees all stages of an episode, so that the policy does not forget one as it learns the next.
    """

    def __init__(self, envs: gym.vector.VectorEnv, settings: dict[str, Any]) -> None:
        super().__init__(to_sb3(envs), settings)
        self._envs = envs
        self._tasks = self.venv.get_attr("unwrapped")
        self._setup = self.cores[0].setup
        length = shared.decisions(self._setup)
        self._until_cut = length + length * np.arange(1, self.num_envs + 1) // self.num_envs
        self._planners = [self._planner(0)] * self.num_envs  # until each has an episode
        self.inputs = spaces.Box(-1.0, 1.0, (self._planners[0].size,), np.float32)
        self._recent: list[Array] = []  # each step's mean cost and correction, since the multipliers moved
        self._layouts: list[Any] = [None] * self.num_envs

    def reset(self) -> Array:
        return self._inputs(super().reset(), np.ones(self.num_envs, bool))

    def step_async(self, actions: Array) -> None:
        worlds = (core.episode.world for core in self.cores)
        self._before = [(each.agents.positions.copy(), each.followers.positions.copy()) for each in worlds]
        self._lesson = np.zeros((*actions.shape[:2], 4), np.float32)
        self._lesson[..., :2] = -actions
        self._actions = actions
        for k, planner in enumerate(self._planners if self._imitation() else ()):
            self._lesson[k, :, 2:] = planner.feedback(self._seen[k])

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = super().step_wait()
        self._until_cut -= 1
        if (cut := (self._until_cut == 0) & ~ended).any():
            observations = self._envs.reset(options={"reset_mask": cut})[0]
            self._begin_episodes(cut)
            ended = ended | cut
            self.truncated = self.truncated | cut
        return self._inputs(observations, ended), rewards, ended, infos

    def _step(self) -> VecEnvStepReturn:
        each = zip(self._planners, self._seen, self._actions, strict=True)
        commands = [planner.commands(seen, actions) for planner, seen, actions in each]
        result = self.venv.step(np.stack(commands))
        self._note(result[0])
        return result

    def _note(self, observations: Any) -> None:
        self._seen = [{name: part[k] for name, part in observations.items()} for k in range(self.num_envs)]

    def _hold(self) -> int:
        return self._planners[0].hold

    def _planner(self, k: int) -> Planner:
        return planner_for(self._tasks[k], self._setup.scenario)

    def _inputs(self, observations: Any, begun: Array) -> Array:
        for k in np.flatnonzero(begun).tolist():
            if (hazards := self.cores[k].known_scenario.fixed_hazards) != self._layouts[k]:
                self._planners[k] = self._planner(k)
                self._layouts[k] = hazards
            self._planners[k].reset()
        self._note(observations)
        return np.stack([each.inputs(seen) for each, seen in zip(self._planners, self._seen, strict=True)])

    def _shaped(self, rewards: Array, ended: Array, infos: Infos) -> Array:
        """An env that has begun its next episode earns nothing."""
        shaped = np.zeros(self._lesson.shape[:2])
        time = self._hold() * self._setup.form.step_time
        for k in np.flatnonzero(~ended):
            episode = self.cores[k].episode
            costs, corrections = costs_and_corrections(episode)
            if self._setup.scenario.has_followers:  # all agents answer for the followers
                costs[:] = infos[k]["cost"]
            shaped[k] = self._planners[k].rewards(self._before[k], episode.world, time)
            shaped[k] -= self._penalties(costs, corrections)
            shaped[k] -= self._planners[k].correction_weight * corrections / self._setup.form.max_speed
            self._lesson[k, :, :2] += safe_action(episode)
            self._lesson[k, corrections < 1e-6 * self._setup.form.max_speed, :2] = 0.0
        self._lesson[ended, :, :2] = 0.0
        self.lessons.append(self._lesson[:, : shared.LEARNERS].reshape(-1, 4))
        self._recent.append(np.array([column(infos, key).mean() for key in ("cost", "correction")]))
        if len(self._recent) == _DECISIONS_A_MOVE:
            cost, correction = np.mean(self._recent, axis=0).tolist()
            super()._follow_round({"cost": cost, "correction": correction})
            self._recent = []
        return shaped

    def _follow_round(self, row: dict[str, float]) -> None:
        """The multipliers have moved meanwhile."""
