"""Time a call, and measure the peak memory."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from mfcbf_gym.wrappers import SafetyFilterWrapper


def seconds(call: Callable[[], object], calls: int, rounds: int = 5) -> float:
    """Return the time of one call, as the median of some rounds after a warm-up."""
    call()
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        for _ in range(calls):
            call()
        times.append((time.perf_counter() - start) / calls)
    return statistics.median(times)


def filtered(name: str, risk: float | None = None, **settings: Any) -> gym.Env[Any, Any]:
    return SafetyFilterWrapper(gym.make(f"mfcbf/{name}-v0", **settings), risk=risk)


def in_new_process(code: str) -> str:
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


def peak_megabytes() -> float:
    """On Linux, `getrusage` would count the parent's memory too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
