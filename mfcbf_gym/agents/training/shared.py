"""One policy for every agent: PPO, with a row for each agent where it usually has one for each env."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.agents.learning.per_agent import hold
from mfcbf_gym.agents.training.log import Infos, TrainingLog, column
from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.wrappers.multiagent import MultiAgentVectorEnv
from mfcbf_gym.wrappers.sb3 import SB3VecEnv

LEARNERS = 64  # of an env's agents, at most. The others act on the same policy, and are not learnt from
COMMAND = spaces.Box(-1.0, 1.0, (2,), np.float32)


def decisions(setup: Setup) -> int:
    """Return a learner's in one episode."""
    return math.ceil(setup.form.decisions / (hold(setup) if setup.form.name == "agents" else 1))


def learners_of(setup: Setup) -> int:
    return min(setup.scenario.agents.count, LEARNERS)


class AgentsLog(TrainingLog):
    """Each agent has its own reward, cost and correction."""

    def __init__(self, envs: MultiAgentVectorEnv, settings: dict[str, Any]) -> None:
        super().__init__(SB3VecEnv(envs), settings)
        self.multiagent = envs

    def _hold(self) -> int:
        return hold(self.cores[0].setup)

    def _present_rewards(self) -> Array:
        return self.multiagent.batch.arrays.rewards(super()._present_rewards())

    def _learners_costs(self, infos: Infos) -> tuple[Array, Array]:
        costs, corrections = super()._learners_costs(infos)
        if self.cores[0].setup.scenario.has_followers:  # all agents answer for the followers
            costs = np.broadcast_to(column(infos, "swarm_cost")[:, None], costs.shape)
        return costs, corrections

    def _swarms_figures(self, rewards: Array, infos: Infos) -> tuple[Array, Array, Array]:
        return column(infos, "swarm_reward"), column(infos, "swarm_cost"), column(infos, "swarm_correction")


class EachAgent(VecEnvWrapper):
    """The learners as the envs that PPO sees. The other agents act on `policy` here."""

    policy: BasePolicy

    def __init__(self, log: TrainingLog, inputs: spaces.Space[Any]) -> None:
        super().__init__(log, inputs, COMMAND)
        self._log = log
        self._learners = learners_of(log.cores[0].setup)
        self.num_envs = log.num_envs * self._learners

    @property
    def truncated(self) -> Array:
        return self._log.truncated.repeat(self._learners)

    def reset(self) -> Array:
        return self._of_learners(self._log.reset())

    def step_async(self, actions: Array) -> None:
        everyone = actions.reshape(-1, self._learners, 2)
        others = self._others
        if others.size:
            theirs = self.policy.predict(others.reshape(-1, others.shape[-1]))[0]
            everyone = np.hstack([everyone, theirs.reshape(len(others), -1, 2)])
        self._log.step_async(everyone)

    def step_wait(self) -> VecEnvStepReturn:
        views, rewards, ended, _ = self._log.step_wait()
        own = rewards[:, : self._learners].ravel()
        return (
            self._of_learners(views),
            own * ~self.truncated,
            ended.repeat(self._learners),
            [{}] * self.num_envs,
        )

    def _of_learners(self, views: Any) -> Array:
        self._others = views[:, self._learners :]
        return views[:, : self._learners].reshape(self.num_envs, -1)


class CountEnvs(BaseCallback):
    """Count a step for each env, and not for each learner. A step that truncates has no advantage."""

    def __init__(self, learners: EachAgent) -> None:
        super().__init__()
        self._learners = learners

    def _on_step(self) -> bool:
        self.model.num_timesteps -= self.model.n_envs - self._learners.venv.num_envs
        if (cut := self._learners.truncated).any():
            self.locals["rewards"][cut] = self.locals["values"].numpy().ravel()[cut]
        return True
