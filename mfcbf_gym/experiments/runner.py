"""Run candidates on paired seeds. Each finished episode is a file, named for all that decides its result."""

import contextlib
import dataclasses
import json
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from mfcbf_gym import checks, migrations
from mfcbf_gym.checks import Document
from mfcbf_gym.experiments import episodes, workers
from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.statistics import Outcome, pool
from mfcbf_gym.experiments.workers import Finished, Task
from mfcbf_gym.scenario import documents, files


@contextlib.contextmanager
def run(
    candidates: Sequence[Candidate],
    seeds: Sequence[int],
    folder: Path,
    *,
    processes: int | None = None,
    scheduler: str | None = None,
    reuse_own: bool = False,
) -> Iterator[list[Outcome]]:
    """Run what the folder does not hold yet, and yield the outcomes while the folder stays locked.

    Stored episodes of a user's code are reused only when `reuse_own`.
    """
    processes = workers.count_workers(processes)
    if scheduler is not None:
        checks.extra("cluster", "distributed")
    files.check_writable(folder / "results.json")
    if files.has_content(folder) and not (folder / "episodes").is_dir():
        raise FileExistsError(f"{folder} holds other files than a benchmark's; choose another with --out")
    for candidate in candidates:
        candidate.check(seeds[0])
    digests = [candidate.agent_digest() for candidate in candidates]
    prints = [candidate.fingerprint() for candidate in candidates]
    keys = [(k, seed) for seed in seeds for k in range(len(candidates))]
    paths = {(k, seed): folder / "episodes" / f"{prints[k]}-{seed}.json" for k, seed in keys}
    with files.locked(folder):
        (folder / "episodes").mkdir(exist_ok=True)
        results = {key: found for key, path in paths.items() if (found := _stored(path, key[1] == seeds[0]))}
        unsure = {key for key in results if candidates[key[0]].runs_users_code and not reuse_own}
        results = {key: found for key, found in results.items() if key not in unsure}
        if results:
            print(f"Reusing {len(results)} of {len(paths)} episodes from {folder / 'episodes'}")
        if unsure:
            print(f"Running {len(unsure)} stored episodes of your own code again; --resume would reuse them")
        missing = [key for key in paths if key not in results]
        tasks: list[Task] = [
            (candidates[k], seed, "snapshots" if seed == seeds[0] else "figures") for k, seed in missing
        ]
        with contextlib.closing(_finished("episodes", tasks, processes, scheduler)) as finished:
            for index, result in finished:
                if (candidate := tasks[index][0]).agent_digest() != digests[missing[index][0]]:
                    raise ValueError(f"{candidate.agent_label} changed while it was measured; run this again")
                results[missing[index]] = result
                if "error" not in result:  # a rerun tries a failed episode again
                    sealed = result | {"checksum": _checksum(result)}
                    files.write_json(paths[missing[index]], sealed, indent=None)
        outcomes = [
            Outcome.of(each, [results[k, seed] for seed in seeds]) for k, each in enumerate(candidates)
        ]
        worst = {k: each.worst_seed for k, each in enumerate(outcomes) if each.episodes}
        pages = {k: folder / "replays" / f"{prints[k]}-{seed}.html" for k, seed in worst.items()}
        stale = [k for k, path in pages.items() if (k, worst[k]) in missing or not path.exists()]
        tasks = [(candidates[k], worst[k], "replay") for k in stale]
        with contextlib.closing(_finished("replays", tasks, processes, scheduler)) as finished:
            for index, result in finished:
                _write_replay(pages[stale[index]], result)
        links = {k: f"replays/{path.name}" for k, path in pages.items() if path.exists()}
        yield pool([dataclasses.replace(each, replay=links.get(k)) for k, each in enumerate(outcomes)])


def _finished(name: str, tasks: list[Task], processes: int, scheduler: str | None) -> Finished:
    """Yield each task's index and result as it finishes, and show the progress."""
    if scheduler and tasks:
        from mfcbf_gym.experiments.cluster import run_on_cluster

        finished = run_on_cluster(tasks, scheduler)
    else:
        finished = workers.run_locally(tasks, processes)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=Console(stderr=True), transient=True)
    with contextlib.closing(finished), progress:
        yield from progress.track(finished, len(tasks), description=name)


def _write_replay(path: Path, result: Document) -> None:
    if "error" in result:
        path.unlink(missing_ok=True)
        checks.warn(f"the report lacks a replay: {result['error']}")
        return
    with files.replacing(path) as partial:
        partial.write_text(result["page"], encoding="utf-8", errors="replace")


def _checksum(result: Document) -> int:
    return zlib.crc32(json.dumps(result).encode())


def _stored(path: Path, snapshots: bool) -> Document | None:
    """Return a stored episode. One that is damaged is run again."""
    if not path.exists():
        return None
    try:
        result = files.read_json(path)
        checksum = result.pop("checksum", None)
        whole = migrations.lacks_a_checksum(result) if checksum is None else checksum == _checksum(result)
    except (ValueError, TypeError, KeyError, AttributeError):
        whole = False
    if not whole:
        checks.warn(f"{path} is damaged, so its episode runs again")
        return None
    documents.check_version(str(path), result, episodes.VERSION)
    return result if "snapshots" in result or not snapshots else None
