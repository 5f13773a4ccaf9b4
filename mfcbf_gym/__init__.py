"""Gymnasium environments for safe control of large stochastic swarms. Importing this registers them."""

from mfcbf_gym.envs.catalogue import register_task
from mfcbf_gym.tasks.catalogue import BUILT_IN as _BUILT_IN

__all__ = ["register_task"]
__version__ = "2.0.0"

for _task in _BUILT_IN.values():
    register_task(_task)
