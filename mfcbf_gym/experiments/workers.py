"""Where episodes run: here, or in local processes. The results are the same, as on a cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

import joblib

from mfcbf_gym import checks
from mfcbf_gym.checks import Document
from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.episodes import Job, perform
from mfcbf_gym.safety import LooseThresholdWarning

Task = tuple[Candidate, int, Job]  # the arguments of `perform`
Finished = Generator[tuple[int, Document], None, None]  # each task's index and result, as they come
_MOST_ON_WINDOWS = 61  # processes that it can wait for


def count_workers(given: int | None) -> int:
    most = _MOST_ON_WINDOWS if sys.platform == "win32" else 1024
    return min(joblib.cpu_count(), most) if given is None else checks.count("workers", given, high=most)


def run_locally(tasks: Sequence[Task], workers: int) -> Finished:
    if workers == 1 or not tasks:
        yield from enumerate(perform(*task) for task in tasks)
        return
    limits = {name: "1" for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if name not in os.environ}
    os.environ.update(limits)  # for the workers, which have a core each
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(min(workers, len(tasks)), multiprocessing.get_context("spawn"), _start_worker)
    try:
        futures = {pool.submit(perform, *task): index for index, task in enumerate(tasks)}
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

    warnings.simplefilter("ignore", LooseThresholdWarning)  # the parent has given these
    warnings.filterwarnings("ignore", ".* has trained for only ")
    warnings.showwarning = lambda message, *_: print(f"mfcbf-gym: warning: {message}", file=sys.stderr)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
