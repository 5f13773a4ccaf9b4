"""The wall time of a new process's first step, and of the whole reproduction."""

import subprocess
import sys
import tempfile
import time

from benchmarks.timing import draw, in_new_process, seconds, show

_FIRST_STEP = """
import gymnasium as gym
from mfcbf_gym.wrappers import SafetyFilterWrapper
env = SafetyFilterWrapper(gym.make("mfcbf/{}-v0"))
env.reset(seed=0)
env.step(env.action_space.sample())
"""


def start_up() -> None:
    for name in ("Coverage", "Shepherding"):
        code = _FIRST_STEP.format(name)
        show(f"a new process, to its first step of {name}-v0", seconds(lambda: in_new_process(code), 1), "s")  # noqa: B023


def reproduce() -> None:
    with tempfile.TemporaryDirectory() as folder:
        unit, start = draw(), time.perf_counter()
        command = [sys.executable, "-m", "mfcbf_gym", "reproduce", "--workers", "2", "--out", folder]
        subprocess.run(command, check=True)
        wall = time.perf_counter() - start
    show("mfcbf-gym reproduce on two cores", wall, "s")
    show("the same", 2 * wall / (unit + draw()) / 1e6, "million draws")
