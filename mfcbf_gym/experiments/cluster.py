"""Run episodes on a Dask cluster. Only workers whose code gives the same fingerprints as ours get any."""

import collections
import functools
import pickle
import queue
import threading
import time
import zlib
from collections.abc import Sequence
from typing import Any

import distributed

from mfcbf_gym import checks
from mfcbf_gym.checks import Document
from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.episodes import Job, perform
from mfcbf_gym.experiments.workers import Finished, Task

PATIENCE = 5.0  # seconds without a worker that can run, before we say so
_ATTEMPTS = 3  # at an episode whose workers all die
_BETWEEN_LOOKS = 0.5  # seconds
_ONE_AT_A_TIME = threading.Lock()  # a worker's threads share the global random generators
_OTHER_CODE = "it has another release of mfcbf-gym, or another copy of an agent or of the task"


def run_on_cluster(tasks: Sequence[Task], scheduler: str) -> Finished:
    """The scheduler holds each candidate once, compressed, and two episodes for each worker."""
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach the scheduler {scheduler}: {error}") from None
    with client:
        shared = {
            each: (client.submit(bytes, zlib.compress(pickle.dumps(each)), pure=False), each.fingerprint())
            for each in {task[0] for task in tasks}
        }
        workers = _Workers(client, list(shared.values()))
        done = queue.SimpleQueue[Any]()
        waiting = collections.deque(range(len(tasks)))
        attempts = collections.Counter[int]()
        running: dict[Any, tuple[int, set[str]]] = {}  # each future's task, and the workers that it may use
        while waiting or running:
            able = workers.look()
            for future, (index, allowed) in list(running.items()):
                if not allowed & workers.present.keys():  # Dask reruns it only on one of those
                    del running[future]
                    future.cancel()
                    if attempts[index] < _ATTEMPTS:
                        waiting.appendleft(index)
                    else:
                        yield index, {"seed": tasks[index][1], "error": "each worker that ran it has died"}
            while waiting and len(running) < 2 * len(able):
                candidate, *rest = tasks[index := waiting.popleft()]
                future = client.submit(_perform, *shared[candidate], *rest, workers=able, pure=False)
                running[future] = (index, able)
                attempts[index] = attempts[index] + 1
                future.add_done_callback(done.put)
            try:
                future = done.get(timeout=_BETWEEN_LOOKS)
            except queue.Empty:
                continue
            if future in running:
                index = running.pop(future)[0]
                yield index, _result(future, tasks[index])


def _result(future: Any, task: Task) -> Document:
    try:
        return future.result()
    except Exception as error:  # such as an episode that kills each worker it is given to
        return {"seed": task[1], "error": f"{type(error).__name__}: {error}"}


class _Workers:
    """Checks each worker as it joins."""

    def __init__(self, client: Any, candidates: list[tuple[Any, str]]) -> None:
        self._client = client
        self._candidates = candidates
        self.present: dict[str, Any] = {}  # what the scheduler knows, by address
        self._checks: dict[str, Any] = {}
        self._refusals: dict[str, str] = {}  # empty for a worker that has passed
        self._looked = -_BETWEEN_LOOKS
        self._last_able = time.monotonic()
        self._said = ""

    def look(self) -> set[str]:
        """Return the addresses of those that can run episodes now."""
        if time.monotonic() > self._looked + _BETWEEN_LOOKS:
            self._looked = time.monotonic()
            self.present = self._client.scheduler_info(n_workers=-1)["workers"]
            for address in self.present.keys() - self._refusals.keys():
                self._check(address)
            self._explain_waiting()
        running = (address for address, worker in self.present.items() if worker["status"] != "paused")
        return {address for address in running if self._refusals.get(address) == ""}

    def _check(self, address: str) -> None:
        if address not in self._checks:
            self._checks[address] = self._client.submit(_check, self._candidates, workers=address, pure=False)
        if self._checks[address].done():
            error = self._checks[address].exception()
            name = self.present[address]["name"]
            self._refusals[address] = (
                f"the worker {name} at {address} gets no episodes: {error}" if error else ""
            )
            if error:
                checks.warn(self._refusals[address])

    def _explain_waiting(self) -> None:
        usable = [worker for address, worker in self.present.items() if not self._refusals.get(address)]
        if any(worker["status"] != "paused" for worker in usable):
            self._last_able = time.monotonic()
            self._said = ""
        elif time.monotonic() > self._last_able + PATIENCE:
            if self.present and not usable:
                raise ValueError(f"no worker can run the episodes: {self._refusals[min(self.present)]}")
            state = f"all {len(usable)} workers are paused for memory" if usable else "it has no worker"
            if state != self._said:
                self._said = state
                checks.warn(f"waiting for the cluster at {self._client.scheduler.address}: {state}")


@functools.lru_cache(maxsize=4)
def _unpickled(packed: bytes) -> Candidate:
    return pickle.loads(zlib.decompress(packed))


def _verified(packed: bytes, fingerprint: str) -> Candidate:
    if (candidate := _unpickled(packed)).fingerprint() != fingerprint:
        raise ValueError(_OTHER_CODE)
    return candidate


def _check(candidates: list[tuple[bytes, str]]) -> None:
    with _ONE_AT_A_TIME:
        for each in candidates:
            _verified(*each)


def _perform(packed: bytes, fingerprint: str, seed: int, job: Job) -> Document:
    with _ONE_AT_A_TIME:
        try:
            candidate = _verified(packed, fingerprint)
        except ValueError as error:
            address = distributed.get_worker().address
            raise ValueError(f"the worker at {address} has changed: {error}") from None
        return perform(candidate, seed, job)
