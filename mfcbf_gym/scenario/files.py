"""Write files so that a kill leaves the old content or the new, and read them whole or not at all."""

import contextlib
import csv
import io
import json
import os
import re
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_gym import checks

_LOCKED: set[Path] = set()  # the folders that this process holds
_UNDER_LOCK = ".partial-locked-"  # begins the name of what their holder is writing


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Name the user's file in an error, and not a temporary one."""
    try:
        yield
    except OSError as error:
        message = f"cannot write {path}: {error.strerror or error}"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes the place of `path` if all goes well."""
    prefix = _UNDER_LOCK if path.parent in _LOCKED else ".partial-"
    partial = path.with_name(f"{prefix}{uuid.uuid4().hex}{path.suffix}")
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Raise now, and leave nothing behind, if the file could not be written after a long run."""
    with _writing(path):
        if path.is_dir():
            raise OSError("it is a folder")
        tempfile.TemporaryFile(dir=next(each for each in path.absolute().parents if each.exists())).close()


def write_json(path: Path, document: Any, *, indent: int | None = 1) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(document, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write a table. A text that a spreadsheet would read as a formula gets a leading apostrophe."""

    def as_text(cell: object) -> object:
        formula = isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[-=+@]", cell)
        return f"'{cell}" if formula else cell

    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(as_text, row) for row in rows)


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None


def read_arrays(source: Path | io.BytesIO) -> dict[str, Any]:
    """Read every array of an NPZ file, each after its checksum has been tested. Nothing is unpickled."""
    data = source.read_bytes() if isinstance(source, Path) else source.getvalue()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if len(names) != int.from_bytes(data[-12:-10], "little"):  # the count in the archive's last record
            raise ValueError("some of its arrays are missing")
        contents = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in names}
        return {name: np.lib.format.read_array(content) for name, content in contents.items()}


@contextlib.contextmanager
def damage_in(path: object, problem: str = "is damaged") -> Iterator[None]:
    """Name the file in whatever goes wrong as it is unpacked. Damaged bytes can raise nearly anything."""
    try:
        yield
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(path) in str(error):
            raise
        cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"{path} {problem}: {cause:.200}") from error


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other processes, and clear what a killed one left half written."""
    import filelock

    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lockable = _can_lock(folder)
    if not lockable:
        checks.warn(f"the disk of {folder} has no locks, so run only one command there at a time")
        yield
        return
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"{folder} is in use by another process") from None
    with lock:
        for partial in (*folder.glob(f"{_UNDER_LOCK}*"), *folder.glob("episodes/.partial-*.json")):
            partial.unlink()
        _LOCKED.add(folder)
        try:
            yield
        finally:
            _LOCKED.discard(folder)


def _can_lock(folder: Path) -> bool:
    """Some clusters' disks refuse `flock`, which filelock may take for a lock that is held."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def has_content(folder: Path) -> bool:
    return folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir())
