"""Gymnasium environments for safe control of large stochastic swarms. Importing this registers them."""

import sys as _sys

from mfcbf_gym.envs.catalogue import register_task
from mfcbf_gym.moved import Forwarder as _Forwarder
from mfcbf_gym.tasks.catalogue import BUILT_IN as _BUILT_IN

__all__ = ["register_task"]
__version__ = "1.2.0"

_sys.meta_path.append(_Forwarder())
for _task in _BUILT_IN.values():
    register_task(_task)
