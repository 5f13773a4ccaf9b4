"""The Gymnasium environments. Make them with `gym.make` or `gym.make_vec`."""

from typing import Any

from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.tasks.catalogue import BUILT_IN

# Each of our tasks has a class here, named after it, with the task's manual.
_CLASSES = {
    f"{task.__name__}Env": type(
        f"{task.__name__}Env", (SwarmEnv,), {"_task": task, "__doc__": task.__doc__, "__module__": __name__}
    )
    for task in BUILT_IN.values()
}
__all__ = [*_CLASSES, "SwarmEnv"]


def __getattr__(name: str) -> Any:
    if name not in _CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _CLASSES[name]
