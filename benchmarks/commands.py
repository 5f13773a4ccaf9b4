"""The wall time of a new process's first step, and of the whole reproduction."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks import tables
from benchmarks.tables import show, table

_FIRST_STEP = """
import gymnasium as gym
from mfcbf_gym.wrappers import SafetyFilterWrapper
env = SafetyFilterWrapper(gym.make("mfcbf/{}-v0"))
env.reset(seed=0)
env.step(env.action_space.sample())
"""


def _wall(*arguments: str, **variables: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | variables)
    return time.perf_counter() - start


def run() -> None:
    table("commands", "a new process", "")
    for name in ("Coverage", "Shepherding"):
        with tempfile.TemporaryDirectory() as cache:
            for state in ("from an empty cache", "once compiled"):
                wall = _wall("-c", _FIRST_STEP.format(name), NUMBA_CACHE_DIR=cache)
                show(f"to its first filtered step of `{name}-v0`, {state}", wall, "s")
    with tempfile.TemporaryDirectory() as folder:
        options = "--workers", "2", "--seeds", str(len(tables.seeds(50))), "--out", folder
        show("`mfcbf-gym reproduce`, on two cores", _wall("-m", "mfcbf_gym", "reproduce", *options), "s")
