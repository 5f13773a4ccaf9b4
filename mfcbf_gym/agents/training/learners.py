"""A batch of envs as the algorithm sees it: one learner a field, or one for each agent that shares a policy.

Without a planner, a learner gets r_t − r_(t−1) − (1 − discount)·penalties. Its discounted sum is
(1 − discount) times the penalised return, less a reward that is already past, so the best policy is the same,
and the critic need not learn how good the present state is. A step that terminates its episode also gives up
the discounted r_t, since nothing more is earned. With a planner, a learner earns its progress along the way.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn, VecEnvWrapper

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.learning.planned import Planner, planner_for
from mfcbf_gym.agents.learning.views import COMMAND, hold
from mfcbf_gym.agents.training.defaults import earns_progress, is_guided
from mfcbf_gym.agents.training.distillation import Teacher, correction_descent
from mfcbf_gym.agents.training.log import TrainingLog
from mfcbf_gym.checks import Array, Parts, Settings
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.local import ViewSettings
from mfcbf_gym.envs.per_agent import PerAgentBatch, costs_and_corrections, safe_action
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.wrappers import to_sb3

LEARNERS = 64  # of an env's agents, at most. The others act on the same policy, and are not learnt from


def decisions(setup: Setup) -> int:
    """Return a learner's in one episode."""
    return math.ceil(setup.form.decisions / (hold(setup) if setup.form.name == "agents" else 1))


class Learners(VecEnvWrapper):
    """Each env has one, whose action is a field."""

    def __init__(self, envs: gym.vector.VectorEnv, settings: Settings) -> None:
        super().__init__(to_sb3(envs))
        self._envs = envs
        self._settings = settings
        self.cores = self.venv.get_attr("core")
        self.log = TrainingLog(self.cores[0], settings)
        self.teacher = Teacher(self.log, settings)
        self._feedback: Agent | None = None
        self._last = np.zeros(self.num_envs)  # each learner's reward in the step before, with a row an env

    def reset(self) -> Any:
        self._observations: Any = self.venv.reset()
        self._begin_episodes(np.ones(len(self.cores), bool))
        return self._observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        changes, wanted = np.zeros((2, *self._actions.shape))
        if self.teacher.imitation:
            self._feedback = self._feedback or make_agent("feedback", self._envs)
            wanted = self._feedback.predict(self._observations)[0]
        self._observations, rewards, ended, infos = self.venv.step(self._actions)
        if "teaching" in self.log.multipliers:
            changes = np.array([correction_descent(core.episode) for core in self.cores])
        self.teacher.note(changes, wanted)
        keys = infos[0].keys() - {"terminal_observation"} | {"correction"}
        columns = {key: np.array([info.get(key, 0.0) for info in infos]) for key in keys}
        self.log.enter(rewards, columns)
        penalties = self.log.penalties(columns["cost"], columns["correction"])
        shaped = self._changes(rewards, penalties, ended & ~columns["TimeLimit.truncated"])
        self.log.end_decision(ended)
        self._begin_episodes(ended)
        return self._observations, shaped, ended, infos

    def _changes(self, rewards: Array, penalties: Array, terminated: Array) -> Array:
        discount = self._settings["discount"]
        shaped = rewards - self._last - (1 - discount) * penalties
        shaped[terminated] -= discount * rewards[terminated]
        self._last = rewards.astype(float)
        return shaped

    def _begin_episodes(self, envs: Array) -> None:
        self.log.begin_episodes(envs)
        for k in np.flatnonzero(envs).tolist():
            self._begin(k)

    def _begin(self, k: int) -> None:
        self._last[k] = self.cores[k].present_reward()


