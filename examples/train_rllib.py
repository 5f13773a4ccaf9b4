"""Train behind the filter with RLlib. It needs: pip install "ray[rllib]" torch"""

import gymnasium as gym
from ray.rllib.algorithms.ppo import PPOConfig
from ray.tune import register_env

from mfcbf_gym.wrappers import SafetyFilterWrapper

# The id names its module, so that a worker which has not imported mfcbf_gym finds it.
register_env(
    "swarm", lambda settings: SafetyFilterWrapper(gym.make("mfcbf_gym:mfcbf/CoverageField-v0", **settings))
)

config = PPOConfig().environment("swarm", env_config={"n_agents": 200}).env_runners(num_env_runners=0)
algorithm = config.training(train_batch_size_per_learner=200, minibatch_size=100, num_epochs=2).build_algo()
for _ in range(2):
    result = algorithm.train()["env_runners"]
    print(f"{result['num_env_steps_sampled_lifetime']:.0f} steps, return {result['episode_return_mean']:.1f}")
algorithm.stop()
