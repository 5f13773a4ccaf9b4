"""Gymnasium environments for safe control of large stochastic swarms. Importing this registers them."""

import sys as _sys

import gymnasium as _gym

from mfcbf_gym.moved import Forwarder as _Forwarder

__version__ = "1.1.0"

_sys.meta_path.append(_Forwarder())

for _task in ("Coverage", "Shepherding"):
    for _suffix, _form in (("", "agents"), ("Field", "field"), ("Density", "density")):
        _gym.register(
            f"mfcbf/{_task}{_suffix}-v0",
            entry_point=f"mfcbf_gym.envs:{_task}Env",
            vector_entry_point=f"mfcbf_gym.envs.vector:make_{_task.lower()}",
            kwargs={"form": _form},
        )
