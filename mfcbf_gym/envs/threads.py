"""Whether to share a step among threads. Waking them can take longer than a small batch does."""

import collections
import contextlib
import time
from collections.abc import Iterator

_TIMED = 3  # steps of each way. The fastest counts, since a step may compile or be interrupted
_PATIENCE = 100  # times a step of the slower way, before that is tried again


class WhereFaster:
    """It times steps with threads and without, and keeps to the faster way."""

    def __init__(self, has_threads: bool) -> None:
        self._has_threads = has_threads
        self._seconds = [collections.deque([0.0], _TIMED) for _ in range(2)]  # without threads, and with
        self._last_trial = 0.0

    @contextlib.contextmanager
    def choice(self) -> Iterator[bool]:
        """Give whether the step within is to use threads."""
        alone, shared = map(min, self._seconds)
        started = time.perf_counter()
        is_trial = 0 < _PATIENCE * max(alone, shared) < started - self._last_trial
        threaded = self._has_threads and (shared <= alone) != is_trial
        yield threaded
        self._seconds[threaded].append(time.perf_counter() - started)
        if is_trial:
            self._last_trial = started
