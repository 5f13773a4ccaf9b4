"""The Gymnasium environments. Make them with `gym.make` or `gym.make_vec`."""

from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.envs.coverage import CoverageEnv
from mfcbf_gym.envs.shepherding import ShepherdingEnv

__all__ = ["CoverageEnv", "ShepherdingEnv", "SwarmEnv"]
