"""Write files so that a kill leaves the old content or the new, and read them whole or not at all."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes the place of `path` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, document: Any, *, indent: int | None = 1) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(document, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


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
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)))
            for name in names
        }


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

    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"{folder} is in use by another process") from None
    with lock:
        for partial in folder.rglob(".partial-*"):
            partial.unlink()
        yield


def has_content(folder: Path) -> bool:
    return folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir())
