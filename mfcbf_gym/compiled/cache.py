"""The cache of machine code. Whatever state it is in, it changes only how long a start takes.

Numba's own cache misses a change to the helpers and constants that a kernel uses, numbers its entries with no
lock, and loads them unchecked. Ours has a folder for each version of the kernels and of the compiler. An
entry is one file, which begins with a digest of its key and its content together.
"""

import contextlib
import hashlib
import os
import pickle
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

KEPT_FOLDERS = 4  # the ones used last
_COMPILER_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DISABLE_INTEL_SVML")
_DIGEST_BYTES = 32


def check_numba() -> None:
    """Raise an AttributeError if Numba no longer has what `KernelCache` stands on."""
    _ = CompileResult._rebuild, CompileResult._reduce, CPUDispatcher(lambda: None)._cache.load_overload


def kernel_sources(package: Path = Path(__file__).parents[1]) -> list[Path]:
    """Return the files that machine code can depend on: this package, and those that import it.

    A test holds kernels to reading no constant and no type from any other file.
    """
    files = sorted(package.rglob("*.py"))
    return [
        path
        for path in files
        if path.parent.name == "compiled" or b"mfcbf_gym.compiled import" in path.read_bytes()
    ]


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).expanduser()
    yield platformdirs.user_cache_path("mfcbf-gym")
    if hasattr(os, "getuid"):
        try:
            private = Path(tempfile.gettempdir()) / f"mfcbf-gym-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:  # a cache is code: trust only ours
            yield private


def choose_folder() -> Path | None:
    """Return this version's folder in the first place that can be written, if there is one."""
    compiler = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    compiler += [repr(getattr(numba.config, name, None)) for name in _COMPILER_SETTINGS]
    digest = hashlib.sha256(b"".join([repr(compiler).encode(), *map(Path.read_bytes, kernel_sources())]))
    for root in _roots():
        folder = root / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        with contextlib.suppress(OSError):  # another process may be pruning too
            folder.touch()
            _prune(root)
        return folder
    return None


def _prune(root: Path) -> None:
    """Delete our older folders. `NUMBA_CACHE_DIR` may hold other libraries' as well."""
    named = [path for path in root.iterdir() if re.fullmatch(r"[0-9a-f]{16}", path.name) and path.is_dir()]
    for folder in sorted(named, key=lambda path: -path.stat().st_mtime)[KEPT_FOLDERS:]:
        if all(re.search(r"\.nb[ci]\b", path.name) for path in folder.rglob("*") if not path.is_dir()):
            shutil.rmtree(folder, ignore_errors=True)


class KernelCache(NullCache):
    """One function's entries, behind the interface that Numba's dispatcher calls."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return None, so that the kernel is compiled again, unless its entry is whole and is its own."""
        target_context.refresh()
        path, key = self._entry(sig, target_context.codegen())
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        digest = stored[:_DIGEST_BYTES]
        content = stored[_DIGEST_BYTES:]
        if digest != hashlib.sha256(key + content).digest():
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(content))

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        path, key = self._entry(sig, data.codegen)
        content = dumps(data._reduce())
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            try:
                path.parent.mkdir(exist_ok=True)
                partial.write_bytes(hashlib.sha256(key + content).digest() + content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _entry(self, argument_types: Any, codegen: Any) -> tuple[Path, bytes]:
        """Return the file and the key of this function for some types, on this processor."""
        function = self._function
        code = self._function.__code__
        name = re.sub(r"[<>]", "", f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}")
        identity = function.__module__, function.__qualname__, code.co_firstlineno, code.co_code
        key = repr((self._folder.name, identity, [*map(str, argument_types)], codegen.magic_tuple())).encode()
        return self._folder / f"{name}-{hashlib.sha256(key).hexdigest()[:16]}.nbc", key
