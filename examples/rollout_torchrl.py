"""Collect filtered steps, with their costs, in TorchRL. It needs the torchrl extra."""

import gymnasium as gym
from torchrl.envs import GymWrapper

from mfcbf_gym.wrappers import SafetyFilterWrapper

env = GymWrapper(SafetyFilterWrapper(gym.make("mfcbf_gym:mfcbf/CoverageField-v0"), risk=0.01))
env = env.auto_register_info_dict()
env.set_seed(0)
steps = env.rollout(300, break_when_any_done=False)["next"]
print(
    f"{len(steps)} steps: reward {steps['reward'].mean():.2f}, most lost {steps['lost_fraction'].max():.1%}"
)
