"""One policy for every agent: PPO, with a row for each agent where it usually has one for each env."""

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfcbf_gym.agents.training.log import TrainingLog
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import local
from mfcbf_gym.envs.episode import Setup

LEARNERS = 64  # of an env's agents, at most. The others act on the same policy, and are not learnt from
COMMAND = spaces.Box(-1.0, 1.0, (2,), np.float32)
_DECISION_LENGTH = 0.2  # that a point can go in a decision, in the scenario's unit of length


def hold(setup: Setup) -> int:
    """One physics step changes too little to learn from. Only a velocity can be held for longer."""
    scenario, form = setup.scenario, setup.form
    steps = _DECISION_LENGTH * scenario.units.length / (form.max_speed * form.timing.dt)
    return 1 if scenario.has_robots else max(round(steps), 1)


class AgentsLog(TrainingLog):
    """Each learner has its own reward, cost and correction."""

    def _hold(self) -> int:
        return hold(self.cores[0].setup)

    def _learners_own(self, rewards: Array, costs: Array, corrections: Array) -> tuple[Array, Array, Array]:
        figures = []
        for core, shared in zip(self.cores, rewards, strict=True):
            episode = core.episode
            own = local.own_rewards(episode, shared), local.own_costs(episode), local.own_corrections(episode)
            figures.append(np.array(own)[:, :LEARNERS])
        rewards, own_costs, corrections = np.hstack(figures)
        if self.cores[0].episode.world.followers.weights.size:  # whom all agents answer for
            own_costs = np.repeat(costs, own_costs.size // costs.size)
        return rewards, own_costs, corrections


class EachAgent(VecEnvWrapper):
    """The learners as the envs that PPO sees. The other agents act on `policy` here."""

    policy: BasePolicy

    def __init__(self, log: AgentsLog) -> None:
        self._cores, self._views = log.cores, [local.LocalViews(core.setup) for core in log.cores]
        super().__init__(log, self._views[0].space(), COMMAND)
        self._learns = np.tile(np.arange(log.cores[0].setup.scenario.groups[0].size) < LEARNERS, log.num_envs)
        self.num_envs = int(self._learns.sum())

    def reset(self) -> Array:
        self.venv.reset()
        return self._look()

    def step_async(self, actions: Array) -> None:
        everyone = np.empty((self._learns.size, 2), np.float32)
        everyone[self._learns] = actions
        if len(self._others):
            everyone[~self._learns] = self.policy.predict(self._others)[0]
        self.venv.step_async(everyone.reshape(len(self._cores), -1))

    def step_wait(self) -> VecEnvStepReturn:
        _, rewards, ended, _ = self.venv.step_wait()
        dones = np.full(self.num_envs, ended.any())
        return self._look(), rewards * ~dones, dones, [{}] * self.num_envs

    def _look(self) -> Array:
        views = np.vstack([v.of_episode(c.episode) for v, c in zip(self._views, self._cores, strict=True)])
        self._others = views[~self._learns]
        return views[self._learns]


class CountEnvs(BaseCallback):
    """Count a step for each env, where PPO counts one for each learner. An episode's last gains nothing."""

    def __init__(self, envs: int) -> None:
        super().__init__()
        self._envs = envs

    def _on_step(self) -> bool:
        self.model.num_timesteps -= self.model.n_envs - self._envs
        if self.locals["dones"].any():
            self.locals["rewards"][:] = self.locals["values"].numpy().ravel()
        return True
