"""Load a user's agent or task from module:name or path/to/file.py:name."""

import contextlib
import hashlib
import importlib
import importlib.util
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from mfcbf_gym.text import expanded

_session: list[Any] = [None, []]  # the last one that `begin_session` saw, and the folders of its code


def absolute(source: str) -> str:
    """Return the source as another process, in another folder, finds it."""
    file, _, name = source.rpartition(":")
    return f"{expanded(file).resolve()}:{name}" if file.endswith(".py") else source


def source_of(found: Any) -> str:
    """Return a class or a function as module:name."""
    return f"{found.__module__}:{found.__qualname__}"


def plain_name(module: str) -> str:
    """Return a module's name without the digest that one from a file has."""
    return re.sub(r"[^\w.]", "_", re.sub(r"_[0-9a-f]{8}$", "", module))


def begin_session(session: str, folders: list[Path]) -> None:
    """Let modules be found in the first folder, and forget those of a user's that an earlier session loaded.

    A cluster's worker outlives a benchmark, and would otherwise keep the old code and what it had read.
    """
    if session != _session[0]:
        sys.path[:] = [entry for entry in sys.path if not isinstance(entry, _Ours)]
        libraries = [Path(sys.prefix), Path(sys.base_prefix), Path(__file__).parent]
        for name, module in list(sys.modules.items()):
            path = Path(vars(module).get("__file__") or "/") if isinstance(module, ModuleType) else Path("/")
            users = any(map(path.is_relative_to, [*folders, *_session[1]])) and path.suffix == ".py"
            installed = "site-packages" in path.parts or any(map(path.is_relative_to, libraries))
            if users and not installed and not name.startswith("__"):
                _forget(name, path)
        importlib.invalidate_caches()
        _session[:] = session, []
    _session[1] += [folder for folder in folders if folder not in _session[1]]
    _search(folders[0])


def load(source: str, what: str = "agent") -> Any:
    """Return the object that module:name or path/to/file.py:name names. This runs the user's code."""
    where, _, name = source.rpartition(":")
    if not where:
        raise ValueError(f"the {what} must be written module:name or file.py:name, got {source!r}")
    try:
        is_file = where.endswith(".py")
        found: Any = _from_file(expanded(where).resolve()) if is_file else importlib.import_module(where)
        for part in name.split("."):
            found = getattr(found, part)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load the {what} {source}: {type(error).__name__}: {error}") from error
    return found


def source_file(source: str) -> Path | None:
    """Return the file of a source that is a user's code."""
    where = source.rpartition(":")[0]
    if where.endswith(".py"):
        return expanded(where)
    load(source)
    file = getattr(sys.modules[where], "__file__", None)
    return file and Path(file)


@contextlib.contextmanager
def pickled_by_value() -> Iterator[None]:
    """Have cloudpickle store the code that came from a file, whose module no other process can import."""
    import cloudpickle

    modules = [each for each in list(sys.modules.values()) if isinstance(each, _FileModule)]
    with contextlib.ExitStack() as registered:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


class _FileModule(ModuleType):
    """One that was loaded by its path."""


class _Ours(str):
    """An entry that we added to `sys.path`."""


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(_Ours(folder))


def _forget(name: str, path: Path) -> None:
    """Python would trust its compiled copy after an edit that keeps the size, within the same second."""
    del sys.modules[name]
    with contextlib.suppress(OSError):
        Path(importlib.util.cache_from_source(str(path))).unlink()


def _from_file(path: Path) -> ModuleType:
    """Run the file anew if it has changed. It may import the modules beside it."""
    code = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + code).hexdigest()[:8]}".replace(".", "_")
    if name not in sys.modules:
        _search(path.parent)
        module = sys.modules[name] = _FileModule(name)
        module.__file__ = str(path)
        try:
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
