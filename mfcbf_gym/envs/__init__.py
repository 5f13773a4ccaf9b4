"""The Gymnasium environments. Make them with `gym.make` or `gym.make_vec`."""

from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.envs.built_in import CoverageEnv, NavigationEnv, ShepherdingEnv
from mfcbf_gym.envs.snapshot import Snapshot

__all__ = ["CoverageEnv", "NavigationEnv", "ShepherdingEnv", "Snapshot", "SwarmEnv"]
