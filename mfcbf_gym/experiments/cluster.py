"""Run episodes on a Dask cluster. Only workers whose code gives the same fingerprints as ours get any."""

import functools
import pickle
import queue
import threading
import time
import uuid
import warnings
import zlib
from collections.abc import Sequence
from typing import Any

import distributed

from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.episodes import measure
from mfcbf_gym.experiments.workers import Finished, Task

PATIENCE = 5.0  # seconds without a worker that can run, before we say so
_BETWEEN_LOOKS = 0.5  # seconds
_ONE_AT_A_TIME = threading.Lock()  # a worker's threads share the global random generators
_OTHER_CODE = "it has another release of mfcbf-gym, or another copy of an agent or of the task"


def run_on_cluster(tasks: Sequence[Task], scheduler: str) -> Finished:
    """Dask reruns the episodes of a worker that it loses. It holds each candidate once, compressed."""
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach the scheduler {scheduler}: {error}") from None
    with client:
        shared = {
            each: (client.submit(bytes, zlib.compress(pickle.dumps(each)), pure=False), each.fingerprint())
            for each in {task[0] for task in tasks}
        }
        workers, done = _Workers(client, list(shared.values())), queue.SimpleQueue[Any]()
        futures = {}
        for index, (candidate, *rest) in enumerate(tasks):
            future = client.submit(
                _measure, *shared[candidate], *rest, pure=False, resources={workers.permit: 1}
            )
            futures[future] = index
            future.add_done_callback(done.put)
        while futures:
            workers.look()
            try:
                future = done.get(timeout=_BETWEEN_LOOKS)
            except queue.Empty:
                continue
            index = futures.pop(future)
            try:
                result = future.result()
            except Exception as error:  # such as an episode that kills each worker it is given to
                result = {"seed": tasks[index][1], "error": f"{type(error).__name__}: {error}"}
            yield index, result


class _Workers:
    """Checks each worker as it joins, and gives those that pass the resource that episodes require."""

    def __init__(self, client: Any, candidates: list[tuple[Any, str]]) -> None:
        self.permit = f"mfcbf-gym-{uuid.uuid4().hex}"
        self._client, self._candidates = client, candidates
        self._checks: dict[str, Any] = {}  # by address; None once it has been read
        self._refused: dict[str, str] = {}
        self._looked, self._last_able, self._said = -_BETWEEN_LOOKS, time.monotonic(), ""

    def look(self) -> None:
        if time.monotonic() < self._looked + _BETWEEN_LOOKS:
            return
        self._looked, present = time.monotonic(), self._client.scheduler_info(n_workers=-1)["workers"]
        for address in present.keys() - self._checks.keys():
            self._checks[address] = self._client.submit(
                _check, self._candidates, workers=[address], pure=False
            )
        for address, check in self._checks.items():
            if check is not None and check.done() and address in present:
                self._checks[address] = None
                self._decide(address, f"{present[address]['name']} at {address}", check)
        usable = [worker for address, worker in present.items() if address not in self._refused]
        if any(worker["status"] != "paused" for worker in usable):
            self._last_able, self._said = time.monotonic(), ""
        elif time.monotonic() > self._last_able + PATIENCE:
            if present and not usable:
                raise ValueError(f"no worker can run the episodes: {self._refused[min(present)]}")
            state = f"all {len(usable)} workers are paused for memory" if usable else "it has no worker"
            if state != self._said:
                self._said = state
                warnings.warn(
                    f"waiting for the cluster at {self._client.scheduler.address}: {state}", stacklevel=1
                )

    def _decide(self, address: str, name: str, check: Any) -> None:
        try:
            check.result()
            self._client.run(_grant, self.permit, workers=[address])
        except Exception as error:
            self._refused[address] = f"the worker {name} gets no episodes: {error}"
            warnings.warn(self._refused[address], stacklevel=1)


async def _grant(permit: str, dask_worker: Any) -> None:
    await dask_worker.set_resources(**{permit: 1})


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


def _measure(packed: bytes, fingerprint: str, seed: int, snapshots: bool) -> dict[str, Any]:
    with _ONE_AT_A_TIME:
        try:
            candidate = _verified(packed, fingerprint)
        except ValueError as error:
            raise ValueError(
                f"the worker at {distributed.get_worker().address} has changed: {error}"
            ) from None
        return measure(candidate, seed, snapshots)
