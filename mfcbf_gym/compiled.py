"""The decorators that compile hot loops, and the place where their machine code is cached.

Numba's own cache notices a change to a kernel's file but not to the kernels that it calls, and fails
on a read-only install. So the cache lives in the first writable place, under a digest of all kernels.
No kernel starts threads, which keeps `fork` safe and other libraries' thread pools untouched.
"""

import functools
import hashlib
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs
from numba.core.compiler import Compiler
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

_KEEP_INFINITIES = {"afn", "arcp", "contract", "nsz", "reassoc"}


def _candidates() -> Iterator[Path]:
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


def kernel_sources(package: Path = Path(__file__).parent) -> list[Path]:
    """Return the files that machine code can depend on: the lower packages whole, for their constants too."""
    return [
        path
        for path in sorted(package.rglob("*.py"))
        if path.relative_to(package).parts[0] in ("geometry", "swarm", "safety", "checks.py", "compiled.py")
        or b"mfcbf_gym.compiled import" in path.read_bytes()
    ]


def _cache_folder() -> str | None:
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in kernel_sources()))
    for root in _candidates():
        folder = root / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


_CACHE = _cache_folder()


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty() and multiprocessing.parent_process() is None:
        print("mfcbf-gym: compiling kernels for later runs, which takes about a minute", file=sys.stderr)


class _SelfContained(Compiler):
    """Give each kernel private copies of the kernels that it calls.

    Numba optimises a callee anew in each caller, which reorders its sums, and then runs whichever copy the
    process loaded first. A seed's episode would depend on what ran before, and on whether the cache was warm.
    """

    def compile_extra(self, function: Any) -> Any:
        _announce()
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def optimise_privately() -> None:
            optimise()
            for each in library._final_module.functions:
                if "mfcbf_gym" in each.name and each.linkage.name == "linkonce_odr":
                    each.linkage = "internal"

        library._optimize_final_module = optimise_privately
        return super().compile_extra(function)


def _compile(function: Function, **options: Any) -> Function:
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE or ""
    try:
        options |= {
            "nogil": True,
            "error_model": "numpy",
            "no_cfunc_wrapper": True,
            "pipeline_class": _SelfContained,
        }
        return numba.jit(nopython=True, cache=_CACHE is not None, **options)(function)
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compile a function that releases the GIL and may reorder sums."""
    return _compile(function, fastmath=_KEEP_INFINITIES)


def inlined(function: Function) -> Function:
    """Compile a scalar helper into each loop that calls it, so that the loop vectorises."""
    return _compile(function, fastmath=_KEEP_INFINITIES, forceinline=True)


def spliced(function: Function) -> Function:
    """Compile a kernel that mainly calls others as a part of its caller.

    Numba optimises all that a kernel calls once more within it, so each level of calls costs seconds.
    """
    return _compile(function, fastmath=_KEEP_INFINITIES, inline="always")


def stage(function: Callable[..., Any]) -> Any:
    """Make a function that runs the kernel registered for its first argument's class, a NamedTuple.

    Python chooses at each call. A kernel chooses as it is compiled, and so never compiles the others.
    """
    generic = functools.singledispatch(function)

    def choose(*types: Any) -> Any:
        chosen: Any = generic.dispatch(types[0].instance_class)
        return chosen.py_func

    overload(generic, strict=False, jit_options={"fastmath": _KEEP_INFINITIES, "error_model": "numpy"})(
        choose
    )
    return generic


def finite_kernel(function: Function) -> Function:
    """Compile a kernel that never meets NaN or infinity, which allows the fast inverse square root."""
    return _compile(function, fastmath=True)
