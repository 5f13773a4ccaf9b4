"""Where episodes run: here, in local processes, or on a Dask cluster. The results are the same."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.episodes import measure
from mfcbf_gym.safety import LooseThresholdWarning

Task = tuple[Candidate, int, bool]  # the arguments of `measure`
Finished = Generator[tuple[int, dict[str, Any]], None, None]  # each task's index and result, as they come
_ONE_AT_A_TIME = threading.Lock()


def run_locally(tasks: Sequence[Task], workers: int) -> Finished:
    if workers == 1 or not tasks:
        yield from enumerate(measure(*task) for task in tasks)
        return
    limits = {name: "1" for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if name not in os.environ}
    os.environ.update(limits)  # for the workers, which have a core each
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(min(workers, len(tasks)), multiprocessing.get_context("spawn"), _start_worker)
    try:
        futures = {pool.submit(measure, *task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise OSError("a worker process died; finished episodes are kept, so run the command again") from None
    finally:
        for name in limits:
            del os.environ[name]
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    warnings.simplefilter("ignore", LooseThresholdWarning)  # the parent has given it
    warnings.showwarning = lambda message, *_: print(f"mfcbf-gym: warning: {message}", file=sys.stderr)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _measure_alone(task: Task, fingerprint: str) -> dict[str, Any]:
    """A worker's threads share the global random generators, and its files may differ from the client's."""
    with _ONE_AT_A_TIME:
        if task[0].fingerprint() != fingerprint:
            raise ValueError("the worker has another release of mfcbf-gym, or another copy of the agent")
        return measure(*task)


def run_on_cluster(tasks: Sequence[Task], scheduler: str) -> Finished:
    """Dask reruns the episodes of a worker that it loses."""
    checks.extra("cluster", "distributed")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach the scheduler {scheduler}: {error}") from None
    with client:
        prints = {candidate: candidate.fingerprint() for candidate in {task[0] for task in tasks}}
        futures = {
            client.submit(_measure_alone, task, prints[task[0]], pure=False): k
            for k, task in enumerate(tasks)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # such as an episode that kills each worker it is given to
                result = {"seed": tasks[futures[future]][1], "error": f"{type(error).__name__}: {error}"}
            yield futures[future], result
