"""Collect filtered steps, with their costs, in TorchRL. It needs: pip install torchrl"""

import gymnasium as gym
import torch
from torchrl.data import Unbounded
from torchrl.envs import GymWrapper, default_info_dict_reader

from mfcbf_gym.wrappers import SafetyFilterWrapper

env = GymWrapper(SafetyFilterWrapper(gym.make("mfcbf_gym:mfcbf/CoverageField-v0"), risk=0.01))
keys = ["cost", "lost_fraction", "risk_bound"]  # by name, since its reader cannot take the two booleans
reader = default_info_dict_reader(keys, spec=[Unbounded((), dtype=torch.float64) for _ in keys])
env = env.auto_register_info_dict(info_dict_reader=reader)
env.set_seed(0)
steps = env.rollout(300, break_when_any_done=False)["next"]
print(
    f"{len(steps)} steps: reward {steps['reward'].mean():.2f}, most lost {steps['lost_fraction'].max():.1%}"
)