class SharedLearners(Learners):
    """PPO gets a row for each agent where it usually has one for each env. The other agents act on `policy`.

    With a planner, each env's second episode is cut short at a time of its own. From then on every update
    sees all stages of an episode, so that the policy does not forget one as it learns the next.
    """

    policy: BasePolicy
    truncated: Array  # whether the last decision cut each learner's episode short

    def __init__(self, envs: gym.vector.VectorEnv, settings: Settings) -> None:
        super().__init__(envs, settings)
        setup = self._setup = self.cores[0].setup
        count = len(self.cores)
        self._earns_progress = earns_progress(settings, setup.scenario)
        self._tasks = self.venv.get_attr("unwrapped")
        self._planners = [self._planner(0)] * count  # until each has an episode
        self._layouts: list[Hazards | None] = [None] * count
        self._own = PerAgentBatch(setup, count, ViewSettings())
        self._last = np.zeros((count, setup.scenario.agents.count))
        self._learners = min(setup.scenario.agents.count, LEARNERS)
        self._until_cut = decisions(setup) + decisions(setup) * np.arange(1, count + 1) // count
        self.num_envs = count * self._learners
        self.observation_space = spaces.Box(-1.0, 1.0, (self._planners[0].size,), np.float32)
        self.action_space = COMMAND

    def reset(self) -> Array:
        super().reset()
        return self._inputs()

    def step_wait(self) -> VecEnvStepReturn:
        actions = self._everyones_actions()
        wanted = np.zeros_like(actions)
        if self.teacher.imitation:
            wanted[:] = [planner.feedback(self._seen(k)) for k, planner in enumerate(self._planners)]
        worlds = [core.episode.world for core in self.cores]
        before = [(each.agents.positions.copy(), each.followers.positions.copy()) for each in worlds]
        for _ in range(hold(self._setup)):
            commands = [each.commands(self._seen(k), actions[k]) for k, each in enumerate(self._planners)]
            self._observations, rewards, terminated, truncated, infos = self._envs.step(np.stack(commands))
            self.log.enter(rewards, infos)
            if (ended := terminated | truncated).any():
                break

        costs, corrections = np.stack([costs_and_corrections(core.episode) for core in self.cores], axis=1)
        if self._setup.scenario.has_followers:  # all agents answer for the followers
            costs[:] = infos["cost"][:, None]
        penalties = self.log.penalties(costs, corrections)
        corrections /= self._setup.form.max_speed
        if self._earns_progress:
            time = hold(self._setup) * self._setup.form.step_time
            progress = [each.rewards(before[k], worlds[k], time) for k, each in enumerate(self._planners)]
            earned = progress - penalties - self._planners[0].correction_weight * corrections
            earned[ended] = 0.0
            changes = [safe_action(core.episode) for core in self.cores] - actions
            changes[corrections < 1e-6] = 0.0
            self.teacher.note(self._of_learners(changes), self._of_learners(wanted))
        else:
            own = [
                self._own.present_rewards(k, core.episode, rewards[k]) for k, core in enumerate(self.cores)
            ]
            earned = self._changes(np.array(own), penalties, terminated)
        self.log.end_decision(ended)

        self._until_cut -= is_guided(self._settings)
        if (ended := ended | (self._until_cut == 0)).any():
            self._observations = self._envs.reset(options={"reset_mask": ended})[0]
            self._begin_episodes(ended)
        self.truncated = (ended & ~terminated).repeat(self._learners)
        earned = self._of_learners(earned) * ~self.truncated
        return self._inputs(), earned, ended.repeat(self._learners), [{}] * self.num_envs

    def _begin(self, k: int) -> None:
        core = self.cores[k]
        if (hazards := core.known_scenario.fixed_hazards) != self._layouts[k]:
            self._planners[k] = self._planner(k)
            self._layouts[k] = hazards
        self._planners[k].reset()
        if not self._earns_progress:
            self._last[k] = self._own.present_rewards(k, core.episode, core.present_reward())

    def _planner(self, k: int) -> Planner:
        return planner_for(self._tasks[k], self._settings, self._setup.scenario, teaches=True)

    def _seen(self, k: int) -> Parts:
        return {name: part[k] for name, part in self._observations.items()}

    def _inputs(self) -> Array:
        """Return the learners', and keep the others'."""
        inputs = np.stack([planner.inputs(self._seen(k)) for k, planner in enumerate(self._planners)])
        self._others = inputs[:, self._learners :]
        return self._of_learners(inputs)

    def _of_learners(self, values: Array) -> Array:
        """Return a row a learner, from an array of (envs, agents, ...)."""
        return np.concatenate(values[:, : self._learners])

    def _everyones_actions(self) -> Array:
        actions = self._actions.reshape(-1, self._learners, 2)
        if not self._others.size:
            return actions
        theirs = self.policy.predict(np.concatenate(self._others))[0]
        return np.hstack([actions, theirs.reshape(len(actions), -1, 2)])


class CountEnvs(BaseCallback):
    """Count a step for each env, and not for each learner. A step that truncates has no advantage."""

    def __init__(self, learners: SharedLearners) -> None:
        super().__init__()
        self._learners = learners

    def _on_step(self) -> bool:
        self.model.num_timesteps -= self.model.n_envs - len(self._learners.cores)
        if (cut := self._learners.truncated).any():
            self.locals["rewards"][cut] = self.locals["values"].numpy().ravel()[cut]
        return True
