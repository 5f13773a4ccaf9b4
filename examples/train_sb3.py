"""Train a safe policy with plain Stable-Baselines3. It needs the rl extra."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy

from mfcbf_gym.agents.policy import TorusPolicy
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_sb3

env = to_sb3(VectorSafetyFilterWrapper(gym.make_vec("mfcbf/CoverageField-v0", 16)))
model = PPO(TorusPolicy, env, learning_rate=3e-3, n_steps=25, batch_size=100, n_epochs=3, gamma=0.5, seed=0)
model.learn(8_000)
mean, _ = evaluate_policy(model, env, n_eval_episodes=16, warn=False)
print(f"mean return: {mean:.1f} of 50; standing still earns about 34")
